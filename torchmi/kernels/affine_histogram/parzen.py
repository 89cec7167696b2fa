"""The inner loop of linear registration, fused: transform, interpolate, histogram, and their derivatives.

Samples are (N, 4) rows of three coordinates and the fixed intensity in bin units. Matrices are (B, 3, 4), from
those coordinates to moving voxel indices. A trace is (B, N, 4): each sample's moving intensity in bin units, NaN
out of view, and its gradient, which spares `pull_back` a second interpolation. The Parzen window is cubic.

The portable counterpart is the chain of the sampling and Parzen ops under autograd.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchmi.kernels.affine_histogram.patches import QUAD, columns_of, on_stack
from torchmi.kernels.affine_histogram.sampler import BLOCK, Volume, fill_trace
from torchmi.kernels.runtime import bare_kernel, inline, map_spans
from torchmi.kernels.simd import (
    add_to,
    bspline,
    bspline_scalars,
    cast_like,
    load,
    outer,
    replace,
    store,
    taps_of,
    use_widest_vectors,
    widen,
    zeros,
)

_WINDOW = taps_of(3)
_PIECE = 24000
_CURVATURE_SAMPLES = 8192
# Where the kernel's sums hold each entry of the (3, 4, 3, 4) curvature, whose symmetric blocks it has only once.
_UNPACKED = np.arange(12, 108).reshape(6, 4, 4)[[[0, 1, 2], [1, 3, 4], [2, 4, 5]]].swapaxes(1, 2)


def interpolate(volume: Volume, samples: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """The trace of the samples through each matrix."""
    trace = np.empty((len(matrices), *samples.shape), samples.dtype)
    _pieces(
        lambda *piece: fill_trace(*volume, samples, matrices, trace, *piece),
        *trace.shape[:2],
    )
    return trace


def accumulate(volume: Volume, samples: np.ndarray, matrices: np.ndarray, bins: int) -> tuple[np.ndarray, np.ndarray]:
    """(B, moving bins, fixed bins) float64 histograms, and the trace."""
    trace = np.empty((len(matrices), *samples.shape), samples.dtype)

    def run(first: int, last: int, start: int, stop: int) -> np.ndarray:
        fill_trace(*volume, samples, matrices, trace, first, last, start, stop)
        histograms = np.zeros((last - first, bins, bins))
        _count(samples, trace, np.empty(4 * bins * (bins - 3)), first, start, stop, histograms)
        return histograms

    return _combine(_pieces(run, *trace.shape[:2]), len(samples)), trace


def pull_back(
    samples: np.ndarray, trace: np.ndarray, tables: np.ndarray, groups: tuple[np.ndarray, int] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The (B, 3, 4) gradient and (B, 3, 4, 3, 4) curvature of a measure with respect to the matrices.

    `tables` is the measure's (B, moving bins, fixed bins) gradient. The curvature is the sum of max(w, 0) J J^T,
    where w is the measure's second derivative through a sample's Parzen window and J the derivative of its value.
    It only steers the steps, so a part of many samples is enough for it.

    With `groups`, the samples' (N,) numbers and how many there are, one pose gives a row for each group.
    """
    # Shifting a table by a constant changes no derivative, and keeps float32's digits for what does.
    means = np.add.reduce(tables, (1, 2), keepdims=True) / tables[0].size
    tables = (tables - means).mT.astype(samples.dtype, order="C")
    stride = max(1, len(samples) // _CURVATURE_SAMPLES)

    def run(first: int, last: int, start: int, stop: int) -> np.ndarray:
        sums = np.zeros((last - first, 27, 4), samples.dtype)
        _pull_back(samples, trace, tables, stride, first, start, stop, sums)
        return sums.astype(np.float64)

    if groups is None:
        sums = _combine(_pieces(run, *trace.shape[:2]), len(samples))
    else:
        order, ends = (
            np.argsort(groups[0], kind="stable"),
            np.bincount(groups[0], minlength=groups[1]).cumsum().tolist(),
        )
        samples, trace = samples.take(order, 0), trace.take(order, 1)
        sums = np.concatenate([run(0, 1, start, stop) for start, stop in zip([0, *ends], ends, strict=False)])
    return sums[:, :3], stride * sums.reshape(len(sums), -1).take(_UNPACKED, 1)


def _pieces(task: Callable[..., Any], poses: int, count: int) -> list[Any]:
    """task(first pose, last pose, start, stop): threads share the samples if there are many, else the poses."""
    if poses * count < 2 * _PIECE:
        return [task(0, poses, 0, count)]
    if count < 2 * _PIECE:
        return map_spans(lambda *span: task(*span, 0, count), poses, _PIECE // max(count, 1), most=4)
    return map_spans(lambda *span: task(0, poses, *span), count, _PIECE, most=2 ** int(np.log2(count / _PIECE) / 2 + 1))


def _combine(pieces: list[np.ndarray], count: int) -> np.ndarray:
    if len(pieces) == 1:
        return pieces[0]
    return np.concatenate(pieces) if count < 2 * _PIECE else np.sum(pieces, 0)


@inline
def _window(value: Any, bins: int) -> tuple[Any, Any]:
    """The first bin under a value, as a float, and the remainder. Any value, NaN too, gives bins that exist."""
    low, high = cast_like(1, value), cast_like(bins - 2, value)
    value = value if value > low else low
    value = value if value < high else high
    centre = np.floor(value)
    centre = centre if centre < high else high - low
    return centre - low, value - centre


@bare_kernel
def _count(
    samples: np.ndarray,
    trace: np.ndarray,
    blocks: np.ndarray,
    first: int,
    start: int,
    stop: int,
    histograms: np.ndarray,
) -> None:
    # Each sample adds to four whole vectors in `blocks`; overlapping stores into the histogram would stall.
    use_widest_vectors()
    bins = histograms.shape[1]
    fixed, moving = on_stack(QUAD, BLOCK, samples), on_stack(QUAD, BLOCK, samples)
    cells, shares = on_stack((0,), BLOCK, np.int32(0)), on_stack(_WINDOW, BLOCK, blocks)
    for index in range(len(histograms)):
        for k in range(len(blocks)):
            blocks[k] = 0
        for block in range(start, stop, BLOCK):
            count = min(BLOCK, stop - block)
            columns_of(samples, block, count, fixed)
            columns_of(trace, (first + index) * len(samples) + block, count, moving)
            for i in range(np.uintp(count)):
                moving_bin, moving[1, i] = _window(moving[0, i], bins)
                fixed_bin, fixed_rest = _window(fixed[3, i], bins)
                cell = np.int32(moving_bin) * np.int32(bins) + np.int32(fixed_bin)
                cells[0, i] = cell if moving[0, i] == moving[0, i] else -1
                weights = bspline_scalars(fixed_rest, _WINDOW, 0)
                for k in range(4):
                    shares[k, i] = weights[k]
            for i in range(np.uintp(count)):
                if cells[0, i] >= 0:
                    moving_weights = widen(bspline(moving[1, i], _WINDOW, 0))
                    for k in range(4):
                        add_to(blocks, 4 * (cells[0, i] + k), moving_weights * shares[k, i])
        for row in range(bins - 3):
            for column in range(bins):
                summed = load(blocks, 4 * (row * bins + column), QUAD)
                for k in range(4):
                    histograms[index, row + k, column] += summed[k]


@bare_kernel
def _pull_back(
    samples: np.ndarray,
    trace: np.ndarray,
    tables: np.ndarray,
    stride: int,
    first: int,
    start: int,
    stop: int,
    sums: np.ndarray,
) -> None:
    use_widest_vectors()
    bins = tables.shape[1]
    fixed, moving = on_stack(QUAD, BLOCK, samples), on_stack(QUAD, BLOCK, samples)
    cells, shares = on_stack((0,), BLOCK, np.int32(0)), on_stack(_WINDOW, BLOCK, samples)
    rows, columns = on_stack(QUAD, BLOCK, samples), on_stack(QUAD, BLOCK, samples)
    terms = on_stack((0, 0, 0, 0, 0, 0, 0, 0, 0), BLOCK, samples)
    for index in range(len(sums)):
        pose, skipped = first + index, 0
        along_z = along_y = along_x = zeros(load(samples, 0, QUAD))
        zz = zy = zx = yy = yx = xx = outer(along_z, along_z)
        for block in range(start, stop, BLOCK):
            count = min(BLOCK, stop - block)
            columns_of(samples, block, count, fixed)
            columns_of(trace, pose * len(samples) + block, count, moving)
            for i in range(np.uintp(count)):
                fixed_bin, fixed_rest = _window(fixed[3, i], bins)
                cells[0, i] = np.int32(fixed_bin) * np.int32(bins) + np.int32(_window(moving[0, i], bins)[0])
                weights = bspline_scalars(fixed_rest, _WINDOW, 0)
                for k in range(4):
                    shares[k, i] = weights[k]
            # Only the look-up goes sample by sample: the table's four values along the moving bins.
            for i in range(np.uintp(count)):
                corner = pose * bins * bins + cells[0, i]
                row = load(tables, corner, _WINDOW) * shares[0, i]
                for k in range(1, 4):
                    row += load(tables, corner + k * bins, _WINDOW) * shares[k, i]
                store(rows, 4 * np.intp(i), row)
            columns_of(rows, 0, count, columns)
            for i in range(np.uintp(count)):
                rest, zero = _window(moving[0, i], bins)[1], cast_like(0, samples)
                slopes, bends = bspline_scalars(rest, _WINDOW, 1), bspline_scalars(rest, _WINDOW, 2)
                pull = bend = zero
                for k in range(4):
                    pull, bend = pull + columns[k, i] * slopes[k], bend + columns[k, i] * bends[k]
                counts = (moving[0, i] >= cast_like(1, zero)) & (moving[0, i] <= cast_like(bins - 2, zero))
                pull, bend = pull if counts else zero, bend if counts & (bend > zero) else zero
                z, y, x = moving[1, i], moving[2, i], moving[3, i]
                terms[0, i], terms[1, i], terms[2, i] = pull * z, pull * y, pull * x
                terms[3, i], terms[4, i], terms[5, i] = bend * z * z, bend * z * y, bend * z * x
                terms[6, i], terms[7, i], terms[8, i] = bend * y * y, bend * y * x, bend * x * x
            for i in range(np.uintp(count)):
                point = replace(load(samples, 4 * (block + np.intp(i)), QUAD), 3, 1)
                along_z, along_y = along_z + point * terms[0, i], along_y + point * terms[1, i]
                along_x += point * terms[2, i]
            for j in range(skipped, count, stride):
                point, n = replace(load(samples, 4 * (block + j), QUAD), 3, 1), np.uintp(j)
                square = outer(point, point)
                zz, zy, zx = zz + square * terms[3, n], zy + square * terms[4, n], zx + square * terms[5, n]
                yy, yx, xx = yy + square * terms[6, n], yx + square * terms[7, n], xx + square * terms[8, n]
            skipped = (skipped - count) % stride
        for k, lanes in enumerate((along_z, along_y, along_x)):
            store(sums, 108 * index + 4 * k, lanes)
        for k, square in enumerate((zz, zy, zx, yy, yx, xx)):
            store(sums, 108 * index + 12 + 16 * k, square)
