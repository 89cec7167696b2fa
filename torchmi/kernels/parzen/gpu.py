"""The Parzen histogram and its adjoint as Triton kernels; `op` has the contracts.

A block's histogram is the product of its two (bins, samples) matrices of window weights. Each program writes a
table of its own and torch adds them up, so there are no atomics, and every run gives the same bits.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchmi.kernels import gpu
from torchmi.kernels.choice import Triton
from torchmi.kernels.constants import widest_float
from torchmi.kernels.gpu import own_block, tap_weight
from torchmi.kernels.parzen.portable import empty_gradients

_TILE, _SAMPLES = 32, 64
# A program's float32 sums stay accurate over so many samples.
_SPAN = 2048
# The products cost by the bin. Above this, the portable atomics should be the cheaper.
_MOST_BINS = 128 * 128


@triton.jit
def _place(values, inside, offset, scale, cells):
    """The first bins, the remainders, and where the values are NaN and where they were clamped."""
    position = (tl.load(values, inside, 0.0) - offset) * scale
    top = cells.to(tl.float32)
    placed = tl.where(position > 0, tl.minimum(position, top), 0.0)
    first = tl.minimum(tl.floor(placed), top - 1)
    # The top of the range may overshoot by rounding, and must keep its gradient.
    clamped = (position < 0) | (position > top * (1 + 2.0**-21))
    return first.to(tl.int32), placed - first, position != position, clamped


@triton.jit
def _weigh(weights, at, inside, missing):
    """The weights as given, and as used: not negative, and NaN for a sample with a NaN that is not left out."""
    given = inside.to(tl.float32)
    if weights is not None:
        given = tl.load(weights + at, inside, 0).to(tl.float32)
    weight = tl.where(given < 0, 0.0, given)
    return given, tl.where(missing & (weight != 0), float("nan"), weight)


@gpu.kernel
def _accumulate(
    moving,
    fixed,
    weights,
    offsets,
    scales,
    tables,
    length: int,
    span: int,
    parts: int,
    height: int,
    width: int,
    DEGREE: tl.constexpr,
    TILE: tl.constexpr,
    SAMPLES: tl.constexpr,
):
    across = (width + TILE - 1) // TILE
    tiles = across * ((height + TILE - 1) // TILE)
    tile, piece = tl.program_id(0) % tiles, (tl.program_id(0) // tiles).to(tl.int64)
    row, begin = piece // parts, piece % parts * span
    rows = tile // across * TILE + tl.arange(0, TILE)[:, None]
    columns = tile % across * TILE + tl.arange(0, TILE)[None, :]
    offset, scale = tl.load(offsets + 2 * row), tl.load(scales + 2 * row)
    other_offset, other_scale = tl.load(offsets + 2 * row + 1), tl.load(scales + 2 * row + 1)
    table = tl.full((TILE, TILE), 0.0, tl.float32)
    for start in range(0, span, SAMPLES):
        sample = begin + start + tl.arange(0, SAMPLES)
        at, inside = row * length + sample, sample < length
        i, s, missing, _ = _place(moving + at, inside, offset, scale, height - DEGREE)
        j, t, other_missing, _ = _place(fixed + at, inside, other_offset, other_scale, width - DEGREE)
        _, weight = _weigh(weights, at, inside, missing | other_missing)
        down = tap_weight(s[None, :], rows - i[None, :], DEGREE, 0) * weight[None, :]
        along = tap_weight(t[:, None], columns - j[:, None], DEGREE, 0)
        # The default would round both factors to TF32.
        table = tl.dot(down, along, table, input_precision="ieee")
    tl.store(tables + piece * height * width + rows * width + columns, table, (rows < height) & (columns < width))


@gpu.kernel
def _differentiate(
    tables,
    moving,
    fixed,
    weights,
    offsets,
    scales,
    to_moving,
    to_fixed,
    to_weights,
    length: int,
    height: int,
    width: int,
    DEGREE: tl.constexpr,
    TAPS: tl.constexpr,
    BLOCK: tl.constexpr,
):
    row, sample = own_block(length, BLOCK, True)
    at, inside = row * length + sample, sample < length
    scale, other_scale = tl.load(scales + 2 * row), tl.load(scales + 2 * row + 1)
    i, s, missing, clamped = _place(moving + at, inside, tl.load(offsets + 2 * row), scale, height - DEGREE)
    j, t, other_missing, other_clamped = _place(
        fixed + at, inside, tl.load(offsets + 2 * row + 1), other_scale, width - DEGREE
    )
    given, weight = _weigh(weights, at, inside, missing | other_missing)
    taps = tl.arange(0, TAPS)[:, None]
    corners = tables + row * height * width + ((i * width + j)[None, :] + taps)
    line, slope = tl.full((TAPS, BLOCK), 0.0, tl.float32), tl.full((TAPS, BLOCK), 0.0, tl.float32)
    for tap in tl.static_range(DEGREE + 1):
        entries = tl.load(corners + tap * width, inside[None, :] & (taps <= DEGREE), 0.0)
        line += entries * tap_weight(s, tap, DEGREE, 0)[None, :]
        slope += entries * tap_weight(s, tap, DEGREE, 1)[None, :]
    window = tap_weight(t[None, :], taps, DEGREE, 0)
    if to_moving is not None:
        found = tl.sum(slope * window, 0) * weight * scale
        tl.store(to_moving + at, tl.where(clamped | (weight == 0), 0.0, found), inside)
    if to_fixed is not None:
        found = tl.sum(line * tap_weight(t[None, :], taps, DEGREE, 1), 0) * weight * other_scale
        tl.store(to_fixed + at, tl.where(other_clamped | (weight == 0), 0.0, found), inside)
    if to_weights is not None:
        found = tl.sum(line * window, 0)
        tl.store(to_weights + at, tl.where(missing | other_missing | (given < 0), 0.0, found), inside)


def _histogram(moving: Tensor, *arguments: Any) -> Tensor:
    *samples, height, width, degree = arguments
    rows, length = moving.shape
    # Longer spans for larger tables keep the partial tables no larger than the samples.
    span = gpu.blocks(min(max(_SPAN, height * width), length), _SAMPLES) * _SAMPLES
    parts, tiles = gpu.blocks(length, span), gpu.blocks(height, _TILE) * gpu.blocks(width, _TILE)
    tables = moving.new_empty(rows, parts, height, width)
    sizes, constants = (length, span, parts, height, width), {"DEGREE": degree, "TILE": _TILE, "SAMPLES": _SAMPLES}
    gpu.launch(_accumulate, rows * parts * tiles, moving, *samples, tables, *sizes, **constants)
    return tables.sum(1, dtype=widest_float(moving.device))


def _adjoint(table: Tensor, moving: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
    *samples, degree, wanted = arguments
    gradients, (rows, length) = empty_gradients(moving, wanted), moving.shape
    outputs = [gradient if x else None for gradient, x in zip(gradients, wanted, strict=True)]
    tensors = table.float(), moving, *samples, *outputs
    constants = {"DEGREE": degree, "TAPS": triton.next_power_of_2(degree + 1), "BLOCK": gpu.BLOCK}
    gpu.launch(_differentiate, rows * gpu.blocks(length), *tensors, length, *table.shape[1:], **constants)
    return gradients


def _variant(moving: Tensor, weights: Tensor | None, degree: int, *more: Any) -> tuple[Any, ...] | None:
    if moving.dtype != torch.float32 or degree > 5:
        return None
    return None if weights is None else weights.dtype, degree, *more


def _histogram_variant(moving: Tensor, fixed: Tensor, weights: Tensor | None, *rest: Any) -> tuple[Any, ...] | None:
    *_, height, width, degree = rest
    return _variant(moving, weights, degree) if height * width <= _MOST_BINS else None


def _samples(generator: torch.Generator, weights: torch.dtype | None) -> tuple[Any, ...]:
    """Two rows that end inside a block, with values beyond both ends of a table of 9 by 35 bins."""
    moving, fixed, chance = gpu.noise(generator, 3, 2, 150)
    mask = None if weights is None else chance > 0.2 if weights == torch.bool else chance - 0.2
    return moving, fixed, mask, 0.1 * chance[:, :2], torch.tensor([[11.0, 39.0], [5.0, 20.0]], dtype=torch.float32)


histogram = Triton(
    _histogram,
    _histogram_variant,
    lambda generator, weights, degree: (*_samples(generator, weights), 9, 35, degree),
)
adjoint = Triton(
    _adjoint,
    lambda table, moving, fixed, weights, offsets, scales, degree, wanted: _variant(moving, weights, degree, *wanted),
    lambda generator, weights, degree, *wanted: (
        gpu.noise(generator, 2, 9, 35),
        *_samples(generator, weights),
        degree,
        list(wanted),
    ),
)
