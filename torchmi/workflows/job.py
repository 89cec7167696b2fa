"""One registration from files to a folder, as the command and each pair of a batch run it."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchmi.io.files import companions, reading

if TYPE_CHECKING:
    from torchmi.results.result import Result
    from torchmi.results.series import SeriesResult
    from torchmi.settings import Progress

_IMAGE_ROLES = ("fixed", "moving", "fixed_mask", "moving_mask")
# A digest leaves out the settings that were at their defaults, so it depends on the release that made it.
_OLD_DEFAULTS = {"measure": "mi"}


@dataclass(frozen=True)
class Job:
    """What to register, and how. It can be sent to another process.

    Args:
        files: every input by role, those behind `loaded` included.
        settings: the fields of `Settings` that differ from their defaults.
        loaded: keywords of `register` that the caller has read from their files, such as the model.
        channel: of colour images.
        max_voxels: as for `load`.
        reading: further keywords of `load`, for "fixed" and for "moving".
    """

    files: dict[str, Path]
    settings: dict[str, Any] = field(default_factory=dict)
    loaded: dict[str, Any] = field(default_factory=dict)
    channel: str | None = None
    max_voxels: int | None = None
    reading: dict[str, dict[str, Any]] = field(default_factory=dict)

    def run(self, progress: Progress | None = None) -> Result | SeriesResult:
        """Register; volume by volume if the moving image is a series."""
        # Imported here, so that a batch which only hands out jobs never waits for torch.
        from torchmi.io.images import load
        from torchmi.io.transforms import load_initial
        from torchmi.kernels.runtime import map_threads
        from torchmi.registration.register import register
        from torchmi.registration.series import register_series

        roles = [role for role in _IMAGE_ROLES if role in self.files]

        def read(index: int) -> Any:
            side = self.reading.get(roles[index].removesuffix("_mask"), {})
            # A mask shares only its image's voxel size.
            options = {"channel": self.channel} | side if index < 2 else {"spacing": side.get("spacing")}
            return load(self.files[roles[index]], max_voxels=self.max_voxels, **options)

        keywords = dict(zip(roles, map_threads(read, len(roles)), strict=True)) | self.settings | self.loaded
        if "initial" in self.files:
            grids = keywords["fixed"].grid, keywords["moving"].grid
            keywords["initial"] = load_initial(self.files["initial"], *grids)
        series = len(keywords["moving"].shape) > keywords["moving"].ndim
        result = (register_series if series else register)(progress=progress, **keywords)
        result.sources = dict(self.files)
        return result

    def digest(self) -> str:
        """Tells whether a result came from these choices and these bytes, wherever the files now lie."""
        digest = hashlib.sha256(repr((sorted(self.settings.items()), self.channel)).encode())
        digest.update(repr(self.reading).encode() if self.reading else b"")
        for role, name in sorted(self.files.items()):
            digest.update(role.encode())
            with reading(name) as path:
                for part in _parts(path):
                    with part.open("rb") as stream:
                        digest.update(hashlib.file_digest(stream, "sha256").digest())
        return digest.hexdigest()[:32]

    def made_under_old_defaults(self, record: dict[str, Any]) -> bool:
        """Whether a result.json is this job's, from a release in which one of its settings was the default."""
        shared = self.settings.keys() & _OLD_DEFAULTS.keys()
        if any(not self.settings[name] == record["settings"].get(name) == _OLD_DEFAULTS[name] for name in shared):
            return False
        then = replace(self, settings={name: value for name, value in self.settings.items() if name not in shared})
        return bool(shared) and record.get("notes", {}).get("job") == then.digest()


def _parts(path: Path) -> list[Path]:
    """The files that make up one input."""
    if path.is_dir():
        return sorted(part for part in path.rglob("*") if part.is_file())
    return [path, *companions(path)]
