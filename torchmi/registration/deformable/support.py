"""How much of a deformation the images' blocks support. They compare fine edges, which no level is fitted to."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from scipy.spatial import KDTree

from torchmi.image import Grid, Image
from torchmi.registration.confidence.blocks import FixedBlocks, overlap_grid
from torchmi.registration.confidence.consensus import bending
from torchmi.registration.confidence.votes import CELLS, CONVINCING, MOST, each_size, significance, vote
from torchmi.registration.deformable.lacking import counted_on
from torchmi.registration.prepare.pair import Pair
from torchmi.transforms.base import Transform

_CELLS_PER_BLOCK, _FEWEST_BLOCKS = 400, 48
# In standard errors of the blocks' mean change. A motion that improves k blocks alike leads by about √k.
_BEYOND_CHANCE = 2.0
# Of what a matrix leaves unmatched, fitting noise explains less than this.
_EXPLAINED = 0.3
# In one block it explains less than the first beyond what it does in most. Edges that each of two contrasts puts
# elsewhere can add the second.
_STANDING_OUT, _ACROSS_CONTRASTS = 0.25, 0.2
# In sides of a block: up to the first from one that gains, a deformation stays whole; beyond the second it is gone.
_FADING = 1.0, 2.5
# A block whose correlation is this near to 1 has nothing left to explain.
_PERFECT = 0.02
# Significances within this factor tell nothing apart.
_TIE = 1.1


class Support:
    """The blocks of a pair at a pose, and how they have changed since."""

    def __init__(self, pair: Pair, pose: np.ndarray, lacking: Image | None) -> None:
        self._pair, self._pose = pair, pose
        grid = overlap_grid(self._pair, 0, pose, cells := max(CELLS[pair.pyramids[0].is_flat]))
        count = max(min(cells, int(np.prod(grid.shape))) // _CELLS_PER_BLOCK, _FEWEST_BLOCKS) if grid else 0
        self._blocks = FixedBlocks(self._pair, grid, pose, count, counted_on(grid, lacking).numpy()) if grid else None
        self._first = self._last = self.match(pose)
        self._accepted: list[bool] = []

    @property
    def unmatched(self) -> float:
        """From 0 to 1, what the blocks' correlation lacks under the last transform that was accepted."""
        return 1 - max(float(known.mean()), 0.0) if len(known := _known(self._last)) else 0.0

    def accepts(self, found: np.ndarray, may_refuse: bool) -> bool:
        """Whether a `match` is no worse than the last one that was accepted, beyond chance."""
        is_worse = may_refuse and is_better(self._last, found)
        self._last = self._last if is_worse else found
        self._accepted.append(not is_worse)
        return not is_worse

    def share(self, transform: Transform, unlike: float, lattice: Grid) -> np.ndarray | float:
        """How much of the last transform that was accepted is to stay at each point of a lattice, from 0 to 1.

        If the blocks confirm the pose alone, it stays only around those that it has clearly improved. If they do not,
        it stays whole or not at all, by whether they agree with it. `unlike` is as for a `Match`.
        """
        gains, left = self._last - self._first, 1 + _PERFECT - self._first
        if not self._blocks or len(_known(gains)) < 2 or np.nanmean(gains) > _EXPLAINED * np.nanmean(left):
            return 1.0
        if not self.confirms_pose:
            return float(significance(vote(self._pair, transform, 0)) >= CONVINCING)
        least = max(float(np.nanmedian(gains / left)), 0.0) + _STANDING_OUT + _ACROSS_CONTRASTS * unlike
        improved = self._blocks.centres[gains > least * left]
        distances = KDTree(improved).query(lattice.points(torch.float64).numpy())[0] / self._blocks.side
        return np.sin(np.interp(distances, _FADING, (np.pi / 2, 0))) ** 2

    @cached_property
    def confirms_pose(self) -> bool:
        """Whether the finest blocks agree with the pose, and more so than with their neighbours.

        Unless most of them do, the pose must also have been better than what the coarsest level made of it.
        """
        for votes in sorted(each_size(self._pair, self._pose, 0), key=lambda each: each.cell)[:1]:
            is_agreed = votes.significance >= max(CONVINCING, bending(votes).significance / _TIE)
            return is_agreed and (votes.agreeing.mean() > MOST or self._accepted[:1] == [False])
        return False

    def match(self, transform: np.ndarray | Transform) -> np.ndarray:
        """(N,) how well each block correlates under a transform."""
        return self._blocks(transform) if self._blocks and len(self._blocks.centres) else np.zeros(0)


def is_better(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether one `Support.match` is better than another, beyond chance."""
    changes = _known(first - second)
    return len(changes) > 1 and bool(changes.mean() > _BEYOND_CHANCE * changes.std() / np.sqrt(len(changes)))


def is_far_better(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether it also explains more of what the other leaves unmatched than fitting noise does."""
    return is_better(first, second + _EXPLAINED * (1 - second))


def _known(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)]
