"""The types of the kernel's Python, and which annotation stands for each."""

from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any, NewType, TypeAlias, get_type_hints

from llvmlite import ir
from numba import types
from numba.core.typing.templates import (
    AttributeTemplate,
    infer_getattr,
)
from numba.extending import (
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from ..runtime.call import Doubles, Integers, Reals

if TYPE_CHECKING:
    Vec: TypeAlias = Any
else:
    Vec = NewType("Vec", float)  # a SIMD register of reals
WORD, ADDRESS = ir.IntType(64), ir.IntType(8).as_pointer()


@dataclass
class Target:
    """What is being built. Only the holder of numba's compiler lock may touch it."""

    real: Any = types.float64
    width: int = 4  # reals in a register
    lower: Any = None  # adds a routine to the build, once, and gives numba's description of it


target = Target()


class VecType(types.Type):
    """So many registers, each of `width` reals."""

    def __init__(self, real: Any, width: int, registers: int) -> None:
        self.real, self.width, self.registers = real, width, registers
        super().__init__(f"Vec({real}, {width}, {registers})")


class ArrayType(types.Type):
    """A bare address of numbers."""

    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"Address({element})")


class RecordType(types.Type):
    """The address of an annotated class, laid out in words. Inner records lie within it."""

    def __init__(self, cls: type) -> None:
        self.cls = cls
        super().__init__(f"Record({cls.__module__}.{cls.__name__})")


class ValueType(types.Type):
    """An annotated class of words that is made and passed whole, and never changed."""

    def __init__(self, cls: type) -> None:
        self.cls = cls
        super().__init__(f"Value({cls.__module__}.{cls.__name__})")


@register_model(ValueType)
class _ValueModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: ValueType) -> None:
        members = [
            manager.lookup(type_of(x)).get_value_type() for _, x in _members(kind.cls).values()
        ]
        super().__init__(manager, kind, ir.LiteralStructType(members))


@register_model(VecType)
class _VecModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VecType) -> None:
        element = manager.lookup(kind.real).get_value_type()
        super().__init__(
            manager, kind, ir.ArrayType(ir.VectorType(element, kind.width), kind.registers)
        )


@register_model(ArrayType)
@register_model(RecordType)
class _AddressModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ADDRESS)


BY_VALUE: set[type] = set()


def type_of(annotation: Any) -> Any:
    """The numba type that an annotation stands for."""
    return _type_of(annotation, target.real, target.width)


@cache
def _type_of(annotation: Any, real: Any, width: int) -> Any:
    if annotation in BY_VALUE:
        return ValueType(annotation)
    simple = {
        type(None): types.none,
        bool: types.boolean,
        int: types.int64,
        float: types.float64,
        tuple[int, int]: types.UniTuple(types.int64, 2),
        Vec: VecType(real, width, 1),
        Reals: ArrayType(real),
        Doubles: ArrayType(types.float64),
        Integers: ArrayType(types.int64),
    }
    return simple.get(annotation) or RecordType(annotation)


@cache
def words(annotation: Any) -> int:
    """The size of a record, or of one of its members."""
    if annotation in (bool, int, float, Reals, Doubles, Integers):
        return 1
    return sum(map(words, get_type_hints(annotation).values()))


@cache
def _members(cls: type) -> dict[str, tuple[int, Any]]:
    members, offset = {}, 0
    for name, annotation in get_type_hints(cls).items():
        members[name] = offset, annotation
        offset += words(annotation)
    return members


def _member(builder: Any, record: RecordType, address: Any, name: str) -> tuple[Any, Any]:
    offset, annotation = _members(record.cls)[name]
    return builder.gep(address, [WORD(8 * offset)]), type_of(annotation)


@infer_getattr
class _Members(AttributeTemplate):
    key: Any = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> Any:  # type: ignore[override]
        return type_of(_members(record.cls)[name][1]) if name in _members(record.cls) else None


@infer_getattr
class _ValueMembers(_Members):
    key = ValueType


@lower_getattr_generic(ValueType)
def _extract(context: Any, builder: Any, kind: ValueType, value: Any, name: str) -> Any:
    return builder.extract_value(value, _members(kind.cls)[name][0])


@lower_getattr_generic(RecordType)
def _get(context: Any, builder: Any, record: RecordType, address: Any, name: str) -> Any:
    address, kind = _member(builder, record, address, name)
    if isinstance(kind, RecordType):
        return address
    return builder.load(builder.bitcast(address, context.get_value_type(kind).as_pointer()))


@lower_setattr_generic(RecordType)
def _set(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    address, kind = _member(builder, signature.args[0], values[0], name)
    value = context.cast(builder, values[1], signature.args[1], kind)
    if isinstance(kind, RecordType):
        size = WORD(8 * words(kind.cls))
        move = builder.module.declare_intrinsic("llvm.memmove", [ADDRESS, ADDRESS, WORD])
        builder.call(move, [address, value, size, ir.IntType(1)(0)])
    else:
        builder.store(value, builder.bitcast(address, value.type.as_pointer()))
