"""Multifrontal Cholesky factorisation, in the layout of `fronts`."""

import math
from typing import Any

import numpy as np

from stdist._kernels.blas import LOWER, N, at, syrk
from stdist._kernels.fronts import PANEL, Fronts
from stdist._kernels.jit import kernel, subroutine
from stdist._kernels.lanes import LANES, add_first_lanes, add_lanes
from stdist._kernels.products import add_lower_product, set_lower_product, times_upper

# Below this many products dsyrk is the slower, because it copies its operands.
_SMALL_UPDATE = 20_000_000
_DEPTH = 64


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
def _eliminate(columns: Any, height: int, pivots: int, panel: Any, scratch: Any) -> float:
    """Factorise a front's pivot columns into panels; return their log-determinant, or NaN.

    If there are several panels, ``columns`` is left holding their rows below the diagonal blocks too.
    """
    log_determinant = 0.0
    for j in range(0, pivots, PANEL):
        width = min(PANEL, pivots - j)
        below = height - j - width
        block, lower = at(columns, j * height + j), at(panel, width * width)
        for i in range(0, j, _DEPTH):
            done = at(columns, i * height + j)
            depth = min(_DEPTH, j - i)
            add_lower_product((height - j, width, depth, -1.0, done, height, done, height, 1, block, height))
        log_determinant += _invert_block(block, height, width, scratch, panel)
        times_upper((below, width, width, 1.0, at(block, width), height, panel, 1, width, lower, below))
        if pivots > PANEL:
            for column in range(width):
                for row in range(below):
                    block[column * height + width + row] = lower[column * below + row]
        panel = at(lower, below * width)
    return log_determinant


@subroutine
def _form_update(update: Any, size: int, rows: Any, stride: int, pivots: int) -> None:
    """Set the lower triangle of ``update`` to ``-rows rows'``."""
    if size * size * pivots > _SMALL_UPDATE:
        syrk((LOWER, N, size, pivots, -1.0, rows, stride, 0.0, update, size))
    else:
        set_lower_product((size, size, pivots, -1.0, rows, stride, rows, stride, 1, update, size))


@subroutine
def _extend_add(
    fronts: Fronts, node: int, work: Any, target: Any, stride: int, begin: int, end: int, runs: Any
) -> None:
    """Add the children's updates to columns ``begin:end`` of a front, whose corner is ``target``.

    A child's rows land mostly in runs, each of which is added as one vector.
    """
    for side in range(2):
        child = fronts.children[node, side]
        if child < 0:
            continue
        size = fronts.border_starts[child + 1] - fronts.border_starts[child]
        places, update = (
            at(fronts.in_parent, fronts.border_starts[child]),
            at(work, fronts.update_offsets[child]),
        )
        count = stop = 0
        for row in range(size):
            if places[row] < begin:
                continue
            if count == 0 or places[row] != places[row - 1] + 1 or row - runs[count - 1] == LANES:
                runs[count] = row
                count += 1
            stop = row + 1 if places[row] < end else stop
        runs[count] = size
        for leading in range(count):
            for run in range(leading, count if runs[leading] < stop else 0):
                row = runs[run]
                source = at(update, runs[leading] * size + row)
                to = at(target, (places[runs[leading]] - begin) * stride + places[row] - begin)
                for column in range(min(runs[leading + 1], stop) - runs[leading]):
                    add_first_lanes(at(to, column * stride), at(source, column * size), runs[run + 1] - row)


@kernel
def factorise_fronts(
    fronts: Fronts,
    values: np.ndarray,
    factor: np.ndarray,
    work: np.ndarray,
    scratch: np.ndarray,
    runs: np.ndarray,
) -> float:
    """Fill ``factor`` and return the log-determinant, or NaN if the matrix is not positive definite.

    A front is never whole: its pivot columns are summed and factorised, their update of the border is
    written, and only then is the children's share of the border added, which spares zeroing it.
    ``scratch`` holds PANEL^2 numbers, and ``runs`` one more than the tallest front has rows.
    """
    first, border_starts, entries, in_front = (
        fronts.first,
        fronts.border_starts,
        fronts.entries,
        fronts.in_front,
    )
    log_determinant = 0.0
    for node in range(len(first) - 1):
        pivots, size = first[node + 1] - first[node], border_starts[node + 1] - border_starts[node]
        height = pivots + size
        columns, panel = at(work, fronts.column_offsets[node]), at(factor, fronts.factor_starts[node])
        for index in range(height * pivots):
            columns[index] = 0.0
        for slot in range(fronts.entry_starts[node], fronts.entry_starts[node + 1]):
            columns[in_front[slot]] = values[entries[slot]]
        _extend_add(fronts, node, at(work, 0), columns, height, np.int64(0), pivots, at(runs, 0))
        log_determinant += _eliminate(columns, height, pivots, panel, at(scratch, 0))
        if log_determinant != log_determinant:
            break
        rows, stride = (at(columns, pivots), height) if pivots > PANEL else (at(panel, pivots * pivots), size)
        update = at(work, fronts.update_offsets[node])
        _form_update(update, size, rows, stride, pivots)
        _extend_add(fronts, node, at(work, 0), update, size, pivots, height, at(runs, 0))
    return log_determinant
