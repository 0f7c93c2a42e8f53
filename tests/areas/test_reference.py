"""Against spatialreg's answers, and a dense fit with missing responses."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stdist

MODELS = {"lag": "SLM", "error": "SEM", "durbin": "SDM"}


def column(fit, field, count):
    return [getattr(value, field) for value in list(fit.parameters.values())[:count]]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("case", ["columbus", "elect80_lw", "elect80_k4", "elect80_queen", "house"])
def test_spatialreg(shared_data, case, model):
    folder = shared_data / "areas"
    document = json.loads((folder / f"sar_{case}.json").read_text())
    formula, expected, ols = (
        document["formula"].replace("syear", "factor(syear)"),
        document[MODELS[model]],
        document["ols"],
    )
    fit = stdist.sar(
        pd.read_csv(folder / document["data"]), formula, model=model, weights=folder / document["gal"]
    )

    rho, count = fit.parameters["rho"], len(expected["coef"])
    assert_allclose(rho.estimate, expected["spatial_parameter"], atol=1e-5, rtol=0)
    assert_allclose([fit.log_likelihood, fit.aic], [expected["loglik"], expected["aic"]], atol=1e-3, rtol=0)
    assert_allclose(column(fit, "estimate", count), list(expected["coef"].values()), rtol=1e-4)
    assert_allclose(fit.parameters["sigma"].estimate ** 2, expected["sigma2"], rtol=1e-5)
    if expected["se_kind"] == "analytic information matrix":
        assert_allclose(
            column(fit, "sd", count + 1),
            [*expected["se"].values(), expected["spatial_parameter_se"]],
            rtol=1e-4,
        )
    if "impacts" in expected:
        direct, total = (np.array(list(expected["impacts"][kind].values())) for kind in ("direct", "total"))
        # The reference's total is beta / (1 - rho) for every unit, but an island's is beta.
        total *= 1 - rho.estimate * document["islands"] / document["n"]
        ours = [[value.estimate for value in kinds.values()] for kinds in fit.impacts.values()]
        assert_allclose(ours, np.column_stack([direct, total - direct, total]), rtol=1e-4)

    assert_allclose(column(fit.ols, "sd", count), list(ols["se"].values()))
    assert_allclose(fit.ols.log_likelihood, ols["loglik"])
    # spdep leaves islands out of the count that scales Moran's I.
    moran, tolerance = fit.ols.moran, 1e-6 + 1.1 * document["islands"] / document["n"]
    assert_allclose(
        [moran.statistic, moran.expectation, moran.variance, moran.z],
        [ols[f"moran_{name}"] for name in ("I", "expectation", "variance", "z")],
        rtol=tolerance,
    )


@pytest.mark.parametrize("model", ["lag", "error"])
def test_870_responses_removed(shared_data, model):
    folder, key = shared_data / "areas", MODELS[model]
    document = json.loads((folder / "sar_elect80_missing.json").read_text())
    table = pd.read_csv(folder / "elect80.csv")
    removed = pd.read_csv(folder / "elect80_missing_mask.csv")["removed"] == 1
    table.loc[removed, "pc_turnout"] = np.nan
    fit = stdist.sar(table, document["formula"], model=model, weights=folder / "elect80_lw.gal")

    expected, rho = document[key], fit.parameters["rho"]
    assert_allclose(rho.estimate, expected["spatial_parameter"], atol=1e-5, rtol=0)
    assert_allclose(rho.sd, expected["spatial_parameter_se_profile_curvature"], rtol=1e-3)
    assert_allclose(fit.log_likelihood, expected["loglik"], atol=1e-3, rtol=0)
    assert_allclose(column(fit, "estimate", 4), list(expected["coef"].values()), rtol=1e-4)
    assert_allclose(column(fit.ols, "estimate", 4), list(document["OLS"]["coef"].values()))
    predictions = pd.read_csv(folder / "elect80_missing_predictions.csv")
    assert_allclose(
        fit.predictions[removed][["mean", "sd"]], predictions[[f"{key}_mean", f"{key}_sd"]], atol=1e-6
    )
