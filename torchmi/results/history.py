"""What the optimizer did, and what the blocks said of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class LevelRecord:
    """One level of a registration. `result.history` lists them from coarse to fine.

    Args:
        spacing: the level's voxel size in millimetres.
        samples: the number of sample points.
        bins: histogram bins per image.
        losses: the criterion at each evaluation, rejected steps included.
        matrix: the linear part of the transform at the end of the level, as nested lists.
        measure: what was optimised, which under `measure="auto"` is what it chose; empty if not recorded.
    """

    spacing: float
    samples: int
    bins: int
    losses: list[float]
    matrix: list[list[float]]
    measure: str = ""


class Blocks(NamedTuple):
    """The blocks that voted on a result.

    Args:
        centres: (N, D) points of the fixed image's world.
        shifts: (N, D) by which each would move to match best.
        agreeing: (N,) whether that is about as far as nowhere.
    """

    centres: np.ndarray
    shifts: np.ndarray
    agreeing: np.ndarray
