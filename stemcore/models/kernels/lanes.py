"""Four floats that the processor works on at once, for use in kernels.

The hot loops are too short for the compiler to vectorise by itself. `Lanes` values add, subtract, multiply and divide
lane by lane, with each other or with a float. An array of them is a C-ordered float array whose last axis is 4 long.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Lanes = Any
WIDTH = 4
_intrinsic: Callable[[Any], Any] = intrinsic  # its own annotations count the typing context as an argument
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _pack(builder: Any, values: Any) -> Any:
    vector = _VECTOR(ir.Undefined)
    for place, value in enumerate(values):
        vector = builder.insert_element(vector, value, ir.IntType(32)(place))
    return vector


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    places = [*cgutils.unpack_tuple(builder, index), cgutils.intp_t(0)]
    view = context.make_array(array_type)(context, builder, array)
    shape = [*cgutils.unpack_tuple(builder, view.shape)[:-1], cgutils.intp_t(WIDTH)]
    first = cgutils.get_item_pointer2(context, builder, view.data, shape, None, "C", places)
    return builder.bitcast(first, _VECTOR.as_pointer())


def _index_type(array: Any) -> Any:
    if array.layout != "C" or array.dtype != types.float64:
        raise TypeError("An array of lanes holds floats in C order.")
    return types.UniTuple(types.intp, array.ndim - 1)


@_intrinsic
def lanes(_: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    return _LANES(*[types.float64] * WIDTH), lambda context, builder, signature, values: _pack(builder, values)


@_intrinsic
def unpack(_: Any, value: Any) -> Any:
    """A tuple of four floats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [builder.extract_element(arguments[0], ir.IntType(32)(place)) for place in range(WIDTH)]
        return cgutils.pack_array(builder, values)

    return types.UniTuple(types.float64, WIDTH)(_LANES), generate


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """`array[index]`, for a tuple of indices that are not negative."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=8)

    return _LANES(array, _index_type(array)), generate


@_intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """`array[index] = value`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=8)
        return context.get_dummy_value()

    return types.none(array, _index_type(array), _LANES), generate


@_intrinsic
def copy(_: Any, source: Any, target: Any) -> Any:
    """`target[...] = source` for C-ordered float arrays of one size. Slice assignment takes seconds to compile."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        origin, goal = (context.make_array(source)(context, builder, array) for array in arguments)
        cgutils.raw_memmove(builder, goal.data, origin.data, goal.nitems, 8)
        return context.get_dummy_value()

    _index_type(source)
    return types.none(source, source), generate


def _define(function: Any, instruction: str) -> None:
    operands = [(_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)]
    type_callable(function)(lambda context: lambda left, right: _LANES if (left, right) in operands else None)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = [value if value.type == _VECTOR else _pack(builder, [value] * WIDTH) for value in values]
        return getattr(builder, instruction)(*vectors)

    for pair in operands:
        lower_builtin(function, *pair)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)
