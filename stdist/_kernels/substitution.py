"""Forward and backward substitution for many right-hand sides, with a factor in the layout of `fronts`.

The right-hand sides are a C-ordered (n, count) array, which `products` sees as its transpose.
Its rows are whole vectors, and are used where they lie. Each panel's products prefetch the next.
"""

import numpy as np

from stdist._kernels.fronts import PANEL, Fronts
from stdist._kernels.jit import kernel
from stdist._kernels.pointers import at
from stdist._kernels.products import (
    add_gathered_product,
    add_product,
    add_scattered_product,
    times_lower,
    times_upper,
)


@kernel
def substitute_forward(fronts: Fronts, factor: np.ndarray, x: np.ndarray, scratch: np.ndarray) -> None:
    """Replace ``x`` by L^-1 x. ``scratch`` holds PANEL of its rows."""
    first, border_starts, count = fronts.first, fronts.border_starts, x.shape[1]
    solved, rows = at(scratch, 0), at(x, 0)
    for node in range(len(first) - 1):
        size, border = border_starts[node + 1] - border_starts[node], at(fronts.border, border_starts[node])
        panel = at(factor, fronts.factor_starts[node])
        for j in range(first[node], first[node + 1], PANEL):
            width = min(PANEL, first[node + 1] - j)
            later = first[node + 1] - j - width
            below, own, lower = later + size, at(x, j * count), at(panel, width * width)
            times_upper((count, width, width, 1.0, own, count, panel, 1, width, solved, count))
            for index in range(width * count):
                own[index] = solved[index]
            panel, edge, after = at(lower, below * width), at(lower, later), at(own, width * count)
            ahead = panel, later * width
            add_product((count, later, width, -1.0, solved, count, lower, below, 1, after, count, *ahead))
            ahead = at(panel, later * width), (size + width) * width
            add_scattered_product(
                (count, size, width, -1.0, solved, count, edge, below, 1, rows, count, border, *ahead)
            )


@kernel
def substitute_backward(fronts: Fronts, factor: np.ndarray, x: np.ndarray, scratch: np.ndarray) -> None:
    """Replace ``x`` by L^-T x. ``scratch`` holds PANEL of its rows."""
    first, border_starts, count = fronts.first, fronts.border_starts, x.shape[1]
    given, rows = at(scratch, 0), at(x, 0)
    for node in range(len(first) - 2, -1, -1):
        size, border = border_starts[node + 1] - border_starts[node], at(fronts.border, border_starts[node])
        panel, pivots = at(factor, fronts.factor_starts[node + 1]), first[node + 1] - first[node]
        for j in range(first[node] + (pivots - 1) // PANEL * PANEL, first[node] - 1, -PANEL):
            width = min(PANEL, first[node + 1] - j)
            later = first[node + 1] - j - width
            below, own = later + size, at(x, j * count)
            lower = at(panel, -below * width)
            panel, edge = at(lower, -width * width), at(lower, later)
            earlier, after = at(panel, -(below + width) * width), at(own, width * count)
            for index in range(width * count):
                given[index] = own[index]
            if later > 0:
                ahead = earlier, later * width
                add_product((count, width, later, -1.0, after, count, lower, 1, below, given, count, *ahead))
            ahead = at(earlier, later * width), (size + width) * width
            add_gathered_product(
                (count, width, size, -1.0, rows, count, edge, 1, below, given, count, border, *ahead)
            )
            times_lower((count, width, width, 1.0, given, count, panel, width, 1, own, count))


@kernel
def pick_rows(source: np.ndarray, rows: np.ndarray, target: np.ndarray) -> None:
    """Set ``target`` to ``source[rows]``, cut or padded with zeros to its width."""
    width = min(source.shape[1], target.shape[1])
    for i in range(len(rows)):
        given, row = at(source, rows[i] * source.shape[1]), at(target, i * target.shape[1])
        for j in range(width):
            row[j] = given[j]
        for j in range(width, target.shape[1]):
            row[j] = 0.0
