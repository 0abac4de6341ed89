"""The product of two small matrices, in the processor's widest vectors.

BLAS copies its operands and takes a lock at each call, which at these sizes costs as much as the arithmetic. The code
is written as LLVM instructions, so that its sums stay in registers and it compiles in a moment.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

FIELD_ROWS, PANEL_ROWS = 5, 4  # of the result, at each call: for a scan row's fields, and for a part of a panel
_intrinsic: Callable[[Any], Any] = intrinsic  # its own annotations count the typing context as an argument
_FUSED = ("contract",)


def _vectors(dtype: Any, rows: int) -> tuple[Any, int]:
    """Their type; and the most along so many rows whose sums the registers can hold."""
    is_wide = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]
    lanes = (512 if is_wide else 256) // dtype.bitwidth
    number = ir.FloatType() if dtype == types.float32 else ir.DoubleType()
    return ir.VectorType(number, lanes), 4 if is_wide else 12 // rows


@_intrinsic
def add_field_product(_: Any, out: Any, left: Any, right: Any, sizes: Any, factor: Any) -> Any:
    return _product(FIELD_ROWS, out, left, right)


@_intrinsic
def add_panel_product(_: Any, out: Any, left: Any, right: Any, sizes: Any, factor: Any) -> Any:
    return _product(PANEL_ROWS, out, left, right)


def _product(rows: int, out: Any, left: Any, right: Any) -> Any:
    """out[r, lane] += factor · Σₖ left[r, k] · right[k, lane], for a few rows r.

    Each matrix is a flat array, the place of its first entry, and the steps along its axes; lanes are adjacent.
    `sizes` are the number of k, and of lanes. Those are rounded up, at most to whole cache lines.
    """
    dtype = out[0].dtype
    kinds = [types.Tuple((matrix[0], *[types.intp] * (len(matrix) - 1))) for matrix in (out, left, right)]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        matrices = []
        for kind, matrix in zip(kinds, arguments, strict=False):
            array, first, *steps = cgutils.unpack_tuple(builder, matrix)
            matrices.append((builder.gep(context.make_array(kind[0])(context, builder, array).data, [first]), steps))
        product = _Product(builder, matrices, rows, *_vectors(dtype, rows))
        product.emit(arguments[4], *cgutils.unpack_tuple(builder, arguments[3]))
        return context.get_dummy_value()

    return types.none(*kinds, types.UniTuple(types.intp, 2), dtype), generate


class _Product:
    def __init__(self, builder: Any, matrices: list[tuple[Any, list[Any]]], rows: int, vector: Any, most: int) -> None:
        self._builder, self._vector, self._rows, self._most = builder, vector, rows, most
        self._out, self._left, self._right = matrices

    def emit(self, factor: Any, depth: Any, lanes: Any) -> None:
        """Runs of the most vectors at once, and then one shorter run."""
        builder, whole, width = self._builder, cgutils.intp_t, self._vector.count
        vectors = builder.udiv(builder.add(lanes, whole(width - 1)), whole(width))
        runs, rest = builder.udiv(vectors, whole(self._most)), builder.urem(vectors, whole(self._most))
        with cgutils.for_range(builder, runs) as run:
            self._run(builder.mul(run.index, whole(self._most * width)), self._most, depth, factor)
        for count in range(1, self._most):
            with builder.if_then(builder.icmp_unsigned("==", rest, whole(count))):
                self._run(builder.mul(runs, whole(self._most * width)), count, depth, factor)

    def _run(self, lane: Any, count: int, depth: Any, factor: Any) -> None:
        builder, rows = self._builder, list(map(cgutils.intp_t, range(self._rows)))
        sums = [[cgutils.alloca_once_value(builder, self._vector(None)) for _ in range(count)] for _ in rows]
        with cgutils.for_range(builder, depth) as k:
            rights = [builder.load(place, align=4) for place in self._along(self._right, k.index, lane, count)]
            for row, totals in zip(rows, sums, strict=True):
                value = self._spread(builder.load(self._entry(self._left, row, k.index)))
                for total, other in zip(totals, rights, strict=True):
                    self._add(total, value, other)
        for row, totals in zip(rows, sums, strict=True):
            for total, place in zip(totals, self._along(self._out, row, lane, count), strict=True):
                self._add(place, builder.load(total), self._spread(factor))

    def _entry(self, matrix: tuple[Any, list[Any]], *index: Any) -> Any:
        place, steps = matrix
        for along, step in zip(index, steps, strict=True):
            place = self._builder.gep(place, [self._builder.mul(along, step)])
        return place

    def _along(self, matrix: tuple[Any, list[Any]], row: Any, lane: Any, count: int) -> list[Any]:
        first = self._builder.bitcast(self._builder.gep(self._entry(matrix, row), [lane]), self._vector.as_pointer())
        return [self._builder.gep(first, [cgutils.intp_t(place)]) for place in range(count)]

    def _spread(self, value: Any) -> Any:
        first = self._builder.insert_element(self._vector(ir.Undefined), value, cgutils.int32_t(0))
        return self._builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, self._vector.count)(None))

    def _add(self, place: Any, first: Any, second: Any) -> None:
        builder = self._builder
        product = builder.fmul(first, second, flags=_FUSED)
        builder.store(builder.fadd(builder.load(place, align=4), product, flags=_FUSED), place, align=4)
