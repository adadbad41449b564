"""A real SLURM on several hosts, in namespaces of its own, and an unprivileged user of it."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.campaigns import COMMAND

SCRIPT = Path(__file__).parents[1] / "multi-node-slurm"
PACKAGES = ("cluster", "emulators", "pipeline", "simulators")
NODES = ("node1", "node2", "node3")


class Nodes:
    """``options`` are the script's MULTI_SLURM_ variables, in lower case and without the prefix."""

    def __init__(self, folder, *, keep=(), **options):
        # Not the checkout itself, which may be closed to the user.
        source = (SCRIPT.parents[1] / name for name in PACKAGES)
        seen = (sys.base_prefix, sys.prefix, *source, *keep)
        options = {"dir": folder, "keep": ":".join(map(str, seen)), "timeout": 20} | options
        self.env = os.environ | {f"MULTI_SLURM_{k.upper()}": str(v) for k, v in options.items()}
        self.env.pop("NUMBA_CACHE_DIR", None)
        self.env.pop("XDG_CACHE_HOME", None)
        self.env.pop("TMPDIR", None)
        self.folder = Path(folder)
        self.shared = self.folder / "shared"
        """The shared folder, by the name that the hosts have for it."""
        self.disk = self.folder / ("export" if options.get("fs") == "fuse" else "shared")
        """The same folder, as it can be read from outside."""
        self.started = []

    def admin(self, *arguments):
        """A verb of the script, such as kill, boot, cut or restore."""
        done = subprocess.run([SCRIPT, *arguments], env=self.env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def root(self, host, *command):
        return self.admin("on", host, *map(str, command))

    def start(self, host, *command, log=None):
        """As the user, in the shared folder."""
        shell = ["sh", "-c", 'cd "$0" && exec "$@"', self.shared, *map(str, command)]
        output = subprocess.PIPE if log is None else log
        process = subprocess.Popen(
            [SCRIPT, "on", f"user@{host}", *shell],
            env=self.env,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            text=True,
        )
        self.started.append(process)
        return process

    def run(self, host, *command):
        process = self.start(host, *command)
        output = process.communicate()
        return subprocess.CompletedProcess(command, process.returncode, *output)

    def trajecta(self, *arguments, host="login"):
        return self.run(host, *COMMAND, *arguments)

    def jobs(self, role="", states="PENDING,RUNNING,COMPLETING"):
        """The node of each job whose name ends in ``role``, by id."""
        lines = self.root("login", "squeue", "-h", "-r", f"--states={states}", "-o", "%i|%j|%N")
        rows = (line.split("|") for line in lines.splitlines())
        return {id_: node for id_, name, node in rows if name.endswith(role)}

    def driver(self, store):
        """The record of the store's latest driver, or an empty one."""
        with contextlib.suppress(OSError, ValueError):
            return json.loads((self.disk / f"{store}.work" / "driver.json").read_text())
        return {}

    def signal(self, process, name):
        """``process`` has a ``host`` and a ``pid``, as a driver's record does."""
        self.root(process["host"], "kill", f"-{name}", process["pid"])


@contextlib.contextmanager
def several_nodes(**options):
    nodes = Nodes(tempfile.mkdtemp(prefix="nodes-", dir="/tmp"), **options)
    try:
        nodes.admin("start")
        yield nodes
    finally:
        if nodes.folder.exists() and any(nodes.folder.iterdir()):
            nodes.admin("stop")
        for process in nodes.started:
            process.kill()
            process.communicate()
