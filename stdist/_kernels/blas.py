"""Pointers and SciPy's BLAS, for use inside kernels.

The BLAS routines are called by symbol name, not by address, so that their callers can be cached.
They take Fortran's arguments by value: matrices are column-major, given as a pointer and a stride.
"""

from typing import Any

from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils

N, LOWER = b"NL"  # An operand that is not transposed; the triangle to update.
_CACHE_LINE = 8  # doubles

# Callers omit an intrinsic's first argument, which its annotations cannot express.
intrinsic: Any = extending.intrinsic


@intrinsic
def at(_: Any, base: Any, offset: Any) -> Any:
    """A pointer to element ``offset`` of a contiguous array or of another pointer.

    It does not keep the array alive, so take it only from a kernel's arguments.
    """

    if isinstance(base, types.Array) and base.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = values[0]
        if isinstance(base, types.Array):
            start = context.make_array(base)(context, builder, start).data
        return builder.gep(start, [values[1]])

    return types.CPointer(base.dtype)(base, types.intp), generate


@intrinsic
def prefetch(_: Any, start: Any, count: Any) -> Any:
    """Ask for ``count`` numbers to be brought into the cache. Any address is safe."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        word, index = cgutils.int32_t, values[1].type
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        with cgutils.for_range_slice(builder, index(0), values[1], index(_CACHE_LINE)) as (i, _):
            address = builder.bitcast(builder.gep(values[0], [i]), cgutils.voidptr_t)
            builder.call(hint, [address, word(0), word(2), word(1)])

    return types.void(start, types.intp), generate


def _bind(name: str, codes: str) -> Any:
    """A routine that takes one tuple of characters (c), integers (i), doubles (d) and pointers (p)."""
    symbol = f"stdist_{name}"
    binding.add_symbol(symbol, extending.get_cython_function_address("scipy.linalg.cython_blas", name))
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
syrk = _bind("dsyrk", "cciidpidpi")
