"""White noise that is a function of position, so that overlapping tiles draw the same values."""

import numpy as np

from stdist._kernels.jit import kernel

PER_HASH = 4  # a 64-bit hash picks four normal quantiles out of 2^16


@kernel
def _mix(state: np.uint64) -> np.uint64:
    """The SplitMix64 finaliser."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@kernel
def pooled_noise(
    key: np.uint64,
    rows: np.ndarray,
    row_starts: np.ndarray,
    columns: np.ndarray,
    column_starts: np.ndarray,
    first: int,
    count: int,
    quantiles: np.ndarray,
) -> np.ndarray:
    """Return standard normal values, (cells, count), for draws ``first`` to ``first + count``.

    Cell (i, j) pools the positions ``rows[row_starts[i]:row_starts[i + 1]]`` by the like
    columns, so a coarse cell holds the scaled sum of what finer cells would hold. ``first``
    and ``count`` are multiples of ``PER_HASH``.
    """
    height, width = len(row_starts) - 1, len(column_starts) - 1
    out = np.zeros((height * width, count))
    for i in range(height):
        for j in range(width):
            cell = i * width + j
            pooled = (row_starts[i + 1] - row_starts[i]) * (column_starts[j + 1] - column_starts[j])
            scale = 1.0 / np.sqrt(pooled)
            for a in range(row_starts[i], row_starts[i + 1]):
                row_key = _mix(key ^ np.uint64(rows[a]))
                for b in range(column_starts[j], column_starts[j + 1]):
                    cell_key = _mix(row_key ^ np.uint64(columns[b]))
                    for draw in range(0, count, PER_HASH):
                        bits = _mix(cell_key + np.uint64(first + draw))
                        for part in range(PER_HASH):
                            pick = (bits >> np.uint64(16 * part)) & np.uint64(0xFFFF)
                            out[cell, draw + part] += scale * quantiles[pick]
    return out
