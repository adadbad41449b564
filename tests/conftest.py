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


@pytest.fixture(scope="session")
def client(tmp_path_factory):
    """Two real Dask workers on loopback, shared by the tests that need no cluster of their own."""
    from trajecta import cluster

    settings = cluster.settings_class("local")(kind="local", workers=2, dashboard=0)
    with cluster.connect(settings, name="tests", directory=tmp_path_factory.mktemp("dask")) as pool:
        pool.client.wait_for_workers(2, timeout=120)
        yield pool.client
