"""Short SIMD vectors for numba.

The taps of a B-spline are contiguous and few, which numba's loop vectoriser does not exploit. `Lanes` holds
them in one register. Its width is the length of a tuple argument (see `taps_of`): numba knows that length
when it compiles, so one cached source serves every degree.

Lanes support +, -, *, `lanes[k]` and `len(lanes)`. An operand may be a scalar, and the right one may be narrower
lanes, of which each is repeated. Nothing checks bounds.
"""

import functools
import operator
from collections.abc import Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, overload, register_model, type_callable

from torchmi.kernels.bspline import tap_polynomials

_FLAGS = ("contract", "nsz")
_INDEX = ir.IntType(32)


def taps_of(degree: int) -> tuple[int, ...]:
    """The kernel argument that stands for a degree: a tuple with one entry per tap."""
    return (0,) * (degree + 1)


class Lanes(types.Type):
    """The numba type of `width` floats in one register."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(name=f"Lanes({dtype}, {width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), lanes.width))


def _width(like: Any) -> int:
    return like.width if isinstance(like, Lanes) else len(like)


def shuffled(builder: Any, left: Any, right: Any, lanes: Iterable[int]) -> Any:
    places = list(lanes)
    return builder.shuffle_vector(left, right, ir.VectorType(_INDEX, len(places))(places))


def joined(builder: Any, vectors: list[Any]) -> Any:
    """Vectors of one width, end to end."""
    width = len(vectors) * vectors[0].type.count
    while len(vectors) > 1:
        vectors += vectors[-1:] * (len(vectors) % 2)
        both = range(2 * vectors[0].type.count)
        vectors = [
            shuffled(builder, left, right, both) for left, right in zip(vectors[::2], vectors[1::2], strict=True)
        ]
    return shuffled(builder, vectors[0], vectors[0], range(width))


def spread(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    if kind == lanes:
        return value
    if isinstance(kind, Lanes):
        return shuffled(builder, value, value, (lane * kind.width // lanes.width for lane in range(lanes.width)))
    vector = context.get_value_type(lanes)(ir.Undefined)
    vector = builder.insert_element(vector, context.cast(builder, value, kind, lanes.dtype), _INDEX(0))
    return shuffled(builder, vector, vector, [0] * lanes.width)


def _data(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return context.make_array(kind)(context, builder, array).data


def address_of(context: Any, builder: Any, signature: Any, args: Any, lanes: Lanes) -> Any:
    data = _data(context, builder, signature.args[0], args[0])
    offset = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), context.get_value_type(lanes).as_pointer())


@intrinsic
def load(_: Any, array: Any, offset: Any, like: Any) -> Any:
    """As many elements as `like` (taps or lanes) has, from a flat offset into a contiguous array."""
    lanes = Lanes(array.dtype, _width(like))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(address_of(context, builder, signature, args, lanes), align=lanes.dtype.bitwidth // 8)

    return lanes(array, offset, like), generate


@intrinsic
def load_rows(_: Any, array: Any, offset: Any, starts: Any, run: Any, like: Any) -> Any:
    """`load` at the offset plus each of an array's first `starts`, end to end. `run` counts them."""
    row = Lanes(array.dtype, _width(like))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        origin = builder.gep(
            _data(context, builder, array, args[0]), [context.cast(builder, args[1], offset, types.intp)]
        )
        places, rows = _data(context, builder, starts, args[2]), []
        for k in range(_width(run)):
            start = context.cast(builder, builder.load(builder.gep(places, [_INDEX(k)])), starts.dtype, types.intp)
            address = builder.bitcast(builder.gep(origin, [start]), context.get_value_type(row).as_pointer())
            rows.append(builder.load(address, align=row.dtype.bitwidth // 8))
        return joined(builder, rows)

    return Lanes(row.dtype, row.width * _width(run))(array, offset, starts, run, like), generate


@intrinsic
def total_rows(_: Any, lanes: Any, like: Any) -> Any:
    """The sum of each run of as many lanes as `like` has."""
    width = _width(like)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, left = args[0], width
        while left > 1:
            # Halving takes fewer shuffles than adding one tap at a time.
            step = 2 if left % 2 == 0 else left
            terms = [shuffled(builder, value, value, range(k, value.type.count, step)) for k in range(step)]
            value, left = functools.reduce(functools.partial(builder.fadd, flags=_FLAGS), terms), left // step
        return value

    return Lanes(lanes.dtype, lanes.width // width)(lanes, like), generate


@intrinsic
def add_to(_: Any, array: Any, offset: Any, values: Any) -> Any:
    """Add lanes to the elements at a flat offset into a contiguous array of the same or a wider dtype."""
    lanes = Lanes(array.dtype, values.width)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, align = address_of(context, builder, signature, args, lanes), lanes.dtype.bitwidth // 8
        addend = args[2] if lanes == values else builder.fpext(args[2], context.get_value_type(lanes))
        builder.store(builder.fadd(builder.load(address, align=align), addend, flags=_FLAGS), address, align)
        return context.get_dummy_value()

    return types.none(array, offset, values), generate


@intrinsic
def widen(_: Any, values: Any) -> Any:
    """The lanes in float64."""
    lanes = Lanes(types.float64, values.width)
    return (
        lanes(values),
        lambda context, builder, signature, args: (
            args[0] if lanes == values else builder.fpext(args[0], context.get_value_type(lanes))
        ),
    )


@intrinsic
def zeros(_: Any, like: Any) -> Any:
    """Lanes of zeros, typed as the lanes `like`."""
    return like(like), lambda context, builder, signature, args: context.get_value_type(like)(None)


@intrinsic
def replace(_: Any, lanes: Any, index: Any, value: Any) -> Any:
    """The lanes with one of them set to `value`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.insert_element(args[0], context.cast(builder, args[2], value, lanes.dtype), args[1])

    return lanes(lanes, index, value), generate


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        terms = [builder.extract_element(args[0], _INDEX(lane)) for lane in range(lanes.width)]
        while len(terms) > 1:
            terms = [*terms[2:], builder.fadd(terms[0], terms[1], flags=(*_FLAGS, "reassoc"))]
        return terms[0]

    return lanes.dtype(lanes), generate


@intrinsic
def cast_like(_: Any, value: Any, like: Any) -> Any:
    """A number in the dtype of an array, lanes or scalar: numba would widen float32 arithmetic otherwise.

    Lanes may be cast too, but only to the same or a wider dtype.
    """
    dtype = getattr(like, "dtype", like)
    kind = Lanes(dtype, value.width) if isinstance(value, Lanes) else dtype

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if isinstance(value, Lanes) and value != kind:
            return builder.fpext(args[0], context.get_value_type(kind))
        return context.cast(builder, args[0], signature.args[0], kind)

    return kind(value, like), generate


def _extreme(comparison: str) -> Any:
    """The first number if it compares so with the second, and else the second, also if the first is NaN.

    From a conditional expression LLVM makes a masked store, which takes an AMD processor some twenty cycles.
    """

    def choose(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(comparison, *args), *args)

    return intrinsic(lambda _, first, second: (second(second, second), choose))


lesser, greater = _extreme("<"), _extreme(">")


@intrinsic(prefer_literal=True)
def bspline(_: Any, fraction: Any, taps: Any, order: Any) -> Any:
    """The weights of all taps, or their derivative of a literal `order`; see `tap_polynomials`.

    Lanes of remainders give the taps of one after those of another.
    """
    if not isinstance(order, types.IntegerLiteral):
        return None
    dtype, count = (fraction.dtype, fraction.width) if isinstance(fraction, Lanes) else (fraction, 1)
    lanes = Lanes(dtype, count * _width(taps))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(lanes)
        variable = spread(context, builder, args[0], fraction, lanes)
        result, *rows = (vector(list(row) * count) for row in tap_polynomials(_width(taps) - 1, order.literal_value))
        for row in rows:
            result = builder.fadd(builder.fmul(result, variable, flags=_FLAGS), row, flags=_FLAGS)
        return result

    return lanes(fraction, taps, order), generate


def _define_arithmetic(instruction: str, *operators: Any) -> None:
    # Lowered directly: numba would compile an `overload` as a function of its own for each pair of types.
    def result(left: Any, right: Any) -> Lanes | None:
        return next((each for each in (left, right) if isinstance(each, Lanes)), None)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = signature.return_type
        operands = (spread(context, builder, *pair, lanes) for pair in zip(args, signature.args, strict=True))
        return getattr(builder, instruction)(*operands, flags=_FLAGS)

    for symbol in operators:
        type_callable(symbol)(lambda _: result)
        for kinds in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes):
            lower_builtin(symbol, *kinds)(generate)


_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub, operator.isub)
_define_arithmetic("fmul", operator.mul, operator.imul)


@type_callable(operator.getitem)
def _type_of_lane(_: Any) -> Any:
    return lambda lanes, index: lanes.dtype if isinstance(lanes, Lanes) else None


@lower_builtin(operator.getitem, Lanes, types.Integer)
def _lane(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.extract_element(*args)


@overload(len, jit_options={"forceinline": True})
def _len(lanes):  # type: ignore[no-untyped-def]
    if isinstance(lanes, Lanes):
        width = lanes.width
        return lambda lanes: width


@intrinsic
def store(_: Any, array: Any, offset: Any, values: Any) -> Any:
    """Write lanes at a flat offset into a contiguous array of their dtype."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = address_of(context, builder, signature, args, values)
        builder.store(args[2], address, values.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.none(array, offset, values), generate


@intrinsic
def outer(_: Any, left: Any, right: Any) -> Any:
    """The products left[a] * right[b], at lane a * len(right) + b."""
    lanes = Lanes(left.dtype, left.width * right.width)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sources = zip(*(divmod(lane, right.width) for lane in range(lanes.width)), strict=True)
        factors = (shuffled(builder, value, value, source) for value, source in zip(args, sources, strict=True))
        return builder.fmul(*factors, flags=_FLAGS)

    return lanes(left, right), generate


@intrinsic(prefer_literal=True)
def bspline_scalars(_: Any, fraction: Any, taps: Any, order: Any) -> Any:
    """`bspline` as a tuple, which leaves the loop around it free to vectorise across samples."""
    if not isinstance(order, types.IntegerLiteral):
        return None
    kind = types.UniTuple(fraction, len(taps))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        weights = []
        for column in zip(*tap_polynomials(len(taps) - 1, order.literal_value), strict=True):
            weight, *lower = (context.get_constant(fraction, coefficient) for coefficient in column)
            for coefficient in lower:
                weight = builder.fadd(builder.fmul(weight, args[0], flags=_FLAGS), coefficient, flags=_FLAGS)
            weights.append(weight)
        return context.make_tuple(builder, kind, weights)

    return kind(fraction, taps, order), generate


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start fetching the element at a flat offset into the cache. Any offset is harmless."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = address_of(context, builder, signature, args, Lanes(array.dtype, 1))
        address = builder.bitcast(address, ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        builder.call(function, [address, _INDEX(0), _INDEX(3), _INDEX(1)])
        return context.get_dummy_value()

    return types.none(array, offset), generate


@intrinsic
def use_widest_vectors(_: Any) -> Any:
    """Let the loops written in the calling function use 512 bits where the CPU has them. LLVM stops at 256."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # llvmlite's own `add` knows no attribute with a value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), generate
