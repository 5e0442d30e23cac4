"""The kernel's primitives: SIMD registers, and the LLVM instructions on them.

A `Vec` may span several registers. In arithmetic, a number or a narrower `Vec` is repeated.
"""

import operator
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from .kinds import WORD, VecType, target
from .language import define, primitive

INDEX = ir.IntType(32)
LANES = "torchgm_lanes"  # the function that `build.py` defines, one way and then the other


def _vec(registers: int = 1) -> VecType:
    return VecType(target.real, target.width, registers)


def _registers(context: Any, builder: Any, value: Any, kind: Any, count: int) -> list[Any]:
    if isinstance(kind, VecType):
        return cgutils.unpack_tuple(builder, value, kind.registers) * (count // kind.registers)
    value = context.cast(builder, value, kind, target.real)
    one = builder.insert_element(ir.VectorType(value.type, 1)(ir.Undefined), value, INDEX(0))
    return [builder.shuffle_vector(one, one, ir.VectorType(INDEX, target.width)(None))] * count


def _elementwise(instruction: Callable[..., Any]) -> Callable[..., Any]:
    def rule(*kinds: Any) -> Any:
        count = max((x.registers for x in kinds if isinstance(x, VecType)), default=1)

        def emit(context: Any, builder: Any, *values: Any) -> Any:
            parts = (
                _registers(context, builder, *x, count) for x in zip(values, kinds, strict=True)
            )
            return cgutils.pack_array(
                builder, [instruction(builder, *x) for x in zip(*parts, strict=True)]
            )

        return _vec(count)(*map(types.unliteral, kinds)), emit

    return rule


def _llvm(builder: Any, name: str, result: Any, *values: Any, **options: Any) -> Any:
    vector = values[-1].type
    name = f"llvm.{name}.v{vector.count}f{target.real.bitwidth}"
    kind = ir.FunctionType(result, [x.type for x in values])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, name), values, **options
    )


def _define_arithmetic(instruction: str, *symbols: Any) -> None:
    rule = _elementwise(
        lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])
    )
    for symbol in symbols:
        for pattern in (VecType, VecType), (VecType, types.Number), (types.Number, VecType):
            define(symbol, rule, *pattern)


_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub, operator.isub)
_define_arithmetic("fmul", operator.mul, operator.imul)
_define_arithmetic("fdiv", operator.truediv)
define(operator.neg, _elementwise(lambda builder, a: builder.fneg(a)), VecType)


@primitive
def magnitude(a: Any) -> Any:
    """`|a|`."""
    return _elementwise(lambda builder, x: _llvm(builder, "fabs", x.type, x))(a)


@primitive
def sqrt(a: Any) -> Any:
    """The square root of each lane."""
    return _elementwise(lambda builder, x: _llvm(builder, "sqrt", x.type, x))(a)


@primitive
def if_less(a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then if a < b else otherwise`."""
    rule = _elementwise(
        lambda builder, a, b, *x: builder.select(builder.fcmp_ordered("<", a, b), *x)
    )
    return rule(a, b, then, otherwise)


@primitive
def if_nan(a: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then if a is NaN else otherwise`."""
    rule = _elementwise(
        lambda builder, a, *x: builder.select(builder.fcmp_unordered("uno", a, a), *x)
    )
    return rule(a, then, otherwise)


@primitive
def is_zero(a: Any) -> Any:
    """Whether all the lanes of one register are."""

    def emit(context: Any, builder: Any, x: Any) -> Any:
        x = builder.extract_value(x, 0)
        bits = builder.bitcast(builder.fcmp_unordered("!=", x, x.type(None)), ir.IntType(a.width))
        return builder.icmp_unsigned("==", bits, bits.type(0))

    return types.boolean(a), emit


def _extreme(comparison: str, a: Any, b: Any) -> Any:
    def choose(builder: Any, x: Any, y: Any) -> Any:
        compare = builder.icmp_signed if x.type == WORD else builder.fcmp_ordered
        return builder.select(compare(comparison, x, y), x, y)

    if isinstance(a, VecType):
        return _elementwise(choose)(a, b)
    kind = types.int64 if isinstance(a, types.Integer) else types.float64
    return kind(kind, kind), lambda context, builder, x, y: choose(builder, x, y)


@primitive
def maximum(a: Any, b: Any) -> Any:
    """Of integers, floats or lanes."""
    return _extreme(">", a, b)


@primitive
def minimum(a: Any, b: Any) -> Any:
    """Of integers, floats or lanes."""
    return _extreme("<", a, b)


@primitive
def splat(number: Any) -> Any:
    """A number, in every lane."""
    return _elementwise(lambda builder, x: x)(number)


@primitive
def zeros(registers: Any) -> Any:
    """A `Vec` of so many registers, which must be a constant."""
    kind = _vec(registers.literal_value)
    return kind(registers), lambda context, builder, _: context.get_constant_null(kind)


@primitive
def total(a: Any) -> Any:
    """The sum of the lanes of one register."""

    def emit(context: Any, builder: Any, x: Any) -> Any:
        x = builder.extract_value(x, 0)
        real = x.type.element
        return _llvm(builder, "vector.reduce.fadd", real, real(-0.0), x, fastmath=["reassoc"])

    return a.real(a), emit


@primitive
def first_lane(a: Any) -> Any:
    """A number."""
    return a.real(a), lambda _, builder, x: builder.extract_element(
        builder.extract_value(x, 0), INDEX(0)
    )


@primitive
def load(address: Any, registers: Any = None) -> Any:
    """The `Vec` at an address: one register, or a constant number of them."""
    kind = _vec(registers.literal_value if registers else 1)

    def emit(context: Any, builder: Any, at: Any, *_: Any) -> Any:
        at = builder.bitcast(at, context.get_value_type(kind).as_pointer())
        return builder.load(at, align=kind.real.bitwidth // 8)

    return kind(*filter(None, [address, registers])), emit


@primitive
def store(address: Any, value: Any) -> Any:
    """Write a `Vec`."""

    def emit(context: Any, builder: Any, at: Any, x: Any) -> None:
        builder.store(x, builder.bitcast(at, x.type.as_pointer()), align=value.real.bitwidth // 8)

    return types.none(address, value), emit


@primitive
def load_lanes(address: Any, offsets: Any) -> Any:
    """The register whose lane `i` is `address[offsets[i]]`.

    It is built in place: a load of what was just stored a lane at a time would stall.
    """

    def emit(context: Any, builder: Any, at: Any, table: Any) -> Any:
        real = context.get_value_type(target.real)
        at, table = (
            builder.bitcast(at, real.as_pointer()),
            builder.bitcast(table, WORD.as_pointer()),
        )
        x = ir.VectorType(real, target.width)(ir.Undefined)
        for i in range(target.width):
            place = builder.gep(at, [builder.load(builder.gep(table, [WORD(i)]))])
            x = builder.insert_element(x, builder.load(place), INDEX(i))
        return cgutils.pack_array(builder, [x])

    return _vec()(address, offsets), emit


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """A square of vectors. Each round interleaves the first half of them with the second."""
    count, half = len(rows), len(rows) // 2

    def zipped(a: Any, b: Any, first: int) -> Any:
        order = [first + i // 2 + i % 2 * count for i in range(count)]
        return builder.shuffle_vector(a, b, ir.VectorType(INDEX, count)(order))

    for _ in range(count.bit_length() - 1):
        pairs = zip(rows[:half], rows[half:], strict=True)
        rows = [zipped(a, b, first) for a, b in pairs for first in (0, half)]
    return rows


@primitive
def transpose_square(ours: Any, pace: Any, theirs: Any, offsets: Any, writes: Any) -> Any:
    """The registers at `theirs + offsets[i]` go, as columns, to those at `ours + j pace`.

    If it `writes`, which must be a constant, they go the other way.
    """

    def emit(context: Any, builder: Any, *values: Any) -> None:
        real, size = context.get_value_type(target.real), target.real.bitwidth // 8
        kind, table = (
            ir.VectorType(real, target.width),
            builder.bitcast(values[3], WORD.as_pointer()),
        )

        def place(start: Any, offset: Any) -> Any:
            first = builder.gep(builder.bitcast(start, real.as_pointer()), [offset])
            return builder.bitcast(first, kind.as_pointer())

        indices = [WORD(i) for i in range(target.width)]
        near = [place(values[0], builder.mul(values[1], i)) for i in indices]
        far = [place(values[2], builder.load(builder.gep(table, [i]))) for i in indices]
        sources, ends = (near, far) if writes.literal_value else (far, near)
        rows = _transposed(builder, [builder.load(x, align=size) for x in sources])
        for row, end in zip(rows, ends, strict=True):
            builder.store(row, end, align=size)

    return types.none(ours, types.int64, theirs, offsets, writes), emit


@primitive
def transpose_four(*addresses: Any) -> Any:
    """Four reals at each of the last four addresses go, as columns, to the first four."""

    def emit(context: Any, builder: Any, *at: Any) -> None:
        size, real = target.real.bitwidth // 8, context.get_value_type(target.real)
        count = 16 // size  # the halves of a wider register are slow to exchange
        kind = ir.VectorType(real, count)

        def place(row: Any, first: int) -> Any:
            start = builder.gep(builder.bitcast(row, real.as_pointer()), [WORD(first)])
            return builder.bitcast(start, kind.as_pointer())

        for i, j in product(range(0, 4, count), repeat=2):
            rows = [builder.load(place(x, j), align=size) for x in at[4 + i :][:count]]
            for row, to in zip(_transposed(builder, rows), at[j:], strict=False):
                builder.store(row, place(to, i), align=size)

    return types.none(*addresses), emit


def _constant(kind: Any, value: float) -> Any:
    return kind(), lambda context, builder: context.get_constant(kind, value)


@primitive
def width() -> Any:
    """The number of reals in a register."""
    return _constant(types.int64, target.width)


@primitive
def real_bytes() -> Any:
    """The size of a real."""
    return _constant(types.int64, target.real.bitwidth // 8)


@primitive
def eps() -> Any:
    """The spacing of the reals at one."""
    return _constant(types.float64, float(np.finfo(target.real.name).eps))


@primitive
def tiny() -> Any:
    """The smallest real that has all its digits."""
    return _constant(types.float64, float(np.finfo(target.real.name).tiny))


@primitive
def lanes() -> Any:
    """The reals in one entry of a matrix: `width()`, one for each series, or else 1."""

    def emit(context: Any, builder: Any) -> Any:
        kind = ir.FunctionType(WORD, [])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, LANES), [])

    return types.int64(), emit
