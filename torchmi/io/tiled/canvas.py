"""What a tiled file is to hold, and the levels and blocks in which it is made."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from torchmi.image import Grid
from torchmi.io.tiled.boxes import coarse_level, halving
from torchmi.io.voxels import colour_names

# The values of one block, which is all that a thread holds at a time.
BLOCK_VALUES = 3 << 22
# Further threads help within these blocks, so that memory does not grow with the cores.
BLOCKS_AT_ONCE = 4
_SMALLEST_LEVEL = 512


@dataclass(frozen=True)
class Canvas:
    """An image without its voxels, which are (*spatial[, T][, C]).

    Args:
        grid: of the finest level.
        dtype: as stored.
        channels: their names, if there is an axis of them.
        frames: the number of time points, if there is an axis of them.
        labels: coarser levels copy voxels instead of averaging them.
        metadata: an `Image`'s, of which "time_step" and "no_data" are written.
    """

    grid: Grid
    dtype: np.dtype
    channels: tuple[str, ...] | None = None
    frames: int | None = None
    labels: bool = False
    metadata: Mapping[str, Any] = field(default_factory=dict)

    @property
    def planes(self) -> tuple[int, int]:
        """(T, C), each 1 if there is no such axis."""
        return self.frames or 1, len(self.channels or [None])

    @property
    def is_colour(self) -> bool:
        return self.channels is not None and self.channels == colour_names(len(self.channels))


class Levels(NamedTuple):
    """A pyramid, and how it is cut up.

    Args:
        grids: from fine to coarse.
        factors: by which each level is reduced to the next.
        block: the voxels that are made at once.
        depth: a block fills whole chunks on so many levels.
    """

    grids: list[Grid]
    factors: list[tuple[int, ...]]
    block: tuple[int, ...]
    depth: int

    @classmethod
    def of(cls, canvas: Canvas, chunk: tuple[int, ...], keep_slices: bool) -> "Levels":
        """For a format that stores chunks of this shape, and whose levels may all need the same slices."""
        grids, factors = [canvas.grid], []
        while max(grids[-1].shape[-2 if keep_slices else 0 :]) > _SMALLEST_LEVEL // (canvas.grid.ndim - 1):
            factors.append((1, 2, 2)[-canvas.grid.ndim :] if keep_slices else halving(grids[-1]))
            grids.append(coarse_level(grids[-1], factors[-1]))
        depth, block = 1, np.array(chunk)
        while (block < canvas.grid.shape).any():
            if np.minimum(2 * block, canvas.grid.shape).prod() * math.prod(canvas.planes) > BLOCK_VALUES:
                break
            depth, block = depth + 1, 2 * block
        return cls(grids, factors, tuple(block.tolist()), depth)

    def piece(self, level: int, start: int | None = None) -> tuple[int, ...]:
        """What a block of the level `start` measures on `level`; by default, a block that fills its chunks."""
        start = level // self.depth * self.depth if start is None else start
        return tuple((np.array(self.block) // np.prod(self.factors[start:level], 0, int)).tolist())
