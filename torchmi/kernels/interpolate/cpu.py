"""The fused CPU kernels behind `op`. `Locator.tasks` explains their leading arguments."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchmi.kernels.interpolate import cpu_linear
from torchmi.kernels.interpolate.cpu_locate import MARGIN, OUTSIDE, TASK, UNDEFINED, Locator, flat, next_run
from torchmi.kernels.interpolate.cpu_point import Taps, volume_taps
from torchmi.kernels.runtime import bare_kernel, empty, inline, map_threads
from torchmi.kernels.simd import add_to, bspline, cast_like, load, replace, total, zeros

# A brief job is over before a helper has won a core from torch's idle threads, which spin.
_FEWEST_THREADED_TASKS = 4


def sample(
    coefficients: Tensor,
    matrix: Tensor,
    field: Tensor | None,
    shape: list[int],
    degree: int,
    padding: int,
    fill: float,
    orders: list[int],
) -> Tensor:
    """(B, C, *shape) values."""
    if any(orders):
        return NotImplemented
    batch, channels, *size = coefficients.shape
    locator = Locator(size, matrix, field, shape, degree, padding, coefficients.dtype)
    values = empty((batch, channels, *shape), coefficients.dtype)
    arrays = _widened(coefficients, locator.width), flat(values)
    gather = cpu_linear.gather if locator.linear else _gather
    _run(locator.tasks(gather, volume_taps(degree, len(size)), channels, *arrays, float(fill)))
    return values


def pull_back(
    gradient: Tensor,
    coefficients: Tensor,
    matrix: Tensor,
    field: Tensor | None,
    degree: int,
    padding: int,
    wanted: list[bool],
    orders: list[int],
) -> tuple[Tensor, Tensor]:
    """The gradients in the coefficients and in the positions; empty where not `wanted`."""
    if any(orders):
        return NotImplemented
    (batch, channels, *size), shape = coefficients.shape, list(gradient.shape[2:])
    locator = Locator(size, matrix, field, shape, degree, padding, coefficients.dtype)
    spread = empty((*coefficients.shape[:-1], locator.width) if wanted[0] else (0,), coefficients.dtype)
    slopes = empty((batch, len(size), *shape) if wanted[1] else (0,), coefficients.dtype)
    common = volume_taps(degree, len(size)), channels, flat(gradient)
    # With whole items to a task, no two threads add to one voxel and the order of the sums is fixed.
    if not locator.linear or not locator.count:
        flat(spread).view(np.uint8).fill(0)
        tasks = locator.tasks(_scatter, *common, flat(spread), step=locator.whole_items) if wanted[0] else []
        if wanted[1]:
            tasks += locator.tasks(_slope, *common, _widened(coefficients, locator.width), flat(slopes), len(size))
        _run(tasks)
    elif any(wanted):
        _pull_back_linear(locator, (*common, flat(coefficients)), flat(spread), flat(slopes))
    return spread[..., : size[-1]].clone() if locator.width > size[-1] else spread, slopes


def _pull_back_linear(locator: Locator, arguments: tuple[Any, ...], spread: np.ndarray, slopes: np.ndarray) -> None:
    def tasks(target: np.ndarray, step: int) -> list[Callable[[], None]]:
        return locator.tasks(cpu_linear.pull_back, *arguments, target, slopes, step=step)

    if not len(spread) or locator.total < _FEWEST_THREADED_TASKS * TASK:
        _run(tasks(spread, locator.whole_items if len(spread) else TASK))
    elif locator.total > locator.count:
        items = tasks(spread, locator.whole_items)
        map_threads(lambda index: items[index](), len(items))
    else:
        # Two threads share a single item if each adds to an image of its own.
        def half(index: int) -> np.ndarray:
            target = np.zeros(len(spread), spread.dtype) if index else spread
            tasks(target, (locator.count + 1) // 2)[index]()
            return target

        spread += map_threads(half, 2)[1]


def nearest(matrix: Tensor, field: Tensor | None, size: list[int], shape: list[int], padding: int) -> Tensor:
    """(B, *shape) flat indices of the nearest voxels, or -1."""
    locator = Locator(size, matrix, field, shape, 0, padding, torch.float32 if field is None else field.dtype)
    indices = empty((len(matrix), *shape), torch.int64)
    _run(locator.tasks(_nearest, flat(indices)))
    return indices


def _widened(coefficients: Tensor, width: int) -> np.ndarray:
    missing = width - coefficients.shape[-1]
    return flat(functional.pad(coefficients, (0, missing)) if missing else coefficients)


def _run(tasks: list[Callable[[], None]]) -> None:
    if len(tasks) >= _FEWEST_THREADED_TASKS:
        map_threads(lambda index: tasks[index](), len(tasks))
        return
    for task in tasks:
        task()


@inline
def _along_row(columns: np.ndarray, tap: int, width: int, weights: Any) -> tuple[int, Any]:
    """The first column of a whole row of taps inside the image, and the weights mirrored onto it."""
    if MARGIN <= tap <= width + MARGIN - len(weights):
        return tap - MARGIN, weights
    left, folded = max(width - len(weights), 0), zeros(weights)
    for k in range(len(weights)):
        left = min(left, columns[np.uintp(tap + k)])
    for k in range(len(weights)):
        lane = columns[np.uintp(tap + k)] - left
        folded += replace(zeros(weights), lane, weights[k])
    return left, folded


@bare_kernel
def _gather(
    first: np.ndarray,
    fraction: np.ndarray,
    start: int,
    stop: int,
    planes: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    width: int,
    voxels: int,
    points: int,
    taps: tuple[Taps, ...],
    channels: int,
    coefficients: np.ndarray,
    values: np.ndarray,
    fill: float,
) -> None:
    done = 0
    while start + done < stop:
        item, begin, count = next_run(start + done, stop, points)
        for image in range(item * channels, (item + 1) * channels):
            for step in range(count):
                n, target = np.uintp(done + step), np.uintp(image * points + begin + step)
                if first[3, n] >= OUTSIDE:
                    values[target] = np.nan if first[3, n] & UNDEFINED else fill
                    continue
                wz, wy = bspline(fraction[0, n], taps[0], 0), bspline(fraction[1, n], taps[1], 0)
                x, wx = _along_row(columns, first[2, n], width, bspline(fraction[2, n], taps[2], 0))
                value = zeros(wx)
                for i in range(len(wz)):
                    offset, plane = image * voxels + planes[np.uintp(first[0, n] + i)] + x, zeros(wx)
                    for j in range(len(wy)):
                        plane += load(coefficients, offset + rows[np.uintp(first[1, n] + j)], wx) * wy[j]
                    value += plane * wz[i]
                values[target] = total(value * wx)
        done += count


@bare_kernel
def _scatter(
    first: np.ndarray,
    fraction: np.ndarray,
    start: int,
    stop: int,
    planes: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    width: int,
    voxels: int,
    points: int,
    taps: tuple[Taps, ...],
    channels: int,
    gradient: np.ndarray,
    spread: np.ndarray,
) -> None:
    done = 0
    while start + done < stop:
        item, begin, count = next_run(start + done, stop, points)
        for image in range(item * channels, (item + 1) * channels):
            # Neighbours add to overlapping rows, and a load that straddles a recent store stalls.
            for phase in range(8):
                for step in range(phase, count, 8):
                    n = np.uintp(done + step)
                    if first[3, n] >= OUTSIDE:
                        continue
                    wz, wy = bspline(fraction[0, n], taps[0], 0), bspline(fraction[1, n], taps[1], 0)
                    x, wx = _along_row(columns, first[2, n], width, bspline(fraction[2, n], taps[2], 0))
                    z, y, row = (
                        first[0, n],
                        first[1, n],
                        wx * gradient[np.uintp(image * points + begin + step)],
                    )
                    for j in range(len(wy)):
                        offset, share = image * voxels + rows[np.uintp(y + j)] + x, row * wy[j]
                        for i in range(len(wz)):
                            add_to(spread, offset + planes[np.uintp(z + i)], share * wz[i])
        done += count


@bare_kernel
def _slope(
    first: np.ndarray,
    fraction: np.ndarray,
    start: int,
    stop: int,
    planes: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    width: int,
    voxels: int,
    points: int,
    taps: tuple[Taps, ...],
    channels: int,
    gradient: np.ndarray,
    coefficients: np.ndarray,
    slopes: np.ndarray,
    ndim: int,
) -> None:
    done, zero = 0, cast_like(0, slopes)
    while start + done < stop:
        item, begin, count = next_run(start + done, stop, points)
        for step in range(count):
            n = np.uintp(done + step)
            wz, dz = bspline(fraction[0, n], taps[0], 0), bspline(fraction[0, n], taps[0], 1)
            wy, dy = bspline(fraction[1, n], taps[1], 0), bspline(fraction[1, n], taps[1], 1)
            x, wx = _along_row(columns, first[2, n], width, bspline(fraction[2, n], taps[2], 0))
            x, dx = _along_row(columns, first[2, n], width, bspline(fraction[2, n], taps[2], 1))
            value = along_z = along_y = zeros(wx)
            flags = first[3, n]
            for image in range(item * channels, (item + 1) * channels if flags < OUTSIDE else 0):
                weight = gradient[np.uintp(image * points + begin + step)]
                for i in range(len(wz)):
                    offset = image * voxels + planes[np.uintp(first[0, n] + i)] + x
                    plane = slope = zeros(wx)
                    for j in range(len(wy)):
                        row = load(coefficients, offset + rows[np.uintp(first[1, n] + j)], wx)
                        plane += row * wy[j]
                        slope += row * dy[j]
                    value += plane * (wz[i] * weight)
                    along_z += plane * (dz[i] * weight)
                    along_y += slope * (wz[i] * weight)
            target = ((item + 1) * ndim - 1) * points + begin + step
            slopes[np.uintp(target)] = zero if flags & 4 else total(value * dx)
            if ndim > 1:
                slopes[np.uintp(target - points)] = zero if flags & 2 else total(along_y * wx)
            if ndim > 2:
                slopes[np.uintp(target - 2 * points)] = zero if flags & 1 else total(along_z * wx)
        done += count


@bare_kernel
def _nearest(
    first: np.ndarray,
    fraction: np.ndarray,
    start: int,
    stop: int,
    planes: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    width: int,
    voxels: int,
    points: int,
    indices: np.ndarray,
) -> None:
    for n in range(stop - start):
        index = planes[first[0, n]] + rows[first[1, n]] + columns[first[2, n]]
        indices[start + n] = index if first[3, n] < OUTSIDE else -1
