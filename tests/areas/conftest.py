import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def towns():
    """Sixty units whose response spills over to those within 0.25."""
    random = np.random.default_rng(5)
    table = pd.DataFrame(random.random((60, 2)), columns=["east", "north"])
    near = np.hypot(*(np.subtract.outer(axis, axis) for axis in table.to_numpy().T)) < 0.25
    links = near & ~np.eye(60, dtype=bool)
    table["x"], table["known"] = random.normal(size=(2, 60))
    signal = 1 + table["x"] + table["known"] + random.normal(size=60)
    table["y"] = np.linalg.solve(np.eye(60) - 0.5 * links / links.sum(axis=1, keepdims=True), signal)
    return table
