"""SIMD vectors for the kernels' hot loops, which are too short for the compiler to vectorise by itself.

A `Lanes` value is four doubles, eight singles, or a cache line of sixteen singles. Such values add, subtract, multiply
and divide lane by lane, with each other or with a float of their own precision. An array of them is a C-ordered float
array whose last axis is as long as they are. Nothing here checks its bounds, or allows a negative index.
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
WIDTH = 4  # doubles in a vector
SINGLES = 8  # singles in a vector
LINE = 16  # singles in a cache line
LINE_BYTES = 64
_intrinsic: Callable[[Any], Any] = intrinsic  # its own annotations count the typing context as an argument
_INT32 = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self, dtype: Any, vector: Any) -> None:
        super().__init__(f"Lanes({dtype}, {vector.count})")
        self.dtype = dtype
        self.vector = vector


_DOUBLES = _LanesType(types.float64, ir.VectorType(ir.DoubleType(), WIDTH))
_SINGLES = _LanesType(types.float32, ir.VectorType(ir.FloatType(), SINGLES))
_LINE = _LanesType(types.float32, ir.VectorType(ir.FloatType(), LINE))
_LANES_OF = {types.float64: _DOUBLES, types.float32: _SINGLES}
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))


def aligned_empty(count: int, dtype: type = np.float32) -> np.ndarray:
    """Return an empty array that starts on a cache line, since lanes that straddle two take twice as long to load."""
    spare: np.ndarray = np.empty(count + LINE, dtype)
    start = -spare.ctypes.data % LINE_BYTES // spare.itemsize
    return spare[start : start + count]


def broadcast(builder: Any, value: Any, vector: Any) -> Any:
    """Emit the LLVM instructions that put one number into every lane of a vector of this type."""
    first = builder.insert_element(vector(ir.Undefined), value, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, vector.count)(None))


def _flat_pointer(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    if array_type.layout != "C":
        raise TypeError("A flat index needs an array in C order.")
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [index])


def _vector_pointer(context: Any, builder: Any, array_type: Any, vector: Any, array: Any, index: Any) -> Any:
    """Emit the address of the vector at a flat index, or at a tuple of indices of all axes but the last."""
    if not isinstance(index.type, ir.IntType):
        shape = cgutils.unpack_tuple(builder, context.make_array(array_type)(context, builder, array).shape)
        vectors = cgutils.intp_t(0)
        for length, along in zip(shape[:-1], cgutils.unpack_tuple(builder, index), strict=True):
            vectors = builder.add(builder.mul(vectors, length), along)
        index = builder.mul(vectors, cgutils.intp_t(vector.count))
    return builder.bitcast(_flat_pointer(context, builder, array_type, array, index), vector.as_pointer())


def _index_type(array: Any, index: Any) -> Any:
    if array.dtype not in _LANES_OF:
        raise TypeError("An array of lanes holds floats.")
    return types.intp if isinstance(index, types.Integer) else types.UniTuple(types.intp, array.ndim - 1)


@_intrinsic
def zero_singles(_: Any) -> Any:
    """Return eight singles that are zero."""
    return _SINGLES(), lambda context, builder, signature, values: _SINGLES.vector(None)


@_intrinsic
def zero_line(_: Any) -> Any:
    """Return sixteen singles that are zero."""
    return _LINE(), lambda context, builder, signature, values: _LINE.vector(None)


@_intrinsic
def lanes(_: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """Make a vector of four doubles."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _DOUBLES.vector(ir.Undefined)
        for lane, value in enumerate(arguments):
            vector = builder.insert_element(vector, value, _INT32(lane))
        return vector

    return _DOUBLES(types.float64, types.float64, types.float64, types.float64), generate


@_intrinsic
def unpack(_: Any, value: Any) -> Any:
    """Return a vector of four doubles as a tuple."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [builder.extract_element(arguments[0], _INT32(lane)) for lane in range(WIDTH)]
        return cgutils.pack_array(builder, values)

    return types.UniTuple(types.float64, WIDTH)(_DOUBLES), generate


def _generate_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    pointer = _vector_pointer(context, builder, signature.args[0], signature.return_type.vector, *arguments)
    return builder.load(pointer, align=4)


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return the vector `array[index]` for a tuple of indices, or the one that starts at a flat index."""
    return _LANES_OF[array.dtype](array, _index_type(array, index)), _generate_load


@_intrinsic
def load_line(_: Any, array: Any, index: Any) -> Any:
    """Return the sixteen singles that start at a flat index."""
    if array.dtype != types.float32:
        raise TypeError("A line holds singles.")
    return _LINE(array, types.intp), _generate_load


@_intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector where `load` would read it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        *place, vector = arguments
        builder.store(vector, _vector_pointer(context, builder, array, value.vector, *place), align=4)
        return context.get_dummy_value()

    if value.dtype != array.dtype:
        raise TypeError("A store does not convert.")
    return types.none(array, _index_type(array, index), value), generate


@_intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """Return `array.flat[index]`, without the cost of allowing for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_flat_pointer(context, builder, array, *arguments))

    return array.dtype(array, types.intp), generate


@_intrinsic
def add_to(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Add a float to `array.flat[index]`, without the cost of allowing for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        *place, amount = arguments
        pointer = _flat_pointer(context, builder, array, *place)
        builder.store(builder.fadd(builder.load(pointer), amount), pointer)
        return context.get_dummy_value()

    return types.none(array, types.intp, array.dtype), generate


@_intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring `array.flat[index]` into the second-level cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = builder.bitcast(_flat_pointer(context, builder, array, *arguments), cgutils.voidptr_t)
        function_type = ir.FunctionType(ir.VoidType(), [pointer.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        builder.call(function, [pointer, _INT32(0), _INT32(2), _INT32(1)])  # to read, at locality 2, of data
        return context.get_dummy_value()

    return types.none(array, types.intp), generate


def _define_operator(function: Any, instruction: str) -> None:
    """Make a Python operator work on two vectors, or on a vector and a float, by this LLVM instruction."""
    result_of = {}
    for kind in (_DOUBLES, _SINGLES, _LINE):
        for operands in ((kind, kind), (kind, kind.dtype), (kind.dtype, kind)):
            result_of[operands] = kind
    type_callable(function)(lambda context: lambda left, right: result_of.get((left, right)))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = signature.return_type.vector
        vectors = [value if value.type == vector else broadcast(builder, value, vector) for value in values]
        return getattr(builder, instruction)(*vectors)

    for operands in result_of:
        lower_builtin(function, *operands)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)
