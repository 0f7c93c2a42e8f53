"""Against the textbook formulas, in dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal

import stdist

FORMULA = "y ~ x + offset(known)"


def make_weights(table, kind):
    """The options of `sar` and the matrix that they mean. Unit 0 is an island."""
    distances = np.hypot(*(np.subtract.outer(axis, axis) for axis in table[["east", "north"]].to_numpy().T))
    links = np.where((distances > 0) & (distances < 0.25), np.exp(-distances), 0.0)
    links[0] = links[:, 0] = 0
    if "asymmetric" in kind:
        links *= np.random.default_rng(0).random(links.shape) < 0.7
    matrix = links if "raw" in kind else links / np.maximum(links.sum(axis=1, keepdims=True), 1e-300)
    return {"weights": links, "standardise": "raw" not in kind}, matrix


def moments(table, matrix, model, names, theta):
    """The mean and covariance of all responses, for theta = (beta, rho, sigma)."""
    columns = {"Intercept": np.ones(len(table)), "x": table["x"].to_numpy()}
    columns |= {f"lag.{name}": matrix @ column for name, column in columns.items()}
    signal = np.column_stack([columns[name] for name in names[:-2]]) @ theta[:-2] + table["known"].to_numpy()
    inverse = np.linalg.inv(np.eye(len(table)) - theta[-2] * matrix)
    return signal if model == "error" else inverse @ signal, theta[-1] ** 2 * inverse @ inverse.T


def gradient(function, theta, step=1e-5):
    return np.array(
        [(function(theta + h) - function(theta - h)) / (2 * step) for h in step * np.eye(len(theta))]
    )


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("kind", ["symmetric", "asymmetric", "raw", "raw asymmetric"])
@pytest.mark.parametrize("model", ["lag", "error", "durbin"])
def test_estimates_errors_predictions_and_impacts(towns, model, kind, missing):
    options, matrix = make_weights(towns, kind)
    seen = np.arange(60) % 4 != 0 if missing else np.ones(60, bool)
    y = towns["y"].to_numpy()
    fit = stdist.sar(towns.assign(y=np.where(seen, y, np.nan)), FORMULA, model=model, **options)
    names = list(fit.parameters)
    theta, sds = np.array([(value.estimate, value.sd) for value in fit.parameters.values()]).T

    def log_likelihood(theta):
        mean, covariance = moments(towns, matrix, model, names, theta)
        residual, covariance = (y - mean)[seen], covariance[seen][:, seen]
        return (
            -(np.linalg.slogdet(2 * np.pi * covariance)[1] + residual @ np.linalg.solve(covariance, residual))
            / 2
        )

    mean, covariance = moments(towns, matrix, model, names, theta)
    assert_allclose(
        fit.log_likelihood, multivariate_normal(mean[seen], covariance[seen][:, seen]).logpdf(y[seen])
    )
    assert_allclose(gradient(log_likelihood, theta) * sds, 0, atol=1e-4)
    if missing:
        information = -gradient(lambda point: gradient(log_likelihood, point), theta, 1e-4)
    else:
        means, covariances = (
            gradient(lambda point, i=i: moments(towns, matrix, model, names, point)[i], theta) for i in (0, 1)
        )
        scaled = np.linalg.solve(covariance, covariances)
        information = means @ np.linalg.solve(covariance, means.T) + np.einsum("aij,bji", scaled, scaled) / 2
    joint = np.linalg.inv(information)
    assert_allclose(sds, np.sqrt(np.diag(joint)), rtol=1e-3)

    gain = covariance[~seen][:, seen] @ np.linalg.inv(covariance[seen][:, seen])
    assert_allclose(fit.predictions["mean"][~seen], mean[~seen] + gain @ (y - mean)[seen])
    assert_allclose(
        fit.predictions["sd"][~seen] ** 2,
        np.diag(covariance[~seen][:, ~seen] - gain @ covariance[seen][:, ~seen]),
    )
    assert_array_equal(fit.predictions["mean"][seen], y[seen])

    def impacts(theta):
        values = dict(zip(names, theta, strict=True))
        effect = values["x"] * np.eye(60) + values.get("lag.x", 0) * matrix
        effect = np.linalg.solve(np.eye(60) - (model != "error") * values["rho"] * matrix, effect) / 60
        return np.array([np.trace(effect), effect.sum() - np.trace(effect), effect.sum()])

    ours = np.array([(value.estimate, value.sd) for value in fit.impacts["x"].values()])
    slopes = gradient(impacts, theta)
    assert_allclose(ours[:, 0], impacts(theta), rtol=1e-5, atol=1e-12)
    assert_allclose(ours[:, 1], np.sqrt(np.diag(slopes.T @ joint @ slopes)), rtol=1e-3, atol=1e-9)
    eigenvalues = np.linalg.eigvals(matrix).real
    assert_allclose(
        fit.rho_range, [1 / eigenvalues.min(), 1 / eigenvalues.max() if "raw" in kind else 1], rtol=2e-3
    )


def test_impute_is_where_filling_and_refitting_ends(towns):
    options, matrix = make_weights(towns, "symmetric")
    seen, design = np.arange(60) % 3 != 0, np.column_stack([np.ones(60), towns["x"]])
    y, eigenvalues = np.where(seen, towns["y"], towns["y"][seen].mean()), np.linalg.eigvals(matrix).real

    def regress(rho):
        beta = np.linalg.lstsq(design, y - rho * matrix @ y)[0]
        return beta, y - rho * matrix @ y - design @ beta

    def loss(rho):
        return 30 * np.log(np.sum(regress(rho)[1] ** 2)) - np.log1p(-rho * eigenvalues).sum()

    for _ in range(40):
        rho = minimize_scalar(loss, bounds=(-1, 1), options={"xatol": 1e-9}).x
        (beta, errors), filter_ = regress(rho), np.eye(60) - rho * matrix
        mean, omega = np.linalg.solve(filter_, design @ beta), filter_.T @ filter_
        y[~seen] = mean[~seen] - np.linalg.solve(
            omega[~seen][:, ~seen], omega[~seen][:, seen] @ (y - mean)[seen]
        )

    fit = stdist.sar(towns.assign(y=towns["y"].where(seen)), "y ~ x", method="impute", **options)
    expected = [*beta, rho, np.sqrt(np.mean(errors[seen] ** 2))]
    assert_allclose([value.estimate for value in fit.parameters.values()], expected, rtol=1e-5)
    assert_allclose(fit.predictions["mean"], y, atol=1e-5)


def test_rho_below_minus_one_is_found(towns):
    options, matrix = make_weights(towns.assign(east=towns["east"] / 2), "symmetric")
    noise = 0.01 * np.random.default_rng(0).normal(size=60)
    towns["y"] = np.linalg.solve(np.eye(60) + 1.5 * matrix, towns["x"] + noise)
    assert_allclose(stdist.sar(towns, "y ~ x", **options).parameters["rho"].estimate, -1.5, atol=0.01)


@pytest.mark.parametrize("model", ["lag", "error"])
def test_units_and_row_order_do_not_matter(towns, model):
    towns.loc[::5, "y"] = np.nan
    moved = towns.assign(y=1e9 + 1e3 * towns["y"], x=1e-8 * towns["x"]).sample(frac=1, random_state=0)
    first, second = (
        stdist.sar(table, "y ~ x", model=model, coords="east,north", neighbours=4) for table in (towns, moved)
    )
    assert_allclose(second.parameters["rho"].estimate, first.parameters["rho"].estimate, atol=1e-4)
    assert_allclose(second.parameters["rho"].sd, first.parameters["rho"].sd, rtol=0.01)
    assert_allclose(
        (second.predictions["mean"].sort_index() - 1e9) / 1e3, first.predictions["mean"], atol=1e-3
    )


def test_morans_moments_match_simulation(towns):
    options, matrix = make_weights(towns, "asymmetric")
    moran = stdist.sar(towns, "y ~ x", **options).ols.moran
    design, draws = (
        np.column_stack([np.ones(60), towns["x"]]),
        np.random.default_rng(0).normal(size=(60, 40_000)),
    )
    residuals = draws - design @ np.linalg.lstsq(design, draws)[0]
    statistics = 60 / matrix.sum() * np.sum(residuals * (matrix @ residuals), 0) / np.sum(residuals**2, 0)
    assert_allclose([moran.expectation, moran.variance], [statistics.mean(), statistics.var()], rtol=0.06)
