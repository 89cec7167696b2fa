"""Moving lines of an array into and out of a tile, where one SIMD operation advances all of them.

A tile is a flat (length, LINES) buffer that stays in the cache. The last axis is transposed into it.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchmi.kernels.runtime import inline
from torchmi.kernels.simd import Lanes, address_of, load, prefetch, spread, store

LINES = 32
ROW = (0,) * LINES
_BLOCK = 8


@intrinsic
def flush(_: Any, lanes: Any, floor: Any) -> Any:
    """The lanes, with zero for those under `floor` in magnitude. NaN stays."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(lanes)
        name = f"llvm.fabs.v{lanes.width}f{lanes.dtype.bitwidth}"
        fabs = cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector]), name)
        limit = spread(context, builder, args[1], floor, lanes)
        small = builder.fcmp_ordered("<", builder.call(fabs, [args[0]]), limit)
        return builder.select(small, vector(None), args[0])

    return lanes(lanes, floor), generate


@intrinsic
def _transpose_block(_: Any, source: Any, start: Any, step: Any, target: Any, place: Any, stride: Any) -> Any:
    """Copy eight rows of eight, `step` apart, to eight columns of rows that are `stride` apart."""
    lanes = Lanes(source.dtype, _BLOCK)
    align, half = lanes.dtype.bitwidth // 8, _BLOCK // 2
    mask = ir.VectorType(ir.IntType(32), _BLOCK)
    zips = [mask([part + k // 2 + k % 2 * _BLOCK for k in range(_BLOCK)]) for part in (0, half)]

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def rows(array: Any, first: Any, gap: Any) -> list[Any]:
            offsets = (builder.add(first, builder.mul(gap, gap.type(k))) for k in range(_BLOCK))
            return [address_of(context, builder, signature, (array, offset), lanes) for offset in offsets]

        block = [builder.load(address, align=align) for address in rows(*args[:3])]
        for _ in range(3):
            block = [builder.shuffle_vector(block[k], block[k + half], z) for k in range(half) for z in zips]
        for row, address in zip(block, rows(*args[3:]), strict=True):
            builder.store(row, address, align)
        return context.get_dummy_value()

    return types.none(source, types.intp, types.intp, target, types.intp, types.intp), generate


@inline
def copy(
    source: np.ndarray,
    start: int,
    step: int,
    target: np.ndarray,
    place: int,
    stride: int,
    rows: int,
    count: int,
) -> None:
    """Copy `rows` rows of `count` elements, `step` apart from `start`, to `stride` apart from `place`."""
    for row in range(rows):
        here, there = start + row * step, place + row * stride
        if count == LINES:
            # Rows far apart are more streams than the processor follows, so ask for the next tile's part of each.
            prefetch(source, here + LINES + LINES // 2 - 1)
            prefetch(source, here + 2 * LINES - 1)
            store(target, there, load(source, here, ROW))
        elif count >= _BLOCK:
            for block in range(0, count, _BLOCK):
                column = min(block, count - _BLOCK)
                store(target, there + column, load(source, here + column, (0, 0, 0, 0, 0, 0, 0, 0)))
        else:
            for column in range(count):
                store(target, there + column, load(source, here + column, (0,)))


@inline
def transpose(
    source: np.ndarray,
    start: int,
    step: int,
    target: np.ndarray,
    place: int,
    stride: int,
    rows: int,
    count: int,
) -> None:
    """As `copy`, with the source's rows becoming the target's columns."""
    if min(rows, count) < _BLOCK:
        for index in range(rows * count):
            row, column = index // count, index % count
            store(target, place + column * stride + row, load(source, start + row * step + column, (0,)))
        return
    for i in range(0, rows, _BLOCK):
        for j in range(0, count, _BLOCK):
            # The last blocks overlap their neighbours rather than run past the end.
            row, column = min(i, rows - _BLOCK), min(j, count - _BLOCK)
            _transpose_block(source, start + row * step + column, step, target, place + column * stride + row, stride)
