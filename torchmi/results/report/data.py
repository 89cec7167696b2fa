"""What a report shows, as plain arrays that can go to another process. Free of torch."""

from dataclasses import dataclass

import numpy as np

from torchmi.results.history import LevelRecord


@dataclass(frozen=True)
class View:
    """One plane in square pixels, bottom row first. Values run from 0 to 1 and are NaN out of view.

    A deformation adds `moved`, the (2, rows, columns) pixels by which it moves each one right and up, and `volumes`,
    its Jacobian determinant. Both leave out the linear part. `votes` has a row for each block near the plane: its
    place and its shift in pixels, each right and up, and 1 if it agrees.
    """

    name: str
    labels: str
    fixed: np.ndarray
    before: np.ndarray
    after: np.ndarray
    moved: np.ndarray | None = None
    volumes: np.ndarray | None = None
    votes: np.ndarray | None = None


@dataclass(frozen=True)
class ReportData:
    """The content of one registration's report.

    Args:
        kind: of the transform.
        doubt: why the result is doubtful, if it is.
        views: one for each plane.
        histograms: (moving, fixed) counts before and after.
        limits: the lowest and highest fixed intensity in the histograms, then the moving ones.
        history: the levels.
        unit: of their spacing.
        uncertainty: of a matrix, in that unit.
    """

    kind: str
    doubt: str | None
    views: list[View]
    histograms: list[np.ndarray]
    limits: tuple[float, float, float, float]
    history: list[LevelRecord]
    unit: str
    uncertainty: float | None = None

    @property
    def layout(self) -> tuple[int, bool]:
        """The number of planes, and whether they show a deformation."""
        return len(self.views), self.views[0].moved is not None
