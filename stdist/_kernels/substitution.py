"""Forward and backward substitution with a factor in the layout of `fronts`.

The right-hand sides are a C-ordered (n, count) array, which BLAS sees as its transpose. Each front's
rows are gathered into ``work``, which holds the tallest front * count numbers.
"""

from typing import Any

import numpy as np

from stdist._kernels.blas import PLAIN, TRANSPOSED, at, gemm, gemv
from stdist._kernels.fronts import PANEL, Fronts
from stdist._kernels.jit import kernel, subroutine


@subroutine
def _multiply(
    matrix: Any,
    rows: int,
    columns: int,
    transpose: bool,
    scale: float,
    x: Any,
    keep: float,
    y: Any,
    count: int,
) -> None:
    """``y = keep * y + scale * M x``, where M is ``matrix`` or its transpose."""
    if rows == 0:
        return
    if count == 1:
        gemv((TRANSPOSED if transpose else PLAIN, rows, columns, scale, matrix, rows, x, 1, keep, y, 1))
    else:
        form, outer, inner = (PLAIN, columns, rows) if transpose else (TRANSPOSED, rows, columns)
        gemm((PLAIN, form, count, outer, inner, scale, x, count, matrix, rows, keep, y, count))


@kernel
def substitute_forward(fronts: Fronts, factor: np.ndarray, x: np.ndarray, work: np.ndarray) -> None:
    """Replace ``x`` by L^-1 x."""
    first, border_starts, count = fronts.first, fronts.border_starts, x.shape[1]
    for node in range(len(first) - 1):
        pivots, size = first[node + 1] - first[node], border_starts[node + 1] - border_starts[node]
        own, panel = at(x, first[node] * count), at(factor, fronts.factor_starts[node])
        rows, border = at(work, 0), at(fronts.border, border_starts[node])
        for index in range(pivots * count):
            rows[index] = own[index]
        for index in range(pivots * count, (pivots + size) * count):
            rows[index] = 0.0
        for j in range(0, pivots, PANEL):
            width = min(PANEL, pivots - j)
            below = pivots + size - j - width
            solved, lower = at(own, j * count), at(panel, width * width)
            _multiply(panel, width, width, width > 0, 1.0, rows, 0.0, solved, count)
            rows = at(rows, width * count)
            _multiply(lower, below, width, width < 0, -1.0, solved, 1.0, rows, count)
            panel = at(lower, below * width)
        for row in range(size):
            target = at(x, border[row] * count)
            for index in range(count):
                target[index] += rows[row * count + index]


@kernel
def substitute_backward(fronts: Fronts, factor: np.ndarray, x: np.ndarray, work: np.ndarray) -> None:
    """Replace ``x`` by L^-T x."""
    first, border_starts, count = fronts.first, fronts.border_starts, x.shape[1]
    for node in range(len(first) - 2, -1, -1):
        pivots, size = first[node + 1] - first[node], border_starts[node + 1] - border_starts[node]
        own, panel = at(x, first[node] * count), at(factor, fronts.factor_starts[node + 1])
        rows, border = at(work, pivots * count), at(fronts.border, border_starts[node])
        for row in range(size):
            source = at(x, border[row] * count)
            for index in range(count):
                rows[row * count + index] = source[index]
        for j in range((pivots - 1) // PANEL * PANEL, -1, -PANEL):
            width = min(PANEL, pivots - j)
            below = pivots + size - j - width
            lower = at(panel, -below * width)
            panel = at(lower, -width * width)
            _multiply(lower, below, width, width > 0, -1.0, rows, 1.0, at(own, j * count), count)
            rows = at(rows, -width * count)
            _multiply(panel, width, width, width < 0, 1.0, at(own, j * count), 0.0, rows, count)
        for index in range(pivots * count):
            own[index] = rows[index]
