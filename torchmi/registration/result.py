"""What a registration returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from torchmi.image import Image
from torchmi.io.files import PathLike
from torchmi.io.matrices import linear_part
from torchmi.registration.history import LevelRecord
from torchmi.registration.settings import Settings
from torchmi.transforms.base import Transform

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Status = Literal["ok", "doubtful"]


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

    @property
    def matrix(self) -> np.ndarray:
        """(D+1, D+1) float64, fixed world point to moving world point; a deformable result's linear part."""
        return linear_part(self.transform)

    @cached_property
    def warped(self) -> Image:
        """The moving image on the fixed grid, by cubic splines, computed on first use.

        Out of view it is 0, or the background level where that is negative, as in CT.
        """
        from torchmi.registration.resample import resample

        return resample(self.moving, self.transform, self.fixed.grid)

    def report(self) -> Figure:
        """Overlays before and after, joint histograms and convergence, as a figure outside pyplot."""
        from torchmi.registration.report import draw_report
        from torchmi.registration.views import look

        return draw_report(look(self))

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
        from torchmi.registration.folder import save_result

        save_result(self, Path(folder).expanduser(), overwrite, report, notes)

    def __repr__(self) -> str:
        verdict = self.status if self.reason is None else f"{self.status}: {self.reason}"
        return f"Result({self.settings.transform}, {verdict}, matrix={self.matrix.round(4).tolist()})"
