"""The Python in which the kernel is written: routines, primitives and records, typed by numba.

`numba.njit` would optimise each routine again inside each of its callers. Here numba lowers each
once, by its annotations, and `build.py` optimises them together.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NewType, TypeVar, get_type_hints

from llvmlite import ir
from numba import types
from numba.core import compiler, cpu
from numba.core.registry import cpu_target
from numba.core.typing.templates import (
    AbstractTemplate,
    AttributeTemplate,
    infer_getattr,
    infer_global,
)
from numba.extending import (
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from ..call import Doubles, Integers, Reals

F = TypeVar("F", bound=Callable[..., Any])
Vec: Any = NewType("Vec", float)  # a SIMD register of reals
WORD, ADDRESS = ir.IntType(64), ir.IntType(8).as_pointer()


@dataclass
class Target:
    """What is being built. Only the holder of numba's compiler lock may touch it."""

    real: Any = types.float64
    width: int = 4  # reals in a register
    library: Any = None
    lowered: dict[Callable[..., Any], Any] = field(default_factory=dict)


target = Target()


class VecType(types.Type):
    """So many reals, in one register or in several."""

    def __init__(self, real: Any, size: int) -> None:
        self.real, self.size = real, size
        super().__init__(f"Vec({real}, {size})")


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


@register_model(VecType)
class _VecModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VecType) -> None:
        element = manager.lookup(kind.real).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.size))


@register_model(ArrayType)
@register_model(RecordType)
class _AddressModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ADDRESS)


_BY_VALUE: set[type] = set()


def by_value(cls: Any) -> Any:
    """Have routines make and pass this named tuple as a value, not as a record."""
    _BY_VALUE.add(cls)
    return cls


def type_of(annotation: Any) -> Any:
    """The numba type that an annotation stands for."""
    if annotation in _BY_VALUE:
        return types.NamedTuple(
            [type_of(x) for x in get_type_hints(annotation).values()], annotation
        )
    simple = {
        type(None): types.none,
        bool: types.boolean,
        int: types.int64,
        float: types.float64,
        tuple[int, int]: types.UniTuple(types.int64, 2),
        Vec: VecType(target.real, target.width),
        Reals: ArrayType(target.real),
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
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> Any:
        return type_of(_members(record.cls)[name][1]) if name in _members(record.cls) else None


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


def define(function: Any, rule: Callable[..., Any], *pattern: Any) -> None:
    """Teach numba a function or an operator, where the argument types fit `pattern`.

    `rule` maps the argument types to None, or to a signature and `emit(context, builder, *values)`.
    """

    class Typing(AbstractTemplate):
        key = function
        prefer_literal = True

        def generic(self, args: Any, keywords: Any) -> Any:
            fits = not pattern or (
                len(args) == len(pattern)
                and all(
                    p is types.Any or isinstance(x, p) for x, p in zip(args, pattern, strict=True)
                )
            )
            found = rule(*args) if fits and not keywords else None
            return found and found[0]

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = rule(*signature.args)[1](context, builder, *values)
        return context.get_dummy_value() if signature.return_type == types.none else result

    if pattern:
        infer_global(function)(Typing)
    else:
        infer_global(function, types.Function(Typing))
    lower_builtin(function, *(pattern or [types.VarArg(types.Any)]))(lower)


def primitive(rule: Callable[..., Any]) -> Any:
    """Make a function of a `rule`, as in `define`."""
    define(rule, rule)
    return rule


def signature_of(function: Callable[..., Any]) -> Any:
    """The numba signature that the annotations of `function` spell."""
    *parameters, result = map(type_of, get_type_hints(function).values())
    return result(*parameters)


def lowered(function: Callable[..., Any]) -> Any:
    """Add a routine to the library, once, and return numba's description of it."""
    if function not in target.lowered:
        flags, signature = compiler.Flags(), signature_of(function)
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.no_rewrites, flags.nrt, flags.error_model = True, False, "numpy"
        flags.fastmath = cpu.FastMathOptions({"contract"})
        target.lowered[function] = compiler.compile_extra(
            *(cpu_target.typing_context, cpu_target.target_context, function),
            *(signature.args, signature.return_type, flags, {}, target.library),
        ).fndesc
    return target.lowered[function]


def _calling(function: Callable[..., Any]) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, *values: Any) -> Any:
        # No routine raises, so its status goes unread.
        description, signature = lowered(function), signature_of(function)
        return context.call_internal_no_propagate(builder, description, signature, values)[1]

    return lambda *given: (signature_of(function), emit)


def routine(function: F) -> F:
    """Let other routines call `function`. They pass all arguments by position."""
    define(function, _calling(function))
    return function


def operation(symbol: Any, *pattern: Any) -> Callable[[F], F]:
    """Make a routine the meaning of an operator, for the types that fit its annotations."""

    def register(function: F) -> F:
        call = _calling(function)

        def rule(first: Any, *rest: Any) -> Any:
            return call() if first == signature_of(function).args[0] else None

        define(symbol, rule, *pattern)
        return function

    return register
