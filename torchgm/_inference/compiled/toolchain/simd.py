"""The kernel's primitives: SIMD registers and bare addresses, as single LLVM instructions.

A `Vec` may span several registers. In arithmetic, a number or a narrower `Vec` is repeated.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from ..call import Doubles, Integers, Reals
from .language import (
    ADDRESS,
    WORD,
    ArrayType,
    RecordType,
    VecType,
    define,
    primitive,
    target,
    type_of,
)

INDEX = ir.IntType(32)
LANES = "torchgm_lanes"  # the function that `build.py` defines, one way and then the other


def _vec(registers: int = 1) -> VecType:
    return VecType(target.real, registers * target.width)


def _spread(context: Any, builder: Any, value: Any, kind: Any, wide: VecType) -> Any:
    if not isinstance(kind, VecType):
        value = context.cast(builder, value, kind, wide.real)
        value = builder.insert_element(ir.VectorType(value.type, 1)(ir.Undefined), value, INDEX(0))
    if value.type.count == wide.size and isinstance(kind, VecType):
        return value
    order = [i % value.type.count for i in range(wide.size)]
    return builder.shuffle_vector(value, value, ir.VectorType(INDEX, wide.size)(order))


def _elementwise(instruction: Callable[..., Any]) -> Callable[..., Any]:
    def rule(*kinds: Any) -> Any:
        wide = max((x for x in kinds if isinstance(x, VecType)), key=lambda x: x.size)

        def emit(context: Any, builder: Any, *values: Any) -> Any:
            pairs = zip(values, kinds, strict=True)
            return instruction(builder, *(_spread(context, builder, *x, wide) for x in pairs))

        return wide(*map(types.unliteral, kinds)), emit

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
    number = types.unliteral(number)
    return _vec()(number), lambda context, builder, x: _spread(context, builder, x, number, _vec())


@primitive
def zeros(registers: Any) -> Any:
    """A `Vec` of so many registers, which must be a constant."""
    kind = _vec(registers.literal_value)
    return kind(registers), lambda context, builder, _: context.get_constant_null(kind)


@primitive
def total(a: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, x: Any) -> Any:
        real = x.type.element
        return _llvm(builder, "vector.reduce.fadd", real, real(-0.0), x, fastmath=["reassoc"])

    return a.real(a), emit


@primitive
def first_lane(a: Any) -> Any:
    """A number."""
    return a.real(a), lambda context, builder, x: builder.extract_element(x, INDEX(0))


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


def _element(context: Any, builder: Any, array: ArrayType, address: Any, index: Any) -> Any:
    first = builder.bitcast(address, context.get_value_type(array.element).as_pointer())
    return builder.gep(first, [index])


def _advance(array: ArrayType, _: Any) -> Any:
    def emit(context: Any, builder: Any, address: Any, index: Any) -> Any:
        return builder.bitcast(_element(context, builder, array, address, index), ADDRESS)

    return array(array, types.int64), emit


def _read(array: ArrayType, _: Any) -> Any:
    def emit(context: Any, builder: Any, address: Any, index: Any) -> Any:
        return builder.load(_element(context, builder, array, address, index))

    return array.element(array, types.int64), emit


def _write(array: ArrayType, *_: Any) -> Any:
    def emit(context: Any, builder: Any, address: Any, index: Any, value: Any) -> None:
        builder.store(value, _element(context, builder, array, address, index))

    return types.none(array, types.int64, array.element), emit


define(operator.add, _advance, ArrayType, types.Integer)
define(operator.iadd, _advance, ArrayType, types.Integer)
define(operator.getitem, _read, ArrayType, types.Integer)
define(operator.setitem, _write, ArrayType, types.Integer, types.Number)


@primitive
def address_of(thing: Any) -> Any:
    """Where an array or a record is, in bytes."""
    if isinstance(thing, ArrayType | RecordType):
        return types.int64(thing), lambda context, builder, at: builder.ptrtoint(at, WORD)
    return None


def viewer(annotation: Any) -> Any:
    """A primitive that takes an address, in bytes, for an array or a record of this kind."""

    def view(_: Any) -> Any:
        return type_of(annotation)(types.int64), lambda _, builder, at: builder.inttoptr(
            at, ADDRESS
        )

    return primitive(view)


reals_at, doubles_at, integers_at = viewer(Reals), viewer(Doubles), viewer(Integers)
