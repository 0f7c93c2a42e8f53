"""A = I - rho W, and the symmetric matrices through which the Cholesky solver reaches it."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, eigs, eigsh

from stdist._areas.neighbours import MOST_LINKS
from stdist._areas.weights import Weights
from stdist._errors import InputError
from stdist._kernels.solver import Analysis, Factor, NotPositiveDefinite, analyse
from stdist._runner import Runner


class MatrixPolynomial:
    """I + rho M1 + rho^2 M2 + ..., for sparse symmetric terms, with one analysis for every rho."""

    def __init__(self, *terms: sparse.sparray) -> None:
        size = terms[0].shape[0]
        lowers = [sparse.tril(term, format="csc") for term in terms]
        pattern = sum(map(abs, lowers), sparse.eye_array(size, format="csc"))
        pattern.sort_indices()
        self._indptr, self._indices = pattern.indptr, pattern.indices
        self.diagonal = pattern.indptr[:-1]
        self.coefficients = np.zeros((len(terms), pattern.nnz))
        places = _flat_places(pattern)
        for row, lower in zip(self.coefficients, lowers, strict=True):
            lower.eliminate_zeros()
            row[np.searchsorted(places, _flat_places(lower))] = lower.data

    def __getstate__(self) -> dict[str, Any]:
        # The analysis is several times larger than the matrix, and quick to repeat on a worker.
        return {name: value for name, value in vars(self).items() if name != "analysis"}

    @cached_property
    def analysis(self) -> Analysis:
        """The symbolic analysis of the terms' joint pattern."""
        return analyse(self._indptr, self._indices)

    def factorise(self, rho: float) -> Factor:
        """The factor at ``rho``."""
        values = rho ** np.arange(1, len(self.coefficients) + 1) @ self.coefficients
        values[self.diagonal] += 1.0
        return self.analysis.factorise(values)

    def log_determinants(self, rhos: Iterable[float]) -> list[float]:
        """The log-determinant at each rho; -inf where the matrix is not positive definite."""
        results = []
        for rho in rhos:
            try:
                results.append(self.factorise(rho).log_determinant)
            except NotPositiveDefinite:
                results.append(-np.inf)
        return results


def _flat_places(matrix: sparse.csc_array) -> np.ndarray:
    size = matrix.shape[0]
    return np.repeat(np.arange(size, dtype=np.int64) * size, np.diff(matrix.indptr)) + matrix.indices


def precision(matrix: sparse.csr_array, units: np.ndarray | slice = slice(None)) -> MatrixPolynomial:
    """The block of Omega = A'A at ``units``."""
    columns = matrix[:, units]
    if (busiest := int(np.diff(columns.indptr).max())) ** 2 > MOST_LINKS:
        raise InputError(
            f"A unit has {busiest} neighbours or more, and the model would link every pair of them; "
            f"keep each unit below {int(MOST_LINKS**0.5)} neighbours."
        )
    block = columns[units]
    return MatrixPolynomial(-(block + block.T), columns.T @ columns)


class SpatialFilter:
    """A = I - rho W, for rho in the interval ``bounds`` around 0 on which it is invertible.

    If W is similar to a symmetric S, the work is done on I - rho S; otherwise on the denser A'A.
    """

    def __init__(self, weights: Weights) -> None:
        self.weights = weights
        matrix, balance = weights.matrix, weights.balance
        if balance is None:
            self.polynomial = precision(matrix)
        else:
            matrix = sparse.diags_array(balance) @ matrix @ sparse.diags_array(1 / balance)
            self.polynomial = MatrixPolynomial(-matrix)
        radius = float(weights.matrix.sum(axis=1).max())
        symmetric = balance is not None
        largest = radius if weights.standardised else _extreme_eigenvalue(matrix, radius, symmetric)
        self.bounds = (-1 / _extreme_eigenvalue(-matrix, largest, symmetric), 1 / largest)

    def log_determinants(self, rhos: np.ndarray, runner: Runner | None = None) -> np.ndarray:
        """log |A| at each rho, or -inf. A runner's workers take a share each, and are sent only W."""
        task = self.polynomial.log_determinants
        if runner is None:
            values = np.array(task(rhos))
        else:
            values = np.concatenate(runner.map(task, np.array_split(rhos, min(runner.workers, len(rhos)))))
        return values / 2 if self.weights.balance is None else values

    def solve(self, factor: Factor, rho: float, b: np.ndarray) -> np.ndarray:
        """A^-1 b for an (n, k) array, given the factor of ``polynomial`` at ``rho``."""
        balance = self.weights.balance
        if balance is None:
            return factor.solve(b - rho * (self.weights.matrix.T @ b))
        return factor.solve(b * balance[:, None]) / balance[:, None]


def _extreme_eigenvalue(matrix: sparse.csr_array, bound: float, symmetric: bool) -> float:
    """The largest real part of an eigenvalue, roughly; ``bound`` where none is found above zero."""
    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    solver, which = (eigsh, "LA") if symmetric else (eigs, "LR")
    # A bound that is slightly too wide does no harm where the Cholesky factorisation then fails.
    tolerance = 1e-2 if symmetric and len(start) > 100_000 else 1e-3
    try:
        values = solver(
            matrix / bound, 1, which=which, v0=start, tol=tolerance, maxiter=100, return_eigenvectors=False
        )
    except ArpackError:
        return bound
    largest = float(values[0].real)
    return bound * largest if 1e-6 < largest < 0.999 else bound
