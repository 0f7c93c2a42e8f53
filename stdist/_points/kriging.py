"""Universal kriging of rows that share sites, in covariance form.

Rows follow r = X b + u[index] + noise / sqrt(w), with u ~ N(0, K) and b ~ N(0, sd^2 I). Their
weighted site means have noise variances N, so one factor of K + N, with inverse R, serves any
number of rows. What varies within a site informs only b.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack, solve_triangular

_LEAST_NOISE = 1e-11  # Keeps the covariance of a very smooth field positive through rounding.


class Kriging:
    """The posterior of b and u for a covariance K and weights w; with no weights, there is no noise."""

    def __init__(
        self,
        covariance: np.ndarray,
        index: np.ndarray,
        weights: np.ndarray | None,
        matrix: np.ndarray,
        sd: float,
    ) -> None:
        self.covariance, self.index, self.matrix, self.sd = covariance, index, matrix, sd
        rows, sites = len(index), len(covariance)
        self.weights = np.zeros(rows) if weights is None else weights
        self.noise = np.zeros(sites) if weights is None else 1 / np.bincount(index, weights, sites)
        shares = np.ones(rows) if weights is None else weights * self.noise[index]
        shares[np.bincount(index)[index] == 1] = 1.0  # Exactly, so that nothing varies within such a site.
        self._shares = shares

        total = covariance.copy()
        total.flat[:: sites + 1] += np.maximum(self.noise, _LEAST_NOISE * covariance.diagonal())
        self._factor = cholesky(total.T, lower=True, overwrite_a=True, check_finite=False)
        means = self.means(matrix)
        self.within_matrix = matrix - means[index]
        self.solved_matrix = self.solve(means)
        precision = means.T @ self.solved_matrix + (self.within_matrix.T * self.weights) @ self.within_matrix
        root = np.linalg.cholesky(precision + np.eye(len(precision)) / sd**2)
        self.coefficient_root = np.linalg.inv(root).T  # times its transpose, the covariance of b
        # Of the covariance of the site means, and what integrating b out adds to it.
        self.log_determinant = 2 * float(np.log(self._factor.diagonal()).sum())
        self.coefficient_determinant = 2 * float(np.log(sd * root.diagonal()).sum())

    def solve(self, b: np.ndarray) -> np.ndarray:
        """R b."""
        return cho_solve((self._factor, True), b, check_finite=False) if b.size else b

    def whiten(self, b: np.ndarray) -> np.ndarray:
        """L^-1 b, where L L' = K + N."""
        return solve_triangular(self._factor, b, lower=True, check_finite=False)

    def means(self, rows: np.ndarray) -> np.ndarray:
        """The weighted mean at each site, of (rows,) or (rows, k) values."""
        total = np.zeros((len(self.noise), *rows.shape[1:]))
        np.add.at(total, self.index, (self._shares * rows.T).T)
        return total

    def within(self, rows: np.ndarray) -> np.ndarray:
        """Each row's departure from its site's mean."""
        return rows - self.means(rows)[self.index]

    def fit(self, response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean of b, and the dual vector a for which that of u is K a."""
        means = self.means(response)
        pull = self.solved_matrix.T @ means + (self.within_matrix.T * self.weights) @ self.within(response)
        coefficients = self.coefficient_root @ (self.coefficient_root.T @ pull)
        return coefficients, self.solve(means) - self.solved_matrix @ coefficients

    def log_density(self, residual: np.ndarray) -> float:
        """log p(r | b), given r - X b."""
        white = self.whiten(self.means(residual))
        total = white @ white + self.log_determinant + len(residual) * np.log(2 * np.pi)
        if len(residual) > len(white):
            total += (
                self.weights @ self.within(residual) ** 2
                - np.log(self.weights).sum()
                - np.log(self.noise).sum()
            )
        return float(-total / 2)

    def log_marginal(self, response: np.ndarray, coefficients: np.ndarray) -> float:
        """log p(r), given the posterior mean of b."""
        penalty = coefficients @ coefficients / self.sd**2 + self.coefficient_determinant
        return self.log_density(response - self.matrix @ coefficients) - float(penalty) / 2

    def fitted(self, coefficients: np.ndarray, dual: np.ndarray) -> np.ndarray:
        """X b + u at each row."""
        return self.matrix @ coefficients + (self.covariance @ dual)[self.index]

    @cached_property
    def inverse(self) -> np.ndarray:
        """R."""
        lower = lapack.dpotri(self._factor, lower=True)[0]
        lower += np.tril(lower, -1).T
        return lower.T

    @cached_property
    def row_loadings(self) -> np.ndarray:
        """H (rows, p), where H H' is the part of the rows' posterior covariance that is due to b."""
        unexplained = self.within_matrix + (self.noise[:, None] * self.solved_matrix)[self.index]
        return unexplained @ self.coefficient_root

    @cached_property
    def row_variance(self) -> np.ndarray:
        """The posterior variance of X b + u at each row."""
        of_sites = self.noise * np.maximum(1 - self.noise * self.inverse.diagonal(), 0)
        return of_sites[self.index] + (self.row_loadings**2).sum(axis=1)

    def variance(self, matrix: np.ndarray, cross: np.ndarray, prior: np.ndarray | float) -> np.ndarray:
        """The posterior variance of ``matrix`` b + v, where Var(v) = ``prior`` and Cov(u, v) = ``cross``."""
        of_field = np.maximum(prior - (self.whiten(cross) ** 2).sum(axis=0), 0)
        return of_field + (self._loadings(matrix, cross) ** 2).sum(axis=1)

    def row_covariance(self, matrix: np.ndarray, cross: np.ndarray) -> np.ndarray:
        """The posterior covariance (rows, targets) of the rows with the targets of `variance`."""
        of_field = (self.noise[:, None] * self.solve(cross))[self.index]
        return of_field + self.row_loadings @ self._loadings(matrix, cross).T

    def _loadings(self, matrix: np.ndarray, cross: np.ndarray) -> np.ndarray:
        return (matrix - cross.T @ self.solved_matrix) @ self.coefficient_root
