"""The grid that a group's images share, and their results on it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchmi.groups.group import Group
from torchmi.groups.members import Member
from torchmi.groups.poses import translation
from torchmi.groups.run import Found, Run
from torchmi.image import Grid, Image, apply_matrix
from torchmi.results.result import Result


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


def grid_over(grids: Sequence[Grid], poses: np.ndarray, axes: np.ndarray) -> Grid:
    """The least grid with these (D, D) voxel steps that holds all the posed grids."""
    corners = [apply_matrix(back, grid.corners) for grid, back in zip(grids, np.linalg.inv(poses), strict=True)]
    indices = np.vstack(corners) @ np.linalg.inv(axes).T
    return _between(indices.min(0), indices.max(0), axes, grids[0])


def typical_grid(grids: Sequence[Grid], poses: np.ndarray) -> Grid:
    """A grid with the median voxels, place and size of the posed grids. Their turned corners do not widen it."""
    axes, centres, halves = typical_axes(grids), [], []
    for grid, back in zip(grids, np.linalg.inv(poses), strict=True):
        centres.append(np.linalg.solve(axes, apply_matrix(back, grid.centre)))
        sides = np.linalg.solve(axes, (back @ grid.affine)[:-1, :-1]) * (np.array(grid.shape) - 1)
        halves.append(np.linalg.norm(sides, axis=1) / 2)
    centre, half = np.median(centres, 0), np.median(halves, 0)
    return _between(centre - half, centre + half, axes, grids[0])


def _between(low: np.ndarray, high: np.ndarray, axes: np.ndarray, like: Grid) -> Grid:
    affine = translation(axes @ low)
    affine[:-1, :-1] = axes
    return Grid(tuple(np.rint(high - low).astype(int) + 1), affine, like.picture, like.calibrated)


def from_first_pixel(grid: Grid) -> tuple[Grid, np.ndarray]:
    """A picture's grid in the world that its file will have, and the matrix from there to the grid's own world."""
    shift = translation(grid.affine[:-1, -1] * grid.picture)
    return replace(grid, affine=np.linalg.inv(shift) @ grid.affine), shift


def group_of(
    run: Run,
    image: Image,
    members: Sequence[Member],
    found: Sequence[Found],
    fixed: Sequence[Image],
    draw: Callable[[Group], Any],
    write: Callable[[Group, Path], None],
    lattice: Grid | None = None,
) -> Group:
    """The group with each member's result, in the world of its `fixed` image. Fields lie on that, or on `lattice`."""
    results = []
    for member, own, target in zip(members, found, fixed, strict=True):
        result = Result(own.transform(lattice or target.grid), target, member.deferred, run.settings)
        result.status, result.reason, result.evidence = "doubtful" if own.reason else "ok", own.reason, {**own.evidence}
        result.uncertainty = result.evidence.pop("uncertainty", None)
        result.sources = {"moving": member.source} if isinstance(member.source, Path) else {}
        results.append(result)
    failed = [index for index, each in enumerate(found) if each.failed]
    return Group(run.kind, image, results, [each.name for each in members], failed, draw=draw, write=write)
