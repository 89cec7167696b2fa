"""A spline's value and gradient at one point, for use inside kernels.

Every image is a volume here: a picture has a leading axis of size 1 and degree 0, which compiles away.
"""

from typing import Any

import numpy as np

from torchmi.kernels.runtime import inline
from torchmi.kernels.simd import bspline, cast_like, load, replace, taps_of, total, zeros

Taps = tuple[int, ...]


def volume_taps(degree: int, ndim: int) -> tuple[Taps, ...]:
    """The taps of the three axes of an `ndim`-D spline viewed as a volume."""
    return (taps_of(0),) * (3 - ndim) + (taps_of(degree),) * ndim


@inline
def locate(position: Any, taps: Taps) -> tuple[int, Any]:
    """The first tap under a finite position, and the remainder that `bspline` takes."""
    shifted = position - cast_like(len(taps) / 2 - 1, position)
    # math.floor would compile to a library call, which spills every vector register.
    first = np.floor(shifted)
    return int(first), shifted - first


@inline
def mirror(index: int, size: int) -> int:
    """Reflect any index into range(size), about the first and last voxel."""
    if np.uintp(index) < np.uintp(size):
        return index
    index = abs(index)
    period = max(2 * size - 2, 1)
    if index > period:
        index %= period
    return min(index, period - index)


@inline
def value_and_gradient(coefficients: np.ndarray, z: Any, y: Any, x: Any, taps: tuple[Taps, ...]) -> Any:
    """(value, d/dz, d/dy, d/dx) of a contiguous 3-D array of coefficients with mirror boundaries."""
    _, height, width = coefficients.shape
    z0, tz = locate(z, taps[0])
    y0, ty = locate(y, taps[1])
    x0, tx = locate(x, taps[2])
    if fits(y0, taps[1], height) & fits(x0, taps[2], width):
        return _within_planes(coefficients, y0 * width + x0, z0, tz, ty, tx, taps)
    return mirrored_value_and_gradient(coefficients, z, y, x, taps)


@inline
def mirrored_value_and_gradient(coefficients: np.ndarray, z: Any, y: Any, x: Any, taps: tuple[Taps, ...]) -> Any:
    """The same at any point, and more slowly."""
    depth, height, _ = coefficients.shape
    (z0, tz), (y0, ty), (x0, tx) = locate(z, taps[0]), locate(y, taps[1]), locate(x, taps[2])
    wz, dz = bspline(tz, taps[0], 0), bspline(tz, taps[0], 1)
    wy, dy = bspline(ty, taps[1], 0), bspline(ty, taps[1], 1)
    wx, dx = bspline(tx, taps[2], 0), bspline(tx, taps[2], 1)
    value = along_z = along_y = zeros(wx)
    for tap in range(len(wz) * len(wy)):
        i, j = tap // len(wy), tap % len(wy)
        row = _mirrored_row(coefficients, mirror(z0 + i, depth) * height + mirror(y0 + j, height), x0, wx)
        value += row * (wz[i] * wy[j])
        along_z += row * (dz[i] * wy[j])
        along_y += row * (wz[i] * dy[j])
    return total(value * wx), total(along_z * wx), total(along_y * wx), total(value * dx)


@inline
def fits(first: int, taps: Taps, size: int) -> bool:
    """Whether all the taps from `first` on lie inside an axis."""
    return (first >= 0) & (first + len(taps) <= size)


@inline
def _within_planes(
    coefficients: np.ndarray, corner: int, z0: int, tz: Any, ty: Any, tx: Any, taps: tuple[Taps, ...]
) -> Any:
    """`value_and_gradient` where the taps fit in the planes, from the flat `corner` of each on."""
    depth, height, width = coefficients.shape
    wz, dz = bspline(tz, taps[0], 0), bspline(tz, taps[0], 1)
    wy, dy = bspline(ty, taps[1], 0), bspline(ty, taps[1], 1)
    wx, dx = bspline(tx, taps[2], 0), bspline(tx, taps[2], 1)
    value = along_z = along_y = zeros(wx)
    for i in range(len(wz)):
        offset = corner + mirror(z0 + i, depth) * height * width
        plane = slope = zeros(wx)
        for j in range(len(wy)):
            row = load(coefficients, offset + j * width, wx)
            plane += row * wy[j]
            slope += row * dy[j]
        value += plane * wz[i]
        along_z += plane * dz[i]
        along_y += slope * wz[i]
    return total(value * wx), total(along_z * wx), total(along_y * wx), total(value * dx)


@inline
def _mirrored_row(coefficients: np.ndarray, line: int, first: int, like: Any) -> Any:
    width = coefficients.shape[2]
    if first >= 0 and first + len(like) <= width:
        return load(coefficients, line * width + first, like)
    row = like
    for k in range(len(like)):
        row = replace(row, k, load(coefficients, line * width + mirror(first + k, width), (0,))[0])
    return row
