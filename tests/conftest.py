import os
from pathlib import Path

import pytest

# Test processes run side by side, and BLAS threads would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def real_data():
    """Look up a file of real data, which is not part of the repository, or skip the test."""

    def find(name):
        path = Path(os.environ.get("TRAJECTA_DATA", SHARED_DATA)) / name
        if not path.exists():
            pytest.skip(f"{name} is not distributed with Trajecta; set TRAJECTA_DATA to its folder")
        return path

    return find
