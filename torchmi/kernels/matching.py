"""The inner loop of linear registration, fused: transform, interpolate, histogram, and their derivatives.

Samples are (N, 4) rows of three coordinates and the fixed intensity in bin units. Matrices are (B, 3, 4), from
those coordinates to moving voxel indices. A trace is (B, N, 4): each sample's moving intensity in bin units, NaN
out of view, and its gradient, which spares `pull_back` a second interpolation. The Parzen window is cubic.

The portable counterpart is the chain of the sampling and Parzen ops under autograd.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchmi.kernels.runtime import inline, kernel, map_spans
from torchmi.kernels.simd import (
    add_to,
    bspline,
    cast_like,
    load,
    outer,
    prefetch,
    replace,
    store,
    taps_of,
    total,
    zeros,
)
from torchmi.kernels.stencil import Taps, locate

_WINDOW = taps_of(3)
_QUAD = (0, 0, 0, 0)
_PIECE = 4096
_BLOCK = 256
_LOOK_AHEAD = 16
_CURVATURE_SAMPLES = 16384


class Volume(NamedTuple):
    """A spline as the kernels take it.

    Args:
        coefficients: contiguous and 3-D. The functions here take them after `pad`.
        taps: see `volume_taps`.
        mask: contiguous, boolean, with the same corner voxels as `coefficients`; or empty.
        view: (2, 3) lowest and highest voxel indices that count as in view, at most half a voxel beyond the volume.
        to_bins: (2,) gain and offset from the spline's values to bin units.
    """

    coefficients: np.ndarray
    taps: tuple[Taps, ...]
    mask: np.ndarray
    view: np.ndarray
    to_bins: np.ndarray


def pad(coefficients: np.ndarray, taps: tuple[Taps, ...]) -> np.ndarray:
    """A volume with enough mirrored coefficients around it for any point within half a voxel of it."""
    return np.pad(coefficients, [(_reach.py_func(axis),) * 2 for axis in taps], "reflect")


def interpolate(volume: Volume, samples: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """The trace of the samples through each matrix."""
    trace = np.empty((len(matrices), *samples.shape), samples.dtype)
    _pieces(
        lambda *piece: _interpolate(*volume, samples, matrices, trace, *_scratch(samples), *piece),
        *trace.shape[:2],
    )
    return trace


def accumulate(
    volume: Volume, samples: np.ndarray, matrices: np.ndarray, bins: int
) -> tuple[np.ndarray, np.ndarray]:
    """(B, moving bins, fixed bins) float64 histograms, and the trace."""
    trace = np.empty((len(matrices), *samples.shape), samples.dtype)

    def run(first: int, last: int, start: int, stop: int) -> np.ndarray:
        _interpolate(*volume, samples, matrices, trace, *_scratch(samples), first, last, start, stop)
        histograms = np.zeros((last - first, bins, bins))
        _count(samples, trace, np.empty(4 * bins * (bins - 3)), first, start, stop, histograms)
        return histograms

    return _combine(_pieces(run, *trace.shape[:2]), len(samples)), trace


def pull_back(samples: np.ndarray, trace: np.ndarray, tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (B, 3, 4) gradient and (B, 3, 4, 3, 4) curvature of a measure with respect to the matrices.

    `tables` is the measure's (B, moving bins, fixed bins) gradient. The curvature is the sum of max(w, 0) J J^T,
    where w is the measure's second derivative through a sample's Parzen window and J the derivative of its value.
    It only steers the steps, so a part of many samples is enough for it.
    """
    # Shifting a table by a constant changes no derivative, and keeps float32's digits for what does.
    tables = tables - tables.mean((1, 2), keepdims=True)
    tables = np.ascontiguousarray(tables.swapaxes(1, 2), samples.dtype)
    stride = max(1, len(samples) // _CURVATURE_SAMPLES)

    def run(first: int, last: int, start: int, stop: int) -> np.ndarray:
        sums = np.zeros((last - first, 27, 4), samples.dtype)
        _pull_back(samples, trace, tables, stride, first, start, stop, sums)
        return sums.astype(np.float64)

    sums = _combine(_pieces(run, *trace.shape[:2]), len(samples))
    pairs = sums[:, 3:].reshape(-1, 6, 4, 4)[:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
    return sums[:, :3], stride * pairs.transpose(0, 1, 3, 2, 4)


def _pieces(task: Callable[[int, int, int, int], Any], poses: int, count: int) -> list[Any]:
    """task(first pose, last pose, start, stop): threads share the samples if there are many, else the poses."""
    if count < 2 * _PIECE:
        return map_spans(lambda *span: task(*span, 0, count), poses, _PIECE // max(count, 1), most=4)
    return map_spans(
        lambda *span: task(0, poses, *span), count, _PIECE, most=2 ** int(np.log2(count / _PIECE) / 2 + 1)
    )


def _scratch(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.empty((3, _BLOCK), samples.dtype), np.zeros(_BLOCK + _LOOK_AHEAD, np.int64)


def _combine(pieces: list[np.ndarray], count: int) -> np.ndarray:
    return np.concatenate(pieces) if count < 2 * _PIECE else np.sum(pieces, 0)


@kernel
def _interpolate(
    coefficients: np.ndarray,
    taps: tuple[Taps, ...],
    mask: np.ndarray,
    view: np.ndarray,
    to_bins: np.ndarray,
    samples: np.ndarray,
    matrices: np.ndarray,
    trace: np.ndarray,
    rests: np.ndarray,
    corners: np.ndarray,
    first: int,
    last: int,
    start: int,
    stop: int,
) -> None:
    gain, offset = to_bins[0], to_bins[1]
    _, height, width = coefficients.shape
    for pose in range(first, last):
        for block in range(start, stop, _BLOCK):
            count = min(_BLOCK, stop - block)
            _locate_block(coefficients, taps, view, samples, block, count, matrices, pose, rests, corners)
            if mask.size:
                _mask_block(mask, view, samples, block, count, matrices, pose, corners)
            for i in range(count):
                # Each sample asks for the last plane of a later one: the others are mostly cached by then.
                ahead = corners[np.uintp(i + _LOOK_AHEAD)] + (len(taps[0]) - 1 - (i & 1)) * height * width
                for j in range(len(taps[1])):
                    prefetch(coefficients, ahead + j * width)
                corner, row = corners[np.uintp(i)], 4 * (pose * len(samples) + block + i)
                if corner < 0:
                    store(trace, row, replace(zeros(load(samples, 0, _QUAD)), 0, np.nan))
                    continue
                traced = _evaluate(coefficients, corner, rests, np.uintp(i), taps) * gain
                store(trace, row, replace(traced, 0, traced[0] + offset))


@inline
def _locate_block(
    coefficients: np.ndarray,
    taps: tuple[Taps, ...],
    view: np.ndarray,
    samples: np.ndarray,
    block: int,
    count: int,
    matrices: np.ndarray,
    pose: int,
    rests: np.ndarray,
    corners: np.ndarray,
) -> None:
    """Each sample's first coefficient, or -1 out of view, and its remainders. This loop vectorises."""
    _, height, width = coefficients.shape
    to_z, to_y, to_x = _rows(matrices, pose)
    low, high = load(view, 0, (0, 0, 0)), load(view, 3, (0, 0, 0))
    for i in range(count):
        at = 4 * (block + i)
        a, b, c = _element(samples, at), _element(samples, at + 1), _element(samples, at + 2)
        z, y, x = _project(to_z, a, b, c), _project(to_y, a, b, c), _project(to_x, a, b, c)
        in_view = (
            (z >= low[0]) & (z <= high[0]) & (y >= low[1]) & (y <= high[1]) & (x >= low[2]) & (x <= high[2])
        )
        z0, rests[0, np.uintp(i)] = locate(z, taps[0])
        y0, rests[1, np.uintp(i)] = locate(y, taps[1])
        x0, rests[2, np.uintp(i)] = locate(x, taps[2])
        z0, y0, x0 = z0 + _reach(taps[0]), y0 + _reach(taps[1]), x0 + _reach(taps[2])
        corners[np.uintp(i)] = (z0 * height + y0) * width + x0 if in_view else -1


@inline
def _mask_block(
    mask: np.ndarray,
    view: np.ndarray,
    samples: np.ndarray,
    block: int,
    count: int,
    matrices: np.ndarray,
    pose: int,
    corners: np.ndarray,
) -> None:
    to_z, to_y, to_x = _rows(matrices, pose)
    # The view reaches equally far beyond both ends, so its two bounds add up to the last index.
    last = load(view, 0, (0, 0, 0)) + load(view, 3, (0, 0, 0))
    for i in range(count):
        point = load(samples, 4 * (block + i), _QUAD)
        a, b, c = point[0], point[1], point[2]
        if (
            corners[i] >= 0
            and not mask[
                _nearest(_project(to_z, a, b, c), last[0], mask.shape[0]),
                _nearest(_project(to_y, a, b, c), last[1], mask.shape[1]),
                _nearest(_project(to_x, a, b, c), last[2], mask.shape[2]),
            ]
        ):
            corners[i] = -1


@inline
def _evaluate(
    coefficients: np.ndarray, corner: int, rests: np.ndarray, i: int, taps: tuple[Taps, ...]
) -> Any:
    """The value and the three derivatives, as lanes."""
    _, height, width = coefficients.shape
    wz, dz = bspline(rests[0, i], taps[0], 0), bspline(rests[0, i], taps[0], 1)
    wy, dy = bspline(rests[1, i], taps[1], 0), bspline(rests[1, i], taps[1], 1)
    wx, dx = bspline(rests[2, i], taps[2], 0), bspline(rests[2, i], taps[2], 1)
    value = along_z = along_y = zeros(wx)
    for k in range(len(wz)):
        plane = slope = zeros(wx)
        for j in range(len(wy)):
            row = load(coefficients, corner + (k * height + j) * width, wx)
            plane += row * wy[j]
            slope += row * dy[j]
        value += plane * wz[k]
        along_z += plane * dz[k]
        along_y += slope * wz[k]
    result = replace(zeros(load(rests, 0, _QUAD)), 0, total(value * wx))
    return replace(
        replace(replace(result, 1, total(along_z * wx)), 2, total(along_y * wx)), 3, total(value * dx)
    )


@inline
def _reach(taps: Taps) -> int:
    """The border that `pad` adds."""
    return (len(taps) + 1) // 2 if len(taps) > 1 else 0


@inline
def _rows(matrices: np.ndarray, pose: int) -> Any:
    return (
        load(matrices, 12 * pose, _QUAD),
        load(matrices, 12 * pose + 4, _QUAD),
        load(matrices, 12 * pose + 8, _QUAD),
    )


@inline
def _element(array: np.ndarray, offset: int) -> Any:
    return array.flat[np.uintp(offset)]


@inline
def _project(row: Any, a: Any, b: Any, c: Any) -> Any:
    return row[0] * a + row[1] * b + row[2] * c + row[3]


@inline
def _nearest(position: Any, last: Any, mask_size: int) -> int:
    return max(0, min(int(position * (mask_size - 1) / max(last, 1) + 0.5), mask_size - 1))


@inline
def _window(value: Any, bins: int) -> tuple[int, Any]:
    """The first bin under a value and the remainder. Any value, NaN too, gives bins that exist."""
    low, high = cast_like(1, value), cast_like(bins - 2, value)
    value = value if value > low else low
    value = value if value < high else high
    centre = min(int(value), bins - 3)
    return centre - 1, value - cast_like(centre, value)


@kernel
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
    bins = histograms.shape[1]
    for index in range(len(histograms)):
        for cell in range(len(blocks)):
            blocks[cell] = 0
        for i in range(start, stop):
            value = load(trace, 4 * ((first + index) * len(samples) + i), _QUAD)[0]
            if value == value:
                moving_bin, moving_rest = _window(value, bins)
                fixed_bin, fixed_rest = _window(load(samples, 4 * i, _QUAD)[3], bins)
                moving_weights = bspline(moving_rest, _WINDOW, 0)
                fixed_weights = bspline(fixed_rest, _WINDOW, 0)
                for k in range(4):
                    add_to(blocks, 4 * (moving_bin * bins + fixed_bin + k), moving_weights * fixed_weights[k])
        for moving_bin in range(bins - 3):
            for fixed_bin in range(bins):
                block = load(blocks, 4 * (moving_bin * bins + fixed_bin), _QUAD)
                for k in range(4):
                    histograms[index, moving_bin + k, fixed_bin] += block[k]


@kernel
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
    bins = tables.shape[1]
    for index in range(len(sums)):
        pose = first + index
        along_z = along_y = along_x = zeros(load(samples, 0, _QUAD))
        zz = zy = zx = yy = yx = xx = outer(along_z, along_z)
        countdown = 0
        for i in range(start, stop):
            countdown = countdown - 1 if countdown else stride - 1
            traced = load(trace, 4 * (pose * len(samples) + i), _QUAD)
            if not 1 <= traced[0] <= bins - 2:
                continue
            sample = load(samples, 4 * i, _QUAD)
            moving_bin, moving_rest = _window(traced[0], bins)
            fixed_bin, fixed_rest = _window(sample[3], bins)
            fixed_weights = bspline(fixed_rest, _WINDOW, 0)
            corner = (pose * bins + fixed_bin) * bins + moving_bin
            row = load(tables, corner, _WINDOW) * fixed_weights[0]
            for k in range(1, 4):
                row += load(tables, corner + k * bins, _WINDOW) * fixed_weights[k]
            point, z, y, x = replace(sample, 3, 1), traced[1], traced[2], traced[3]
            pull = point * total(row * bspline(moving_rest, _WINDOW, 1))
            along_z, along_y, along_x = along_z + pull * z, along_y + pull * y, along_x + pull * x
            if not countdown:
                bend = total(row * bspline(moving_rest, _WINDOW, 2))
                block = outer(point * max(bend, cast_like(0, bend)), point)
                zz, zy, zx = zz + block * (z * z), zy + block * (z * y), zx + block * (z * x)
                yy, yx, xx = yy + block * (y * y), yx + block * (y * x), xx + block * (x * x)
        for k, lanes in enumerate((along_z, along_y, along_x)):
            store(sums, 108 * index + 4 * k, lanes)
        for k, block in enumerate((zz, zy, zx, yy, yx, xx)):
            store(sums, 108 * index + 12 + 16 * k, block)
