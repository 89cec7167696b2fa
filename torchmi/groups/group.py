"""What a template, a stack of sections and a mosaic have in common."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from torchmi.groups.folder import check_folder, new_group_folder
from torchmi.image import Image
from torchmi.io.files import PathLike, expanded
from torchmi.io.images import save
from torchmi.io.layout import REPORT
from torchmi.io.nifti import header_notes
from torchmi.results.outcome import Status
from torchmi.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NAMED = 3


@dataclass(eq=False, repr=False)
class Group:
    """The outcome of `build_template`, `align_sections` or `stitch`.

    Args:
        kind: "template", "sections", "mosaic" or "labels".
        image: the template, stack or mosaic. A mosaic's voxels are made on first use.
        results: one for each image, in the order given. Each maps the common world to that image's, and `apply`
            takes it.
        names: of the images, and of their folders.
        failed: the indices of the images that could not be read or registered. Their results are doubtful.
    """

    kind: str
    image: Image
    results: list[Result]
    names: list[str]
    failed: list[int]
    # What the recipe knows: how to draw the group, how to write its image and tables, and what it was made from.
    draw: Callable[[Group], Figure] = field(kw_only=True)
    write: Callable[[Group, Path], None] = field(kw_only=True)
    inputs: list[Path] = field(default_factory=list, kw_only=True)
    job: str = field(default="", kw_only=True)

    @property
    def status(self) -> Status:
        """It is "doubtful" if any image's result is, and else "ok"."""
        return "ok" if self.reason is None else "doubtful"

    @property
    def reason(self) -> str | None:
        """Which images are doubtful. Each one's result says why."""
        names = [name for name, result in zip(self.names, self.results, strict=True) if result.status != "ok"]
        return f"{len(names)} of {len(self.names)} images are doubtful: {_some(names)}" if names else None

    def report(self) -> Figure:
        """The image, and how well each member fits it, as a figure outside pyplot."""
        return self.draw(self)

    def save(self, folder: PathLike, overwrite: bool = False, *, report: bool = True) -> None:
        """Write the image, group.json, images.csv, report.png, and for each member a folder that `apply` takes.

        Args:
            folder: made if it is missing.
            overwrite: replace a group that is already there. An input file is never replaced.
            report: whether to draw report.png.
        """
        head = {"kind": self.kind, "status": self.status, "reason": self.reason, "job": self.job}
        path = expanded(folder)
        check_folder(path, self.kind, self.names, self.inputs, overwrite)
        with new_group_folder(path, head, self.names, self.results, self.failed) as stage:
            self.write(self, stage)
            if report:
                self.report().savefig(stage / REPORT)

    def __repr__(self) -> str:
        return f"Group({self.kind} of {len(self.results)} images, shape={self.image.grid.shape}, {self.reason or 'ok'})"


def write_image(group: Group, folder: Path, like: Path | None = None) -> None:
    """A group's image, named after its kind: a TIFF if it is a picture, and else a NIfTI in the space of `like`."""
    suffix = ".tif" if group.image.grid.picture else ".nii.gz"
    save(group.image, folder / (group.kind + suffix), space=header_notes(like).get("space", 1))


def _some(names: Iterable[str]) -> str:
    first, rest = (listed := list(names))[:_NAMED], len(listed) - _NAMED
    return ", ".join(first) + (f" and {rest} more" if rest > 0 else "")
