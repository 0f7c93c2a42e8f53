"""The Matern correlation, with ``range = sqrt(8 smoothness) / kappa``."""

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.special import gammaln, kv

LARGEST_SMOOTHNESS = 10.0

_KNOTS = 4000
_NEAR, _FAR = 1e-12, 700.0


def matern(distance: np.ndarray, range_: float, smoothness: float) -> np.ndarray:
    """The correlation at each distance."""
    x = distance * (np.sqrt(8 * smoothness) / range_)
    if smoothness == 0.5:
        return np.exp(-x)
    if smoothness == 1.5:
        return (1 + x) * np.exp(-x)
    return np.where(x > 0, _bessel_form(x, smoothness, derivative=0), 1.0)


def matern_slope(distance: np.ndarray, range_: float, smoothness: float) -> np.ndarray:
    """The derivative of `matern` in the logarithm of the range."""
    x = distance * (np.sqrt(8 * smoothness) / range_)
    if smoothness in (0.5, 1.5):
        return x ** (smoothness + 0.5) * np.exp(-x)
    return np.where(x > 0, -_bessel_form(x, smoothness, derivative=1), 0.0)


def _bessel_form(x: np.ndarray, nu: float, *, derivative: int) -> np.ndarray:
    """2^(1 - nu) x^nu K_nu(x) / Gamma(nu), or its derivative in log x."""

    def exact(log_x: np.ndarray, order: int) -> np.ndarray:
        scale = np.exp((1 - nu) * np.log(2) - gammaln(nu) + (nu + order) * log_x)
        return (-1) ** order * scale * kv(nu - order, np.exp(log_x))

    log_x = np.log(np.clip(x, _NEAR, _FAR))
    if x.size < 4 * _KNOTS:
        return exact(log_x, derivative)
    # Bessel functions are slow; a spline through their values is within 1e-11 of them.
    knots = np.linspace(np.log(_NEAR), np.log(_FAR), _KNOTS)
    pieces = CubicHermiteSpline(knots, exact(knots, 0), exact(knots, 1)).derivative(derivative).c
    step = knots[1] - knots[0]
    index = np.minimum(((log_x - knots[0]) / step).astype(np.intp), _KNOTS - 2)
    log_x -= knots[index]
    values = pieces[0][index]
    for coefficients in pieces[1:]:
        values *= log_x
        values += coefficients[index]
    return values


class MaternMixture:
    """Matern correlations at fixed distances, for samplers that vary range and smoothness.

    The Matern is a gamma mixture of Gaussian correlations, E exp(-d^2 / 4s) with kappa^2 s ~
    Gamma(smoothness). On a fixed logarithmic grid of s only the weights depend on the
    parameters, so values and derivatives are one matrix-vector product, and always valid.
    """

    _STEP = 0.45

    def __init__(self, distances: np.ndarray) -> None:
        shortest = max(distances.min(), 1e-7 * distances.max())
        first = 2 * np.log(shortest) - 4.5
        self._log_scales = np.arange(first - 12, 2 * np.log(distances.max()) + 9, self._STEP)
        # Below `first`, the Gaussians vanish at every distance: they only take up weight.
        self._live = slice(int(np.searchsorted(self._log_scales, first)), None)
        exponents = np.multiply.outer(0.25 * np.exp(-self._log_scales[self._live]), distances**2)
        self._gaussians = np.where(exponents < 100, np.exp(-np.minimum(exponents, 100)), 0.0)

    def weights(self, range_: float, smoothness: float) -> tuple[np.ndarray, np.ndarray]:
        """The mixture's weights (k,), and their derivatives (2, k) in log range and log smoothness."""
        log_s = self._log_scales + np.log(8 * smoothness / range_**2)
        s = np.exp(log_s)
        log_weights = smoothness * log_s - s
        slopes = np.array([2 * (s - smoothness), smoothness * (log_s + 1) - s])
        # The first node stands for the geometric series of all those below it.
        decay = smoothness * self._STEP
        log_weights[0] -= np.log(-np.expm1(-decay))
        slopes[1, 0] -= decay / np.expm1(decay)
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        weights[weights < 1e-100] = 0.0  # Subnormal numbers are slow.
        slopes -= (slopes @ weights)[:, None]
        return weights[self._live], (slopes * weights)[:, self._live]

    def correlations(self, weights: np.ndarray) -> np.ndarray:
        """The correlation at each distance."""
        return weights @ self._gaussians

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient in the correlations into one in the weights."""
        return self._gaussians @ gradient
