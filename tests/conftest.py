import os
import shutil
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


@pytest.fixture
def browser(tmp_path):
    """Headless Chromium, which can reach nothing but this machine."""
    from selenium import webdriver

    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("needs chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    for flag in (
        "--headless",
        "--window-size=1400,1000",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",  # as on a closed cluster
        f"--user-data-dir={tmp_path / 'browser'}",
        *["--no-sandbox"] * (os.geteuid() == 0),
    ):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser
