"""The one test of a pose: separate blocks of the images must each find it by themselves.

Each block is moved through a window of shifts, and votes for the one at which it matches best. Between unrelated
images any shift is as likely as another, so the chance of so many votes near no shift at all is a binomial tail. A
significance is minus its logarithm to base 10, as in the a-contrario tests of Moisan, Moulon and Monasse.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy.special import betainc, gammaincc

from torchmi.registration.confidence.blocks import Correlations, correlate, overlap_grid
from torchmi.registration.prepare.pair import Pair
from torchmi.transforms.base import Transform
from torchmi.transforms.homography import project, tangent
from torchmi.transforms.own import matrix_of

SIGNIFICANT = 5.0
"""More than the search reaches between unrelated images; `python -m benchmarks.chance` measures that."""
CONVINCING = 12.0
"""So many blocks agree that no other pose need be looked for."""
MOST = 2 / 3
"""With this `support`, a pose leaves no room for a better one."""

# By whether an image is flat: the cells of its overlap in the order in which they are tried, and by how many a block is
# shifted. A picture's coarse cells keep the shading of large shapes, and its fine ones leave out a lamp's.
_CELLS = {True: (48**2, 96**2, 32**2, 192**2), False: (20**3, 32**3, 50**3)}
_REACH = {True: 5, False: 2}
# In cells: a vote agrees if it is for no shift, for a neighbour of that, or for one a little further.
_RADII = {True: (0.5, 1.2, 2.1), False: (0.5, 1.2, 1.5)}
# Most of a picture may be empty, so these shares of the blocks, those that match best, are each counted.
_SHARES = 1, 1 / 2, 1 / 4, 1 / 8


class Votes:
    """What the blocks of one size say of a transform.

    Args:
        found: their correlations.
        parameters: how many numbers the transform was free to choose. It can please one block for each D of them.
        back: if they lie in the moving image, the matrix from there to the fixed one.

    Attributes:
        centres: (N, D) points of the blocks in the fixed image's world.
        to_world: (D, D), from cells to that world.
        steps: (N, D) the shift in cells that each votes for.
        heights: (N,) its correlation there.
    """

    def __init__(self, found: Correlations, parameters: int, back: np.ndarray | None = None) -> None:
        self.found, self.parameters = found, parameters
        self.centres, self.to_world = found.grid.to_world(found.centres), found.grid.affine[:-1, :-1]
        if back is not None:
            self.to_world = -tangent(back, self.centres.mean(0))[:-1, :-1] @ self.to_world
            self.centres = project(back, self.centres)
        self.window = np.array(found.maps.shape[1:])
        self.ndim = int(np.count_nonzero(self.window > 1))
        self.cell = float(np.linalg.norm(self.to_world, axis=0)[self.window > 1].min())
        self.steps, self.heights = _peaks(found.maps)

    @property
    def shifts(self) -> np.ndarray:
        """(N, D) the votes in world units."""
        return self.steps @ self.to_world.T

    @property
    def agreeing(self) -> np.ndarray:
        """(N,) whether a block matches best within about a cell of where the transform puts it."""
        return np.linalg.norm(self.steps, axis=1) <= _RADII[self.ndim == 2][1]

    @property
    def support(self) -> float:
        """The share of what the blocks show that lies in those which vote for no shift at all."""
        return float(np.average(np.abs(self.steps).max(1) <= 0.5, weights=self.found.contrast + 1e-9))

    @property
    def match(self) -> float:
        """The blocks' mean correlation where the transform puts them."""
        return float(self.found.maps[:, *self.window // 2].mean())

    @cached_property
    def significance(self) -> float:
        return self.significance_of(self.steps, self.parameters)

    def significance_of(self, steps: np.ndarray, parameters: int) -> float:
        """Of a transform that would leave these (N, D) votes."""
        lattice = np.linalg.norm(
            np.indices(self.window.tolist()).reshape(len(self.window), -1).T - self.window // 2, axis=1
        )
        radii = np.array(_RADII[self.ndim == 2])
        chances = (lattice[:, None] <= radii).mean(0)
        agreeing = (np.linalg.norm(steps, axis=1)[np.argsort(-self.heights), None] <= radii).cumsum(0)
        counts = np.ceil(len(steps) * np.array(_SHARES)).astype(int)
        hits, others = agreeing[counts - 1] - parameters / self.ndim, counts[:, None] - agreeing[counts - 1]
        tails = np.where(hits > 0, betainc(hits.clip(1e-9), others + 1, chances), 1)
        return _figure(tails.min() * tails.size)

    @cached_property
    def resemblance(self) -> float:
        """The significance of a pose that only has to be near: a block need not match best there, just well.

        Each block's rank of no shift among all its shifts is a p-value, and Fisher's method combines them.
        """
        maps = self.found.maps.reshape(len(self.steps), -1)
        ranks = np.sort((maps >= maps[:, [maps.shape[1] // 2]]).mean(1))[math.ceil(self.parameters / self.ndim) :]
        return _figure(gammaincc(len(ranks), -np.log(ranks).sum())) if len(ranks) else 0.0


def each_size(pair: Pair, transform: np.ndarray | Transform, parameters: int, skipped: int = 0) -> Iterator[Votes]:
    """The votes on a (D+1, D+1) pose or any transform, for each size of cell that is no smaller than the voxels."""
    pose = transform if isinstance(transform, np.ndarray) else matrix_of(transform, pair.pyramids[0].grid)
    pair = pair.leading.suited_to(pose)
    # A slice cannot be read at the cells of a volume, and only a matrix can be turned round.
    host = int(not pair.can_sample(0) and isinstance(transform, np.ndarray))
    if host:
        transform = pose = np.linalg.inv(pose)
    is_flat, seen = pair.pyramids[host].is_flat, set()
    for count in _CELLS[is_flat]:
        grid, unlit = overlap_grid(pair, host, pose, count), is_flat and count > _CELLS[True][0]
        if grid is None or (grid.shape, unlit) in seen:
            continue
        seen.add((grid.shape, unlit))
        if len(seen) > skipped and (found := correlate(pair, host, grid, transform, _REACH[is_flat], unlit)):
            yield Votes(found, parameters, pose if host else None)


def finest(pair: Pair, transform: np.ndarray | Transform) -> Votes | None:
    """The votes with the smallest cells."""
    return min(each_size(pair, transform, 0), key=lambda each: each.cell, default=None)


def vote(
    pair: Pair,
    transform: np.ndarray | Transform,
    parameters: int,
    enough: float = CONVINCING,
    lenient: bool = False,
    known: Sequence[Votes] = (),
) -> list[Votes]:
    """The votes of one size after another, until one size's significance is `enough`. Empty without an overlap.

    `known` are those of the first sizes, if they have been counted.
    """
    found, finer = list(known), each_size(pair, transform, parameters, len(known))
    while significance(found, lenient) < enough and (votes := next(finer, None)):
        found.append(votes)
    return found


def significance(found: list[Votes], lenient: bool = False) -> float:
    """The highest of any size of cell. A pose that a deformation follows is judged `lenient`ly, by resemblance too."""
    return max([max(each.significance, each.resemblance if lenient else 0) for each in found], default=0.0)


def _figure(chance: float) -> float:
    return max(-math.log10(chance + 1e-300), 0.0)


def _peaks(maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where (N, *window) maps are highest, from their middle and between the entries, and how high."""
    rows, window = np.arange(len(maps)), np.array(maps.shape[1:])
    best = np.column_stack(np.unravel_index(maps.reshape(len(maps), -1).argmax(1), window))
    heights, steps = maps[rows, *best.T], (best - window // 2).astype(float)
    for axis, step in enumerate(np.eye(len(window), dtype=int)):
        behind, ahead = (maps[rows, *(best + sign * step).clip(0, window - 1).T] for sign in (-1, 1))
        steps[:, axis] += (ahead - behind) / (2 * (2 * heights - ahead - behind) + 1e-12)
    return steps, heights
