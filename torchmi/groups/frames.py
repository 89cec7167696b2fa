"""The grid that a group's images share, and their results on it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchmi.groups.members import Member
from torchmi.groups.poses import translation
from torchmi.groups.run import Found
from torchmi.image import Grid, Image, apply_matrix
from torchmi.results.result import Result
from torchmi.settings import Settings


def typical_axes(grids: Sequence[Grid]) -> np.ndarray:
    """(D, D) voxel steps along the world's axes, in the first grid's order, with the median sizes."""
    world = range(grids[0].ndim)

    def nearest(grid: Grid) -> list[int]:
        directions = np.abs(grid.affine[:-1, :-1] / grid.spacing)
        return list(max(itertools.permutations(world), key=lambda axes: directions[world, axes].sum()))

    order, axes = nearest(grids[0]), np.zeros((len(world),) * 2)
    sizes = np.median([grid.spacing[nearest(grid)] for grid in grids], 0)
    axes[world, order] = sizes * np.sign(grids[0].affine[world, order])
    return axes


def grid_over(grids: Sequence[Grid], poses: np.ndarray, axes: np.ndarray, share: float = 1.0) -> Grid:
    """A grid with these (D, D) voxel steps, on each side of which a `share` of the posed grids end inside."""
    undo = np.linalg.inv(poses)
    corners = np.array([apply_matrix(back, grid.corners) for grid, back in zip(grids, undo, strict=True)])
    corners = corners @ np.linalg.inv(axes).T
    low, high = np.quantile(corners.min(1), 1 - share, 0), np.quantile(corners.max(1), share, 0)
    affine = translation(axes @ low)
    affine[:-1, :-1] = axes
    shape = np.maximum(np.rint(high - low), 0).astype(int) + 1
    return Grid(tuple(shape), affine, grids[0].picture, grids[0].calibrated)


def shared_grid(grids: Sequence[Grid], poses: np.ndarray, share: float) -> Grid:
    """The grid that all the images have, or else one over them."""
    return grids[0] if all(map(grids[0].matches, grids)) else grid_over(grids, poses, typical_axes(grids), share)


def from_first_pixel(grid: Grid) -> tuple[Grid, np.ndarray]:
    """A picture's grid in the world that its file will have, and the matrix from there to the grid's own world."""
    shift = translation(grid.affine[:-1, -1] * grid.picture)
    return replace(grid, affine=np.linalg.inv(shift) @ grid.affine), shift


def result_of(member: Member, found: Found, fixed: Image, settings: Settings, field: Grid | None = None) -> Result:
    """A member's result in the world of `fixed`, on whose grid any field lies unless another is given."""
    sources = {"moving": member.source} if isinstance(member.source, Path) else {}
    transform, evidence = found.transform(field or fixed.grid), dict(found.evidence)
    result = Result(transform, fixed, member.deferred, settings, [], "ok", found.reason, evidence, sources)
    result.status = "doubtful" if found.reason else "ok"
    return result
