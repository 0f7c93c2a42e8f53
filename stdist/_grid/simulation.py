"""A simulated lake under clouds, for the demo, the notebooks and the tests.

The fields are drawn by FFT, so they share no code with the lattice model that is fitted to them.
"""

import numpy as np
import xarray as xr
from scipy.fft import irfft2, next_fast_len, rfft2
from scipy.special import expit

MEAN, RANGE, SIGMA, AR1, NOISE_SD = 14.0, 14.0, 1.5, 0.6, 0.15  # degrees Celsius; the range in cells
CLOUD_RANGE, CLOUD_SIGMA = 10.0, 2.5
CELL_KM = 2.0
_KM_PER_DEGREE = 111.195
_LATITUDE = 45.0


def matern_fields(random: np.random.Generator, shape: tuple[int, int, int], range_: float) -> np.ndarray:
    """Return independent images of a Matérn field with smoothness 1, variance 1 and a range in cells."""
    steps, rows, columns = shape
    padded = [next_fast_len(size + int(2 * range_)) for size in (rows, columns)]  # The FFT wraps around.
    down, across = (2 * np.pi * np.fft.fftfreq(size) for size in padded)
    amplitude = 1 / (8 / range_**2 + down[:, None] ** 2 + across**2)
    amplitude /= np.sqrt(np.mean(amplitude**2))
    spectrum = rfft2(random.normal(size=(steps, *padded))) * amplitude[:, : padded[1] // 2 + 1]
    return np.asarray(irfft2(spectrum, s=padded)[:, :rows, :columns])


def simulate_lake(
    shape: tuple[int, int, int] = (3, 64, 80), *, alpha1: float = -1.5, seed: int = 0
) -> xr.Dataset:
    """Return daily images of a lake's temperature, about half of them hidden.

    The log-odds of cloud are ``alpha1`` times the temperature's anomaly, plus a field of the clouds'
    own. The variables are ``sst`` (with gaps), ``truth`` (without), ``sea`` (1 on water) and ``depth``.

    >>> lake = simulate_lake((2, 30, 40))
    >>> bool(lake.truth.where(lake.sst.isnull()).mean() < lake.sst.mean())
    True
    """
    random = np.random.default_rng(seed)
    steps, rows, columns = shape
    field = matern_fields(random, shape, RANGE)
    for step in range(1, steps):
        field[step] = AR1 * field[step - 1] + np.sqrt(1 - AR1**2) * field[step]
    anomaly = SIGMA * field
    depth = _depth(rows, columns)
    truth = np.where(depth > 0, MEAN + anomaly + NOISE_SD * random.normal(size=shape), np.nan)
    log_odds = alpha1 * anomaly + CLOUD_SIGMA * matern_fields(random, shape, CLOUD_RANGE)
    observed = np.where(random.random(shape) < expit(log_odds), np.nan, truth)

    step_north = CELL_KM / _KM_PER_DEGREE
    latitude = _LATITUDE + step_north * (np.arange(rows) - rows / 2)
    longitude = 10 + step_north / np.cos(np.radians(_LATITUDE)) * np.arange(columns)
    cube = ("time", "lat", "lon")
    return xr.Dataset(
        {
            "sst": (cube, observed, {"long_name": "surface temperature", "units": "degC"}),
            "truth": (cube, truth, {"long_name": "surface temperature without clouds", "units": "degC"}),
            "sea": (cube[1:], (depth > 0).astype(np.int8), {"long_name": "water mask"}),
            "depth": (cube[1:], np.maximum(depth, 0), {"long_name": "depth", "units": "m"}),
        },
        {
            "time": np.datetime64("2024-06-01", "s") + np.arange(steps) * np.timedelta64(1, "D"),
            "lat": ("lat", latitude, {"standard_name": "latitude", "units": "degrees_north"}),
            "lon": ("lon", longitude, {"standard_name": "longitude", "units": "degrees_east"}),
        },
        {"title": "A simulated lake"},
    )


def _depth(rows: int, columns: int) -> np.ndarray:
    """Return metres of water, negative on land: a bowl with bays and an island."""
    y, x = np.meshgrid(np.linspace(-1, 1, rows), np.linspace(-1, 1, columns), indexing="ij")
    angle = np.arctan2(y, x)
    shore = 0.92 + 0.1 * np.sin(3 * angle + 1) + 0.05 * np.sin(5 * angle) - 0.07 * np.cos(4 * angle)
    island = 1.3 * np.exp(-((x - 0.35) ** 2 + (y + 0.25) ** 2) / 0.012)
    return np.asarray(60 * (1 - (np.hypot(x, y) / shore) ** 2 - island))
