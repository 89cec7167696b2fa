"""The Parzen histogram, its adjoint and the intensity range as CPU kernels; `parzen` has the contracts.

Each kernel takes a block of samples at a time: one loop, which vectorises across samples, places them among
the bins, and a second visits the table with a window's taps in SIMD lanes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmi.kernels.runtime import inline, kernel, map_spans, map_threads
from torchmi.kernels.simd import add_to, bspline, cast_like, load, taps_of, total, zeros

_BLOCK = 256
# Fewer samples than this are not worth a thread.
_SPAN = 1 << 16
_MOST_PARTS = 16


def histogram(
    moving: Tensor,
    fixed: Tensor,
    weights: Tensor | None,
    offsets: Tensor,
    scales: Tensor,
    bins: list[int],
    degree: int,
) -> Tensor:
    # Each part of a row has a table of its own, so there are fewer parts when tables are large.
    parts = _count_parts(moving, max(_SPAN, 8 * bins[0] * bins[1]))
    tables = np.zeros((len(moving), parts, *bins))
    samples = _samples(moving, fixed, weights, offsets, scales)
    _run(_accumulate, moving, parts, *samples, taps_of(degree), tables)
    return torch.from_numpy(tables.sum(1) if parts > 1 else tables[:, 0])


def adjoint(
    table: Tensor,
    moving: Tensor,
    fixed: Tensor,
    weights: Tensor | None,
    offsets: Tensor,
    scales: Tensor,
    degree: int,
    gradients: tuple[Tensor, ...],
) -> None:
    samples = _samples(moving, fixed, weights, offsets, scales)
    tables = np.ascontiguousarray(table.numpy(force=True), samples[0].dtype)
    outputs = (gradient.numpy() for gradient in gradients)
    _run(_differentiate, moving, _count_parts(moving, _SPAN), *samples, taps_of(degree), tables, *outputs)


def extremes(values: Tensor, weights: Tensor | None) -> Tensor:
    parts, array = _count_parts(values, 4 * _SPAN), _array(values)
    found = np.empty((len(values), parts, 2), array.dtype)
    _run(_find_extremes, values, parts, array, *_split_weights(weights, array), found)
    return torch.from_numpy(np.stack([found[..., 0].min(1), found[..., 1].max(1)], 1))


def trimmed_extremes(values: Tensor, weights: Tensor | None, one_in: int) -> Tensor:
    array, kept = _array(values), None if weights is None else _array(weights)
    found = np.zeros((len(values), 2), array.dtype)

    def select(row: int) -> None:
        inside = array[row].copy() if kept is None else array[row][kept[row] > 0]
        if len(inside):
            dropped = -(-(len(inside) - 1) // one_in)
            # NumPy's SIMD selection serves one rank at a time.
            for side, rank in enumerate([dropped, len(inside) - 1 - dropped]):
                inside.partition(rank)
                found[row, side] = inside[rank]

    map_threads(select, len(values))
    return torch.from_numpy(found)


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))


def _split_weights(weights: Tensor | None, like: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A mask and soft weights, empty where not given, so that one compiled kernel serves every case."""
    mask, soft = np.empty((len(like), 0), np.uint8), np.empty((len(like), 0), like.dtype)
    if weights is None:
        return mask, soft
    return (_array(weights).view(np.uint8), soft) if weights.dtype == torch.bool else (mask, _array(weights))


def _samples(
    moving: Tensor, fixed: Tensor, weights: Tensor | None, offsets: Tensor, scales: Tensor
) -> tuple[np.ndarray, ...]:
    first = _array(moving)
    return first, _array(fixed), *_split_weights(weights, first), _array(offsets), _array(scales)


def _count_parts(values: Tensor, smallest: int) -> int:
    return max(1, min(_MOST_PARTS, values.shape[1] // smallest))


def _run(function: Callable[..., None], values: Tensor, parts: int, *arguments: Any) -> None:
    """Spread the parts of all rows over the threads."""
    rows, length = values.shape
    smallest = _SPAN * parts // max(length, 1)
    map_spans(lambda start, stop: function(start, stop, parts, *arguments), rows * parts, smallest)


@inline
def _bounds(piece: int, parts: int, length: int) -> tuple[int, int, int, int]:
    """The row, the part, and the first and past-the-last sample of a piece of work."""
    row, part = divmod(piece, parts)
    return row, part, length * part // parts, length * (part + 1) // parts


@inline
def _weigh(mask: np.ndarray, soft: np.ndarray, weights: np.ndarray) -> None:
    if len(mask):
        for k in range(len(mask)):
            weights[k] = mask[k] != 0
    elif len(soft):
        for k in range(len(soft)):
            weights[k] = cast_like(0, soft) if soft[k] < 0 else soft[k]
    else:
        for k in range(len(weights)):
            weights[k] = 1


@inline
def _place(
    values: np.ndarray,
    offset: Any,
    scale: Any,
    cells: int,
    firsts: np.ndarray,
    fractions: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Each value's first bin and the remainder that `bspline` takes. A NaN moves into a non-zero weight."""
    zero, top, last = cast_like(0, values), cast_like(cells, values), cast_like(cells - 1, values)
    for k in range(len(values)):
        position = (values[k] - offset) * scale
        clamped = position if position > zero else zero
        clamped = clamped if clamped < top else top
        first = np.floor(clamped if clamped < last else last)
        firsts[k] = np.int32(first)
        fractions[k] = clamped - first
        weights[k] = position if (position != position) & (weights[k] != zero) else weights[k]


@kernel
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
) -> None:
    firsts, scratch = np.empty((2, _BLOCK), np.int32), np.empty((3, _BLOCK), moving.dtype)
    i, j, s, t, weights = firsts[0], firsts[1], scratch[0], scratch[1], scratch[2]
    height, width = tables.shape[2:]
    for piece in range(start, stop):
        row, part, begin, end = _bounds(piece, parts, moving.shape[1])
        table = tables[row, part]
        for a in range(begin, end, _BLOCK):
            b = min(a + _BLOCK, end)
            _weigh(mask[row, a:b], soft[row, a:b], weights)
            _place(moving[row, a:b], offsets[row, 0], scales[row, 0], height + 1 - len(taps), i, s, weights)
            _place(fixed[row, a:b], offsets[row, 1], scales[row, 1], width + 1 - len(taps), j, t, weights)
            for k in range(b - a):
                if weights[k] != 0:
                    down = bspline(np.float64(s[k]), taps, 0)
                    across = bspline(np.float64(t[k]), taps, 0) * weights[k]
                    corner = i[k] * width + j[k]
                    for tap in range(len(taps)):
                        add_to(table, corner + tap * width, across * down[tap])


@inline
def _chain(
    values: np.ndarray,
    offset: Any,
    scale: Any,
    cells: int,
    slopes: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Turn slopes per bin into gradients: zero where a value was clamped or left out."""
    zero, top = cast_like(0, values), cast_like(cells * (1 + 4 * np.finfo(values.dtype).eps), values)
    for k in range(len(out)):
        position = (values[k] - offset) * scale
        dead = (position < zero) | (position > top) | (weights[k] == zero)
        out[k] = zero if dead else slopes[k] * weights[k] * scale


@kernel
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
    to_moving: np.ndarray,
    to_fixed: np.ndarray,
    to_weights: np.ndarray,
) -> None:
    firsts, scratch = np.empty((2, _BLOCK), np.int32), np.zeros((5, _BLOCK), moving.dtype)
    i, j, s, t, weights = firsts[0], firsts[1], scratch[0], scratch[1], scratch[2]
    along_moving, along_fixed = scratch[3], scratch[4]
    width = tables.shape[2]
    cells = tables.shape[1] + 1 - len(taps), width + 1 - len(taps)
    for piece in range(start, stop):
        row, _, begin, end = _bounds(piece, parts, moving.shape[1])
        table = tables[row]
        for a in range(begin, end, _BLOCK):
            b = min(a + _BLOCK, end)
            x, y = moving[row, a:b], fixed[row, a:b]
            _weigh(mask[row, a:b], soft[row, a:b], weights)
            _place(x, offsets[row, 0], scales[row, 0], cells[0], i, s, weights)
            _place(y, offsets[row, 1], scales[row, 1], cells[1], j, t, weights)
            if to_moving.size:
                for k in range(b - a):
                    along_moving[k] = _read(table, i[k], j[k], bspline(s[k], taps, 1), bspline(t[k], taps, 0))
                _chain(
                    x, offsets[row, 0], scales[row, 0], cells[0], along_moving, weights, to_moving[row, a:b]
                )
            if to_fixed.size:
                for k in range(b - a):
                    along_fixed[k] = _read(table, i[k], j[k], bspline(s[k], taps, 0), bspline(t[k], taps, 1))
                _chain(y, offsets[row, 1], scales[row, 1], cells[1], along_fixed, weights, to_fixed[row, a:b])
            if to_weights.size:
                for k in range(b - a):
                    value = _read(table, i[k], j[k], bspline(s[k], taps, 0), bspline(t[k], taps, 0))
                    dead = soft[row, a + k] < 0 or x[k] != x[k] or y[k] != y[k]
                    to_weights[row, a + k] = 0 if dead else value


@inline
def _read(table: np.ndarray, i: int, j: int, down: Any, across: Any) -> Any:
    """The table's block at (i, j), weighted along both axes and summed."""
    width = table.shape[1]
    line = zeros(across)
    for tap in range(len(down)):
        line += load(table, (i + tap) * width + j, across) * down[tap]
    return total(line * across)


@kernel
def _find_extremes(
    start: int,
    stop: int,
    parts: int,
    values: np.ndarray,
    mask: np.ndarray,
    soft: np.ndarray,
    found: np.ndarray,
) -> None:
    # Running extremes per place in the block: a scalar minimum does not vectorise while NaN is honoured.
    scratch = np.empty((3, _BLOCK), values.dtype)
    lows, highs, weights = scratch[0], scratch[1], scratch[2]
    for piece in range(start, stop):
        row, part, begin, end = _bounds(piece, parts, values.shape[1])
        for k in range(_BLOCK):
            lows[k], highs[k] = np.inf, -np.inf
        for a in range(begin, end, _BLOCK):
            b = min(a + _BLOCK, end)
            block = values[row, a:b]
            _weigh(mask[row, a:b], soft[row, a:b], weights)
            for k in range(len(block)):
                value, inside = block[k], weights[k] > 0
                lows[k] = value if inside & (value < lows[k]) else lows[k]
                highs[k] = value if inside & (value > highs[k]) else highs[k]
        low, high = lows[0], highs[0]
        for k in range(_BLOCK):
            low, high = min(low, lows[k]), max(high, highs[k])
        found[row, part, 0], found[row, part, 1] = low, high
