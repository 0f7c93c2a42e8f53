"""Degenerate and awkward input, and the errors that bad input gets."""

import json
import logging

import numpy as np
import pytest
import xarray as xr

import stdist


@pytest.fixture
def cube(simulate):
    return simulate((4, 14, 15))[0]


@pytest.mark.parametrize("model", ["single", "multiscale"])
@pytest.mark.parametrize("shape", [(1, 1, 40), (1, 30, 1), (1, 3, 3), (12, 1, 1)])
def test_degenerate_shapes_give_a_result(simulate, shape, model):
    observed = simulate(shape, cloud=2.0)[0]
    filled = stdist.fill(observed, model=model)
    assert np.isfinite(filled.v).all()
    assert (filled.v_sd > 0).all()
    assert abs(filled.v - 10).max() < 5


def test_island_stays_empty_and_a_lone_cell_is_filled(cube, known):
    sea = xr.ones_like(cube[0], dtype=bool).drop_vars("time")
    sea[:, 5:] = False
    sea[2, 12] = True
    cube[:, 2, 12] = np.nan
    options = {"samples": 2, "latent": True, "missingness": "shared-cloud", "missing_probability": True}
    filled = stdist.fill(cube, mask=sea, tile=5, **options, **known)
    for name in set(filled.data_vars) - {"v_status"}:
        assert (filled[name].notnull() == sea).all(), name
    assert ((filled.v_status == 3) == ~sea).all()


@pytest.fixture
def fill_damaged_coast(simulate, tmp_path):
    """Return the sea of a long strip, and a filler of that strip with one chunk of 256 columns corrupt."""
    image, source = simulate((1, 8, 1024))[0], tmp_path / "coast.zarr"
    coast = image.to_dataset().assign(sea=(image.x < 300).expand_dims(y=image.y))
    coast.to_zarr(source, zarr_format=2, encoding={"v": {"chunks": (1, 8, 256)}})

    def fill(chunk):
        (source / "v" / f"0.0.{chunk}").write_bytes(b"not a chunk")
        model = {"model": "single", "priors": {"range": 10.0, "sigma": 1.0, "noise_sd": 0.1}}
        return stdist.fill(source, var="v", mask="sea", output=tmp_path / "out.zarr", tile=256, **model)

    return coast.sea, fill


def test_values_under_masked_land_are_not_read(fill_damaged_coast):
    sea, fill = fill_damaged_coast
    assert (fill(chunk=3).v.notnull() == sea).all()


def test_a_corrupt_chunk_of_land_within_a_tiles_reach_does_no_harm(simulate, tmp_path):
    image, source = simulate((1, 8, 1024))[0], tmp_path / "coast.zarr"
    coast = image.to_dataset().assign(sea=(image.x < 510).expand_dims(y=image.y))
    coast.to_zarr(source, zarr_format=2, encoding={"v": {"chunks": (1, 8, 256)}})
    options = {"model": "single", "priors": {"range": 10.0, "sigma": 1.0, "noise_sd": 0.1}, "tile": 256}
    clean = stdist.fill(source, var="v", mask="sea", output=tmp_path / "clean.zarr", **options)
    (source / "v" / "0.0.2").write_bytes(b"not a chunk")
    filled = stdist.fill(source, var="v", mask="sea", output=tmp_path / "out.zarr", **options)
    np.testing.assert_array_equal(filled.v, clean.v)


def test_a_corrupt_chunk_across_the_coast_fails_only_its_tile(fill_damaged_coast):
    _, fill = fill_damaged_coast
    with pytest.raises(stdist.IncompleteError, match="1 of 4 tiles failed"):
        fill(chunk=1)


def test_no_gaps_leaves_the_values_alone(simulate, known):
    truth = simulate((3, 12, 12))[1]
    filled = stdist.fill(truth, samples=1, **known)
    assert (filled.v == truth).all()
    assert (filled.v_sample == truth).all()
    np.testing.assert_allclose(filled.v_sd, 0.1)


@pytest.mark.parametrize("model", ["single", "multiscale"])
def test_empty_step_is_filled_with_a_wide_sd(cube, model):
    cube[2] = np.nan
    filled = stdist.fill(cube, model=model)
    assert np.isfinite(filled.v).all()
    assert filled.v_sd[2].min() > filled.v_sd[1].where(cube[1].isnull()).median()


def test_long_step_counts_as_several(cube, known):
    sparse = cube.assign_coords(time=[1, 2, 5, 6])
    fit = stdist.fit(sparse, **known)
    dense = stdist.fill(sparse.reindex(time=np.arange(1, 7)), fit=fit).sel(time=sparse.time)
    filled = stdist.fill(sparse, fit=fit)
    np.testing.assert_allclose(filled.v, dense.v, atol=1e-3)
    assert abs(filled.v.values - stdist.fill(cube, fit=fit).v.values).max() > 0.02


def test_uncertain_cells_can_be_left_unfilled(cube, known):
    cube[2] = np.nan
    filled = stdist.fill(cube, max_sd=0.6, **known)
    left = filled.v_status == 5
    assert left[2].all()
    assert (left == filled.v.isnull()).all()
    assert (left == (filled.v_sd > 0.6)).all()


def test_constant_is_filled_with_itself(cube):
    filled = stdist.fill(cube * 0 + 4.5, samples=1)
    assert (filled.v == 4.5).all()
    assert (filled.v_sample == 4.5).all()


def test_cells_never_seen_in_a_long_cube_are_left_out(simulate, known, caplog):
    observed = simulate((8, 10, 10), cover=0.1)[0]
    observed[:, :2, :3] = np.nan
    with caplog.at_level(logging.INFO, "stdist"):
        filled = stdist.fill(observed, **known)
    assert (filled.v_status == 3).sum() == 8 * 6
    assert "6 cells are never observed" in caplog.text


def test_undeclared_sentinel_is_pointed_out(cube, known):
    with pytest.warns(stdist.StdistWarning, match="--nodata -999"):
        stdist.fit(cube.fillna(-999), **known)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda v: v * np.nan, {}, "'v' has no observation"),
        (lambda v: v - 10, {"transform": "log"}, "no logarithm"),
        (lambda v: v, {"family": "poisson"}, "whole counts"),
        (lambda v: v.round(), {"family": "binomial"}, "--trials is 1"),
        (lambda v: v, {"model": "double"}, "one of multiscale, single"),
        (lambda v: v, {"model": [stdist.Field("cloud")]}, "is taken"),
        (lambda v: v, {"alpha1": 1.0}, "Add --missingness"),
        (lambda v: v, {"missing_probability": True}, "Add --missingness"),
        (lambda v: v, {"barrier": True}, "needs --mask"),
        (lambda v: v, {"priors": {"rnage": 1.0}}, "no parameter 'rnage'"),
        (lambda v: v, {"priors": {"ar1": 1.0}}, "cannot be fixed"),
        (lambda v: v, {"priors": {"range": stdist.SdPrior(1.0)}}, "RangePrior"),
        (lambda v: v, {"covariate": {"depth": np.ones((14, 15))}}, "'depth' is constant"),
        (lambda v: v, {"samples": -1}, "--samples is -1"),
        (lambda v: v, {"tile": 0}, "--tile is 0"),
        (lambda v: v, {"max_sd": 0}, "--max-sd"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing(cube, tmp_path, change, options, message):
    with pytest.raises(stdist.InputError, match=message):
        stdist.fill(change(cube), output=tmp_path / "out.zarr", **options)
    assert not list(tmp_path.iterdir())


def test_saved_fit_gives_the_same_fill_and_is_guarded(cube, known, tmp_path):
    path = tmp_path / "fit.json"
    fit = stdist.fit(cube, output=path, **known)
    assert stdist.load_fit(path).summary() == fit.summary()
    assert (stdist.fill(cube, fit=path).v == stdist.fill(cube, **known).v).all()
    with pytest.raises(stdist.InputError, match="--overwrite"):
        stdist.fit(cube, output=path, **known)
    with pytest.raises(stdist.InputError, match="The fit has model 'single'"):
        stdist.fill(cube, fit=path, model="multiscale")
    with pytest.raises(stdist.InputError, match="ranges are in"):
        stdist.fill(cube.rename(y="lat", x="lon"), fit=path)
    with pytest.raises(stdist.InputError, match="made with --noise-sd"):
        stdist.fill(cube, fit=stdist.fit(cube, noise_sd=np.full(cube.shape, 0.1), **known))
    document = json.loads(path.read_text())
    del document["engine"]["thetas"][0]["range"]
    path.write_text(json.dumps(document))
    with pytest.raises(stdist.InputError, match="damaged"):
        stdist.load_fit(path)


@pytest.mark.parametrize("function", ["fill", "fit", "plan", "validate", "sensitivity"])
@pytest.mark.parametrize("meant", ["covariate", "missingness", "workers", "seed"])
def test_a_misspelt_keyword_is_refused(cube, function, meant):
    with pytest.raises(TypeError, match=f"Did you mean '{meant}'"):
        getattr(stdist, function)(cube, **{meant + "s": 1})


def test_a_plan_refuses_what_a_fill_would(cube):
    with pytest.raises(stdist.InputError, match="needs a model of the gaps"):
        stdist.plan(cube, missing_probability=True)
