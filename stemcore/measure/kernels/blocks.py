"""The product of two small matrices, in the processor's widest vectors.

BLAS copies its operands and takes a lock at each call, which at these sizes costs as much as the arithmetic. The code
is written as LLVM instructions, so that its sums stay in registers and it compiles in a moment.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from stemcore.runtime.arrays import Floats
from stemcore.runtime.lanes import broadcast

FIELD_ROWS = 5  # of the result of `add_field_product`: one for each field of a scan row
PANEL_ROWS = 4  # of the result of `add_panel_product`
_intrinsic: Callable[[Any], Any] = intrinsic  # its own annotations count the typing context as an argument
_FUSED = ("contract",)


class Block(NamedTuple):
    """A matrix within a C-ordered array, whose entry (r, c) is `array.flat[start + r * row_step + c]`."""

    array: Floats
    start: int
    row_step: int


class StridedBlock(NamedTuple):
    """A `Block` whose columns need not be adjacent, so that it may be a transpose."""

    array: Floats
    start: int
    row_step: int
    column_step: int


@_intrinsic
def add_field_product(_: Any, out: Any, left: Any, right: Any, depth: Any, lanes: Any, factor: Any) -> Any:
    """Add `factor · left @ right` to `FIELD_ROWS` rows of `out`; see `_product`."""
    return _product(FIELD_ROWS, out, left, right)


@_intrinsic
def add_panel_product(_: Any, out: Any, left: Any, right: Any, depth: Any, lanes: Any, factor: Any) -> Any:
    """Add `factor · left @ right` to `PANEL_ROWS` rows of `out`; see `_product`."""
    return _product(PANEL_ROWS, out, left, right)


def _product(rows: int, out: Any, left: Any, right: Any) -> Any:
    """Return the signature and the code of out[r, lane] += factor · Σₖ left[r, k] · right[k, lane], for k < depth.

    `left` is a `StridedBlock`, and the others are `Block`s. The lanes are rounded up, at most to whole cache lines.
    """
    dtype = out[0].dtype

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        *blocks, depth, lanes, factor = arguments
        operands = []
        for block_type, block in zip((out, left, right), blocks, strict=True):
            array, start, *steps = cgutils.unpack_tuple(builder, block)
            data = context.make_array(block_type[0])(context, builder, array).data
            operands.append(_Operand(builder.gep(data, [start]), steps))
        _Emitter(builder, operands, rows, dtype).emit(depth, lanes, factor)
        return context.get_dummy_value()

    return types.none(out, left, right, types.intp, types.intp, dtype), generate


def _has_avx512() -> bool:
    try:
        return bool(llvmlite.binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:  # LLVM cannot list the features of some ARM processors
        return False


class _Operand(NamedTuple):
    """A block as LLVM values: the address of its first entry, and the steps along its axes."""

    pointer: Any
    steps: list[Any]


class _Emitter:
    """The writer of one product's LLVM instructions."""

    def __init__(self, builder: Any, operands: list[_Operand], rows: int, dtype: Any) -> None:
        self._builder = builder
        self._out, self._left, self._right = operands
        self._rows = [cgutils.intp_t(row) for row in range(rows)]
        number = ir.FloatType() if dtype == types.float32 else ir.DoubleType()
        bits = 512 if _has_avx512() else 256
        self._vector = ir.VectorType(number, bits // dtype.bitwidth)
        self._longest_run = 4 if _has_avx512() else 12 // rows  # vectors a row whose sums the registers can hold

    def emit(self, depth: Any, lanes: Any, factor: Any) -> None:
        """Emit a loop over runs of the most vectors at once, and then one shorter run."""
        builder = self._builder
        width = self._vector.count
        longest = cgutils.intp_t(self._longest_run)
        run_lanes = cgutils.intp_t(self._longest_run * width)
        vectors = builder.udiv(builder.add(lanes, cgutils.intp_t(width - 1)), cgutils.intp_t(width))
        runs = builder.udiv(vectors, longest)
        rest = builder.urem(vectors, longest)
        with cgutils.for_range(builder, runs) as run:
            self._emit_run(builder.mul(run.index, run_lanes), self._longest_run, depth, factor)
        for count in range(1, self._longest_run):
            with builder.if_then(builder.icmp_unsigned("==", rest, cgutils.intp_t(count))):
                self._emit_run(builder.mul(runs, run_lanes), count, depth, factor)

    def _emit_run(self, lane: Any, count: int, depth: Any, factor: Any) -> None:
        """Emit the product for `count` vectors of each row, from this lane on."""
        builder = self._builder
        sums = [[cgutils.alloca_once_value(builder, self._vector(None)) for _ in range(count)] for _ in self._rows]
        with cgutils.for_range(builder, depth) as k:
            rights = [builder.load(pointer, align=4) for pointer in self._vectors(self._right, k.index, lane, count)]
            for row, totals in zip(self._rows, sums, strict=True):
                left = broadcast(builder, builder.load(self._entry(self._left, row, k.index)), self._vector)
                for total, right in zip(totals, rights, strict=True):
                    self._multiply_add(total, left, right)
        factors = broadcast(builder, factor, self._vector)
        for row, totals in zip(self._rows, sums, strict=True):
            for total, pointer in zip(totals, self._vectors(self._out, row, lane, count), strict=True):
                self._multiply_add(pointer, builder.load(total), factors)

    def _entry(self, operand: _Operand, *index: Any) -> Any:
        pointer = operand.pointer
        for along, step in zip(index, operand.steps, strict=True):
            pointer = self._builder.gep(pointer, [self._builder.mul(along, step)])
        return pointer

    def _vectors(self, operand: _Operand, row: Any, lane: Any, count: int) -> list[Any]:
        """Emit the addresses of `count` adjacent vectors of one row."""
        first_lane = self._builder.gep(self._entry(operand, row), [lane])
        first = self._builder.bitcast(first_lane, self._vector.as_pointer())
        return [self._builder.gep(first, [cgutils.intp_t(vector)]) for vector in range(count)]

    def _multiply_add(self, pointer: Any, first: Any, second: Any) -> None:
        builder = self._builder
        product = builder.fmul(first, second, flags=_FUSED)
        builder.store(builder.fadd(builder.load(pointer, align=4), product, flags=_FUSED), pointer, align=4)
