"""Predictive distributions: mixtures of normal linear predictors, seen on the response's scale."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import betainc, expit, logit, ndtr, ndtri, pdtr, polygamma

from stdist._points.observations import Rows
from stdist._runner import Runner

# Gives the mean and sd of each row's linear predictor, at one value of the hyperparameters.
Component = Callable[[Rows], tuple[np.ndarray, np.ndarray]]

_LEVELS = (0.025, 0.975)
_BLOCK = 4_000_000  # components times rows, held at once
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
_WEIGHTS /= _WEIGHTS.sum()


@dataclass(frozen=True)
class Mixture:
    """For each of n rows, a mixture of k normals: weights (k,), means and sds (k, n)."""

    weights: np.ndarray
    means: np.ndarray
    sds: np.ndarray

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the sd."""
        mean = self.weights @ self.means
        return mean, np.sqrt(self.weights @ (self.sds**2 + (self.means - mean) ** 2))

    def above(self, level: np.ndarray | float) -> np.ndarray:
        """The probability of exceeding ``level``."""
        return self.weights @ ndtr((self.means - level) / np.maximum(self.sds, 1e-150))

    def quantile(self, probability: float) -> np.ndarray:
        """Found by bisection between the components' own quantiles."""
        own = self.means + ndtri(probability) * self.sds
        low, high = own.min(axis=0), own.max(axis=0)
        for _ in range(20 if len(own) > 1 else 0):
            middle = (low + high) / 2
            short = self.above(middle) > 1 - probability
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return (low + high) / 2

    def summary(self) -> list[np.ndarray]:
        """The mean, the sd and the 95% bounds."""
        return [*self.moments(), *map(self.quantile, _LEVELS)]


@dataclass(frozen=True)
class Predictor:
    """A posterior as weighted components, each with the noise sd of a Gaussian response."""

    components: Sequence[Component]
    weights: np.ndarray
    noise_sds: np.ndarray

    def mixture(self, rows: Rows, runner: Runner) -> Mixture:
        """The rows' linear predictors."""
        length = -(-len(self.components) // runner.workers)
        batches = [
            self.components[first : first + length] for first in range(0, len(self.components), length)
        ]
        means, sds = np.concatenate(runner.map(partial(_evaluate, rows), batches)).transpose(1, 0, 2)
        return Mixture(self.weights, means, sds)

    def columns(
        self, family: str, rows: Rows, size: np.ndarray | None, thresholds: Sequence[float], runner: Runner
    ) -> dict[str, np.ndarray]:
        """The columns of a table of predictions; they are NaN in rows that lack a covariate."""
        complete = np.flatnonzero(~np.isnan(rows.offset))
        columns: dict[str, np.ndarray] = {}
        for run in np.array_split(complete, 1 + len(complete) * len(self.components) // _BLOCK):
            latent = self.mixture(rows[run], runner)
            if family == "gaussian":
                found = _gaussian_columns(latent, self.noise_sds, thresholds)
            else:
                found = _count_columns(family, latent, None if size is None else size[run], thresholds)
            found["latent"], found["latent_sd"] = latent.moments()
            for name, values in found.items():
                columns.setdefault(name, np.full(len(rows), np.nan))[run] = values
        return columns


def _evaluate(rows: Rows, components: Sequence[Component]) -> np.ndarray:
    return np.array([component(rows) for component in components])


def _gaussian_columns(
    latent: Mixture, noise_sds: np.ndarray, thresholds: Sequence[float]
) -> dict[str, np.ndarray]:
    observed = Mixture(latent.weights, latent.means, np.hypot(latent.sds, noise_sds[:, None]))
    columns = dict(zip(("mean", "sd", "lower", "upper"), observed.summary(), strict=True))
    return columns | {f"exceeds_{level:.10g}": observed.above(level) for level in thresholds}


def _rate(family: str, eta: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(eta, 300.0)) if family == "poisson" else expit(eta)


def _rate_moments(family: str, latent: Mixture, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of the rate or the probability."""
    if family == "poisson":
        # Far from the data, one rare and large sigma would otherwise decide the moments.
        variances = np.minimum(latent.sds, 1.5 * spread) ** 2
        means = _rate(family, latent.means + variances / 2)
        within = means**2 * np.expm1(np.minimum(variances, 100))
    else:
        means, within = np.zeros((2, *latent.means.shape))
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            chances = expit(latent.means + node * latent.sds)
            means += weight * chances
            within += weight * chances**2
        within = np.maximum(within - means**2, 0)
    mean = latent.weights @ means
    return mean, latent.weights @ (within + (means - mean) ** 2)


def _count_columns(
    family: str, latent: Mixture, size: np.ndarray | None, thresholds: Sequence[float]
) -> dict[str, np.ndarray]:
    """With no sizes there is no count to predict, so the first four columns describe the rate."""
    centre, spread = latent.moments()
    mean, variance = _rate_moments(family, latent, spread)
    of_rate = [mean, np.sqrt(variance), *(_rate(family, latent.quantile(level)) for level in _LEVELS)]
    of_response = of_rate
    if size is not None:
        scatter = mean if family == "poisson" else np.maximum(mean * (1 - mean) - variance, 0)
        lower, upper = (count_quantile(family, centre, spread, size, level) for level in _LEVELS)
        expected, sd = size * mean, np.sqrt(size * scatter + size**2 * variance)
        of_response = [
            expected,
            sd,
            np.minimum(lower, np.floor(expected)),
            np.maximum(upper, np.ceil(expected)),
        ]
    name, link = ("rate", np.log) if family == "poisson" else ("probability", logit)
    names = ["mean", "sd", "lower", "upper", name, f"{name}_sd", f"{name}_lower", f"{name}_upper"]
    columns = dict(zip(names, of_response + of_rate, strict=True))
    return columns | {f"exceeds_{level:.10g}": latent.above(link(level)) for level in thresholds}


def count_quantile(
    family: str, mean: np.ndarray, sd: np.ndarray, size: np.ndarray, level: float
) -> np.ndarray:
    """The quantile of a count whose linear predictor is normal, by bisection over whole numbers."""
    expected = size * _rate(family, mean + 3.5 * sd)
    high = np.ceil(
        np.minimum(expected + 5 * np.sqrt(expected) + 3, size if family == "binomial" else 2.0**52)
    )
    high = np.where(size > 0, high, size)
    low = np.full(len(high), -1.0)
    while len(open_ := np.flatnonzero(high - low > 1)):
        middle = np.floor((low[open_] + high[open_]) / 2)
        enough = _count_cdf(family, middle, mean[open_], sd[open_], size[open_]) >= level
        high[open_[enough]], low[open_[~enough]] = middle[enough], middle[~enough]
    return high


def _count_cdf(
    family: str, count: np.ndarray, mean: np.ndarray, sd: np.ndarray, size: np.ndarray
) -> np.ndarray:
    """P(Y <= count) = P(eta < G), where G is a log-gamma or a logit-beta variable.

    Quadrature runs over the narrower of eta and G, in which the integrand is smooth.
    """
    cumulants = polygamma(np.arange(3)[:, None], count + 1)
    if family == "poisson":
        cumulants[0] -= np.log(size)
    else:
        cumulants += np.array([[-1], [1], [-1]]) * polygamma(np.arange(3)[:, None], size - count)
    centre, variance, third = cumulants
    z = _NODES[:, None]
    skew = third / variance**1.5
    limits = centre + np.sqrt(variance) * (z * np.sqrt(1 - skew**2 / 18) + skew * (z**2 - 1) / 6)
    found = _WEIGHTS @ ndtr((limits - mean) / np.maximum(sd, 1e-150))
    narrow = sd**2 < 4 * variance
    rates, count, size = _rate(family, mean[narrow] + sd[narrow] * z), count[narrow], size[narrow]
    below = pdtr(count, size * rates) if family == "poisson" else betainc(size - count, count + 1, 1 - rates)
    found[narrow] = _WEIGHTS @ below
    return found
