"""Pointers and prefetching, for use inside kernels."""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

CACHE_LINE = 8  # doubles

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


def hint(builder: Any, pointer: Any) -> None:
    """Write the instruction that asks for a cache line. Any address is safe."""
    word = cgutils.int32_t
    prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
    function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
    builder.call(function, [builder.bitcast(pointer, cgutils.voidptr_t), word(0), word(2), word(1)])


@intrinsic
def prefetch(_: Any, place: Any) -> Any:
    """Ask for the cache line at a pointer."""
    return types.void(place), lambda context, builder, signature, values: hint(builder, values[0])
