import numpy as np
import pytest
import xarray as xr


def _matern(generator, shape, length):
    """Independent unit Matérn images, from their spectrum on a larger torus."""
    steps, rows, columns = shape
    down, across = (2 * np.pi * np.fft.fftfreq(2 * n + 4 * int(length)) for n in (rows, columns))
    root = 1 / (8 / length**2 + 4 * np.sin(down[:, None] / 2) ** 2 + 4 * np.sin(across / 2) ** 2)
    white = np.fft.fft2(generator.normal(size=(steps, *root.shape)))
    return np.fft.ifft2(white * root).real[:, :rows, :columns] / np.sqrt(np.mean(root**2))


@pytest.fixture(scope="session")
def simulate():
    """Return a maker of (observed, truth): Matérn x AR(1), a static field and noise, under clouds."""

    def make(shape, *, length=10.0, ar1=0.6, noise=0.1, static=0.0, cover=0.3, cloud=6.0, seed=0):
        generator = np.random.default_rng(seed)
        field = _matern(generator, shape, length)
        for step in range(1, shape[0]):
            field[step] = ar1 * field[step - 1] + np.sqrt(1 - ar1**2) * field[step]
        field += 10 + static * _matern(generator, (1, *shape[1:]), 5.0) + noise * generator.normal(size=shape)
        dims = ("time", "y", "x")
        coords = {dim: np.arange(n) for dim, n in zip(dims, shape, strict=True)}
        truth = xr.DataArray(field, coords, dims, name="v")
        clouds = _matern(generator, shape, cloud)
        return truth.where(clouds <= np.quantile(clouds, 1 - cover)), truth

    return make


@pytest.fixture(scope="session")
def errors():
    """Return a scorer of the gaps: (RMSE, 95% coverage)."""

    def score(filled, observed, truth):
        gaps = (observed.isnull() & truth.notnull()).values
        error = (filled.v - truth).values[gaps]
        return np.sqrt(np.mean(error**2)), np.mean(abs(error) < 1.96 * filled.v_sd.values[gaps])

    return score


@pytest.fixture(scope="session")
def known():
    """Options that fix the one-field model at the simulator's defaults."""
    return {"model": "single", "priors": {"range": 10.0, "sigma": 1.0, "ar1": 0.6, "noise_sd": 0.1}}


@pytest.fixture(scope="session")
def assert_seamless():
    def check(tiled, whole, name="v"):
        gaps = (whole[f"{name}_status"] == 2).values
        sd = whole[f"{name}_sd"].values[gaps]
        moved = abs(tiled[name] - whole[name]).values[gaps] / sd
        assert np.quantile(moved, 0.99) <= 0.1
        assert moved.max() <= 0.5
        assert np.quantile(abs(tiled[f"{name}_sd"].values[gaps] / sd - 1), 0.99) <= 0.1

    return check
