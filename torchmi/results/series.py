"""What the registration of a series returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchmi.image import Image, apply_matrix
from torchmi.io import layout
from torchmi.io.files import PathLike
from torchmi.io.tables import write_table
from torchmi.io.transforms import save_transform
from torchmi.results.folder import new_folder
from torchmi.results.outcome import Status
from torchmi.results.resample import resample
from torchmi.results.result import Result
from torchmi.settings import Settings
from torchmi.transforms.homography import tangent
from torchmi.transforms.linear import Parametric
from torchmi.transforms.matrices import is_affine
from torchmi.transforms.projective import layer_for
from torchmi.transforms.rotation import rotation_vector

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEAD_RADIUS = 50.0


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
    def transform(self) -> Parametric:
        """The T transforms as one batched layer."""
        return layer_for(self.matrix)

    @cached_property
    def motion(self) -> np.ndarray:
        """(T, 6), or (T, 3) in 2-D: the fixed centre's shift in mm, then the rotation vector in degrees."""
        centre = self.fixed.grid.centre
        matrices = tangent(self.matrix, centre)
        shifts = [apply_matrix(matrix, centre) - centre for matrix in matrices]
        return np.hstack([shifts, np.degrees(rotation_vector(matrices[:, :-1, :-1]))])

    @cached_property
    def framewise_displacement(self) -> np.ndarray:
        """(T,) mm: the summed changes of `motion` since the volume before, after Power et al. (2012); 0 at first.

        Rotations count as arcs of radius 50 mm, or of the image's width if that is less.
        """
        grid = self.fixed.grid
        changes = np.abs(np.diff(self.motion, axis=0, prepend=self.motion[:1]))
        radius = min(_HEAD_RADIUS, float((grid.spacing * grid.shape).max()))
        return changes[:, : grid.ndim].sum(1) + radius * np.radians(changes[:, grid.ndim :]).sum(1)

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

    @property
    def uncertainty(self) -> float | None:
        """The largest of any volume."""
        return max((each.uncertainty for each in self.results if each.uncertainty is not None), default=None)

    @cached_property
    def warped(self) -> Image:
        """The (*fixed spatial, T) series with its motion removed, computed on first use."""
        return resample(self.moving, self.transform, self.fixed.grid)

    def report(self) -> Figure:
        """The motion parameters as a figure. `results[t].report()` has the overlays of one volume."""
        from torchmi.results.report.figure import draw_motion

        doubtful = [result.status != "ok" for result in self.results]
        kind, unit = self.settings.transform, self.fixed.grid.unit
        return draw_motion(kind, self.reason, self.motion, self.framewise_displacement, doubtful, unit)

    def save(
        self,
        folder: PathLike,
        overwrite: bool = False,
        *,
        report: bool = True,
        notes: dict[str, Any] | None = None,
    ) -> None:
        """As `Result.save`, with motion.csv and one entry of transform.tfm for each volume, but for homographies."""
        volumes = [
            {name: getattr(each, name) for name in ("status", "reason", "uncertainty", "evidence")}
            for each in self.results
        ]
        with new_folder(self, Path(folder).expanduser(), overwrite, volumes=volumes, notes=notes or {}) as stage:
            if is_affine(self.transform):
                save_transform(self.transform, stage / layout.TRANSFORM, self.fixed.grid, self.moving.grid)
            flat = self.fixed.ndim == 2
            header = [f"trans_{axis}_mm" for axis in "xyz"[: self.fixed.ndim]]
            header += [f"rot_{axis}_deg" for axis in ("z" if flat else "xyz")]
            figures = np.column_stack([self.motion, self.framewise_displacement]).tolist()
            rows = [
                [
                    index,
                    *(f"{value + 0:.7g}" for value in row[:-1]),
                    result.status,
                    _rounded(result.uncertainty),
                    f"{row[-1]:.7g}",
                ]
                for index, (row, result) in enumerate(zip(figures, self.results, strict=True))
            ]
            write_table(
                stage / layout.MOTION, ["volume", *header, "status", "uncertainty", "framewise_displacement"], rows
            )
            if report:
                self.report().savefig(stage / layout.REPORT)

    def __repr__(self) -> str:
        return f"SeriesResult({len(self.results)} volumes, {self.reason or self.status})"


def _rounded(figure: float | None) -> str:
    return "" if figure is None else f"{figure:.3g}"
