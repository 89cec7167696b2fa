"""What a registration returns."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchmi.image import Image, significant
from torchmi.io import layout
from torchmi.io.files import PathLike
from torchmi.results.history import Blocks, LevelRecord
from torchmi.results.outcome import Status
from torchmi.settings import Settings
from torchmi.transforms.base import Transform
from torchmi.transforms.matrices import is_linear
from torchmi.transforms.own import matrix_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchmi.results.report.data import ReportData


@dataclass(eq=False, repr=False)
class Result:
    """The outcome of `register`.

    Args:
        transform: maps fixed world points to moving world points.
        fixed: the image that stayed.
        moving: the image that was aligned to it.
        settings: the choices that were used.
        history: one record per level, from coarse to fine.
        status: "ok", or "doubtful" if the alignment should be checked by eye.
        reason: why it is doubtful.
        evidence: the figures behind the status, by name.
        sources: the input files by role, such as "fixed" or "moving_mask".
        plan: what was decided: how the images were cleaned, and each level's views, weights and samples.
        uncertainty: of a matrix, its expected root-mean-square error over the foreground in view, in world units. It
            is infinite if the images leave a direction free or do not match, and cannot see a bias.
    """

    transform: Transform
    fixed: Image
    moving: Image
    settings: Settings = field(default_factory=Settings)
    history: list[LevelRecord] = field(default_factory=list)
    status: Status = "ok"
    reason: str | None = None
    evidence: dict[str, float] = field(default_factory=dict)
    sources: dict[str, Path] = field(default_factory=dict)
    plan: dict[str, Any] | None = None
    uncertainty: float | None = None
    _blocks: Blocks | None = field(default=None, init=False)

    @property
    def matrix(self) -> np.ndarray:
        """(D+1, D+1) float64, fixed world point to moving world point.

        It is a projective result's homography, a deformable one's linear part, and the nearest matrix to your own.
        """
        return matrix_of(self.transform, self.fixed.grid)

    @cached_property
    def warped(self) -> Image:
        """The moving image on the fixed grid, by cubic splines, computed on first use.

        Out of view it is a picture's background; or else 0, or the background level where that is negative, as in
        CT. It has the one channel that was registered, where `save` and `apply` keep all.
        """
        from torchmi.results.resample import resample

        return resample(self.moving, self.transform, self.fixed.grid)

    def report(self) -> Figure:
        """Overlays before and after, joint histograms and convergence, as a figure outside pyplot."""
        from torchmi.results.report.figure import draw_report

        return draw_report(self._slices())

    def save(
        self,
        folder: PathLike,
        overwrite: bool = False,
        *,
        report: bool = True,
        notes: dict[str, Any] | None = None,
    ) -> None:
        """Write the warped image, transform.tfm, report.png and result.json.

        Args:
            folder: made if it is missing. `apply` and `load_transform` take it in place of this result.
            overwrite: replace a result that is already there. An input file is never replaced.
            report: whether to draw report.png.
            notes: anything to keep in result.json, under "notes".
        """
        from torchmi.results.folder import new_folder, save_transforms
        from torchmi.results.report.worker import render

        details = {
            "deformable": not is_linear(self.transform),
            "uncertainty": self.uncertainty,
            "evidence": self.evidence,
            "plan": self.plan,
            "history": [asdict(level) for level in self.history],
            "notes": notes or {},
        }
        with new_folder(self, Path(folder).expanduser(), overwrite, **details) as stage:
            save_transforms(self, stage)
            if report:
                (stage / layout.REPORT).write_bytes(render(self._slices()))

    def _slices(self) -> ReportData:
        from torchmi.results.report.slices import sample_slices

        return sample_slices(self, self.history, self._blocks)

    def __repr__(self) -> str:
        status = self.status if self.reason is None else f"{self.status}: {self.reason}"
        return f"Result({self.settings.transform}, {status}, matrix={significant(self.matrix)})"
