"""Boxes of voxels, and the coarser levels of a pyramid."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torchmi.image import Grid

Box = tuple[slice, ...]
"""One slice for each spatial axis, with a start, a stop and no step."""

_FEW = 16


def whole(shape: Sequence[int]) -> Box:
    """The box of all voxels."""
    return tuple(slice(0, length) for length in shape)


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def cells(box: Box, size: Sequence[int]) -> list[Box]:
    """The parts into which a lattice of this cell size, from the origin, cuts a box.

    >>> cells((slice(3, 9),), [4])
    [(slice(3, 4, None),), (slice(4, 8, None),), (slice(8, 9, None),)]
    """
    parts = [
        [
            slice(max(at, part.start), min(at + step, part.stop))
            for at in range(part.start // step * step, part.stop, step)
        ]
        for part, step in zip(box, size, strict=True)
    ]
    return list(itertools.product(*parts))


def index_of(box: Box, size: Sequence[int]) -> tuple[int, ...]:
    """Of the lattice's cell in which a box starts."""
    return tuple(part.start // step for part, step in zip(box, size, strict=True))


def in_cell(box: Box, size: Sequence[int]) -> Box:
    """A box, counted from the corner of the lattice's cell in which it starts."""
    return tuple(
        slice(at := part.start % step, at + part.stop - part.start) for part, step in zip(box, size, strict=True)
    )


def inside(box: Box, outer: Box) -> Box:
    """A box, counted from the corner of another."""
    return tuple(slice(part.start - at.start, part.stop - at.start) for part, at in zip(box, outer, strict=True))


def coarser(box: Box, factors: Sequence[int]) -> Box:
    """The voxels that cover a box on a level with so many times larger ones."""
    return tuple(slice(part.start // step, -(-part.stop // step)) for part, step in zip(box, factors, strict=True))


def regridded(grid: Grid, shape: Sequence[int], steps: ArrayLike, first: ArrayLike) -> Grid:
    """A grid in the same world, whose voxels are `steps` of these apart and begin at the indices `first`."""
    to_indices = np.diag([*np.broadcast_to(steps, grid.ndim), 1.0])
    to_indices[:-1, -1] = first
    changes: dict[str, Any] = {"full": grid.full or grid, "georeference": None}
    return dataclasses.replace(grid, shape=tuple(shape), affine=grid.affine @ to_indices, **changes)


def steps_between(fine: Sequence[int], coarse: Sequence[int]) -> np.ndarray:
    """By how much a level is coarser: a whole number, if that explains its shape, and else it fills the same field.

    >>> steps_between((3567, 2967), (1783, 1200)).tolist()
    [2.0, 2.4725]
    """
    ratios = np.divide(fine, coarse)
    usual = np.maximum(np.rint(ratios), 1)
    return np.where(np.abs(np.divide(fine, usual) - coarse) < 1, usual, ratios)


def cropped(grid: Grid, box: Box) -> Grid:
    """The grid of a box."""
    return regridded(grid, shape_of(box), 1, [part.start for part in box])


def coarse_level(grid: Grid, factors: Sequence[int]) -> Grid:
    """The grid whose voxels each cover so many of these, from the same corner."""
    return regridded(grid, shape_of(coarser(whole(grid.shape), factors)), factors, (np.array(factors) - 1) / 2)


def halving(grid: Grid) -> tuple[int, ...]:
    """2 for the axes that the next level halves, and 1 for those with much longer voxels, or only a few."""
    long = np.array(grid.shape) > max(min(_FEW, max(grid.shape) // 2), 1)
    finest = grid.spacing[long].min(initial=np.inf)
    return tuple((1 + (long & (grid.spacing < np.sqrt(2) * finest))).tolist())


def resolution(level: Grid, finest: Grid) -> float:
    """The size of the detail that a level still has: its longest voxel side among those that it has lengthened."""
    shortest = finest.spacing[np.array(finest.shape) > 1].min(initial=finest.spacing.max())
    return float(level.spacing[level.spacing > 1.001 * finest.spacing].max(initial=shortest))


def shrunk(
    voxels: np.ndarray, factors: Sequence[int], no_data: float | None = None, dtype: np.dtype | None = None
) -> np.ndarray:
    """The means of the known voxels in cells along the first axes, by default in their own dtype.

    >>> shrunk(np.array([1, 3, 0, 8, 5], np.uint8), [2], no_data=0)
    array([2, 8, 5], dtype=uint8)
    """
    dtype, count = voxels.dtype if dtype is None else dtype, int(np.prod(factors))
    known = np.isfinite(voxels) if voxels.dtype.kind == "f" else None
    if no_data is not None:
        known = voxels != no_data if known is None else known & (voxels != no_data)
    exact = np.promote_types(dtype, np.float32)
    if known is not None and not known.all():
        sums, counts = _sums(np.where(known, voxels, 0), factors, exact), _sums(known, factors, exact)
        means = np.divide(
            sums, counts, out=np.full_like(sums, np.nan if no_data is None else no_data), where=counts > 0
        )
    elif dtype.kind == "u" and dtype.itemsize < 4 and count <= 256:
        # Several times faster than in floats.
        sums = _sums(voxels, factors, np.dtype(f"u{2 * dtype.itemsize}"))
        return ((sums + count // 2) // count).astype(dtype)
    else:
        means = _sums(voxels, factors, exact) / count
    return (means if dtype.kind == "f" else np.rint(means)).astype(dtype, copy=False)


def _sums(voxels: np.ndarray, factors: Sequence[int], dtype: np.dtype) -> np.ndarray:
    """The last voxel stands in for those that a cell at the edge lacks."""
    for axis, step in enumerate(factors):
        lines = voxels.swapaxes(0, axis)
        total = lines[::step].astype(dtype, copy=step > 1)
        for offset in range(1, step):
            part = lines[offset::step]
            total[: len(part)] += part
            total[len(part) :] += lines[-1:]
        voxels = total.swapaxes(0, axis)
    return voxels
