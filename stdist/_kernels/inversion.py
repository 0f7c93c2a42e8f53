"""Selected inversion: the inverse Z on every front, from the root down (Takahashi's recurrence).

For a panel with diagonal block D, block B below it and W = B D^-1, over the later rows R of its front:

    Z[R, panel] = -Z[R, R] W,        Z[panel, panel] = D^-T D^-1 - W' Z[R, panel]
"""

from typing import Any

import numpy as np

from stdist._kernels.blas import N, at, gemm
from stdist._kernels.fronts import PANEL, Fronts
from stdist._kernels.jit import kernel, subroutine
from stdist._kernels.products import add_product, set_product, times_lower

_DEPTH = 96
_SMALL_BORDER = 300  # Up to here dgemm is the slower, because it copies its operands.


@subroutine
def _invert_panel(block: Any, height: int, width: int, below: int, panel: Any, scratch: Any) -> None:
    """Extend the inverse, known in both triangles after ``block``, by one panel."""
    lower, under, beside = at(panel, width * width), at(block, width), at(block, width * height)
    known = at(beside, width)
    times_lower((width, width, width, 1.0, panel, width, panel, width, 1, block, height))
    times_lower((below, width, width, 1.0, lower, below, panel, width, 1, scratch, below))
    if below > _SMALL_BORDER:
        gemm((N, N, below, width, below, -1.0, known, height, scratch, below, 0.0, under, height))
    else:
        set_product((below, width, min(below, _DEPTH), -1.0, known, height, scratch, 1, below, under, height))
        for i in range(_DEPTH, below, _DEPTH):
            depth, strip = min(_DEPTH, below - i), at(known, i * height)
            add_product((below, width, depth, -1.0, strip, height, at(scratch, i), 1, below, under, height))
    for row in range(below):
        for column in range(width):
            beside[row * height + column] = under[column * height + row]
    add_product((width, width, below, -1.0, beside, height, scratch, 1, below, block, height))


@kernel
def invert_fronts(
    fronts: Fronts, factor: np.ndarray, inverse: np.ndarray, work: np.ndarray, scratch: np.ndarray
) -> None:
    """Write the inverse at the matrix's entries. ``scratch`` holds the tallest front * PANEL numbers."""
    first, parent, border_starts = fronts.first, fronts.parent, fronts.border_starts
    entries, in_front, offsets = fronts.entries, fronts.in_front, fronts.front_offsets
    for node in range(len(parent) - 1, -1, -1):
        pivots, size = first[node + 1] - first[node], border_starts[node + 1] - border_starts[node]
        height = pivots + size
        front = at(work, offsets[node])
        if size > 0:
            above, places = parent[node], at(fronts.in_parent, border_starts[node])
            extent = first[above + 1] - first[above] + border_starts[above + 1] - border_starts[above]
            for column in range(size):
                source = at(work, offsets[above] + places[column] * extent)
                target = at(front, (pivots + column) * height + pivots)
                for row in range(size):
                    target[row] = source[places[row]]
        panel = at(factor, fronts.factor_starts[node + 1])
        for j in range((pivots - 1) // PANEL * PANEL, -1, -PANEL):
            width = min(PANEL, pivots - j)
            panel = at(panel, -(height - j) * width)
            _invert_panel(at(front, j * height + j), height, width, height - j - width, panel, at(scratch, 0))
        for slot in range(fronts.entry_starts[node], fronts.entry_starts[node + 1]):
            inverse[entries[slot]] = front[in_front[slot]]
