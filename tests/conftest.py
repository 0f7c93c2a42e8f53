import signal
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data():
    """The public reference data, which are kept beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data (../shared/data) are absent")
    return folder


@pytest.fixture(scope="session", autouse=True)
def _interruptible():
    """Let child processes receive Ctrl-C, which they would ignore if the tests were a background job."""
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)
