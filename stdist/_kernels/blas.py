"""Pointers, SciPy's BLAS and a few vector instructions, for use inside kernels.

The BLAS routines are called by symbol name, not by address, so that their callers can be cached.
They take Fortran's arguments by value: matrices are column-major, given as a pointer and a stride.
"""

from typing import Any

from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils

N, T, LOWER = b"NTL"  # An operand as it is, or transposed; the triangle to update.
LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)

# Callers omit an intrinsic's first argument, which its annotations cannot express.
intrinsic: Any = extending.intrinsic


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


def _repeat(builder: Any, value: Any) -> Any:
    vector = ir.VectorType(value.type, LANES)(None)
    for lane in range(LANES):
        vector = builder.insert_element(vector, value, cgutils.int32_t(lane))
    return vector


@intrinsic
def add_lanes(_: Any, target: Any, source: Any, scale: Any) -> Any:
    """``target[:LANES] += scale * source[:LANES]``, without the overhead of a vectorised loop."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        to, of = (builder.bitcast(pointer, _VECTOR.as_pointer()) for pointer in values[:2])
        product = builder.fmul(_repeat(builder, values[2]), builder.load(of, align=8), flags=["contract"])
        builder.store(builder.fadd(builder.load(to, align=8), product, flags=["contract"]), to, align=8)

    return types.void(target, source, types.float64), generate


@intrinsic
def add_first_lanes(_: Any, target: Any, source: Any, count: Any) -> Any:
    """``target[:count] += source[:count]`` for ``count <= LANES``. Both need room for LANES numbers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        to, of = (builder.bitcast(pointer, _VECTOR.as_pointer()) for pointer in values[:2])
        counts = _repeat(builder, values[2])
        wanted = builder.icmp_signed("<", counts.type(list(range(LANES))), counts)
        addend = builder.select(wanted, builder.load(of, align=8), _VECTOR(None))
        builder.store(builder.fadd(builder.load(to, align=8), addend), to, align=8)

    return types.void(target, source, types.intp), generate


@intrinsic
def dot_lanes(_: Any, first: Any, second: Any, count: Any) -> Any:
    """The inner product of two vectors over ``count`` numbers, rounded up to a multiple of LANES.

    It runs from the end, so that backward substitution reads the factor as one descending stream.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        index, flags = values[2].type, ["contract", "reassoc"]
        sums = cgutils.alloca_once_value(builder, ir.Constant(_VECTOR, None))
        top = builder.and_(builder.sub(values[2], index(1)), index(-LANES))
        with cgutils.for_range_slice(builder, top, index(-1), index(-LANES), inc=False) as (lane, _):
            pointers = (builder.bitcast(builder.gep(p, [lane]), _VECTOR.as_pointer()) for p in values[:2])
            product = builder.fmul(*(builder.load(pointer, align=8) for pointer in pointers), flags=flags)
            builder.store(builder.fadd(builder.load(sums), product, flags=flags), sums)
        double = _VECTOR.element
        prototype = ir.FunctionType(double, [double, _VECTOR])
        name = f"llvm.vector.reduce.fadd.v{LANES}f64"
        total = cgutils.get_or_insert_function(builder.module, prototype, name)
        return builder.call(total, [double(-0.0), builder.load(sums)], fastmath=flags)

    return types.float64(first, second, types.intp), generate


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
