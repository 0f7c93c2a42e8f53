"""Forward and backward substitution with a factor in the layout of `fronts`.

The right-hand sides are a C-ordered (n, count) array, which BLAS sees as its transpose. Each front's
rows are gathered into ``work``, which holds (the tallest front + 2 PANEL) * count numbers.

A single right-hand side is limited by memory, not arithmetic, and is twice as quick streamed in whole
vectors as through dgemv. These may run up to LANES numbers past the end of the factor.
"""

from typing import Any

import numpy as np

from stdist._kernels.blas import LANES, N, T, add_lanes, at, dot_lanes, gemm
from stdist._kernels.fronts import PANEL, Fronts
from stdist._kernels.jit import kernel, subroutine


@subroutine
def _add_row(target: Any, source: Any, count: int) -> None:
    if count == 1:
        target[0] += source[0]
        return
    whole = count - count % LANES
    for i in range(0, whole, LANES):
        add_lanes(at(target, i), at(source, i), 1.0)
    for i in range(whole, count):
        target[i] += source[i]


@subroutine
def _forward_vector(panel: Any, width: int, below: int, rows: Any, solved: Any, padded: Any) -> None:
    """``solved = D^-1 rows[:width]`` and ``rows[width:] -= B solved``, for a panel's blocks D and B."""
    for i in range(PANEL):
        padded[i] = rows[i] if i < width else 0.0
    for j in range(width):
        solved[j] = dot_lanes(at(panel, j * width), padded, width)
    for j in range(width):
        column, scale = at(panel, width * width + j * below), -solved[j]
        for i in range(0, below, LANES):
            add_lanes(at(rows, width + i), at(column, i), scale)


@subroutine
def _backward_vector(panel: Any, width: int, below: int, rows: Any, given: Any, padded: Any) -> None:
    """``rows[:width] = D^-T (given - B' rows[width:])``. Zeros follow the front's rows."""
    for j in range(width - 1, -1, -1):
        column = at(panel, width * width + j * below)
        given[j] -= dot_lanes(column, at(rows, width), below)
    for i in range(PANEL):
        padded[i] = 0.0
    for j in range(width - 1, -1, -1):
        for i in range(0, width, LANES):
            add_lanes(at(padded, i), at(panel, j * width + i), given[j])
    for i in range(width):
        rows[i] = padded[i]


@kernel
def substitute_forward(fronts: Fronts, factor: np.ndarray, x: np.ndarray, work: np.ndarray) -> None:
    """Replace ``x`` by L^-1 x."""
    first, border_starts, count = fronts.first, fronts.border_starts, x.shape[1]
    for node in range(len(first) - 1):
        pivots, size = first[node + 1] - first[node], border_starts[node + 1] - border_starts[node]
        own, panel = at(x, first[node] * count), at(factor, fronts.factor_starts[node])
        rows, border = at(work, PANEL), at(fronts.border, border_starts[node])
        for index in range(pivots * count):
            rows[index] = own[index]
        for index in range(pivots * count, (pivots + size) * count + LANES):
            rows[index] = 0.0
        for j in range(0, pivots, PANEL):
            width = min(PANEL, pivots - j)
            below = pivots + size - j - width
            solved, lower = at(own, j * count), at(panel, width * width)
            later, stride = at(rows, width * count), max(below, 1)
            if count == 1:
                _forward_vector(panel, width, below, rows, solved, at(work, 0))
            else:
                gemm((N, N, count, width, width, 1.0, rows, count, panel, width, 0.0, solved, count))
                gemm((N, T, count, below, width, -1.0, solved, count, lower, stride, 1.0, later, count))
            rows, panel = later, at(lower, below * width)
        for row in range(size):
            _add_row(at(x, border[row] * count), at(rows, row * count), count)


@kernel
def substitute_backward(fronts: Fronts, factor: np.ndarray, x: np.ndarray, work: np.ndarray) -> None:
    """Replace ``x`` by L^-T x."""
    first, border_starts, count = fronts.first, fronts.border_starts, x.shape[1]
    for node in range(len(first) - 2, -1, -1):
        pivots, size = first[node + 1] - first[node], border_starts[node + 1] - border_starts[node]
        own, panel = at(x, first[node] * count), at(factor, fronts.factor_starts[node + 1])
        rows, border = at(work, PANEL + pivots * count), at(fronts.border, border_starts[node])
        for index in range(size * count + LANES):
            rows[index] = 0.0
        for row in range(size):
            _add_row(at(rows, row * count), at(x, border[row] * count), count)
        for j in range((pivots - 1) // PANEL * PANEL, -1, -PANEL):
            width = min(PANEL, pivots - j)
            below = pivots + size - j - width
            lower = at(panel, -below * width)
            panel = at(lower, -width * width)
            given, later, stride = at(own, j * count), rows, max(below, 1)
            rows = at(later, -width * count)
            if count == 1:
                _backward_vector(panel, width, below, rows, given, at(work, 0))
            else:
                gemm((N, N, count, width, below, -1.0, later, count, lower, stride, 1.0, given, count))
                gemm((N, T, count, width, width, 1.0, given, count, panel, width, 0.0, rows, count))
        for index in range(pivots * count):
            own[index] = rows[index]
