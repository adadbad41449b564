import os
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.cluster.support import LOCAL_SLURM


def free_port_pair():
    """Below the range that the kernel hands out, so that nothing takes them meanwhile."""
    for port in range(20000 + 2 * (os.getpid() % 5000), 32000, 2):
        try:
            with (
                socket.create_server(("127.0.0.1", port)),
                socket.create_server(("127.0.0.1", port + 1)),
            ):
                return port
        except OSError:
            continue
    raise OSError("no two free ports in a row")


@pytest.fixture(scope="session")
def slurm():
    """A real SLURM on loopback. Each test process has its own, and so the whole queue to itself."""
    if os.geteuid() != 0:
        pytest.fail("make test-slurm needs root, to start SLURM's daemons", pytrace=False)
    with (
        tempfile.TemporaryDirectory(prefix="slurm-") as folder,
        pytest.MonkeyPatch.context() as env,
    ):
        Path(folder).chmod(0o755)  # munged insists
        env.setenv("LOCAL_SLURM_DIR", folder)
        env.setenv("LOCAL_SLURM_PORT", str(free_port_pair()))
        env.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        try:
            subprocess.run([LOCAL_SLURM, "start"], check=True)
            yield Path(folder)
        finally:
            subprocess.run([LOCAL_SLURM, "stop"], check=True)
