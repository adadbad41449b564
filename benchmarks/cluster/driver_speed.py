"""The runs that one driver proposes and stores in a second, in turn with release 0.1.0's.

Ours starts under ``ulimit -Sn 1024``. The earlier release would fail there, so it gets no limit.
"""

from __future__ import annotations

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import print_table

ROOT = Path(__file__).parents[2]
RELEASE = "fc78d8a"
COLUMNS = {
    "steady": "runs/s at full width",
    "rate": "runs/s, first run to last",
    "seconds": "whole job, s",
    "cpu": "driver's CPU, s",
    "seeds": "seeds matched",
}
CASES = {
    "32 workers, instant runs": (32, 6000, 0, "real"),
    "1,000 light slots, runs of 1 s": (1000, 10000, 1, "light"),
    "1,000 light slots, runs of 5 s": (1000, 10000, 5, "light"),
}


def unpack_release(folder: Path) -> None:
    (package := folder / "trajecta").mkdir()
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE])
    subprocess.run(["tar", "-x", "-C", package], input=archive, check=True)


def measure(case: tuple[object, ...], release: Path | None) -> dict[str, float]:
    limit = "$(ulimit -Hn)" if release else "1024"
    search = [sys.executable, "-m", "benchmarks.cluster.one_search", *map(str, case)]
    with tempfile.TemporaryDirectory() as scratch:
        said = subprocess.check_output(
            ["sh", "-c", f'ulimit -Sn {limit} && exec "$@"', "sh", *search],
            cwd=ROOT,
            env=os.environ | {"PYTHONPATH": str(release or ""), "TMPDIR": scratch},
        )
    return json.loads(said)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=1)
    rounds, rows = parser.parse_args().rounds, []
    with tempfile.TemporaryDirectory() as folder:
        unpack_release(Path(folder))
        for name, case in CASES.items():
            pairs = [(measure(case, Path(folder)), measure(case, None)) for _ in range(rounds)]
            for who, runs in zip((RELEASE, "now"), zip(*pairs, strict=True), strict=True):
                median = {key: statistics.median(each[key] for each in runs) for key in runs[0]}
                rows.append((name, who, *(f"{median[key]:,.0f}" for key in COLUMNS)))
                print(rows[-1], file=sys.stderr)
    print_table(["case", "driver", *COLUMNS.values()], rows)


if __name__ == "__main__":
    main()
