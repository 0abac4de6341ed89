"""Floats that the processor works on at once, for use in kernels: four doubles, eight singles, or a line of 16.

The hot loops are too short for the compiler to vectorise by itself. `Lanes` values add, subtract, multiply and divide
lane by lane, with each other or with a float of their own precision. An array of them is a C-ordered float array whose
last axis is as long as they are.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Lanes = Any
WIDTH, SINGLES = 4, 8
LINE = 16  # singles in a cache line
_intrinsic: Callable[[Any], Any] = intrinsic  # its own annotations count the typing context as an argument


class _LanesType(types.Type):
    def __init__(self, dtype: Any, vector: Any) -> None:
        super().__init__(f"Lanes({dtype}, {vector.count})")
        self.dtype, self.vector = dtype, vector


_LANES = _LanesType(types.float64, ir.VectorType(ir.DoubleType(), WIDTH))
_OF = {types.float64: _LANES, types.float32: _LanesType(types.float32, ir.VectorType(ir.FloatType(), SINGLES))}
_LINE = _LanesType(types.float32, ir.VectorType(ir.FloatType(), LINE))
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))


def aligned_empty(count: int, dtype: type = np.float32) -> np.ndarray:
    """Starting on a cache line, since lanes that straddle two take twice as long to load."""
    spare: np.ndarray = np.empty(count + LINE, dtype)
    return spare[-spare.ctypes.data % 64 // spare.itemsize :][:count]


def _pack(builder: Any, values: Any, kind: _LanesType = _LANES) -> Any:
    vector = kind.vector(ir.Undefined)
    for place, value in enumerate(values):
        vector = builder.insert_element(vector, value, ir.IntType(32)(place))
    return vector


def _spread(builder: Any, value: Any, kind: _LanesType) -> Any:
    first, count = _pack(builder, [value], kind), kind.vector.count
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), count)([0] * count))


def _pointer(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    if array_type.layout != "C":
        raise TypeError("A flat index needs an array in C order.")
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [index])


def _address(context: Any, builder: Any, array_type: Any, vector: Any, array: Any, index: Any) -> Any:
    if isinstance(index.type, ir.IntType):
        return builder.bitcast(_pointer(context, builder, array_type, array, index), vector.as_pointer())
    view = context.make_array(array_type)(context, builder, array)
    places = [*cgutils.unpack_tuple(builder, index), cgutils.intp_t(0)]
    shape = [*cgutils.unpack_tuple(builder, view.shape)[:-1], cgutils.intp_t(vector.count)]
    first = cgutils.get_item_pointer2(context, builder, view.data, shape, None, "C", places)
    return builder.bitcast(first, vector.as_pointer())


def _index_type(array: Any, index: Any = None) -> Any:
    if array.layout != "C" or array.dtype not in _OF:
        raise TypeError("An array of lanes holds floats in C order.")
    return types.intp if isinstance(index, types.Integer) else types.UniTuple(types.intp, array.ndim - 1)


@_intrinsic
def zero_singles(_: Any) -> Any:
    kind = _OF[types.float32]
    return kind(), lambda context, builder, signature, values: kind.vector(None)


@_intrinsic
def zero_line(_: Any) -> Any:
    return _LINE(), lambda context, builder, signature, values: _LINE.vector(None)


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
    """`array[index]`, for a tuple of indices that are not negative; or the floats from one flat index on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, signature.return_type.vector, *arguments), align=4)

    return _OF[array.dtype](array, _index_type(array, index)), generate


@_intrinsic
def load_line(_: Any, array: Any, index: Any) -> Any:
    """The sixteen singles from a flat index on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, _LINE.vector, *arguments), align=4)

    return (_LINE(array, types.intp), generate) if array.dtype == types.float32 else None


@_intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """`array[index] = value`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, array, value.vector, *arguments[:2]), align=4)
        return context.get_dummy_value()

    return (types.none(array, _index_type(array, index), value), generate) if value.dtype == array.dtype else None


@_intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """`array.flat[index]`, without the cost of allowing for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, array, *arguments))

    return array.dtype(array, types.intp), generate


@_intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring `array.flat[index]` into the second-level cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = builder.bitcast(_pointer(context, builder, array, *arguments), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [place.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [place, *map(cgutils.int32_t, (0, 2, 1))])
        return context.get_dummy_value()

    return types.none(array, types.intp), generate


@_intrinsic
def put(_: Any, array: Any, index: Any, value: Any) -> Any:
    """`array.flat[index] = value`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer(context, builder, array, *arguments[:2]))
        return context.get_dummy_value()

    return types.none(array, types.intp, array.dtype), generate


@_intrinsic
def move(_: Any, source: Any, start: Any, target: Any, at: Any, count: Any) -> Any:
    """`target.flat[at : at + count] = source.flat[start : start + count]`, where those do not overlap."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        origin = _pointer(context, builder, source, *arguments[:2])
        goal = _pointer(context, builder, target, *arguments[2:4])
        cgutils.raw_memcpy(builder, goal, origin, arguments[4], source.dtype.bitwidth // 8)
        return context.get_dummy_value()

    if source.dtype != target.dtype:
        raise TypeError("A move does not convert.")
    return types.none(source, types.intp, target, types.intp, types.intp), generate


@_intrinsic
def wipe(_: Any, array: Any, start: Any, count: Any) -> Any:
    """`array.flat[start : start + count] = 0`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        size = builder.mul(arguments[2], cgutils.intp_t(array.dtype.bitwidth // 8))
        cgutils.memset(builder, _pointer(context, builder, array, *arguments[:2]), size, 0)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp), generate


@_intrinsic
def add_to(_: Any, array: Any, index: Any, value: Any) -> Any:
    """`array.flat[index] += value`, for a float."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = _pointer(context, builder, array, *arguments[:2])
        builder.store(builder.fadd(builder.load(place), arguments[2]), place)
        return context.get_dummy_value()

    return types.none(array, types.intp, array.dtype), generate


@_intrinsic
def copy(_: Any, source: Any, target: Any) -> Any:
    """`target[...] = source` for C-ordered float arrays of one size. Slice assignment takes seconds to compile."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        origin, goal = (context.make_array(source)(context, builder, array) for array in arguments)
        cgutils.raw_memmove(builder, goal.data, origin.data, goal.nitems, source.dtype.bitwidth // 8)
        return context.get_dummy_value()

    _index_type(source)
    return types.none(source, source), generate


def _define(function: Any, instruction: str) -> None:
    every = *_OF.values(), _LINE
    kinds = {pair: kind for kind in every for pair in ((kind, kind), (kind, kind.dtype), (kind.dtype, kind))}
    type_callable(function)(lambda context: lambda left, right: kinds.get((left, right)))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = signature.return_type
        vectors = [value if value.type == kind.vector else _spread(builder, value, kind) for value in values]
        return getattr(builder, instruction)(*vectors)

    for pair in kinds:
        lower_builtin(function, *pair)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)
