"""SIMD pieces with which a sample's whole patch of coefficients fits in one register."""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from torchmi.kernels.runtime import inline
from torchmi.kernels.simd import Lanes, address_of, joined, load, shuffled

QUAD = (0, 0, 0, 0)
GROUP = 16


@intrinsic
def load_patch(_: Any, array: Any, offset: Any, stride: Any, rows: Any, columns: Any) -> Any:
    """As many rows, `stride` apart, and columns as two tuples of taps have, in the order of `outer`."""
    row = Lanes(array.dtype, len(columns))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        offsets = (builder.add(args[1], builder.mul(args[2], args[2].type(k))) for k in range(len(rows)))
        addresses = (address_of(context, builder, signature, (args[0], each), row) for each in offsets)
        return joined(builder, [builder.load(each, align=row.dtype.bitwidth // 8) for each in addresses])

    return Lanes(array.dtype, len(rows) * len(columns))(array, types.intp, types.intp, rows, columns), generate


@intrinsic
def totals(_: Any, vectors: Any) -> Any:
    """The sum of each of a tuple of lanes, as lanes. Together they take far fewer shuffles than one by one."""
    count = len(vectors)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums, width = joined(builder, cgutils.unpack_tuple(builder, args[0])), vectors.dtype.width
        while width > 1:
            half, zero = (width + 1) // 2, count * width
            halves = (
                [group * width + k if k < width else zero for group in range(count) for k in range(start, start + half)]
                for start in (0, half)
            )
            sums, width = builder.fadd(*(shuffled(builder, sums, sums.type(None), each) for each in halves)), half
        return sums

    return Lanes(vectors.dtype.dtype, count)(vectors), generate


@intrinsic(prefer_literal=True)
def on_stack(_: Any, rows: Any, count: Any, like: Any) -> Any:
    """An uninitialised (len(rows), count) array of the dtype of an array or scalar, for the calling kernel alone.

    The compiler knows that it overlaps no other, which lets the loops that fill it vectorise. `count` is a literal.
    """
    if not isinstance(count, types.IntegerLiteral):
        return None
    kind = types.Array(types.unliteral(getattr(like, "dtype", like)), 2, "C")
    height, width, size = len(rows), count.literal_value, kind.dtype.bitwidth // 8

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        element, array = context.get_data_type(kind.dtype), context.make_array(kind)(context, builder)
        with builder.goto_entry_block():
            data = builder.alloca(element, height * width)
        data.align = 64
        sizes = [context.get_constant(types.intp, n) for n in (height, width, width * size, size)]
        populate_array(array, data=data, shape=sizes[:2], strides=sizes[2:], itemsize=sizes[3], meminfo=None)
        return array._getvalue()

    return kind(rows, count, like), generate


@intrinsic(prefer_literal=True)
def unzip(_: Any, array: Any, offset: Any, target: Any, column: Any) -> Any:
    """Write 16 rows of four, from a flat offset on, as 16 columns of a (4, N) array. A loop would use slow gathers."""
    both, one = Lanes(array.dtype, 4 * GROUP), Lanes(array.dtype, GROUP)
    align = array.dtype.bitwidth // 8

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = builder.load(address_of(context, builder, signature, args, both), align=align)
        width = cgutils.unpack_tuple(builder, context.make_array(target)(context, builder, args[2]).shape)[1]
        for k in range(4):
            place = builder.add(args[3], builder.mul(width, width.type(k)))
            address = address_of(context, builder, types.none(target, types.intp), (args[2], place), one)
            builder.store(shuffled(builder, rows, rows, list(range(k, 4 * GROUP, 4))), address, align)
        return context.get_dummy_value()

    return types.none(array, types.intp, target, types.intp), generate


@inline
def columns_of(rows: np.ndarray, first: int, count: int, columns: np.ndarray) -> None:
    """Transpose `count` rows of four from the flat row `first` on into a (4, N) array."""
    whole = count - count % GROUP
    for i in range(0, whole, GROUP):
        unzip(rows, 4 * (first + i), columns, i)
    for i in range(whole, count):
        row = load(rows, 4 * (first + i), QUAD)
        for k in range(4):
            columns[k, np.uintp(i)] = row[k]
