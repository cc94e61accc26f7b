import gc
import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    """The folder of real recordings, which are not part of the repository."""
    folder = os.environ.get("DBNKIT_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set DBNKIT_DATA to a folder of real recordings")
    return Path(folder).resolve()


def pytest_configure():
    """Test workers run side by side, and threads would only fight over the cores."""
    # Importing pomegranate starts numba, which imposes its own count on torch.
    for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")


def pytest_collection_finish():
    """Spare every later garbage collection the walk through torch, pandas and their like."""
    gc.freeze()
