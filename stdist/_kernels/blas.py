"""Pointers, SciPy's BLAS and one vector instruction, for use inside kernels.

The BLAS routines are called by symbol name, not by address, so that their callers can be cached.
They take Fortran's arguments by value: matrices are column-major, given as a pointer and a stride.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

PLAIN, TRANSPOSED, LOWER = b"NTL"
LANES = 8


@intrinsic
def at(_: Any, base: Any, offset: Any) -> Any:
    """A pointer to element ``offset`` of a contiguous array or of another pointer.

    It does not keep the array alive, so take it only from a kernel's arguments.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = values[0]
        if isinstance(base, types.Array):
            start = context.make_array(base)(context, builder, start).data
        return builder.gep(start, [values[1]])

    return types.CPointer(base.dtype)(base, types.intp), generate


@intrinsic
def add_lanes(_: Any, target: Any, source: Any, scale: Any) -> Any:
    """``target[:LANES] += scale * source[:LANES]``, without the overhead of a vectorised loop."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), LANES)
        to, of = (builder.bitcast(pointer, vector.as_pointer()) for pointer in values[:2])
        scales = ir.Constant(vector, None)
        for lane in range(LANES):
            scales = builder.insert_element(scales, values[2], cgutils.int32_t(lane))
        product = builder.fmul(scales, builder.load(of, align=8), flags=["contract"])
        builder.store(builder.fadd(builder.load(to, align=8), product, flags=["contract"]), to, align=8)

    return types.void(target, source, types.float64), generate


def _bind(name: str, codes: str) -> Any:
    """A routine that takes one tuple of characters (c), integers (i), doubles (d) and pointers (p)."""
    symbol = f"stdist_{name}"
    binding.add_symbol(symbol, get_cython_function_address("scipy.linalg.cython_blas", name))
    kinds = {"c": types.int8, "i": types.int32, "d": types.float64, "p": types.CPointer(types.float64)}

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        references = []
        given = cgutils.unpack_tuple(builder, values[0])
        for code, value, kind in zip(codes, given, signature.args[0], strict=True):
            value = context.cast(builder, value, kind, kinds[code])
            references.append(value if code == "p" else cgutils.alloca_once_value(builder, value))
        prototype = ir.FunctionType(ir.VoidType(), [reference.type for reference in references])
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), references)

    def routine(_: Any, arguments: Any) -> Any:
        return types.void(arguments), generate

    return intrinsic(routine)


gemm = _bind("dgemm", "cciiidpipidpi")
gemv = _bind("dgemv", "ciidpipidpi")
syrk = _bind("dsyrk", "cciidpidpi")
