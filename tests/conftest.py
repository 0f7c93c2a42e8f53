from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data():
    """The public reference data, which are kept beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data (../shared/data) are absent")
    return folder
