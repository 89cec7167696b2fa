"""The fused pass along one axis: a banded matrix, then recursive filters with mirror boundaries."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchmi.kernels.filters.cpu_tiles import LINES, ROW, copy, flush, transpose
from torchmi.kernels.runtime import aligned, bare_kernel, inline, map_spans
from torchmi.kernels.simd import cast_like, load, store, zeros

_ELEMENTS_PER_TASK = 1 << 18


class Band(NamedTuple):
    """A matrix whose row i holds `weights[i]` from column `first[i]` on, and zeros elsewhere."""

    first: np.ndarray
    weights: np.ndarray


_NO_BAND = Band(np.zeros(0, np.int64), np.zeros((0, 0)))


def noise_floor(items: np.ndarray) -> float:
    """A magnitude far below the rounding error of every row of an (items, voxels) array.

    A recursive filter's response decays for ever, into denormals, on which arithmetic is some hundred times
    slower. Cutting it here keeps squares and products of the result normal too.
    """
    info = np.finfo(items.dtype)
    peak = np.abs(items[:, :: items.shape[1] // 1009 + 1]).max(1).min()
    return max(float(peak if peak < 1 else 1) * float(info.eps) ** 2, float(info.tiny / info.eps))


def sweep(
    source: np.ndarray,
    target: np.ndarray,
    axis: int,
    poles: tuple[float, ...],
    floor: float,
    *,
    band: Band = _NO_BAND,
    adjoint: bool = False,
) -> None:
    """Filter the lines of a contiguous array along `axis` into `target`, which may be the same array.

    Args:
        source: float32 or float64.
        target: shaped as `source`, with one element along `axis` for each row of `band` if there is one.
        axis: not negative.
        poles: each applies 1 / ((1 - pole z) (1 - pole / z)), scaled to keep constants.
        floor: smaller magnitudes become zero.
        band: multiplies each line first.
        adjoint: transpose the recursive filters.
    """
    outer, inner = math.prod(source.shape[:axis]), math.prod(source.shape[axis + 1 :])
    lengths = source.shape[axis], target.shape[axis]
    tiles = -(-outer // LINES) if inner == 1 else outer * -(-inner // LINES)
    horizons = np.ceil(np.log(np.finfo(source.dtype).eps / 4) / np.log(np.abs(poles))).astype(np.int64)
    arguments = (source.reshape(-1), target.reshape(-1), outer, *lengths, inner)
    filters = (
        band.first,
        band.weights.astype(source.dtype),
        np.array(poles, float),
        horizons,
        floor,
        adjoint,
    )

    def run(start: int, stop: int) -> None:
        _sweep(*arguments, *filters, aligned(sum(lengths) * LINES, source.dtype), start, stop)

    map_spans(run, tiles, _ELEMENTS_PER_TASK // (LINES * max(lengths)), most=4)


@bare_kernel
def _sweep(
    source: np.ndarray,
    target: np.ndarray,
    outer: int,
    length: int,
    new_length: int,
    inner: int,
    first: np.ndarray,
    weights: np.ndarray,
    poles: np.ndarray,
    horizons: np.ndarray,
    floor: float,
    adjoint: bool,
    tile: np.ndarray,
    start: int,
    stop: int,
) -> None:
    # The filtered lines lie at the start of the tile, and the band's input behind them.
    inlet = new_length * LINES if len(first) else 0
    across = (inner + LINES - 1) // LINES
    for index in range(start, stop):
        slab, column = index // across, index % across * LINES
        count = min(LINES, outer - index * LINES if inner == 1 else inner - column)
        if inner == 1:
            transpose(source, index * LINES * length, length, tile, inlet, LINES, count, length)
        else:
            copy(source, slab * length * inner + column, inner, tile, inlet, LINES, length, count)
        for row in range(len(first)):
            product = zeros(load(tile, 0, ROW))
            for k in range(weights.shape[1]):
                product += load(tile, inlet + (first[row] + k) * LINES, ROW) * weights[row, k]
            store(tile, row * LINES, product)
        if new_length > 1:
            for k in range(len(poles)):
                _recurse(tile, new_length, poles[k], horizons[k], cast_like(floor, tile), 2 if adjoint else 1)
        if inner == 1:
            transpose(tile, 0, LINES, target, index * LINES * new_length, new_length, new_length, count)
        else:
            copy(tile, 0, LINES, target, slab * new_length * inner + column, inner, new_length, count)


@inline
def _recurse(tile: np.ndarray, length: int, pole: float, horizon: int, floor: Any, ends: int) -> None:
    """One pole, forwards and backwards. With `ends` at 2, not 1, this is the filter's transpose."""
    last, period = (length - 1) * LINES, 2 * length - 2
    store(tile, 0, load(tile, 0, ROW) * ends)
    store(tile, last, load(tile, last, ROW) * ends)
    state, power = zeros(load(tile, 0, ROW)), 1.0
    for k in range(min(horizon, period) - 1, -1, -1):
        state = state * pole + load(tile, min(k, period - k) * LINES, ROW)
        power *= pole
    state = state * (1 / (1 - power) if period <= horizon else 1.0)
    store(tile, 0, state)
    for k in range(1, length):
        state = flush(state * pole + load(tile, k * LINES, ROW), floor)
        store(tile, k * LINES, state)
    gain = (1 - pole) * (1 - pole)
    state = (state + load(tile, last - LINES, ROW) * pole) * (gain / (1 - pole * pole))
    store(tile, last, state * (1 / ends))
    for k in range(length - 2, -1, -1):
        state = flush(state * pole + load(tile, k * LINES, ROW) * gain, floor)
        store(tile, k * LINES, state)
    store(tile, 0, state * (1 / ends))
