"""The CPU kernels for degree 1, where looking up mirrored taps would cost more than weighing them.

Two mirrored taps are still neighbours, only swapped. So each point has one corner, and constant steps from there.
The pairs of voxels under a group of points lie side by side in SIMD lanes.
`Locator.tasks` explains the leading arguments, and `Locator.linear` says which images these kernels take.
"""

from typing import Any

import numpy as np

from torchmi.kernels.interpolate.cpu_locate import MARGIN, OUTSIDE, RUN, UNDEFINED, next_run
from torchmi.kernels.interpolate.cpu_point import Taps
from torchmi.kernels.runtime import bare_kernel, inline
from torchmi.kernels.simd import (
    add_to,
    bspline,
    cast_like,
    load,
    load_rows,
    prefetch,
    store,
    total_rows,
    use_widest_vectors,
)

_PAIR, _GROUP = (0, 0), (0,) * 16


@inline
def _find_corners(first: np.ndarray, fraction: np.ndarray, count: int, size: tuple[int, ...]) -> None:
    """Put flat corners in `first[0]` and the sign of the slopes along an axis in its row of `fraction[3:]`."""
    use_widest_vectors()
    corners, flags = first[0], first[3]
    for axis in range(3):
        if size[axis] == 1:
            continue
        last, length = np.int32(size[axis] - 1), np.int32(size[axis])
        taps, rests, signs = first[axis], fraction[axis], fraction[3 + axis]
        for n in range(count):
            tap = np.int32(taps[n] - MARGIN)
            tap = np.int32(tap - 2 * last) if tap >= np.int32(2 * last) else tap
            swapped = (tap < 0) | (tap >= last)
            taps[n] = max(min(tap, np.int32(2 * last - 1 - tap)), np.int32(0))
            sign = cast_like(-1, signs) if swapped else cast_like(1, signs)
            rests[n] = cast_like(swapped, rests) + sign * rests[n]
            signs[n] = cast_like(0, signs) if np.int32(flags[n] & (1 << axis)) else sign
        for n in range(count if axis else 0):
            corners[n] = corners[n] * length + taps[n]
    # The last group may reach beyond the points.
    for n in range(len(_GROUP)):
        corners[count + n] = 0


@bare_kernel
def gather(
    first: np.ndarray,
    fraction: np.ndarray,
    start: int,
    stop: int,
    pairs: np.ndarray,
    sums: np.ndarray,
    size: tuple[int, ...],
    points: int,
    taps: tuple[Taps, ...],
    channels: int,
    coefficients: np.ndarray,
    values: np.ndarray,
    fill: float,
) -> None:
    _find_corners(first, fraction, stop - start, size)
    use_widest_vectors()
    done, outside, undefined = 0, cast_like(fill, values), cast_like(np.nan, values)
    while start + done < stop:
        item, begin, count = next_run(start + done, stop, points)
        flags = first[3, done:]
        for image in range(item * channels, (item + 1) * channels):
            voxels, out = coefficients[image * size[0] * size[1] * size[2] :], values[image * points + begin :]
            for n in range(0, count, len(_GROUP)):
                prefetch(out, n)
                corners, tz, ty, tx = _group(first, fraction, done + n)
                line = _in_plane(voxels, 0, corners, size, ty)[0]
                if len(taps[0]) > 1:
                    line = _mix(line, _in_plane(voxels, 1, corners, size, ty)[0], tz)
                store(sums, n, total_rows(line * bspline(tx, _PAIR, 0), _PAIR))
            for n in range(count):
                value = sums[n]
                out[n] = value if flags[n] < OUTSIDE else undefined if flags[n] & UNDEFINED else outside
        done += count


@bare_kernel
def pull_back(
    first: np.ndarray,
    fraction: np.ndarray,
    start: int,
    stop: int,
    pairs: np.ndarray,
    sums: np.ndarray,
    size: tuple[int, ...],
    points: int,
    taps: tuple[Taps, ...],
    channels: int,
    gradient: np.ndarray,
    coefficients: np.ndarray,
    spread: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Either of `spread` and `slopes` may be empty. An item's `spread` is cleared when its first point is reached."""
    _find_corners(first, fraction, stop - start, size)
    use_widest_vectors()
    done, ndim, zero = 0, 1 + len(taps[0]), cast_like(0, gradient)
    while start + done < stop:
        item, begin, count = next_run(start + done, stop, points)
        flags, length = first[3, done:], channels * size[0] * size[1] * size[2]
        for n in range(length if len(spread) and not begin else 0):
            spread[np.uintp(item * length + n)] = zero
        for channel in range(channels):
            image = item * channels + channel
            offset, incoming = image * size[0] * size[1] * size[2], gradient[image * points + begin :]
            for n in range(count):
                given = incoming[n]
                sums[_of(3, n)] = given if flags[n] < OUTSIDE else zero
            for n in range(0, count, len(_GROUP)):
                prefetch(incoming, n + RUN)
                corners, tz, ty, tx = _group(first, fraction, done + n)
                weights, across = load(sums, _of(3, n), _GROUP), bspline(tx, _PAIR, 0)
                if len(spread):
                    shares = across * weights
                    if len(taps[0]) > 1:
                        _share(pairs, 2, n, shares * tz, ty)
                        shares *= cast_like(1, tz) - tz
                    _share(pairs, 0, n, shares, ty)
                if len(slopes):
                    line, down = _in_plane(coefficients[offset:], 0, corners, size, ty)
                    if len(taps[0]) > 1:
                        above, down_above = _in_plane(coefficients[offset:], 1, corners, size, ty)
                        _add_slope(sums, 0, n, (above - line) * across, weights, channel)
                        line, down = _mix(line, above, tz), _mix(down, down_above, tz)
                    _add_slope(sums, 1, n, down * across, weights, channel)
                    _add_slope(sums, 2, n, line * bspline(tx, _PAIR, 1), weights, channel)
            for plane in range(len(taps[0]) if len(spread) else 0):
                voxels = spread[offset + plane * size[1] * size[2] :]
                _spread(voxels, first[0, done:], count, size[2], pairs[4 * RUN * plane :])
        for axis in range(3 - ndim, 3 if len(slopes) else 0):
            out, signs = slopes[(item * ndim + axis + ndim - 3) * points + begin :], fraction[3 + axis, done:]
            for n in range(count):
                slope, sign = sums[_of(axis, n)], signs[n]
                out[n] = slope * sign if (flags[n] < OUTSIDE) & (sign != 0) & (channels > 0) else zero
        done += count


@inline
def _group(first: np.ndarray, fraction: np.ndarray, n: int) -> Any:
    """The corners from point n on, and lanes of their remainders along each axis."""
    row = fraction.shape[1]
    return first[0, n:], load(fraction, n, _GROUP), load(fraction, row + n, _GROUP), load(fraction, 2 * row + n, _GROUP)


@inline
def _of(row: int, n: int) -> Any:
    """In `sums`, the first three rows gather the slopes along the axes, and the last has the incoming gradient."""
    return np.uintp(row * RUN + n)


@inline
def _mix(near: Any, far: Any, share: Any) -> Any:
    return near * (cast_like(1, share) - share) + far * share


@inline
def _in_plane(voxels: np.ndarray, plane: int, corners: np.ndarray, size: tuple[int, ...], ty: Any) -> Any:
    """The pairs between two rows of a plane, and their slopes along y."""
    near = load_rows(voxels, plane * size[1] * size[2], corners, _GROUP, _PAIR)
    far = load_rows(voxels, (plane * size[1] + 1) * size[2], corners, _GROUP, _PAIR)
    return _mix(near, far, ty), far - near


@inline
def _add_slope(sums: np.ndarray, axis: int, n: int, terms: Any, weights: Any, channel: int) -> None:
    slope = total_rows(terms, _PAIR) * weights
    store(sums, _of(axis, n), slope + load(sums, _of(axis, n), _GROUP) if channel else slope)


@inline
def _share(pairs: np.ndarray, row: int, n: int, shares: Any, ty: Any) -> None:
    store(pairs, 2 * (row * RUN + n), shares * (cast_like(1, ty) - ty))
    store(pairs, 2 * ((row + 1) * RUN + n), shares * ty)


@inline
def _spread(voxels: np.ndarray, corners: np.ndarray, count: int, width: int, pairs: np.ndarray) -> None:
    far = voxels[width:]
    # Neighbours add to overlapping pairs, and a load that straddles a recent store stalls.
    for phase in range(4):
        for step in range((count + 3 - phase) >> 2):
            n = 4 * step + phase
            corner = corners[np.uintp(n)]
            add_to(voxels, corner, load(pairs, 2 * n, _PAIR))
            add_to(far, corner, load(pairs, 2 * (RUN + n), _PAIR))
