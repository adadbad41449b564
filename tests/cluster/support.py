"""What the cluster tests share."""

import subprocess
import time

import psutil


def wait_for(condition, *, seconds=180, pause=0.1):
    """The first true value of ``condition``. The limit is generous, for a loaded machine."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(pause)
    return value


def running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def listening_hosts(pid):
    sockets = psutil.Process(pid).net_connections("inet")
    return {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN}


def slurm_says(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()


def queued(name, states="PENDING,RUNNING"):
    return slurm_says("squeue", "-h", f"--name={name}", f"--states={states}", "-o", "%i")
