"""Small matrix products, summed in vector registers straight from where the operands lie.

BLAS copies both operands into blocks first, which for a small front takes longer than the
arithmetic. Here C is cut into tiles of up to three vectors by four columns, whose sums stay in
registers. The code is written as LLVM instructions because Numba has no vector type.

Each product takes one tuple, ``(m, n, k, scale, a, a_stride, b, b_down, b_across, c, c_stride)``. A is m x k
and C is m x n, column-major; B[i, j] is ``b[i * b_down + j * b_across]``. All are doubles.
Columns of A and C are read, and those of C written back unchanged, up to `SLACK` numbers past their end.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from stdist._kernels.blas import intrinsic
from stdist._kernels.lanes import repeat

SLACK = 16
VECTOR_BYTES = 64 if binding.get_host_cpu_features().get("avx512f") else 32
_COLUMNS = 4
_INDEX: Any = ir.IntType(64)


class _Writer:
    """Writes the body of one product; `_product` describes the options."""

    def __init__(self, function: Any, add: bool, shape: str, listed: str) -> None:
        self.ir = ir.IRBuilder(function.append_basic_block())
        self.add, self.shape, self.listed = add, shape, listed
        self.m, self.n, self.k, self.scale, self.a, self.a_stride = function.args[:6]
        self.b, self.b_down, self.b_across, self.c, self.c_stride, *self.places = function.args[6:]
        self.lanes = VECTOR_BYTES // 8
        self.vector = ir.VectorType(self.scale.type, self.lanes)

    def least(self, first: Any, second: Any) -> Any:
        return self.ir.select(self.ir.icmp_signed("<", first, second), first, second)

    @contextmanager
    def loop(self, start: Any, stop: Any, step: int) -> Iterator[Any]:
        with cgutils.for_range_slice(self.ir, start, stop, _INDEX(step)) as (index, _):
            yield index
        # Unrolling would only slow the compiler: a tile keeps the processor busy as it is.
        module, latch = self.ir.module, _latch(self.ir.function, index.parent)
        name = module.add_metadata([ir.MetaDataString(module, f"loop {len(module.metadata)}")])
        name.operands = (name, module.add_metadata([ir.MetaDataString(module, "llvm.loop.unroll.disable")]))
        latch.set_metadata("llvm.loop", name)

    def column(self, matrix: str, index: Any, row: Any) -> Any:
        """A pointer to one place in A or C."""
        start, stride = (self.a, self.a_stride) if matrix == "a" else (self.c, self.c_stride)
        if self.listed == matrix:
            index = self.ir.zext(self.ir.load(self.ir.gep(self.places[0], [index])), _INDEX)
        return self.ir.gep(self.ir.gep(start, [row]), [self.ir.mul(index, stride)])

    def part(self, column: Any, which: int) -> Any:
        return self.ir.bitcast(self.ir.gep(column, [_INDEX(which * self.lanes)]), self.vector.as_pointer())

    def write(self) -> None:
        """Go down the rows in strips of three vectors, or of two, which waste less than three and one."""
        builder, lanes = self.ir, self.lanes
        done = cgutils.alloca_once_value(builder, _INDEX(0))
        top, finish, *strips = (builder.append_basic_block() for _ in range(5))
        builder.branch(top)
        builder.position_at_end(top)
        row = builder.load(done)
        left = builder.sdiv(builder.add(builder.sub(self.m, row), _INDEX(lanes - 1)), _INDEX(lanes))
        switch = builder.switch(left, strips[2])
        for count, block in (0, finish), (1, strips[0]), (2, strips[1]), (4, strips[1]):
            switch.add_case(_INDEX(count), block)
        for vectors, block in enumerate(strips, 1):
            builder.position_at_end(block)
            end = self.least(builder.add(row, _INDEX(vectors * lanes)), self.m)
            with self.loop(
                _INDEX(0), self.least(end, self.n) if self.shape == "c" else self.n, _COLUMNS
            ) as j:
                self.store(self.sums(row, j, vectors), row, end, j)
            builder.store(end, done)
            builder.branch(top)
        builder.position_at_end(finish)
        builder.ret_void()

    def sums(self, row: Any, j: Any, vectors: int) -> list[list[Any]]:
        """One tile of A B, by columns. A tile that overhangs B repeats its last column."""
        builder, last = self.ir, self.ir.sub(self.n, _INDEX(1))
        zero = ir.Constant(self.vector, None)
        sums = [[cgutils.alloca_once_value(builder, zero) for _ in range(vectors)] for _ in range(_COLUMNS)]
        shifts = [
            builder.mul(self.least(builder.add(j, _INDEX(i)), last), self.b_across) for i in range(_COLUMNS)
        ]
        start = j if self.shape == "lower b" else _INDEX(0)
        stop = self.least(builder.add(j, _INDEX(_COLUMNS)), self.k) if self.shape == "upper b" else self.k
        with self.loop(start, stop, 1) as i:
            column, b_row = self.column("a", i, row), builder.gep(self.b, [builder.mul(i, self.b_down)])
            parts = [builder.load(self.part(column, v), align=8) for v in range(vectors)]
            for shift, totals in zip(shifts, sums, strict=True):
                factor = repeat(builder, builder.load(builder.gep(b_row, [shift])), self.lanes)
                for part, total in zip(parts, totals, strict=True):
                    term = builder.fmul(part, factor, flags=["contract"])
                    builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        return [[builder.load(total) for total in totals] for totals in sums]

    def store(self, sums: list[list[Any]], row: Any, end: Any, j: Any) -> None:
        builder, vectors = self.ir, len(sums[0])
        scale = repeat(builder, self.scale, self.lanes)
        used = builder.sub(builder.sub(end, row), _INDEX((vectors - 1) * self.lanes))
        used = repeat(builder, used, self.lanes)
        inside = builder.icmp_signed("<", used.type(list(range(self.lanes))), used)
        whole = builder.icmp_signed("==", builder.sub(end, row), _INDEX(vectors * self.lanes))
        with builder.if_else(whole) as branches:
            for branch, ragged in zip(branches, (False, True), strict=True):
                with branch:
                    for i, totals in enumerate(sums):
                        index = builder.add(j, _INDEX(i))
                        with builder.if_then(builder.icmp_signed("<", index, self.n), likely=True):
                            column = self.column("c", index, row)
                            for v, total in enumerate(totals):
                                place = self.part(column, v)
                                old = builder.load(place, align=8)
                                new = builder.fmul(scale, total, flags=["contract"])
                                new = builder.fadd(old, new, flags=["contract"]) if self.add else new
                                if ragged and v == vectors - 1:
                                    new = builder.select(inside, new, old)
                                builder.store(new, place, align=8)


def _latch(function: Any, head: Any) -> Any:
    """The branch that goes back to the head of a loop."""
    ends = (block.terminator for block in reversed(function.blocks) if block.is_terminated)
    return next(end for end in ends if head in end.operands)


def _product(*, add: bool, shape: str = "", listed: str = "") -> Any:
    """Make ``C = scale A B`` or, with ``add``, ``C += scale A B``.

    ``shape`` spares work: "c" needs only C's lower triangle, and "upper b" and "lower b" promise zeros
    in B's other triangle. The ``listed`` matrix, "a" or "c", has its column j at ``places[j]`` strides
    from its start, where ``places`` is a further argument.
    """

    def routine(_: Any, arguments: Any) -> Any:
        pointer, index = types.CPointer(types.float64), types.int64
        kinds = [index] * 3 + [pointer.dtype, pointer, index, pointer, index, index, pointer, index]
        kinds += [types.CPointer(types.uint32)] * bool(listed)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            given = zip(cgutils.unpack_tuple(builder, values[0]), arguments, kinds, strict=True)
            values = [context.cast(builder, *each) for each in given]
            name = f"stdist_product_{VECTOR_BYTES}_{add}_{shape}_{listed}".replace(" ", "_")
            prototype = ir.FunctionType(ir.VoidType(), [value.type for value in values])
            function = cgutils.get_or_insert_function(builder.module, prototype, name)
            if function.is_declaration:
                function.linkage = "linkonce_odr"
                function.attributes.add("noinline")
                _Writer(function, add, shape, listed).write()
            builder.call(function, values)

        return types.void(arguments), generate

    return intrinsic(routine)


set_product = _product(add=False)
add_product = _product(add=True)
set_lower_product = _product(add=False, shape="c")
add_lower_product = _product(add=True, shape="c")
times_upper = _product(add=False, shape="upper b")
times_lower = _product(add=False, shape="lower b")
add_gathered_product = _product(add=True, listed="a")
add_scattered_product = _product(add=True, listed="c")
