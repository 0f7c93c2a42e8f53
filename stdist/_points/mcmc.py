"""MCMC for the GLMM with an exact covariance.

For Gaussian responses the field integrates out, and NUTS runs on theta alone. For counts, the
working responses at the posterior's peak are kept fixed. Kriging them at any theta gives a
Gaussian N(m, S) close to the latent posterior, and the chain moves z in x = m + S^(1/2) z. Then z
is nearly standard normal and nearly independent of theta, whether the counts say much or little.
NUTS updates z, and Metropolis steps update theta with z held.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from stdist._latent.priors import Theta
from stdist._latent.search import Evaluation, Target
from stdist._points import chains, nuts
from stdist._points.exact import CountApproximation, ExactField
from stdist._points.fitted import Fitted, coefficient_labels, noise_sds
from stdist._points.inference import climb, log_likelihood, predict_at
from stdist._points.kriging import Kriging
from stdist._points.observations import Rows
from stdist._points.options import PointOptions
from stdist._points.predictive import Component, Predictor
from stdist._runner import Runner

_JITTER = 1e-10
_TAILS = 4  # degrees of freedom of the independent proposals


def fit_mcmc(field: ExactField, options: PointOptions, runner: Runner) -> Fitted:
    """Sample the posterior, starting from its Laplace approximation."""
    data = field.data
    found, peak, start = climb(field, options, runner)
    names = [parameter.name for parameter in found.parameters]
    target = Target(partial(_marginal, field, names), found.parameters, found.fixed)
    setting = _Setting(
        field, target, peak.point, np.linalg.cholesky(np.linalg.inv(peak.curvature)), options.draws
    )
    raw = chains.run_chains(
        partial(_gaussian_chain if data.gaussian else _count_chain, setting), options, runner
    )

    coefficients = data.coefficients.offset + raw["coefficients"] @ data.coefficients.matrix.T
    draws = dict(zip(coefficient_labels(data), np.moveaxis(coefficients, -1, 0), strict=True))
    draws |= {p.name: p.natural(raw["point"][..., j]) for j, p in enumerate(target.parameters)}
    draws["diverging"] = raw["diverging"]
    components: list[Component]
    if data.gaussian:
        thetas = [target.theta(point) for point in chains.pooled(raw["point"], 200 if names else 1)]
        components = [partial(predict_at, field, theta, None, False) for theta in thetas]
    else:
        points, effects, values = (
            chains.pooled(raw[name], 2000) for name in ("point", "effects", "coefficients")
        )
        thetas = [target.theta(point) for point in points]
        components = [
            partial(_predict_given, field, *draw) for draw in zip(thetas, values, effects, strict=True)
        ]
        first_rows = np.unique(data.index, return_index=True)[1]
        draws["latent"] = (
            raw["effects"] + data.offset[first_rows] + raw["coefficients"] @ data.matrix[first_rows].T
        )
    diagnostics, converged = chains.diagnose(draws)
    return Fitted(
        [chains.estimate(draws[label]) for label in coefficient_labels(data)],
        {name: chains.estimate(draws[name]) for name in names},
        log_likelihood(field, target.theta(peak.point), start),
        converged,
        Predictor(components, np.full(len(thetas), 1 / len(thetas)), noise_sds(data, thetas)),
        draws,
        diagnostics,
    )


@dataclass(frozen=True)
class _Setting:
    """What a chain needs; theta's posterior is roughly N(``centre``, ``root`` ``root``')."""

    field: ExactField
    target: Target
    centre: np.ndarray
    root: np.ndarray
    draws: int

    def allows(self, point: np.ndarray) -> bool:
        return bool(np.all(point == np.clip(point, *self.target.bounds)))


def _marginal(field: ExactField, names: Sequence[str], thetas: Sequence[Theta], _: bool) -> list[Evaluation]:
    return [field.approximate(theta).differentiate(names) for theta in thetas]


def _gaussian_chain(setting: _Setting, rng: np.random.Generator) -> chains.Draws:
    target, root = setting.target, setting.root
    lower, upper = target.bounds

    def fold(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Reflect at the bounds, which keeps the density continuous; also the slope of the fold."""
        phase = (setting.centre + root @ z - lower) % (2 * (upper - lower)) - (upper - lower)
        return upper - np.abs(phase), -np.sign(phase)

    def density(z: np.ndarray) -> tuple[float, np.ndarray]:
        point, slope = fold(z)
        try:
            (found,) = target.derivatives([point])
        except np.linalg.LinAlgError:
            found = Evaluation(-np.inf)
        return found.value, np.zeros_like(z) if found.gradient is None else (slope * found.gradient) @ root

    warm_up = chains.warm_up_length(setting.draws)
    chain = nuts.sample(density, rng.uniform(-1, 1, len(root)), rng, warm_up=warm_up, draws=setting.draws)
    points = np.array([fold(z)[0] for z in chain.draws])
    coefficients = []
    for point in points:
        mean, spread = setting.field.approximate(target.theta(point)).coefficients()
        coefficients.append(mean + spread @ rng.standard_normal(len(mean)))
    return {"point": points, "coefficients": np.array(coefficients), "diverging": chain.diverged}


class _Transport:
    """The map from z to the coefficients and site effects at one theta, and the density of z under it."""

    def __init__(self, setting: _Setting, anchor: CountApproximation, point: np.ndarray) -> None:
        data, self.point = setting.field.data, point
        self._data, self._anchor, self._family = data, anchor, data.likelihood()
        covariance = setting.field.covariance(setting.target.theta(point), data.sites)
        kriging = Kriging(covariance, data.index, anchor.kriging.weights, data.matrix, data.coefficient_sd)
        coefficients, dual = kriging.fit(anchor.working)
        effects, explained = covariance @ dual, kriging.whiten(covariance)
        spread = covariance - explained.T @ explained
        spread.flat[:: len(spread) + 1] += _JITTER * covariance[0, 0]
        self._count = count = len(coefficients)
        self._mean = np.concatenate([coefficients, effects])
        self._root = np.zeros((len(self._mean), len(self._mean)))
        self._root[:count, :count] = kriging.coefficient_root
        self._root[count:, :count] = -covariance @ kriging.solved_matrix @ kriging.coefficient_root
        self._root[count:, count:] = cholesky(spread, lower=True, check_finite=False)
        self._constant = setting.target.log_priors(point).sum() + kriging.log_marginal(
            anchor.working, coefficients
        )

    def latent(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = self._mean + self._root @ z
        return x[: self._count], x[self._count :]

    def density(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """The working model's joint density, times the true likelihood over the working one."""
        data, (coefficients, effects) = self._data, self.latent(z)
        fitted = data.matrix @ coefficients + effects[data.index]
        expansion = self._family.expand(data.offset + fitted, {})
        residual = self._anchor.working - fitted
        pull = self._anchor.kriging.weights * residual
        score = expansion.score - pull
        gradient = np.concatenate([score @ data.matrix, np.bincount(data.index, score)]) @ self._root - z
        return self._constant + expansion.log_likelihood + (pull @ residual - z @ z) / 2, gradient


def _count_chain(setting: _Setting, rng: np.random.Generator) -> chains.Draws:
    centre, root, data = setting.centre, setting.root, setting.field.data
    anchor = CountApproximation(setting.field, setting.target.theta(centre), None, None)
    first = np.clip(centre + root @ rng.uniform(-1, 1, len(centre)), *setting.target.bounds)
    here = _Transport(setting, anchor, first)
    z = rng.uniform(-1, 1, len(data.names) + len(data.sites))
    sampler, warm_up = nuts.Nuts(np.ones(len(z)), rng), chains.warm_up_length(setting.draws)
    kept = []
    for i in range(warm_up + setting.draws):
        z = sampler.move(here.density, z)
        if i < warm_up:
            sampler.adapt(last=i == warm_up - 1)
        for independent in (True, False) if len(centre) else ():
            point, log_ratio = _propose(here.point, centre, root, rng, independent=independent)
            if setting.allows(point):
                there = _Transport(setting, anchor, point)
                if -rng.standard_exponential() < there.density(z)[0] - here.density(z)[0] + log_ratio:
                    here = there
        kept.append((here.point, *here.latent(z), sampler.diverged))
        if i == warm_up - 1 and len(centre):
            visited = np.array([draw[0] for draw in kept])
            centre = (centre + visited.mean(axis=0)) / 2
            root = np.linalg.cholesky((root @ root.T + np.cov(visited.T)) / 2)
    columns = map(np.array, zip(*kept[warm_up:], strict=True))
    return dict(zip(("point", "coefficients", "effects", "diverging"), columns, strict=True))


def _propose(
    point: np.ndarray, centre: np.ndarray, root: np.ndarray, rng: np.random.Generator, *, independent: bool
) -> tuple[np.ndarray, float]:
    """A Student draw about the centre, or a random walk; and log q(back) - log q(forth)."""
    step = rng.standard_normal(len(point))
    if not independent:
        return point + root @ step * (1.7 / np.sqrt(len(point))), 0.0
    step *= np.sqrt(_TAILS / rng.chisquare(_TAILS))
    back = np.linalg.solve(root, point - centre)
    return centre + root @ step, (_TAILS + len(point)) / 2 * np.log(
        (_TAILS + step @ step) / (_TAILS + back @ back)
    )


def _predict_given(
    field: ExactField, theta: Theta, coefficients: np.ndarray, effects: np.ndarray, rows: Rows
) -> tuple[np.ndarray, np.ndarray]:
    """Simple kriging of one draw of the site effects."""
    covariance = field.covariance(theta, field.data.sites)
    covariance.flat[:: len(covariance) + 1] *= 1 + _JITTER
    factor = cholesky(covariance, lower=True, check_finite=False)
    dual = cho_solve((factor, True), effects, check_finite=False)
    mean, sd = rows.offset + rows.matrix @ coefficients, np.empty(len(rows))
    for run, cross, prior in field.blocks(theta, rows):
        mean[run] += dual @ cross
        explained = solve_triangular(factor, cross, lower=True, check_finite=False)
        sd[run] = np.sqrt(np.maximum(prior - (explained**2).sum(axis=0), 0))
    return mean, sd
