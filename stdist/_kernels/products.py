"""Matrix products, summed in `tiles` straight from where the operands lie.

BLAS would copy both operands first, which for a small front takes longer than the arithmetic.

Each product takes one tuple, ``(m, n, k, scale, a, a_stride, b, b_down, b_across, c, c_stride)``. A is m x k
and C is m x n, column-major; B[i, j] is ``b[i * b_down + j * b_across]``. All are doubles.
Columns of A and C are read, and those of C written back unchanged, up to `SLACK` numbers past their end.
"""

from typing import Any

from numba import types

from stdist._kernels.lanes import first_lanes, repeat
from stdist._kernels.tiles import COLUMNS, INDEX, PLACES, POINTER, VECTOR, TileWriter, define

SLACK = 8


class _Writer(TileWriter):
    """Writes the body of one product; `_product` describes the options."""

    def __init__(self, function: Any, add: bool, shape: str, listed: str, banded: str, ahead: bool) -> None:
        super().__init__(function)
        self.add, self.shape, self.listed, self.banded = add, shape, listed, banded
        self.m, self.n, self.k, self.scale, self.a, self.a_stride = function.args[:6]
        self.b, self.b_down, self.b_across, self.c, self.c_stride, *self.further = function.args[6:]
        self.fetch = lambda: None
        if ahead:
            start, count = self.further[-2:]
            self.fetch = self.look_ahead(start, count, self.m, self.n, self.k)

    def column(self, matrix: str, index: Any, row: Any, vectors: int) -> list[Any]:
        """Pointers to the vectors of A or C that go down a column from ``row``."""
        builder = self.ir
        start, stride = (self.a, self.a_stride) if matrix == "a" else (self.c, self.c_stride)
        if matrix in self.banded:
            bands = [self.band(start, stride, builder.add(row, INDEX(v * VECTOR))) for v in range(vectors)]
            return [self.part(builder.gep(band, [builder.mul(index, INDEX(VECTOR))])) for band in bands]
        if self.listed == matrix:
            index = builder.zext(builder.load(builder.gep(self.further[0], [index])), INDEX)
        top = builder.gep(builder.gep(start, [row]), [builder.mul(index, stride)])
        return [self.part(top, v) for v in range(vectors)]

    def write(self) -> None:
        self.write_strips(self.m, self.strip)

    def strip(self, row: Any, end: Any, vectors: int) -> None:
        with self.loop(INDEX(0), self.n, COLUMNS) as j:
            self.store(self.sums(row, j, vectors), row, end, j)

    def sums(self, row: Any, j: Any, vectors: int) -> list[list[Any]]:
        """One tile of A B, by columns. A tile that overhangs B repeats its last column."""
        builder, last, tile = self.ir, self.ir.sub(self.n, INDEX(1)), self.zero_tile(vectors)
        shifts = [
            builder.mul(self.least(builder.add(j, INDEX(i)), last), self.b_across) for i in range(COLUMNS)
        ]
        start = j if self.shape == "lower" else INDEX(0)
        stop = self.least(builder.add(j, INDEX(COLUMNS)), self.k) if self.shape == "upper" else self.k
        with self.loop(start, stop, 1) as i:
            parts, b_row = (
                self.column("a", i, row, vectors),
                builder.gep(self.b, [builder.mul(i, self.b_down)]),
            )
            self.fetch()
            self.add_outer(tile, parts, [builder.gep(b_row, [shift]) for shift in shifts])
        return [[builder.load(total) for total in totals] for totals in tile]

    def store(self, sums: list[list[Any]], row: Any, end: Any, j: Any) -> None:
        builder, vectors = self.ir, len(sums[0])
        scale = repeat(builder, self.scale, VECTOR)
        inside = first_lanes(
            builder, builder.sub(builder.sub(end, row), INDEX((vectors - 1) * VECTOR)), VECTOR
        )
        whole = builder.icmp_signed("==", builder.sub(end, row), INDEX(vectors * VECTOR))
        with builder.if_else(whole) as branches:
            for branch, ragged in zip(branches, (False, True), strict=True):
                with branch:
                    for i, totals in enumerate(sums):
                        index = builder.add(j, INDEX(i))
                        with builder.if_then(builder.icmp_signed("<", index, self.n), likely=True):
                            column = self.column("c", index, row, vectors)
                            for v, (place, total) in enumerate(zip(column, totals, strict=True)):
                                old = builder.load(place, align=8)
                                new = builder.fmul(scale, total, flags=["contract"])
                                new = builder.fadd(old, new, flags=["contract"]) if self.add else new
                                if ragged and v == vectors - 1:
                                    new = builder.select(inside, new, old)
                                builder.store(new, place, align=8)


def _product(*, add: bool, shape: str = "", listed: str = "", banded: str = "", ahead: bool = False) -> Any:
    """Make ``C = scale A B`` or, with ``add``, ``C += scale A B``.

    A ``shape`` of "upper" or "lower" promises zeros in B's other triangle. The ``listed`` matrix, "a" or
    "c", has its column j at ``places[j]`` strides from its start, where ``places`` is a further argument.
    The ``banded`` matrices are stored as in `bands`. With ``ahead`` there are two last arguments: a pointer
    and a count of numbers to prefetch meanwhile.
    """
    index = types.int64
    kinds = [index] * 3 + [types.float64, POINTER, index, POINTER, index, index, POINTER, index]
    kinds += [PLACES] * bool(listed) + [POINTER, index] * ahead
    return define(kinds, _Writer, add, shape, listed, banded, ahead)


add_product = _product(add=True, ahead=True)
times_upper = _product(add=False, shape="upper")
times_lower = _product(add=False, shape="lower")
add_gathered_product = _product(add=True, listed="a", ahead=True)
add_scattered_product = _product(add=True, listed="c", ahead=True)
set_banded_product = _product(add=False, banded="ac", ahead=True)
add_banded_product = _product(add=True, banded="ac", ahead=True)
times_lower_to_bands = _product(add=False, shape="lower", banded="c")
