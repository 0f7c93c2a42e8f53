"""Products with a projector A and assembly of A' W A.

Row i of A has ``weights[i, k]`` in column ``index[i, k]``; W is diagonal. A *slot* is the
position of an entry among the values of a lower triangle stored by columns.
"""

import numpy as np

from stdist._kernels.jit import kernel


@kernel
def project(index: np.ndarray, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return A x for x of shape (n, r)."""
    out = np.zeros((index.shape[0], x.shape[1]))
    for i in range(index.shape[0]):
        for k in range(index.shape[1]):
            weight, node = weights[i, k], index[i, k]
            for r in range(x.shape[1]):
                out[i, r] += weight * x[node, r]
    return out


@kernel
def scatter(index: np.ndarray, weights: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """Add A' rows to ``out``, of shape (n, r)."""
    for i in range(index.shape[0]):
        for k in range(index.shape[1]):
            weight, node = weights[i, k], index[i, k]
            for r in range(rows.shape[1]):
                out[node, r] += weight * rows[i, r]


@kernel
def couple(
    index: np.ndarray,
    weights: np.ndarray,
    precision: np.ndarray,
    source: tuple[int, int],
    target: tuple[int, int],
    x: np.ndarray,
    out: np.ndarray,
    shift: int,
) -> None:
    """Add A_target' W A_source x to ``out``, whose first row is node ``shift``.

    ``source`` and ``target`` are ranges of k, which select terms of A.
    """
    width = x.shape[1]
    row = np.empty(width)
    for i in range(index.shape[0]):
        if precision[i] == 0.0:
            continue
        for r in range(width):
            row[r] = 0.0
        for k in range(source[0], source[1]):
            weight, node = weights[i, k] * precision[i], index[i, k]
            for r in range(width):
                row[r] += weight * x[node, r]
        for k in range(target[0], target[1]):
            weight, node = weights[i, k], index[i, k] - shift
            for r in range(width):
                out[node, r] += weight * row[r]


@kernel
def sparse_product(indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return M x for a CSR matrix M and x of shape (n, r)."""
    size, width = len(indptr) - 1, x.shape[1]
    out = np.zeros((size, width))
    for i in range(size):
        if width == 1:
            total = 0.0
            for p in range(indptr[i], indptr[i + 1]):
                total += values[p] * x[indices[p], 0]
            out[i, 0] = total
        else:
            for p in range(indptr[i], indptr[i + 1]):
                value, j = values[p], indices[p]
                for r in range(width):
                    out[i, r] += value * x[j, r]
    return out


@kernel
def add_scaled(out: np.ndarray, scale: np.ndarray, x: np.ndarray, by_row: bool) -> None:
    """Add x to ``out`` in place, with its rows or its columns multiplied by ``scale``."""
    for i in range(x.shape[0]):
        if by_row:
            factor = scale[i]
            for r in range(x.shape[1]):
                out[i, r] += factor * x[i, r]
        else:
            for r in range(x.shape[1]):
                out[i, r] += scale[r] * x[i, r]


@kernel
def locate(indptr: np.ndarray, indices: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the slots of entries of a symmetric matrix; all must be in its pattern."""
    slots = np.empty(len(rows), np.int32)
    for e in range(len(rows)):
        row, column = max(rows[e], columns[e]), min(rows[e], columns[e])
        low, count = indptr[column], indptr[column + 1] - indptr[column]
        while count > 1:
            half = count >> 1
            low = low + half if indices[low + half] <= row else low
            count -= half
        slots[e] = low
    return slots


@kernel
def add_gram(slots: np.ndarray, weights: np.ndarray, precision: np.ndarray, values: np.ndarray) -> None:
    """Add A' W A to ``values``. ``slots[i]`` lists row i's pairs (k, l <= k); its nodes differ."""
    for i in range(slots.shape[0]):
        if precision[i] == 0.0:
            continue
        pair = 0
        for k in range(weights.shape[1]):
            scaled = precision[i] * weights[i, k]
            for other in range(k + 1):
                values[slots[i, pair]] += scaled * weights[i, other]
                pair += 1


@kernel
def row_covariance(slots: np.ndarray, left: np.ndarray, right: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """Return diag(A S B'), where A and B differ only in their weights and S is given at the slots."""
    out = np.empty(slots.shape[0])
    for i in range(slots.shape[0]):
        pair, total = 0, 0.0
        for k in range(left.shape[1]):
            for other in range(k):
                total += inverse[slots[i, pair]] * (
                    left[i, k] * right[i, other] + left[i, other] * right[i, k]
                )
                pair += 1
            total += inverse[slots[i, pair]] * left[i, k] * right[i, k]
            pair += 1
        out[i] = total
    return out
