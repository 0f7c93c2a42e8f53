"""Find the best rho: a grid over its whole range, then Brent's method around the best point."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar

from stdist._areas.likelihood import Likelihood, Regression
from stdist._errors import InputError, StdistWarning
from stdist._runner import Runner

_NEGATIVE_POINTS = 14
_POSITIVE_POINTS = 22
_FLOPS_AN_ENTRY = 100  # What handling one number of a factor costs, beside the arithmetic.


def grid_flops(likelihood: Likelihood) -> float:
    """Roughly the work of the grid's log-determinants, which is what workers can share."""
    analysis = likelihood.filter.polynomial.analysis
    each = analysis.flops + _FLOPS_AN_ENTRY * analysis.factor_bytes / 8
    return each * (_NEGATIVE_POINTS + _POSITIVE_POINTS)


def maximise(
    likelihood: Likelihood, objective: Callable[[Regression | None], float], runner: Runner
) -> tuple[Regression, np.ndarray]:
    """The best fit, and every (rho, objective) that was evaluated, by ascending rho."""
    _check_memory(likelihood, runner)
    lower, upper = likelihood.filter.bounds
    # The points crowd towards the ends, where the log-determinant bends most.
    negative, positive = (
        np.sin(np.pi / 2 * np.arange(n) / n) for n in (_NEGATIVE_POINTS + 1, _POSITIVE_POINTS)
    )
    grid = np.append(lower * negative[:0:-1], upper * positive)
    fits = likelihood.regress(grid, runner)
    best = int(np.argmax([objective(fit) for fit in fits]))
    worst = min(objective(fit) for fit in fits if fit)

    def loss(rho: float) -> float:
        fits.extend(likelihood.regress([rho]))
        return -objective(fits[-1]) if fits[-1] else -worst

    bracket = np.concatenate([[lower], grid, [upper]])[[best, best + 2]]
    minimize_scalar(loss, bounds=bracket, method="bounded", options={"xatol": 1e-7 * upper})
    found = sorted(filter(None, fits), key=lambda fit: fit.rho)
    fit = max(found, key=objective)
    if min(1 - fit.rho / lower, 1 - fit.rho / upper) < 1e-4:
        warnings.warn(
            f"rho = {fit.rho:.6g} lies at the edge of its range ({lower:.6g}, {upper:.6g}), so the standard "
            "errors are not reliable. Look for a trend that the formula lacks, or try other weights.",
            StdistWarning,
            stacklevel=2,
        )
    return fit, np.array([(fit.rho, objective(fit)) for fit in found])


def _check_memory(likelihood: Likelihood, runner: Runner) -> None:
    analyses = [polynomial.analysis for polynomial in likelihood.polynomials]
    needed = max(analysis.factor_bytes + analysis.work_bytes for analysis in analyses)
    if needed > runner.memory:
        raise InputError(
            f"These weights need {needed / 2**20:,.0f} MiB to factorise, and a task has "
            f"{runner.memory / 2**20:,.0f} MiB. Use fewer neighbours, fewer --workers or more --memory."
        )
