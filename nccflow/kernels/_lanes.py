"""A row of `LANES` float32 values that a kernel holds in vector registers.

numba vectorises a short loop, but stores its result before the next loop reads it. A value of this
type stays in registers, on any processor. It supports +, -, * and / with its like or with a number.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from nccflow.kernels._jit import kernel

LANES = 64

Lanes = Any
"""What `load` and `spread` return. It exists only inside kernels."""

_LINE = 16  # The values in a cache line.
_SINGLE = ir.FloatType()
_VECTOR = ir.VectorType(_SINGLE, LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_TYPE = _LanesType()


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


@kernel
def aligned_rows(count: int) -> NDArray:
    """Return zeros as (count, LANES). They start on a cache line, which halves a load's cost."""
    flat = np.zeros(count * LANES + _LINE, np.float32)
    first = -(np.int64(flat.ctypes.data) // flat.itemsize) % _LINE
    return flat[first : first + count * LANES].reshape(count, LANES)


def _as_vector(context: Any, builder: Any, numba_type: Any, value: Any) -> Any:
    if numba_type == _TYPE:
        return value
    number = context.cast(builder, value, numba_type, types.float32)
    first = builder.insert_element(_VECTOR(None), number, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, LANES)(None))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    item = cgutils.get_item_pointer(context, builder, signature.args[0], array, arguments[1:3])
    return builder.bitcast(item, _VECTOR.as_pointer())


def _is_table(array: Any) -> bool:
    return bool(array.dtype == types.float32 and array.ndim == 2 and array.layout == "C")


def _load(_: Any, array: Any, row: Any, column: Any) -> Any:
    """Return `array[row, column : column + LANES]`. The bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return (_TYPE(array, types.intp, types.intp), generate) if _is_table(array) else None


def _store(_: Any, array: Any, row: Any, column: Any, values: Any) -> Any:
    """Write `values` to where `load` reads."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[3], _address(context, builder, signature, arguments), align=4)

    signature = types.none(array, types.intp, types.intp, _TYPE)
    return (signature, generate) if _is_table(array) else None


def _spread(_: Any, number: Any) -> Any:
    """Return `number` in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _as_vector(context, builder, number, arguments[0])

    return _TYPE(number), generate


def _total(_: Any, values: Any) -> Any:
    """Return the sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_SINGLE, [_SINGLE, _VECTOR])
        name = f"llvm.vector.reduce.fadd.v{LANES}f32"
        reduce = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(reduce, [_SINGLE(-0.0), arguments[0]], fastmath=("reassoc",))

    return types.float32(_TYPE), generate


def _define(operations: tuple[Any, ...], instruction: str) -> None:
    def result_type(left: Any, right: Any) -> Any:
        return _TYPE if _TYPE in (left, right) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(signature.args, arguments, strict=True)
        vectors = [_as_vector(context, builder, *pair) for pair in pairs]
        return getattr(builder, instruction)(*vectors, flags=("contract",))

    for operation in operations:
        type_callable(operation)(lambda _: result_type)
        for pair in (_TYPE, _TYPE), (_TYPE, types.Number), (types.Number, _TYPE):
            lower_builtin(operation, *pair)(generate)


load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
spread: Any = intrinsic(_spread)
total: Any = intrinsic(_total)
_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv,), "fdiv")
