"""A real OpenMP or MPI program as a campaign's simulator."""

import json
import subprocess
from pathlib import Path

CAMPAIGN = """\
[simulator]
command = COMMAND
outputs = { threads = "level", ranks = "level", gpus = "level" }
times = [0]

[parameters]
a = { low = 0, high = 1 }

[design]
points = 12
replicates = 1

[method]
name = "ensemble"

[cluster]
dashboard = 0
"""


def build(folder, *, mpi):
    compiler = ["mpicc", "-DWITH_MPI"] if mpi else ["cc"]
    source = Path(__file__).with_name("team.c")
    subprocess.run([*compiler, "-fopenmp", source, "-o", folder / "team"], check=True)
    return folder / "team"


def write_program_campaign(folder, command):
    (folder / "team.toml").write_text(CAMPAIGN.replace("COMMAND", json.dumps([*command, "{a}"])))
    return folder / "team.toml"
