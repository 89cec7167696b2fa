"""Registering a series volume by volume."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchmi.errors import InputError
from torchmi.image import Image, apply_matrix
from torchmi.io import layout
from torchmi.io.files import PathLike
from torchmi.io.images import ImageLike, as_image
from torchmi.io.matrices import is_linear
from torchmi.io.pairs import ROLES
from torchmi.io.tables import write_table
from torchmi.io.transforms import save_transform
from torchmi.registration.folder import new_folder
from torchmi.registration.history import Progress
from torchmi.registration.inputs import source_files
from torchmi.registration.register import register
from torchmi.registration.resample import resample
from torchmi.registration.result import Result, Status
from torchmi.registration.settings import Settings, TransformName
from torchmi.transforms.linear import Affine
from torchmi.transforms.rotation import rotation_vector

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LINEAR_ONLY = "a series is registered with linear transforms; call register on each volume for a deformation"


@dataclass(eq=False, repr=False)
class SeriesResult:
    """The outcome of `register_series`. It offers what a `Result` does, for T volumes at once.

    Args:
        results: one for each volume.
        moving: the (*spatial, T) series.
        sources: the input files by role.
    """

    results: list[Result]
    moving: Image
    sources: dict[str, Path] = field(default_factory=dict)

    @property
    def fixed(self) -> Image:
        """The image that stayed."""
        return self.results[0].fixed

    @property
    def settings(self) -> Settings:
        """The choices that were used."""
        return self.results[0].settings

    @property
    def matrix(self) -> np.ndarray:
        """(T, D+1, D+1) float64, fixed world point to each volume's world point."""
        return np.stack([result.matrix for result in self.results])

    @property
    def transform(self) -> Affine:
        """The T transforms as one batched layer."""
        return Affine.from_matrix(self.matrix)

    @cached_property
    def motion(self) -> np.ndarray:
        """(T, 6), or (T, 3) in 2-D: the fixed centre's shift in mm, then the rotation vector in degrees."""
        matrices, centre = self.matrix, self.fixed.grid.centre
        shifts = [apply_matrix(matrix, centre) - centre for matrix in matrices]
        return np.hstack([shifts, np.degrees(rotation_vector(matrices[:, :-1, :-1]))])

    @property
    def status(self) -> Status:
        """The worst status of any volume."""
        return "ok" if self.reason is None else "doubtful"

    @property
    def reason(self) -> str | None:
        """How many volumes are doubtful, and why the first of them is."""
        doubts = [(index, result.reason) for index, result in enumerate(self.results) if result.status != "ok"]
        if not doubts:
            return None
        return f"{len(doubts)} of {len(self.results)} volumes, first volume {doubts[0][0]}: {doubts[0][1]}"

    @cached_property
    def warped(self) -> Image:
        """The (*fixed spatial, T) series with its motion removed, computed on first use."""
        return resample(self.moving, self.transform, self.fixed.grid)

    def report(self) -> Figure:
        """The motion parameters as a figure. `results[t].report()` has the overlays of one volume."""
        from torchmi.registration.report import draw_motion

        return draw_motion(self)

    def save(
        self,
        folder: PathLike,
        overwrite: bool = False,
        *,
        report: bool = True,
        notes: dict[str, Any] | None = None,
    ) -> None:
        """As `Result.save`, with motion.csv and one entry of transform.tfm for each volume."""
        volumes = [{"status": r.status, "reason": r.reason, "evidence": r.evidence} for r in self.results]
        with new_folder(self, Path(folder).expanduser(), overwrite, volumes=volumes, notes=notes or {}) as stage:
            save_transform(self.transform, stage / layout.TRANSFORM, self.fixed.grid, self.moving.grid)
            flat = self.fixed.ndim == 2
            header = [f"trans_{axis}_mm" for axis in "xyz"[: self.fixed.ndim]]
            header += [f"rot_{axis}_deg" for axis in ("z" if flat else "xyz")]
            rows = [
                [index, *motion, result.status]
                for index, (motion, result) in enumerate(
                    zip((self.motion.round(6) + 0).tolist(), self.results, strict=True)
                )
            ]
            write_table(stage / layout.MOTION, ["volume", *header, "status"], rows)
            if report:
                self.report().savefig(stage / layout.REPORT)

    def __repr__(self) -> str:
        return f"SeriesResult({len(self.results)} volumes, {self.reason or self.status})"


def register_series(
    fixed: ImageLike | None,
    moving: ImageLike,
    transform: TransformName = "rigid",
    *,
    progress: Progress | None = None,
    **options: Any,
) -> SeriesResult:
    """Register each volume of a series on its own, so that one bad volume cannot mislead the next.

    Args:
        fixed: the image to align to; None for the first volume of `moving`.
        moving: (*spatial, T) voxels. The last axis of a bare array is taken to be time.
        transform: any linear kind.
        progress: as for `register`.
        options: the other keywords of `register`.
    """
    if transform == "bspline":
        raise InputError(_LINEAR_ONLY)
    sources = source_files(fixed=fixed, moving=moving, **{role: options[role] for role in ROLES if role in options})
    series = as_image(moving)
    if isinstance(moving, np.ndarray | torch.Tensor):
        series = Image(series.data, np.eye(series.data.ndim))
    if series.data.ndim != series.ndim + 1:
        raise InputError(f"a series has one axis after its {series.ndim} spatial ones; the shape is {series.shape}")
    target = series if fixed is None else as_image(fixed)
    if target.data.ndim == target.ndim + 1:
        if fixed is not None:
            warnings.warn("the fixed image is a series too; using its first volume", stacklevel=2)
        target = Image(target.data[..., 0], target.grid)
    for role in ("fixed_mask", "moving_mask"):
        if role in sources:
            options[role] = as_image(sources[role])
    count, results = series.shape[-1], []

    def tell(index: int, _: str, share: float) -> None:
        if progress:
            progress(f"volume {index + 1} of {count}", (index + share) / count)

    for index in range(count):
        volume = Image(series.data[..., index], series.grid)
        try:
            results.append(register(target, volume, transform, progress=partial(tell, index), **options))
        except InputError as error:
            raise InputError(f"volume {index}: {error}") from error
        if not is_linear(results[-1].transform):
            raise InputError(_LINEAR_ONLY)
    return SeriesResult(results, series, sources)
