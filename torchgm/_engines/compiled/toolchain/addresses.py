"""Bare addresses, which are indexed and added to in elements, as in C."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from ..runtime.call import Doubles, Integers, Reals
from .kinds import ADDRESS, WORD, ArrayType, RecordType, type_of
from .language import define, primitive
from .simd import INDEX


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


@primitive
def prefetch(address: Any) -> Any:
    """Start to bring the line at an address, in bytes, into the cache."""

    def emit(context: Any, builder: Any, at: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [ADDRESS, INDEX, INDEX, INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.inttoptr(at, ADDRESS), INDEX(0), INDEX(2), INDEX(1)])

    return types.none(types.int64), emit


@primitive
def claim(counter: Any) -> Any:
    """Add one to a word that other threads count on too, and return what it was."""

    def emit(context: Any, builder: Any, at: Any) -> Any:
        word = builder.bitcast(at, WORD.as_pointer())
        return builder.atomic_rmw("add", word, WORD(1), "monotonic")

    return types.int64(counter), emit
