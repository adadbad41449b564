"""A search on three nodes of a real SLURM, whose drivers and workers are struck again and again.

Each host has locks and cached names of its own. It needs root, as ``make test-slurm`` does. The
seed fixes the faults and their timing, though not what each one happens to interrupt.
"""

from __future__ import annotations

import argparse
import contextlib
import heapq
import itertools
import sys
import time
from collections import Counter
from collections.abc import Callable

import numpy as np

from benchmarks.common import print_table
from tests.campaigns import COMMAND, growth, wait_for, write_campaign
from tests.cluster.nodes import NODES, Nodes, several_nodes
from trajecta.pipeline.core.runs import Status
from trajecta.pipeline.store.reader import Store

STORE = "toy.zarr"
NOTE_THE_START = """import time
    open(f"starts/{seed} {params['rate']!r} {params['size']!r} {time.time()}", "w").close()
    time.sleep(0.2 + 0.3 * (seed % 7))"""
KEYS = {
    "method.name": "search",
    "method.tolerance": 0.05,
    "cluster.kind": "slurm",
    "cluster.workers": 4,
    "cluster.cores": 2,
    "cluster.retries": 1000,
}
MEAN_PAUSE, LONGEST_FAULT = 5.0, 45.0
# A driver that is this quiet gets a successor, as from a user who has looked at the status.
QUIET_SECONDS = 5.0


class Ledger:
    """Every run ever seen done in the store, which must stay as it was first seen."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self.runs: dict[int, tuple[object, ...]] = {}
        self._stored_by: dict[str, float] = {}
        self.lost: set[int] = set()
        self.rewritten: set[int] = set()
        self.wrong: set[int] = set()
        self.twice: set[int] = set()

    def read(self) -> None:
        if not (self._nodes.disk / STORE).exists():
            return
        table = Store(self._nodes.disk / STORE).runs()
        done = table.having(Status.DONE)
        self.lost |= self.runs.keys() - set(done.tolist())
        cases, double = (table.trajectories(name, done) for name in ("cases", "double"))
        started, worker = table.column("started", done), table.column("worker", done)
        for k, run in enumerate(done.tolist()):
            x, seed = table.x[run].tolist(), int(table.seed[run])
            job = f"{seed} {x[0]!r} {x[1]!r}"
            seen = (job, cases[k].tobytes(), double[k].tobytes(), started[k].tobytes(), worker[k])
            if run not in self.runs:
                if not np.array_equal([cases[k], double[k] / 2], [growth(x, seed)] * 2):
                    self.wrong.add(run)
                if job in self._stored_by:
                    self.twice.add(run)
                self._stored_by[job] = time.time()
            if self.runs.setdefault(run, seen) != seen:
                self.rewritten.add(run)

    def starts(self) -> tuple[int, int]:
        """How many runs were begun, and how many of them when already seen in the store."""
        starts = [path.name.rpartition(" ") for path in (self._nodes.disk / "starts").iterdir()]
        late = sum(float(when) > self._stored_by.get(job, np.inf) for job, _, when in starts)
        return len(starts), late


class Soak:
    def __init__(self, nodes: Nodes, seed: int) -> None:
        self.nodes, self.rng, self.ledger = nodes, np.random.default_rng(seed), Ledger(nodes)
        self.struck: Counter[str] = Counter()
        self.drivers: set[str] = set()
        self.log = (nodes.folder / "log" / "drivers.log").open("a")
        self._repairs: list[tuple[float, int, Callable[[], object]]] = []
        self._order = itertools.count()
        self._harmed: set[str] = set()
        self._started = 0.0

    def strike(self) -> bool:
        faults = [getattr(self, name) for name in dir(self) if name.startswith("fault_")]
        fault = faults[self.rng.integers(len(faults))]
        with contextlib.suppress(AssertionError, LookupError):  # Its target is not there.
            fault()
            self.struck[fault.__doc__] += 1
            print(self.struck.total(), fault.__doc__, len(self.ledger.runs), file=sys.stderr)
            return True
        return False

    def fault_freeze_driver(self) -> None:
        """Driver frozen"""
        self._freeze(self._driver())

    def fault_kill_driver(self) -> None:
        """Driver killed"""
        self.nodes.signal(self._driver(), "KILL")

    def fault_hand_over(self) -> None:
        """Driver's job out of time"""
        job = self._pick(list(self.nodes.jobs("driver", "RUNNING")))
        self.nodes.root("login", "scancel", "--batch", "--signal=USR1", job)

    def fault_rival(self) -> None:
        """Another driver started"""
        self.start_driver()

    def fault_freeze_worker(self) -> None:
        """Worker frozen"""
        self._freeze(self._worker())

    def fault_kill_worker(self) -> None:
        """Worker killed"""
        self.nodes.signal(self._worker(), "KILL")

    def fault_cancel_job(self) -> None:
        """Workers' job cancelled"""
        self.nodes.root("login", "scancel", self._pick(list(self.nodes.jobs("worker"))))

    def fault_cut_network(self) -> None:
        """Node's networks cut"""
        self._harm(["cut"], ["restore"])

    def fault_cut_file_system(self) -> None:
        """Node's file system hung"""
        self._harm(["cut", "fs"], ["restore", "fs"])

    def fault_cut_power(self) -> None:
        """Node's power cut"""
        self._harm(["kill"], ["boot"])

    def start_driver(self, runs: int = 10**6) -> None:
        self._started = time.monotonic()
        command = self._pick(["run", "submit"])
        host = self._pick(sorted({"login", *NODES} - self._harmed))
        self.nodes.start(host, *arguments(command, runs), log=self.log)

    def carry_on(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            while self._repairs and self._repairs[0][0] < time.monotonic():
                self._repair()
            driver = self.nodes.driver(STORE)
            self.drivers.add(driver.get("token", ""))
            quiet = time.time() - driver.get("beat", 0) > QUIET_SECONDS
            if quiet and time.monotonic() > self._started + 2 * QUIET_SECONDS:
                self.start_driver()
            self.ledger.read()
            time.sleep(0.5)

    def finish(self) -> None:
        """Mend everything, stop the drivers as a user would, and let one more end the campaign."""
        while self._repairs:
            self._repair()

        def all_stopped() -> bool:
            with contextlib.suppress(AssertionError, LookupError):
                if jobs := self.nodes.jobs("driver"):
                    self.nodes.root("login", "scancel", *jobs)
                self.nodes.signal(self._driver(), "TERM")
            ended = all(process.poll() is not None for process in self.nodes.started)
            return ended and not self.nodes.jobs("driver")

        wait_for(all_stopped, seconds=300, pause=1)
        budget = len(Store(self.nodes.disk / STORE).runs()) + 20
        self.nodes.start("login", *arguments("run", budget), log=self.log).wait()
        with contextlib.suppress(AssertionError):
            wait_for(lambda: not self.nodes.jobs(), seconds=60, pause=1)
        self.ledger.read()

    def _driver(self) -> dict[str, object]:
        driver = self.nodes.driver(STORE)
        if time.time() - driver["beat"] > QUIET_SECONDS:
            raise LookupError
        return driver

    def _worker(self) -> dict[str, object]:
        host = self._pick(sorted(set(self.nodes.jobs("worker", "RUNNING").values())))
        lines = self.nodes.root(host, "ps", "-u", "user", "-o", "pid=,args=").splitlines()
        return {"host": host, "pid": self._pick([s.split()[0] for s in lines if "_group" in s])}

    def _freeze(self, process: dict[str, object]) -> None:
        self.nodes.signal(process, "STOP")
        self._later(lambda: self.nodes.signal(process, "CONT"))

    def _harm(self, harm: list[str], repair: list[str]) -> None:
        """Half of the time, the driver's own node. One node is always left whole."""
        whole = sorted(set(NODES) - self._harmed)
        own = self.nodes.driver(STORE).get("host")
        host = own if self.rng.random() < 0.5 and own in whole else self._pick(whole[1:])
        if len(whole) < 2:
            raise LookupError
        self.nodes.admin(harm[0], host, *harm[1:])
        self._harmed.add(host)
        self._later(
            lambda: (self._harmed.remove(host), self.nodes.admin(repair[0], host, *repair[1:]))
        )

    def _later(self, repair: Callable[[], object]) -> None:
        due = time.monotonic() + self.rng.uniform(1, LONGEST_FAULT)
        heapq.heappush(self._repairs, (due, next(self._order), repair))

    def _repair(self) -> None:
        with contextlib.suppress(AssertionError):  # A frozen process may have been killed since.
            heapq.heappop(self._repairs)[2]()

    def _pick(self, choices: list[str]) -> str:
        return choices[int(self.rng.random() * len(choices))]


def arguments(command: str, runs: int) -> list[str]:
    keys = KEYS | {"method.runs": runs}
    return [*COMMAND, command, "toy.toml", *(f"--set={key}={value}" for key, value in keys.items())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with several_nodes(fs="fuse") as nodes:
        write_campaign(nodes.disk, NOTE_THE_START)
        nodes.run("login", "mkdir", "starts")
        soak = Soak(nodes, options.seed)
        soak.carry_on(20)
        while soak.struck.total() < options.faults:
            soak.carry_on(soak.rng.exponential(MEAN_PAUSE) if soak.strike() else 0.1)
        soak.finish()
        ledger, table = soak.ledger, Store(nodes.disk / STORE).runs()
        begun, late = ledger.starts()
        logs = [nodes.folder / "log/drivers.log", *nodes.disk.glob("*.work/logs/driver.log")]
        said = "".join(log.read_text() for log in logs)
        faults = {
            "Runs lost": len(ledger.lost),
            "Runs rewritten": len(ledger.rewritten),
            "Runs wrong": len(ledger.wrong),
            "Runs stored twice": len(ledger.twice),
            "Runs begun again once stored": late,
            "Runs left unfinished or failed": len(table) - table.count(Status.DONE),
            "Jobs left": len(nodes.jobs()),
            "Tracebacks from drivers": said.count("Traceback"),
        }
        if any(faults.values()):
            print(said, file=sys.stderr)
    print_table(["fault", "times"], soak.struck.most_common())
    totals = {
        "Drivers that held the store": len(soak.drivers - {""}),
        "Drivers that woke to find it taken": said.count("has taken over"),
        "Runs begun": begun,
        "Runs stored": len(ledger.runs),
    }
    print_table(["outcome", "count"], (totals | faults).items())
    sys.exit(any(faults.values()))


if __name__ == "__main__":
    main()
