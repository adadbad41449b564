"""What the cluster tests share."""

import subprocess
from functools import partial
from pathlib import Path

import psutil

from tests import campaigns

LOCAL_SLURM = Path(__file__).parents[1] / "local-slurm"
# Asking squeue costs a process each time, and jobs come and go by the minute.
wait_for = partial(campaigns.wait_for, seconds=240, pause=0.2)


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
