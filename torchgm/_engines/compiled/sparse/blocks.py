"""Square blocks of a matrix, with a register for each row."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from ..toolchain.kinds import WORD, VecType, target
from ..toolchain.language import primitive
from ..toolchain.simd import INDEX


def _block() -> VecType:
    return VecType(target.real, target.width, target.width)


def _rows(context: Any, builder: Any, at: Any, down: Any) -> list[Any]:
    real = context.get_value_type(target.real)
    first, register = builder.bitcast(at, real.as_pointer()), ir.VectorType(real, target.width)
    return [
        builder.bitcast(builder.gep(first, [builder.mul(down, WORD(i))]), register.as_pointer())
        for i in range(target.width)
    ]


@primitive
def load_block(address: Any, _: Any) -> Any:
    """The block at an address, whose rows lie so many reals apart."""

    def emit(context: Any, builder: Any, at: Any, down: Any) -> Any:
        rows = _rows(context, builder, at, down)
        return cgutils.pack_array(builder, [builder.load(row, align=8) for row in rows])

    return _block()(address, types.int64), emit


@primitive
def store_block(address: Any, _: Any, block: Any) -> Any:
    """The reverse of `load_block`."""

    def emit(context: Any, builder: Any, at: Any, down: Any, value: Any) -> None:
        for i, row in enumerate(_rows(context, builder, at, down)):
            builder.store(builder.extract_value(value, i), row, align=8)

    return types.none(address, types.int64, block), emit


@primitive
def flipped(block: Any) -> Any:
    """The transpose. Each round exchanges one bit of the row's index with that of the column's."""

    def emit(context: Any, builder: Any, value: Any) -> Any:
        width = block.width
        rows, order = cgutils.unpack_tuple(builder, value, width), ir.VectorType(INDEX, width)
        for bit in (2**power for power in range(width.bit_length() - 1)):
            low = order([j + (width - bit if j & bit else 0) for j in range(width)])
            high = order([j + (width if j & bit else bit) for j in range(width)])
            rows = [
                builder.shuffle_vector(rows[i & ~bit], rows[i | bit], high if i & bit else low)
                for i in range(width)
            ]
        return cgutils.pack_array(builder, rows)

    return block(block), emit
