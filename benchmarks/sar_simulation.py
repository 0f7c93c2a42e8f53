"""Repeat the simulation of Zahmatkesh and Mohammadzadeh: python benchmarks/sar_simulation.py [REPLICATES]

500 random sites with Delaunay neighbours; the lag model with rho 0.6, beta 1, sigma 1 and a covariate of
variance 2. Of the responses, 30% are missing at random, or in the corner where east + north is least.
"""

import sys

import numpy as np
import pandas as pd

import stdist
from stdist._areas.neighbours import delaunay

SIZE, RHO, SHARE = 500, 0.6, 0.3


def conditional_mean(fit, matrix, x, y, hidden):
    """The hidden responses, predicted from the others with the parameters of ``fit``."""
    spatial_filter = np.eye(SIZE) - fit.parameters["rho"].estimate * matrix
    known = fit.parameters["x"].estimate * x - spatial_filter[:, ~hidden] @ y[~hidden]
    columns = spatial_filter[:, hidden]
    return np.linalg.solve(columns.T @ columns, columns.T @ known)


def score(fit, errors, coverage=np.nan):
    values = {name: fit.parameters[name].estimate for name in ("rho", "x", "sigma")}
    return values | {"error": np.abs(errors).mean(), "coverage": coverage}


def main(replicates):
    random = np.random.default_rng(0)
    sites = random.random((SIZE, 2))
    links = delaunay(sites[np.argsort(sites.sum(axis=1))])
    matrix = links.toarray() / links.sum(axis=1)[:, None]
    multiplier = np.linalg.inv(np.eye(SIZE) - RHO * matrix)
    x = random.normal(scale=np.sqrt(2), size=SIZE)
    patterns = {"scattered": random.random(SIZE) < SHARE, "block": np.arange(SIZE) < SHARE * SIZE}
    scores = []
    for _ in range(replicates):
        y = multiplier @ (x + random.normal(size=SIZE))
        whole = stdist.sar(pd.DataFrame({"x": x, "y": y}), "y ~ 0 + x", weights=links)
        for pattern, hidden in patterns.items():
            errors = conditional_mean(whole, matrix, x, y, hidden) - y[hidden]
            scores.append({"pattern": pattern, "method": "all data", **score(whole, errors)})
            table = pd.DataFrame({"x": x, "y": np.where(hidden, np.nan, y)})
            for method in ("exact", "impute"):
                fit = stdist.sar(table, "y ~ 0 + x", weights=links, method=method)
                rows = fit.predictions[hidden]
                coverage = np.mean((rows["lower"] < y[hidden]) & (y[hidden] < rows["upper"]))
                scores.append(
                    {"pattern": pattern, "method": method, **score(fit, rows["mean"] - y[hidden], coverage)}
                )
    groups = pd.DataFrame(scores).groupby(["pattern", "method"], sort=False)
    print(groups.mean().assign(rho_sd=groups["rho"].std()).round(3).to_string())


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
