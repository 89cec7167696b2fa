"""Which coefficients lie under each sample point, for the fused kernels.

Every image is a volume here, as in `cpu_point`. Nothing depends on the degree at compile time, so all
kernels share the compiled code.
"""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmi.kernels.bspline import mirror
from torchmi.kernels.runtime import aligned, bare_kernel, inline
from torchmi.kernels.simd import cast_like, load, prefetch, store, use_widest_vectors, zeros

FILL, BORDER, MIRROR = range(3)

# A point's flags. Bits 0 to 2 mark the axes along which the border holds it still.
OUTSIDE, UNDEFINED = 8, 16
# The tables of mirrored indices start so many voxels before the image.
MARGIN = 4

RUN = 256

# The points of a thread's task, and of one call of a kernel.
TASK, _BLOCK = 1 << 15, 1 << 14
# Float32 holds the indices of an axis of this length, and the half steps between them.
_LONGEST_EXACT = 1 << 22
_IDENTITY = np.eye(3, 4)
# `_displace` writes a run's indices a vector at a time, in rows with room for one more.
_LANES, _STEPS, _ROW = (0,) * 16, np.arange(16, dtype=np.float32), RUN + 16
_THREAD = threading.local()


class Locator:
    """Feeds kernels with located points. See `op` for the arguments.

    Attributes:
        count, total: the points of one item, and of all.
        whole_items: a `step` that gives no two tasks a share in one item.
        width: the row length that kernels expect. Narrower images must be padded to hold a whole row of taps.
        linear: whether the kernels in `cpu_linear` serve. Their layout is scratch space, the volume's size and the
            number of points.
    """

    def __init__(
        self,
        size: list[int],
        matrix: Tensor,
        field: Tensor | None,
        shape: list[int],
        degree: int,
        padding: int,
        dtype: torch.dtype,
    ) -> None:
        ndim, ones = len(size), (1,) * (3 - len(size))
        self.count, self.width = math.prod(shape), max(size[-1], degree + 1)
        self.total = len(matrix) * self.count
        self.whole_items = max(self.count, 1) * max(1, TASK // max(self.count, 1))
        self._dtype: type = np.float64 if dtype == torch.float64 else np.float32
        matrices = np.zeros((len(matrix), 3, 4))
        matrices[:, 3 - ndim :, 3 - ndim :] = matrix.detach().numpy()
        offsets = np.zeros(0, self._dtype) if field is None else flat(field)
        self._matrices, self._where = matrices, (offsets, (*ones, *size), (*ones, *shape), ndim, degree, padding)
        identity = (matrices[:, 3 - ndim :] == _IDENTITY[3 - ndim :]).all()
        self._displaced = identity and field is not None and padding != MIRROR and max(*size, *shape) <= _LONGEST_EXACT
        depth, height, width = *ones, *size
        self.linear = degree == 1 and ndim > 1 and min(size) > 1 and math.prod(size) < 2**30
        self._layout: tuple[Any, ...] = ((depth, height, width), self.count)
        if not self.linear:
            tables = _mirrored(depth) * (height * self.width), _mirrored(height) * self.width, _mirrored(width)
            self._layout = (*tables, width, depth * height * self.width, self.count)

    def tasks(self, function: Callable[..., None], *arguments: Any, step: int = TASK) -> list[Callable[[], None]]:
        """Calls of `function(first, fraction, start, stop, *layout, *arguments)` that cover all points, `step` each.

        `first` holds the rows of first taps (as places in the tables) and of flags, and `fraction` the
        remainders, of the points from `start` to `stop`. The layout is three tables of mirrored offsets, the
        unpadded row length, and the numbers of voxels and of points in an image.
        """

        def run(begin: int) -> None:
            end, (first, fraction, positions, pairs, sums) = min(begin + step, self.total), _workspace(self._dtype)
            rest = *((pairs, sums) if self.linear else ()), *self._layout, *arguments
            for start in range(begin, end, _BLOCK):
                block = (first, fraction, start, min(start + _BLOCK, end))
                if self._displaced:
                    _displace(*block, *self._where, sums)
                else:
                    _locate(*block, *self._where, self._matrices, positions)
                function(*block, *rest)

        return [functools.partial(run, begin) for begin in range(0, self.total, step)]


def _workspace(dtype: type) -> tuple[np.ndarray, ...]:
    """This thread's arrays for one block. Making them for every task would cost as much as locating its points."""
    spaces = vars(_THREAD)
    if (key := dtype.__name__) not in spaces:
        # The odd length keeps the rows out of each other's cache sets.
        length = _BLOCK + 80
        spaces[key] = (
            aligned(4 * length, np.int32).reshape(4, length),
            aligned(6 * length, dtype).reshape(6, length),
            aligned(RUN, np.float64),
            aligned(8 * RUN, dtype),
            aligned(4 * RUN, dtype),
        )
    return spaces[key]


def flat(tensor: Tensor) -> np.ndarray:
    """A tensor's elements in order, over the same memory if it is contiguous."""
    return np.ascontiguousarray(tensor.detach().resolve_neg().numpy()).reshape(-1)


@functools.lru_cache(maxsize=32)
def _mirrored(size: int) -> np.ndarray:
    return mirror(np.arange(-MARGIN, 2 * size + 2 * MARGIN), size)


@inline
def next_run(start: int, stop: int, points: int) -> tuple[int, int, int]:
    """The item of point `start`, its index in that item, and the length of a short run within the item."""
    item, begin = start // points, start % points
    return item, begin, min(RUN, points - begin, stop - start)


@inline
def _clear(first: np.ndarray, done: int, count: int, ndim: int) -> None:
    for n in range(count):
        first[3, np.uintp(done + n)] = 0
    # An axis that the image lacks has one tap, which weighs 1 whatever the remainder.
    for axis in range(3 - ndim):
        for n in range(count):
            first[axis, np.uintp(done + n)] = 0


@inline
def _bounds(size: int, axis: int, padding: int) -> tuple[float, float, int]:
    """Where positions are held, unless they are mirrored, and the flag of those beyond."""
    return (0.0, size - 1.0, 1 << axis) if padding == BORDER else (-0.5, size - 0.5, OUTSIDE)


@inline
def _place(position: Any, low: Any, high: Any, flag: int, shift: Any) -> tuple[Any, Any, Any]:
    """A position's flags, first tap and remainder."""
    flags = np.int32(0 if (position >= low) & (position < high) else flag)
    flags = np.int32(UNDEFINED) if position != position else flags
    # In this order the comparisons also turn NaN into a position that is safe to index with.
    position = position if position >= low else low
    shifted = (position if position < high else high) - shift
    tap = np.floor(shifted)
    return flags, tap, shifted - tap


@bare_kernel
def _displace(
    first: np.ndarray,
    fraction: np.ndarray,
    start: int,
    stop: int,
    field: np.ndarray,
    size: tuple[int, int, int],
    shape: tuple[int, int, int],
    ndim: int,
    degree: int,
    padding: int,
    indices: np.ndarray,
) -> None:
    """`_locate` for the identity matrix. It counts from each point's own voxel, so the field's dtype loses nothing."""
    use_widest_vectors()
    points, done, shift = shape[0] * shape[1] * shape[2], 0, cast_like((degree - 1) / 2, field)
    while start + done < stop:
        item, begin, count = next_run(start + done, stop, points)
        line, x, filled = begin // shape[2], begin % shape[2], 0
        z, y = line // shape[1], line % shape[1]
        while filled < count:
            run = min(shape[2] - x, count - filled)
            # Whole vectors, which may overshoot: rows are often too short to spare a loop for their ends.
            for n in range(filled, filled + run, len(_STEPS)):
                steps = cast_like(load(_STEPS, 0, _LANES), indices)
                store(indices, n, zeros(steps) + z)
                store(indices, _ROW + n, zeros(steps) + y)
                store(indices, 2 * _ROW + n, steps + (x + n - filled))
            filled, x, y = filled + run, 0, y + 1
            if y == shape[1]:
                z, y = z + 1, 0
        _clear(first, done, count, ndim)
        for axis in range(3 - ndim, 3):
            offset = (item * ndim + axis - 3 + ndim) * points + begin
            for n in range(0, count, 16):
                prefetch(field, offset + 2 * RUN + n)
            bounds = _bounds(size[axis], axis, padding)
            low, high = cast_like(bounds[0], field), cast_like(bounds[1], field)
            for n in range(count):
                index, at = indices[np.uintp(axis * _ROW + n)], np.uintp(done + n)
                flags, tap, fraction[axis, at] = _place(
                    field[np.uintp(offset + n)], low - index, high - index, bounds[2], shift
                )
                first[3, at] |= flags
                first[axis, at] = np.int32(tap + index) + MARGIN
        done += count


@bare_kernel
def _locate(
    first: np.ndarray,
    fraction: np.ndarray,
    start: int,
    stop: int,
    field: np.ndarray,
    size: tuple[int, int, int],
    shape: tuple[int, int, int],
    ndim: int,
    degree: int,
    padding: int,
    matrix: np.ndarray,
    positions: np.ndarray,
) -> None:
    use_widest_vectors()
    points, done = shape[0] * shape[1] * shape[2], 0
    while start + done < stop:
        item, begin, count = next_run(start + done, stop, points)
        line, column = begin // shape[2], begin % shape[2]
        _clear(first, done, count, ndim)
        for axis in range(3 - ndim, 3):
            z, y, x, filled = line // shape[1], line % shape[1], column, 0
            while filled < count:
                run, step = min(shape[2] - x, count - filled), matrix[item, axis, 2]
                origin = matrix[item, axis, 0] * z + matrix[item, axis, 1] * y + matrix[item, axis, 3]
                for n in range(run):
                    positions[np.uintp(filled + n)] = origin + step * np.int32(x + n)
                filled, x, y = filled + run, 0, y + 1
                if y == shape[1]:
                    z, y = z + 1, 0
            if len(field):
                offset = (item * ndim + axis - 3 + ndim) * points + begin
                for n in range(0, count, 16):
                    prefetch(field, offset + 2 * RUN + n)
                for n in range(count):
                    positions[n] += field[np.uintp(offset + n)]
            low, high, flag = _bounds(size[axis], axis, padding)
            if padding == MIRROR:
                period = max(2.0 * size[axis] - 2, 1.0)
                for n in range(count):
                    positions[n] -= period * np.floor(positions[n] / period)
                low, high, flag = -1.0, period + 1, 0
            for n in range(count):
                at = np.uintp(done + n)
                flags, tap, fraction[axis, at] = _place(positions[n], low, high, flag, (degree - 1) / 2)
                first[3, at] |= flags
                first[axis, at] = np.int32(tap) + MARGIN
        done += count
