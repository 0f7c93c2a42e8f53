"""The sparsity pattern of a posterior precision, and where each contribution lands in it."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from stdist._kernels.projection import locate
from stdist._kernels.solver import analyse
from stdist._latent.space import as_pattern, rows_of

Entries = tuple[np.ndarray, np.ndarray]


def block_entries(pattern: sparse.csr_array, row_starts: np.ndarray, column_starts: np.ndarray) -> Entries:
    """Return the rows and columns, each (copies, entries), of copies of a pattern at these corners."""
    rows = row_starts.astype(np.int32)[:, None] + rows_of(pattern)
    return rows, column_starts.astype(np.int32)[:, None] + pattern.indices


class Assembly:
    """The union of prior blocks and of A' A for some projectors, with its symbolic factorisation.

    The pattern does not depend on which responses are present, so one analysis serves every
    step, theta and Newton iteration.
    """

    def __init__(
        self, blocks: Sequence[Entries], indexes: Sequence[np.ndarray], coordinates: np.ndarray
    ) -> None:
        size = len(coordinates)
        rows = np.concatenate([block[0].ravel() for block in blocks])
        columns = np.concatenate([block[1].ravel() for block in blocks])
        lower = rows >= columns
        # A CSR upper triangle has the arrays of the CSC lower one.
        union = sparse.csr_array((np.ones(lower.sum(), bool), (columns[lower], rows[lower])), (size, size))
        for index in indexes:
            starts = np.arange(0, index.size + 1, index.shape[1], dtype=np.int32)
            touched = sparse.csr_array((np.ones(index.size, bool), index.ravel(), starts), (len(index), size))
            union = union + sparse.triu(touched.T @ touched, format="csr")
        pattern = as_pattern(union)
        self._indptr, self._indices = pattern.indptr, pattern.indices
        self.entries = pattern.nnz
        self.block_slots = [self.locate(*block) for block in blocks]
        self.row_slots = []
        for index in indexes:
            first, second = np.tril_indices(index.shape[1])
            self.row_slots.append(self.locate(index.take(first, axis=1), index.take(second, axis=1)))
        self.analysis = analyse(self._indptr, self._indices, coordinates)

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.asarray(locate(self._indptr, self._indices, rows.ravel(), columns.ravel())).reshape(
            rows.shape
        )
