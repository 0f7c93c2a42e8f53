import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import stdist
from stdist._grid.simulation import simulate_lake


@pytest.fixture(autouse=True)
def _no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def lake():
    return simulate_lake((3, 24, 30))


@pytest.fixture(scope="session")
def lake_fit(lake):
    return stdist.fit(lake.sst, mask=lake.sea, model="single", missingness="shared-cloud")


@pytest.fixture(scope="session")
def filled(lake, lake_fit):
    return stdist.fill(lake.sst, mask=lake.sea, fit=lake_fit, samples=40)


@pytest.fixture
def result_of():
    """Dress an array as a result, without a fit: every cell is filled, with an sd of 1."""

    def dress(values, name="v", coords=None, **attributes):
        dims = ("time", "y", "x")[-values.ndim :]
        layers = {
            name: (dims, values, attributes),
            f"{name}_sd": (dims, np.ones_like(values)),
            f"{name}_status": (dims, np.full_like(values, 2, dtype=np.int8)),
        }
        return xr.Dataset(layers, coords)

    return dress
