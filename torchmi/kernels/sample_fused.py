"""The fused CPU kernels behind `kernels.sample`. Every image is a volume here, as in `kernels.stencil`."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmi.kernels.prefilter import empty
from torchmi.kernels.runtime import inline, kernel, map_threads
from torchmi.kernels.simd import add_to, bspline, cast_like, load, replace, total, zeros
from torchmi.kernels.stencil import Taps, mirror, volume_taps

FILL, BORDER, MIRROR = range(3)

_BLOCK = 256
_POINTS_PER_TASK = 1 << 15
# A point's flags. Bits 0 to 2 mark the axes along which the border holds it still.
_OUTSIDE, _UNDEFINED, _AT_EDGE = 8, 16, 32


class _Points:
    """The arguments that tell a kernel where to sample, and its share of the threads."""

    def __init__(
        self, size: list[int], matrix: Tensor, field: Tensor | None, shape: list[int], dtype: torch.dtype
    ) -> None:
        ndim = len(size)
        self.batch, self.count = len(matrix), math.prod(shape)
        self.dtype = np.float64 if dtype == torch.float64 else np.float32
        self.matrix = np.zeros((self.batch, 3, 4))
        self.matrix[:, 3 - ndim :, 3 - ndim :] = matrix.detach().numpy()
        self.field = np.zeros(0, self.dtype) if field is None else _flat(field)
        self.size, self.shape = ((1,) * (3 - ndim) + tuple(sizes) for sizes in (size, shape))
        self.ndim = ndim

    def tasks(
        self, function: Callable[..., None], degree: int, padding: int, *arguments: Any, step: int
    ) -> list[Callable[[], None]]:
        """Calls of a kernel that together cover all items' points, `step` at a time."""
        where = (self.matrix, self.field, self.size, self.shape, self.ndim, degree, padding)
        end = self.batch * self.count

        def run(start: int) -> None:
            block = np.zeros((4, _BLOCK), np.int32), np.zeros((3, _BLOCK), self.dtype), np.empty(_BLOCK)
            function(where, *block, start, min(start + step, end), *arguments)

        return [functools.partial(run, start) for start in range(0, end, max(step, 1))]


def _flat(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().resolve_neg().numpy()).reshape(-1)


def _run(tasks: list[Callable[[], None]]) -> None:
    map_threads(lambda index: tasks[index](), len(tasks))


def sample(
    coefficients: Tensor,
    matrix: Tensor,
    field: Tensor | None,
    shape: list[int],
    degree: int,
    padding: int,
    fill: float,
) -> Tensor:
    """(B, C, *shape) values."""
    batch, channels, *size = coefficients.shape
    points = _Points(size, matrix, field, shape, coefficients.dtype)
    values = empty((batch, channels, *shape), coefficients.dtype)
    arguments = (volume_taps(degree, len(size)), channels, _flat(coefficients), _flat(values), float(fill))
    _run(points.tasks(_gather, degree, padding, *arguments, step=_POINTS_PER_TASK))
    return values


def pull_back(
    gradient: Tensor,
    coefficients: Tensor,
    matrix: Tensor,
    field: Tensor | None,
    degree: int,
    padding: int,
    wanted: list[bool],
) -> tuple[Tensor, Tensor]:
    """The gradients in the coefficients and in the positions; empty where not `wanted`."""
    (batch, channels, *size), shape = coefficients.shape, list(gradient.shape[2:])
    points = _Points(size, matrix, field, shape, coefficients.dtype)
    spread = empty(coefficients.shape if wanted[0] else (0,), coefficients.dtype)
    slopes = empty((batch, len(size), *shape) if wanted[1] else (0,), coefficients.dtype)
    common = (degree, padding, volume_taps(degree, len(size)), channels, _flat(gradient))
    tasks = []
    if wanted[0]:
        spread.numpy().fill(0)
        # Whole items to a task: no two threads add to one voxel, and the order of the sums is fixed.
        step = points.count * max(1, _POINTS_PER_TASK // max(points.count, 1))
        tasks += points.tasks(_scatter, *common, _flat(spread), step=step)
    if wanted[1]:
        tasks += points.tasks(_slope, *common, _flat(coefficients), _flat(slopes), step=_POINTS_PER_TASK)
    _run(tasks)
    return spread, slopes


def nearest(size: list[int], matrix: Tensor, field: Tensor | None, shape: list[int], padding: int) -> Tensor:
    """(B, *shape) flat indices of the nearest voxels, or -1."""
    points = _Points(size, matrix, field, shape, torch.float32 if field is None else field.dtype)
    indices = empty((len(matrix), *shape), torch.int64)
    _run(points.tasks(_nearest, 0, padding, _flat(indices), step=_POINTS_PER_TASK))
    return indices


@inline
def _locate(
    where: Any, first: np.ndarray, fraction: np.ndarray, positions: np.ndarray, start: int, stop: int
) -> tuple[int, int, int]:
    """Fill in the first taps, flags (`first[3]`) and remainders of the next points of one item.

    Returns the item, the index of the first point in it and the number of points.
    """
    matrix, field, size, shape, ndim, degree, padding = where
    points = shape[0] * shape[1] * shape[2]
    item, begin = start // points, start % points
    count = min(_BLOCK, points - begin, stop - start)
    for n in range(count):
        first[3, n] = 0
    line, column = begin // shape[2], begin % shape[2]
    for axis in range(3 - ndim, 3):
        z, y, x, done = line // shape[1], line % shape[1], column, 0
        while done < count:
            run, step = min(shape[2] - x, count - done), matrix[item, axis, 2]
            origin = matrix[item, axis, 0] * z + matrix[item, axis, 1] * y + matrix[item, axis, 3]
            for n in range(run):
                positions[np.uintp(done + n)] = origin + step * np.int32(x + n)
            done, x, y = done + run, 0, y + 1
            if y == shape[1]:
                z, y = z + 1, 0
        if len(field):
            offset = (item * ndim + axis - 3 + ndim) * points + begin
            for n in range(count):
                positions[n] += field[np.uintp(offset + n)]
        last = size[axis] - 1.0
        if padding == MIRROR:
            period = max(2 * last, 1.0)
            for n in range(count):
                positions[n] -= period * np.floor(positions[n] / period)
            low, high, flag = -1.0, period + 1, 0
        elif padding == BORDER:
            low, high, flag = 0.0, last, 1 << axis
        else:
            low, high, flag = -0.5, last + 0.5, _OUTSIDE
        for n in range(count):
            position = positions[n]
            flags = (0 if (position >= low) & (position < high) else flag) | (
                _UNDEFINED if position != position else 0
            )
            # In this order the comparisons also turn NaN into a position that is safe to index with.
            position = position if position >= low else low
            shifted = (position if position < high else high) - (degree - 1) / 2
            tap = np.floor(shifted)
            first[axis, n], fraction[axis, n] = np.int32(tap), shifted - tap
            first[3, n] |= flags | (_AT_EDGE if (tap < 0) | (tap + degree > last) else 0)
    return item, begin, count


@inline
def _weights(fraction: np.ndarray, n: int, taps: tuple[Taps, ...]) -> Any:
    return (
        bspline(fraction[0, n], taps[0], 0),
        bspline(fraction[1, n], taps[1], 0),
        bspline(fraction[2, n], taps[2], 0),
    )


@inline
def _edge_line(size: Any, z: int, y: int) -> int:
    return (mirror(z, size[0]) * size[1] + mirror(y, size[1])) * size[2]


@inline
def _edge_row(array: np.ndarray, line: int, x: int, width: int, like: Any) -> Any:
    if x >= 0 and x + len(like) <= width:
        return load(array, line + x, like)
    row = like
    for k in range(len(like)):
        row = replace(row, k, array[np.uintp(line + mirror(x + k, width))])
    return row


@kernel
def _gather(
    where: Any,
    first: np.ndarray,
    fraction: np.ndarray,
    positions: np.ndarray,
    start: int,
    stop: int,
    taps: tuple[Taps, ...],
    channels: int,
    coefficients: np.ndarray,
    values: np.ndarray,
    fill: float,
) -> None:
    size, shape = where[2], where[3]
    voxels, points = size[0] * size[1] * size[2], shape[0] * shape[1] * shape[2]
    while start < stop:
        item, begin, count = _locate(where, first, fraction, positions, start, stop)
        start += count
        for n in range(count):
            z, y, x, flags = first[0, n], first[1, n], first[2, n], first[3, n]
            wz, wy, wx = _weights(fraction, n, taps)
            corner = (z * size[1] + y) * size[2] + x
            for image in range(item * channels, (item + 1) * channels):
                target = np.uintp(image * points + begin + n)
                value = zeros(wx)
                if flags < _OUTSIDE:
                    for i in range(len(wz)):
                        offset, plane = image * voxels + corner + i * size[1] * size[2], zeros(wx)
                        for j in range(len(wy)):
                            plane += load(coefficients, offset + j * size[2], wx) * wy[j]
                        value += plane * wz[i]
                elif flags & (_OUTSIDE | _UNDEFINED):
                    values[target] = np.nan if flags & _UNDEFINED else fill
                    continue
                else:
                    for tap in range(len(wz) * len(wy)):
                        i, j = tap // len(wy), tap % len(wy)
                        line = image * voxels + _edge_line(size, z + i, y + j)
                        value += _edge_row(coefficients, line, x, size[2], wx) * (wz[i] * wy[j])
                values[target] = total(value * wx)


@kernel
def _scatter(
    where: Any,
    first: np.ndarray,
    fraction: np.ndarray,
    positions: np.ndarray,
    start: int,
    stop: int,
    taps: tuple[Taps, ...],
    channels: int,
    gradient: np.ndarray,
    spread: np.ndarray,
) -> None:
    size, shape = where[2], where[3]
    voxels, points = size[0] * size[1] * size[2], shape[0] * shape[1] * shape[2]
    while start < stop:
        item, begin, count = _locate(where, first, fraction, positions, start, stop)
        start += count
        for step in range(count + 15 & -16):
            # Neighbours add to overlapping rows, and a load that straddles a recent store stalls.
            n = step % 16 * ((count + 15) // 16) + step // 16
            if n >= count or first[3, n] & (_OUTSIDE | _UNDEFINED):
                continue
            z, y, x = first[0, n], first[1, n], first[2, n]
            wz, wy, wx = _weights(fraction, n, taps)
            corner = (z * size[1] + y) * size[2] + x
            for image in range(item * channels, (item + 1) * channels):
                row = wx * gradient[np.uintp(image * points + begin + n)]
                if first[3, n] < _AT_EDGE:
                    for i in range(len(wz)):
                        offset, plane = image * voxels + corner + i * size[1] * size[2], row * wz[i]
                        for j in range(len(wy)):
                            add_to(spread, offset + j * size[2], plane * wy[j])
                    continue
                for tap in range(len(wz) * len(wy)):
                    i, j = tap // len(wy), tap % len(wy)
                    line, share = image * voxels + _edge_line(size, z + i, y + j), row * (wz[i] * wy[j])
                    if x >= 0 and x + len(wx) <= size[2]:
                        add_to(spread, line + x, share)
                    else:
                        for k in range(len(wx)):
                            spread[np.uintp(line + mirror(x + k, size[2]))] += share[k]


@kernel
def _slope(
    where: Any,
    first: np.ndarray,
    fraction: np.ndarray,
    positions: np.ndarray,
    start: int,
    stop: int,
    taps: tuple[Taps, ...],
    channels: int,
    gradient: np.ndarray,
    coefficients: np.ndarray,
    slopes: np.ndarray,
) -> None:
    size, shape, ndim = where[2], where[3], where[4]
    voxels, points = size[0] * size[1] * size[2], shape[0] * shape[1] * shape[2]
    zero = cast_like(0, slopes)
    while start < stop:
        item, begin, count = _locate(where, first, fraction, positions, start, stop)
        start += count
        for n in range(count):
            z, y, x, flags = first[0, n], first[1, n], first[2, n], first[3, n]
            wz, wy, wx = _weights(fraction, n, taps)
            dz, dy = bspline(fraction[0, n], taps[0], 1), bspline(fraction[1, n], taps[1], 1)
            corner = (z * size[1] + y) * size[2] + x
            value = along_z = along_y = zeros(wx)
            for image in range(item * channels, (item + 1) * channels):
                weight = gradient[np.uintp(image * points + begin + n)]
                if flags < _OUTSIDE:
                    for i in range(len(wz)):
                        offset = image * voxels + corner + i * size[1] * size[2]
                        plane = slope = zeros(wx)
                        for j in range(len(wy)):
                            row = load(coefficients, offset + j * size[2], wx)
                            plane += row * wy[j]
                            slope += row * dy[j]
                        value += plane * (wz[i] * weight)
                        along_z += plane * (dz[i] * weight)
                        along_y += slope * (wz[i] * weight)
                elif not flags & (_OUTSIDE | _UNDEFINED):
                    for tap in range(len(wz) * len(wy)):
                        i, j = tap // len(wy), tap % len(wy)
                        line = image * voxels + _edge_line(size, z + i, y + j)
                        row = _edge_row(coefficients, line, x, size[2], wx) * weight
                        value += row * (wz[i] * wy[j])
                        along_z += row * (dz[i] * wy[j])
                        along_y += row * (wz[i] * dy[j])
            target = ((item + 1) * ndim - 1) * points + begin + n
            slopes[np.uintp(target)] = (
                zero if flags & 4 else total(value * bspline(fraction[2, n], taps[2], 1))
            )
            if ndim > 1:
                slopes[np.uintp(target - points)] = zero if flags & 2 else total(along_y * wx)
            if ndim > 2:
                slopes[np.uintp(target - 2 * points)] = zero if flags & 1 else total(along_z * wx)


@kernel
def _nearest(
    where: Any,
    first: np.ndarray,
    fraction: np.ndarray,
    positions: np.ndarray,
    start: int,
    stop: int,
    indices: np.ndarray,
) -> None:
    size = where[2]
    while start < stop:
        count = _locate(where, first, fraction, positions, start, stop)[2]
        for n in range(count):
            index = _edge_line(size, first[0, n], first[1, n]) + mirror(first[2, n], size[2])
            indices[np.uintp(start + n)] = -1 if first[3, n] & (_OUTSIDE | _UNDEFINED) else index
        start += count
