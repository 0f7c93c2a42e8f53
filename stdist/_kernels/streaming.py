"""Substitution for one right-hand side, with a factor in the layout of `fronts`.

This is limited by memory, not arithmetic, so the factor is read as one stream in each direction, in
whole vectors. These may run up to LANES numbers past its end.
"""

from typing import Any

import numpy as np

from stdist._kernels.fronts import PANEL, Fronts
from stdist._kernels.jit import kernel, subroutine
from stdist._kernels.lanes import LANES, add_lanes, load, plus, sum_lanes, zeros
from stdist._kernels.pointers import at


@subroutine
def _dot(first: Any, second: Any, count: int) -> float:
    """The inner product over ``count`` numbers, rounded up to a multiple of LANES, from the end."""
    total = zeros()
    for i in range((count - 1) // LANES * LANES, -1, -LANES):
        total = plus(total, load(at(first, i)), load(at(second, i)))
    return sum_lanes(total)


@kernel
def stream_forward(fronts: Fronts, factor: np.ndarray, x: np.ndarray, work: np.ndarray) -> None:
    """Replace ``x`` by L^-1 x. ``work`` holds the tallest front + 2 PANEL numbers."""
    first, border_starts, padded = fronts.first, fronts.border_starts, at(work, 0)
    for node in range(len(first) - 1):
        pivots, size = first[node + 1] - first[node], border_starts[node + 1] - border_starts[node]
        own, panel = at(x, first[node]), at(factor, fronts.factor_starts[node])
        rows, border = at(work, PANEL), at(fronts.border, border_starts[node])
        for i in range(pivots + size + LANES):
            rows[i] = own[i] if i < pivots else 0.0
        for start in range(0, pivots, PANEL):
            width = min(PANEL, pivots - start)
            below = pivots + size - start - width
            for i in range(PANEL):
                padded[i] = rows[i] if i < width else 0.0
            for j in range(width):
                own[start + j] = _dot(at(panel, j * width), padded, width)
            rows, panel = at(rows, width), at(panel, width * width)
            for j in range(width):
                scale = -own[start + j]
                for i in range(0, below, LANES):
                    add_lanes(at(rows, i), at(panel, i), scale)
                panel = at(panel, below)
        for i in range(size):
            x[border[i]] += rows[i]


@kernel
def stream_backward(fronts: Fronts, factor: np.ndarray, x: np.ndarray, work: np.ndarray) -> None:
    """Replace ``x`` by L^-T x. ``work`` holds the tallest front + 2 PANEL numbers."""
    first, border_starts, padded = fronts.first, fronts.border_starts, at(work, 0)
    for node in range(len(first) - 2, -1, -1):
        pivots, size = first[node + 1] - first[node], border_starts[node + 1] - border_starts[node]
        own, panel = at(x, first[node]), at(factor, fronts.factor_starts[node + 1])
        rows, border = at(work, PANEL + pivots), at(fronts.border, border_starts[node])
        for i in range(size):
            rows[i] = x[border[i]]
        for i in range(LANES):
            rows[size + i] = 0.0
        for start in range((pivots - 1) // PANEL * PANEL, -1, -PANEL):
            width = min(PANEL, pivots - start)
            below = pivots + size - start - width
            for j in range(width - 1, -1, -1):
                panel = at(panel, -below)
                own[start + j] -= _dot(panel, rows, below)
            for i in range(PANEL):
                padded[i] = 0.0
            for j in range(width - 1, -1, -1):
                panel = at(panel, -width)
                for i in range(0, width, LANES):
                    add_lanes(at(padded, i), at(panel, i), own[start + j])
            rows = at(rows, -width)
            for i in range(width):
                own[start + i] = rows[i] = padded[i]
