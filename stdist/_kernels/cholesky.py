"""Multifrontal Cholesky factorisation, in the layout of `fronts`."""

import math
from typing import Any

import numpy as np

from stdist._kernels.blas import LANES, LOWER, PLAIN, TRANSPOSED, add_lanes, at, gemm, syrk
from stdist._kernels.fronts import PANEL, Fronts
from stdist._kernels.jit import kernel, subroutine

# Below this many products, strips of dgemm beat dsyrk, which copies its operands.
_SMALL_UPDATE = 20_000_000
_STRIP = 24


@subroutine
def _invert_block(block: Any, stride: int, width: int, rows: Any, inverse: Any) -> float:
    """Write L^-T of a diagonal block L L'; return its log-determinant, or NaN if there is no L.

    In the row-major scratch ``rows``, elimination turns the part left of the diagonal into L^-1 as
    it uses up the part to the right, so one row operation serves both.
    """
    for i in range(width):
        for j in range(PANEL):
            rows[i * PANEL + j] = 0.0
        for j in range(i, width):
            rows[i * PANEL + j] = block[i * stride + j]
    log_determinant = 0.0
    for j in range(width):
        pivot_row = at(rows, j * PANEL)
        pivot = pivot_row[j]
        if not 0.0 < pivot < np.inf:
            return np.nan
        log_determinant += math.log(pivot)
        for i in range(j, width):
            rows[i * PANEL + j] = 0.0
        pivot_row[j] = 1.0
        reciprocal = 1.0 / pivot
        for i in range(j + 1, width):
            multiplier = -pivot_row[i] * reciprocal
            for lane in range(0, PANEL, LANES):
                add_lanes(at(rows, i * PANEL + lane), at(pivot_row, lane), multiplier)
        scale = math.sqrt(reciprocal)
        for i in range(width):
            inverse[j * width + i] = pivot_row[i] * scale if i <= j else 0.0
    return log_determinant


@subroutine
def _update_border(corner: Any, stride: int, size: int, columns: Any, column_stride: int, count: int) -> None:
    """Subtract ``columns columns'`` from the lower triangle of ``corner``."""
    if size * size * count > _SMALL_UPDATE:
        syrk((LOWER, PLAIN, size, count, -1.0, columns, column_stride, 1.0, corner, stride))
        return
    for j in range(0, size, _STRIP):
        a, c, n = at(columns, j), at(corner, j * stride + j), min(_STRIP, size - j)
        gemm(
            (PLAIN, TRANSPOSED, size - j, n, count, -1.0, a, column_stride, a, column_stride, 1.0, c, stride)
        )


@subroutine
def _eliminate(front: Any, height: int, pivots: int, panel: Any, scratch: Any) -> float:
    """Factorise a front's pivots into panels, leaving their Schur complement in its border."""
    log_determinant = 0.0
    columns, stride = at(front, pivots), height
    for j in range(0, pivots, PANEL):
        width = min(PANEL, pivots - j)
        below = height - j - width
        block, lower = at(front, j * height + j), at(panel, width * width)
        if j > 0:
            done = at(front, j)
            gemm(
                (
                    PLAIN,
                    TRANSPOSED,
                    height - j,
                    width,
                    j,
                    -1.0,
                    done,
                    height,
                    done,
                    height,
                    1.0,
                    block,
                    height,
                )
            )
        log_determinant += _invert_block(block, height, width, scratch, panel)
        if below > 0:
            gemm(
                (
                    PLAIN,
                    PLAIN,
                    below,
                    width,
                    width,
                    1.0,
                    at(block, width),
                    height,
                    panel,
                    width,
                    0.0,
                    lower,
                    below,
                )
            )
        if pivots <= PANEL:
            columns, stride = lower, below
        else:
            for column in range(width):
                for row in range(below):
                    block[column * height + width + row] = lower[column * below + row]
        panel = at(lower, below * width)
    _update_border(at(front, pivots * height + pivots), height, height - pivots, columns, stride, pivots)
    return log_determinant


@subroutine
def _clear(front: Any, height: int) -> None:
    """Zero the lower triangle, and as much above it as the block products touch."""
    for column in range(height):
        for row in range(column - PANEL if column > PANEL else 0, height):
            front[column * height + row] = 0.0


@subroutine
def _extend_add(corner: Any, stride: int, size: int, places: Any, front: Any, height: int) -> None:
    """Add a child's Schur complement to the rows and columns ``places`` of its parent's front."""
    for column in range(size):
        source, target = at(corner, column * stride), at(front, places[column] * height)
        row = column  # Places ascend, mostly in runs that can be added as vectors.
        while row < size:
            if row + LANES <= size and places[row + LANES - 1] - places[row] == LANES - 1:
                add_lanes(at(target, places[row]), at(source, row), 1.0)
                row += LANES
            else:
                target[places[row]] += source[row]
                row += 1


@kernel
def factorise_fronts(
    fronts: Fronts,
    values: np.ndarray,
    factor: np.ndarray,
    work: np.ndarray,
    scratch: np.ndarray,
    begun: np.ndarray,
) -> float:
    """Fill ``factor`` and return the log-determinant, or NaN if the matrix is not positive definite.

    ``scratch`` holds PANEL^2 numbers; ``begun`` is False for every supernode.
    """
    first, parent, border_starts, _, in_parent, entry_starts, entries, in_front, factor_starts, offsets = (
        fronts
    )
    log_determinant = 0.0
    for node in range(len(parent)):
        pivots, size = first[node + 1] - first[node], border_starts[node + 1] - border_starts[node]
        height = pivots + size
        front = at(work, offsets[node])
        if not begun[node]:
            _clear(front, height)
        for slot in range(entry_starts[node], entry_starts[node + 1]):
            front[in_front[slot]] += values[entries[slot]]
        log_determinant += _eliminate(front, height, pivots, at(factor, factor_starts[node]), at(scratch, 0))
        if log_determinant != log_determinant:
            break
        if size > 0:
            above = parent[node]
            target = at(work, offsets[above])
            extent = first[above + 1] - first[above] + border_starts[above + 1] - border_starts[above]
            if not begun[above]:
                _clear(target, extent)
                begun[above] = True
            corner = at(front, pivots * height + pivots)
            _extend_add(corner, height, size, at(in_parent, border_starts[node]), target, extent)
    return log_determinant
