"""A spline's values and gradients at samples under matrices. See `parzen` for the layout of the arrays."""

from typing import Any, NamedTuple

import numpy as np

from torchmi.kernels.affine_histogram.patches import QUAD, columns_of, load_patch, on_stack, totals
from torchmi.kernels.interpolate.cpu_point import Taps, fits, locate, mirrored_value_and_gradient
from torchmi.kernels.runtime import bare_kernel, inline
from torchmi.kernels.simd import (
    bspline,
    bspline_scalars,
    load,
    outer,
    prefetch,
    replace,
    store,
    use_widest_vectors,
    zeros,
)

BLOCK = 192
_LOOK_AHEAD = 16
_PADDED = BLOCK + _LOOK_AHEAD
_INNER, _AT_EDGE, _UNSEEN = range(3)


class Volume(NamedTuple):
    """A spline as the kernels take it.

    Args:
        coefficients: contiguous and 3-D.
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


@bare_kernel
def fill_trace(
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
    """Write the trace of the poses from `first` to `last` and the samples from `start` to `stop`."""
    use_widest_vectors()
    gain, offset = to_bins[0], replace(zeros(load(samples, 0, QUAD)), 0, to_bins[1])
    width, last_plane = coefficients.shape[2], len(taps[0]) - 1
    points, kinds, corners = (
        on_stack(QUAD, BLOCK, samples),
        on_stack((0,), BLOCK, width),
        on_stack(taps[0], _PADDED, width),
    )
    rests, wz, dz = (
        on_stack((0, 0), BLOCK, samples),
        on_stack(taps[0], BLOCK, samples),
        on_stack(taps[0], BLOCK, samples),
    )
    for k in range(len(taps[0])):
        for i in range(_PADDED):
            corners[k, i] = 0
    for pose in range(first, last):
        for block in range(start, stop, BLOCK):
            count, row = min(BLOCK, stop - block), 4 * (pose * len(samples) + block)
            columns_of(samples, block, count, points)
            _locate_block(coefficients, taps, view, matrices, pose, count, points, kinds, corners, rests, wz, dz)
            if mask.size:
                _mask_block(mask, view, count, points, kinds)
            # The rare cases come afterwards, so that this loop keeps its constants in registers.
            for i in range(np.uintp(count)):
                if kinds[0, i] != _INNER:
                    continue
                # Each sample asks for one of the last planes of a later one: the others are mostly cached by then.
                ahead = corners[max(last_plane - (np.intp(i) & 1), 0), i + np.uintp(_LOOK_AHEAD)]
                for j in range(len(taps[1])):
                    prefetch(coefficients, ahead + j * width)
                wy, dy = bspline(rests[0, i], taps[1], 0), bspline(rests[0, i], taps[1], 1)
                wx, dx = bspline(rests[1, i], taps[2], 0), bspline(rests[1, i], taps[2], 1)
                weights = outer(wy, wx)
                patch = slope = zeros(weights)
                for k in range(len(taps[0])):
                    plane = load_patch(coefficients, corners[k, i], width, taps[1], taps[2])
                    patch, slope = patch + plane * wz[k, i], slope + plane * dz[k, i]
                traced = totals((patch * weights, slope * weights, patch * outer(dy, wx), patch * outer(wy, dx)))
                store(trace, row + 4 * np.intp(i), traced * gain + offset)
            for i in range(np.uintp(count)):
                if kinds[0, i] == _UNSEEN:
                    store(trace, row + 4 * np.intp(i), replace(offset, 0, np.nan))
                elif kinds[0, i] == _AT_EDGE:
                    z, y, x = points[0, i], points[1, i], points[2, i]
                    value, z, y, x = mirrored_value_and_gradient(coefficients, z, y, x, taps)
                    traced = replace(replace(replace(replace(offset, 0, value), 1, z), 2, y), 3, x)
                    store(trace, row + 4 * np.intp(i), traced * gain + offset)


@inline
def _locate_block(
    coefficients: np.ndarray,
    taps: tuple[Taps, ...],
    view: np.ndarray,
    matrices: np.ndarray,
    pose: int,
    count: int,
    points: np.ndarray,
    kinds: np.ndarray,
    corners: np.ndarray,
    rests: np.ndarray,
    wz: np.ndarray,
    dz: np.ndarray,
) -> None:
    """Move the points in place, and find their first coefficient in each plane, their remainders within the planes,
    and the planes' weights and slopes. This loop vectorises."""
    use_widest_vectors()
    depth, height, width = coefficients.shape
    to_z, to_y, to_x = _rows(matrices, pose)
    low, high = load(view, 0, (0, 0, 0)), load(view, 3, (0, 0, 0))
    for i in range(np.uintp(count)):
        a, b, c = points[0, i], points[1, i], points[2, i]
        z, y, x = _project(to_z, a, b, c), _project(to_y, a, b, c), _project(to_x, a, b, c)
        points[0, i], points[1, i], points[2, i] = z, y, x
        in_view = (z >= low[0]) & (z <= high[0]) & (y >= low[1]) & (y <= high[1]) & (x >= low[2]) & (x <= high[2])
        z0, tz = locate(z, taps[0])
        y0, rests[0, i] = locate(y, taps[1])
        x0, rests[1, i] = locate(x, taps[2])
        # Scans have few slices, so mirroring once across them is no rare case.
        planes_fit = (z0 > -depth) & (z0 + len(taps[0]) < 2 * depth)
        inner = planes_fit & fits(y0, taps[1], height) & fits(x0, taps[2], width)
        kinds[0, i] = (_INNER if inner else _AT_EDGE) if in_view else _UNSEEN
        weights, slopes = bspline_scalars(tz, taps[0], 0), bspline_scalars(tz, taps[0], 1)
        for k in range(len(taps[0])):
            plane = depth - 1 - abs(depth - 1 - abs(z0 + k))
            corners[k, i] = plane * (height * width) + y0 * width + x0 if inner & in_view else 0
            wz[k, i], dz[k, i] = weights[k], slopes[k]


@inline
def _mask_block(mask: np.ndarray, view: np.ndarray, count: int, points: np.ndarray, kinds: np.ndarray) -> None:
    # The view reaches equally far beyond both ends, so its two bounds add up to the last index.
    last = load(view, 0, (0, 0, 0)) + load(view, 3, (0, 0, 0))
    for i in range(np.uintp(count)):
        if (
            kinds[0, i] != _UNSEEN
            and not mask[
                _nearest(points[0, i], last[0], mask.shape[0]),
                _nearest(points[1, i], last[1], mask.shape[1]),
                _nearest(points[2, i], last[2], mask.shape[2]),
            ]
        ):
            kinds[0, i] = _UNSEEN


@inline
def _rows(matrices: np.ndarray, pose: int) -> Any:
    return (
        load(matrices, 12 * pose, QUAD),
        load(matrices, 12 * pose + 4, QUAD),
        load(matrices, 12 * pose + 8, QUAD),
    )


@inline
def _project(row: Any, a: Any, b: Any, c: Any) -> Any:
    return row[0] * a + row[1] * b + row[2] * c + row[3]


@inline
def _nearest(position: Any, last: Any, mask_size: int) -> int:
    return max(0, min(int(position * (mask_size - 1) / max(last, 1) + 0.5), mask_size - 1))
