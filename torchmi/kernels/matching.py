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
from torchmi.kernels.simd import add_to, bspline, cast_like, load, replace, taps_of, total
from torchmi.kernels.stencil import Taps, value_and_gradient

_WINDOW = taps_of(3)
_QUAD = (0, 0, 0, 0)
_PIECE = 4096
_CURVATURE_SAMPLES = 16384


class Volume(NamedTuple):
    """A spline as the kernels take it.

    Args:
        coefficients: contiguous and 3-D.
        taps: see `volume_taps`.
        mask: contiguous, boolean, with the same corner voxels as `coefficients`; or empty.
        view: (2, 3) lowest and highest voxel indices that count as in view.
        to_bins: (2,) gain and offset from the spline's values to bin units.
    """

    coefficients: np.ndarray
    taps: tuple[Taps, ...]
    mask: np.ndarray
    view: np.ndarray
    to_bins: np.ndarray


def interpolate(volume: Volume, samples: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """The trace of the samples through each matrix."""
    trace = np.empty((len(matrices), *samples.shape), samples.dtype)
    _pieces(lambda *piece: _interpolate(*volume, samples, matrices, trace, *piece), *trace.shape[:2])
    return trace


def accumulate(
    volume: Volume, samples: np.ndarray, matrices: np.ndarray, bins: int
) -> tuple[np.ndarray, np.ndarray]:
    """(B, moving bins, fixed bins) float64 histograms, and the trace."""
    trace = np.empty((len(matrices), *samples.shape), samples.dtype)

    def run(first: int, last: int, start: int, stop: int) -> np.ndarray:
        _interpolate(*volume, samples, matrices, trace, first, last, start, stop)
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
        sums = np.zeros((last - first, 27, 4))
        _pull_back(samples, trace, tables, stride, first, start, stop, sums)
        return sums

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
    first: int,
    last: int,
    start: int,
    stop: int,
) -> None:
    depth, height, width = coefficients.shape
    z_low, y_low, x_low, z_high, y_high, x_high = (
        view[0, 0],
        view[0, 1],
        view[0, 2],
        view[1, 0],
        view[1, 1],
        view[1, 2],
    )
    gain, offset = to_bins[0], to_bins[1]
    for pose in range(first, last):
        to_z = load(matrices, 12 * pose, _QUAD)
        to_y = load(matrices, 12 * pose + 4, _QUAD)
        to_x = load(matrices, 12 * pose + 8, _QUAD)
        for i in range(start, stop):
            point = load(samples, 4 * i, _QUAD)
            z, y, x = _project(to_z, point), _project(to_y, point), _project(to_x, point)
            in_view = z_low <= z <= z_high and y_low <= y <= y_high and x_low <= x <= x_high
            if in_view and mask.size:
                in_view = mask[
                    _nearest(z, depth, mask.shape[0]),
                    _nearest(y, height, mask.shape[1]),
                    _nearest(x, width, mask.shape[2]),
                ]
            row = np.uintp(pose), np.uintp(i)
            if in_view:
                value, along_z, along_y, along_x = value_and_gradient(coefficients, z, y, x, taps)
                trace[row[0], row[1], 0] = value * gain + offset
                trace[row[0], row[1], 1] = along_z * gain
                trace[row[0], row[1], 2] = along_y * gain
                trace[row[0], row[1], 3] = along_x * gain
            else:
                trace[row[0], row[1], 0] = np.nan


@inline
def _project(row: Any, point: Any) -> Any:
    return row[0] * point[0] + row[1] * point[1] + row[2] * point[2] + row[3]


@inline
def _nearest(position: Any, size: int, mask_size: int) -> int:
    return max(0, min(int(position * (mask_size - 1) / max(size - 1, 1) + 0.5), mask_size - 1))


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
        base = index * 27 * 4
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
            point = replace(sample, 3, 1)
            pull = point * total(row * bspline(moving_rest, _WINDOW, 1))
            for axis in range(3):
                add_to(sums, base + 4 * axis, pull * traced[axis + 1])
            if countdown:
                continue
            bend = total(row * bspline(moving_rest, _WINDOW, 2))
            if bend > 0:
                offset = base + 12
                for axis in range(1, 4):
                    for other in range(axis, 4):
                        scaled = point * (bend * traced[axis] * traced[other])
                        for k in range(4):
                            add_to(sums, offset + 4 * k, scaled * point[k])
                        offset += 16
