"""What the optimizer did."""

from collections.abc import Callable
from dataclasses import dataclass

Progress = Callable[[str, float], None]
"""Told the name of the current step and the share of the work that is done, from 0 to 1."""


@dataclass(frozen=True)
class LevelRecord:
    """One level of a registration. `result.history` lists them from coarse to fine.

    Args:
        spacing: the level's voxel size in millimetres.
        samples: the number of sample points.
        bins: histogram bins per image.
        losses: the criterion at each evaluation, rejected steps included.
        matrix: the linear part of the transform at the end of the level, as nested lists.
    """

    spacing: float
    samples: int
    bins: int
    losses: list[float]
    matrix: list[list[float]]
