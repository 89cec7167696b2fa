"""The Parzen histogram and its adjoint as CPU kernels; `op` has the contracts.

Each kernel places a block of samples among the bins in a loop that vectorises. It then visits the table for a run of
samples at a time, whose taps lie side by side in SIMD lanes.
"""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmi.kernels.bspline import tap_polynomials
from torchmi.kernels.parzen.cpu_rows import BLOCK, SPAN, as_array, bounds, count_parts, map_parts, split_weights, weigh
from torchmi.kernels.runtime import aligned, bare_kernel, empty, inline
from torchmi.kernels.simd import (
    add_to,
    bspline,
    cast_like,
    load,
    load_rows,
    outer,
    prefetch,
    store,
    taps_of,
    total_rows,
    use_widest_vectors,
    zeros,
)

_RUN = (0,) * 16
# So many samples are summed in their own dtype, and these sums in float64.
_BATCH = 16 * BLOCK
# The sections of a block's scratch array: the weights as given and as used, the two remainders, and room for results.
_GIVEN, _WEIGHT, _S, _T, _RESULTS = range(5)


def histogram(
    moving: Tensor,
    fixed: Tensor,
    weights: Tensor | None,
    offsets: Tensor,
    scales: Tensor,
    height: int,
    width: int,
    degree: int,
) -> Tensor:
    bins = [height, width]
    # Each part of a row has a table of its own, so there are fewer parts when tables are large.
    parts = count_parts(moving, max(SPAN, 16 * bins[0] * bins[1]))
    tables = np.zeros((len(moving), parts, *bins))
    samples = _samples(moving, fixed, weights, offsets, scales)

    def run(*span: int) -> None:
        # Emptying a large table after every batch would cost more than float32 saves.
        size = (width - degree) * height * (degree + 1)
        strips = aligned(2 * size, samples[0].dtype) if size <= _BATCH else aligned(size, np.float64)
        _accumulate(*span, *samples, taps_of(degree), tables, strips, *_scratch(samples[0], degree))

    map_parts(run, moving, parts)
    counts = tables.sum(1) if parts > 1 else tables[:, 0]
    # The far end of a window can round to just below zero.
    return torch.from_numpy(np.maximum(counts, 0, out=counts))


def adjoint(
    table: Tensor,
    moving: Tensor,
    fixed: Tensor,
    weights: Tensor | None,
    offsets: Tensor,
    scales: Tensor,
    degree: int,
    wanted: list[bool],
) -> tuple[Tensor, ...]:
    gradients = tuple(empty((len(moving), moving.shape[1] * x), moving.dtype) for x in wanted)
    samples = _samples(moving, fixed, weights, offsets, scales)
    tables, polynomials = as_array(table.double()), _polynomials(degree)
    arguments = *samples, taps_of(degree), tables, polynomials, *(gradient.numpy() for gradient in gradients)

    def run(*span: int) -> None:
        shape = 2, tables.shape[1] - degree, degree + 1, tables.shape[2]
        strips = aligned(math.prod(shape), samples[0].dtype).reshape(shape)
        _differentiate(*span, *arguments, strips, *_scratch(samples[0], degree))

    map_parts(run, moving, count_parts(moving, SPAN))
    return gradients


@functools.cache
def _polynomials(degree: int) -> np.ndarray:
    """The (order, power, tap) coefficients of the window and of its slope, lowest power first."""
    found = np.zeros((2, degree + 1, degree + 1))
    for order in range(2):
        rows = tap_polynomials(degree, order)[::-1]
        found[order, : len(rows)] = rows
    return found


def _samples(
    moving: Tensor, fixed: Tensor, weights: Tensor | None, offsets: Tensor, scales: Tensor
) -> tuple[np.ndarray, ...]:
    first = as_array(moving)
    return first, as_array(fixed), *split_weights(weights, first), as_array(offsets), as_array(scales)


def _scratch(like: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    results = 2 * max(BLOCK, (degree + 1) * len(_RUN))
    return aligned(BLOCK, np.uint32), aligned(_RESULTS * BLOCK + results, like.dtype, 1)


@inline
def _at(section: int, k: int) -> Any:
    # An index that might be negative keeps a loop from vectorising.
    return np.uintp(section * BLOCK + k)


@inline
def _run(scratch: np.ndarray, section: int, k: int) -> Any:
    return load(scratch, section * BLOCK + k, _RUN)


@inline
def _clamp(position: Any, cells: int) -> tuple[Any, Any]:
    """A position's first bin and the remainder that `bspline` takes, in range even for NaN."""
    zero, top, last = cast_like(0, position), cast_like(cells, position), cast_like(cells - 1, position)
    clamped = position if position > zero else zero
    first = np.floor(clamped if clamped < last else last)
    return first, (clamped if clamped < top else top) - first


@inline
def _place(
    moving: np.ndarray,
    fixed: np.ndarray,
    mapping: tuple[Any, ...],
    cells: tuple[int, int],
    steps: tuple[int, int],
    corners: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Fill in each sample's flat offset and two remainders. A NaN moves into the weight, unless that is 0."""
    use_widest_vectors()
    for k in range(len(moving)):
        x, y = (moving[k] - mapping[0]) * mapping[1], (fixed[k] - mapping[2]) * mapping[3]
        i, scratch[_at(_S, k)] = _clamp(x, cells[0])
        j, scratch[_at(_T, k)] = _clamp(y, cells[1])
        corners[k] = np.int32(i) * np.int32(steps[0]) + np.int32(j) * np.int32(steps[1])
        weight = scratch[_at(_GIVEN, k)]
        scratch[_at(_WEIGHT, k)] = cast_like(np.nan, weight) if ((x != x) | (y != y)) & (weight != 0) else weight


@bare_kernel
def _accumulate(
    start: int,
    stop: int,
    parts: int,
    moving: np.ndarray,
    fixed: np.ndarray,
    mask: np.ndarray,
    soft: np.ndarray,
    offsets: np.ndarray,
    scales: np.ndarray,
    taps: tuple[int, ...],
    tables: np.ndarray,
    strips: np.ndarray,
    corners: np.ndarray,
    scratch: np.ndarray,
) -> None:
    height, width = tables.shape[2:]
    cells = height + 1 - len(taps), width + 1 - len(taps)
    # A strip is the columns under one window, so a sample's whole block is contiguous.
    steps, windows = (len(taps), height * len(taps)), scratch[_RESULTS * BLOCK :]
    # Neighbours add to overlapping places, and would wait for each other. So a small table has a twin.
    twin = len(strips) - cells[1] * steps[1]
    for piece in range(start, stop):
        row, part, begin, end = bounds(piece, parts, moving.shape[1])
        mapping, table = (offsets[row, 0], scales[row, 0], offsets[row, 1], scales[row, 1]), tables[row, part]
        for a in range(begin, end, BLOCK):
            b = min(a + BLOCK, end)
            x, y = moving[row, a:b], fixed[row, a:b]
            weigh(mask[row, a:b], soft[row, a:b], scratch)
            _place(x, y, mapping, cells, steps, corners, scratch)
            # The last run is filled up with earlier samples, which now weigh nothing.
            for k in range(b - a, BLOCK):
                scratch[_at(_WEIGHT, k)] = 0
            for k in range(0, b - a, len(_RUN)):
                prefetch(x, k + BLOCK)
                prefetch(y, k + BLOCK)
                down, across = bspline(_run(scratch, _S, k), taps, 0), bspline(_run(scratch, _T, k), taps, 0)
                store(windows, 0, down)
                store(windows, len(down), across * _run(scratch, _WEIGHT, k))
                _add_run(table, strips, twin, corners[k:], windows, taps)
            if b == end or (strips.itemsize < 8 and (b - begin) % _BATCH == 0):
                for j in range(cells[1]):
                    for i in range(height):
                        at = i * steps[0] + j * steps[1]
                        add_to(table, i * width + j, _take(strips, at, taps) + _take(strips, at + twin, taps))


@inline
def _take(strips: np.ndarray, at: int, taps: Any) -> Any:
    strip = load(strips, at, taps)
    store(strips, at, zeros(strip))
    return strip


@inline
def _add_run(
    table: np.ndarray, strips: np.ndarray, twin: int, corners: np.ndarray, windows: np.ndarray, taps: Any
) -> None:
    differences = np.uint32(0)
    for k in range(len(_RUN)):
        differences = np.uint32(differences | (corners[k] ^ corners[0]))
    if differences:
        for k in range(len(_RUN)):
            add_to(strips, corners[k] + k % 2 * twin, _shares(windows, k, taps, strips))
        return
    # In a flat background each addition to a strip would wait for the one before, and all would round the same way.
    place, height = corners[0] // np.uint32(len(taps)), np.uint32(len(table))
    corner = np.intp(place % height) * table.shape[1] + np.intp(place // height)
    even, odd = _shares(windows, 0, taps, windows), _shares(windows, 1, taps, windows)
    for k in range(2, len(_RUN), 2):
        even, odd = even + _shares(windows, k, taps, windows), odd + _shares(windows, k + 1, taps, windows)
    store(windows, 0, even + odd)
    for tap in range(len(taps)):
        add_to(table, corner + tap * table.shape[1], load(windows, tap * len(taps), taps))


@inline
def _shares(windows: np.ndarray, k: int, taps: Any, like: np.ndarray) -> Any:
    down, across = load(windows, k * len(taps), taps), load(windows, (len(_RUN) + k) * len(taps), taps)
    return outer(cast_like(down, like), cast_like(across, like))


@bare_kernel
def _differentiate(
    start: int,
    stop: int,
    parts: int,
    moving: np.ndarray,
    fixed: np.ndarray,
    mask: np.ndarray,
    soft: np.ndarray,
    offsets: np.ndarray,
    scales: np.ndarray,
    taps: tuple[int, ...],
    tables: np.ndarray,
    polynomials: np.ndarray,
    to_moving: np.ndarray,
    to_fixed: np.ndarray,
    to_weights: np.ndarray,
    strips: np.ndarray,
    corners: np.ndarray,
    scratch: np.ndarray,
) -> None:
    height, width = tables.shape[1:]
    cells, sums = (height + 1 - len(taps), width + 1 - len(taps)), scratch[_RESULTS * BLOCK :]
    # The gradient in the moving image reads the window's slope (order 1), and the others read the window itself.
    plain = to_fixed.size + to_weights.size > 0
    for piece in range(start, stop):
        row, part, begin, end = bounds(piece, parts, moving.shape[1])
        mapping = offsets[row, 0], scales[row, 0], offsets[row, 1], scales[row, 1]
        for order in range(0 if plain else 1, 2 if piece == start or part == 0 else 0):
            _fill_strips(tables[row], polynomials[order], taps, strips[order])
        for a in range(begin, end, BLOCK):
            b = min(a + BLOCK, end)
            x, y = moving[row, a:b], fixed[row, a:b]
            weigh(mask[row, a:b], soft[row, a:b], scratch)
            _place(x, y, mapping, cells, (len(taps) * width, 1), corners, scratch)
            for k in range(0, b - a if to_moving.size else 0, len(_RUN)):
                prefetch(x, k + BLOCK)
                prefetch(y, k + BLOCK)
                prefetch(to_moving, row * moving.shape[1] + a + k)
                lines = _read_lines(strips[1], len(taps) - 1, corners, scratch, k, taps)
                store(sums, k, total_rows(lines * bspline(_run(scratch, _T, k), taps, 0), taps))
            _chain(sums, x, mapping[0], mapping[1], cells[0], scratch, to_moving[row, a:b])
            for k in range(0, b - a if plain else 0, len(_RUN)):
                lines = _read_lines(strips[0], len(taps), corners, scratch, k, taps)
                store(sums, k, total_rows(lines * bspline(_run(scratch, _T, k), taps, 1), taps))
                store(sums, BLOCK + k, total_rows(lines * bspline(_run(scratch, _T, k), taps, 0), taps))
            _chain(sums, y, mapping[2], mapping[3], cells[1], scratch, to_fixed[row, a:b])
            out, given = to_weights[row, a:b], soft[row, a:b]
            for k in range(len(out)):
                value = sums[_at(1, k)]
                out[k] = cast_like(0, out) if (given[k] < 0) | (x[k] != x[k]) | (y[k] != y[k]) else value


@inline
def _fill_strips(table: np.ndarray, polynomials: np.ndarray, taps: Any, strips: np.ndarray) -> None:
    """For each place of the moving window, each column of the table becomes a polynomial in the remainder."""
    for i in range(len(strips)):
        for power in range(len(taps)):
            for j in range(table.shape[1]):
                value = 0.0
                for tap in range(len(taps)):
                    value += polynomials[power, tap] * table[np.uintp(i + tap), j]
                strips[i, power, j] = value


@inline
def _read_lines(strips: np.ndarray, powers: int, corners: np.ndarray, scratch: np.ndarray, k: int, taps: Any) -> Any:
    """For a run of samples, the polynomials of the columns under the fixed window, at the moving remainder."""
    starts, fractions = corners[k:], _run(scratch, _S, k)
    lines = load_rows(strips, max(powers - 1, 0) * strips.shape[2], starts, _RUN, taps)
    for lower in range(1, powers):
        lines = lines * fractions + load_rows(strips, (powers - 1 - lower) * strips.shape[2], starts, _RUN, taps)
    return lines


@inline
def _chain(
    slopes: np.ndarray, values: np.ndarray, offset: Any, scale: Any, cells: int, scratch: np.ndarray, out: np.ndarray
) -> None:
    """Slopes per bin as gradients: zero where the value was clamped or left out."""
    use_widest_vectors()
    # The top of the range may overshoot by rounding, and must keep its gradient.
    zero, top = cast_like(0, out), cast_like(cells * (1 + 4 * np.finfo(out.dtype).eps), out)
    for k in range(len(out)):
        position, weight = (values[k] - offset) * scale, scratch[_at(_WEIGHT, k)]
        gradient = slopes[k] * weight * scale
        out[k] = zero if (position < zero) | (position > top) | (weight == zero) else gradient
