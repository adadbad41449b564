"""A user's branching process that can switch seed and parameters, for forecasts to be made of."""

import datetime as dt

import numpy as np

from trajecta.pipeline import Campaign

START = dt.date(2021, 3, 1)
LAST = 28
SOURCE = """\
import numpy as np

def run(params, seed, times, *, reseed=None, changes=()):
    params, ill, total, rows = dict(params), 200, 0, []
    for day in range(int(times[-1]) + 1):
        rows.append((total, ill))
        for change in changes:
            if change.time == day:
                params.update(change.params)
        if reseed and day >= reseed.time:
            seed = reseed.seed
        if params.get("fragile") and seed % params["fragile"] == 0:
            raise RuntimeError("a fragile seed")
        luck = np.exp(0.1 * np.random.default_rng([seed, day]).normal())
        new = round(ill * params["spread"] * luck)
        ill, total = round(0.8 * ill) + new, total + new
    cases, ill = np.array(rows, float)[times.astype(int)].T
    return {"cases": cases, "ill": ill}

def plain(params, seed, times):
    return run(params, seed, times)

def seedless(params, seed, times):
    return run(params, 5, times)

def fickle(params, seed, times):
    return run(params, seed + len(times), times)
"""
MODEL = {}
exec(SOURCE, MODEL)
TRUTH = MODEL["run"]({"spread": 0.24}, 5, np.arange(71.0))["cases"]


def tables(function="run", **changes):
    """Daily counts are known up to day 70, and those up to `LAST` are used."""
    series = {"times": range(1, 71), "values": np.diff(TRUTH), "kind": "new", "until": LAST}
    base = {
        "simulator": {
            "function": f"outbreak.py:{function}",
            "outputs": {"cases": "cumulative", "ill": "level"},
            "times": range(LAST + 15),
            "start": START,
        },
        "parameters": {"spread": (0.22, 0.26)},
        "observations": {"cases": series | changes.pop("cases", {})},
        "design": {"points": 8, "replicates": 5, "seeds": "independent"},
        "method": {"name": "ensemble", "tolerance": 0.2},
        "forecast": {"samples": 60},
    }
    return base | {key: base.get(key, {}) | table for key, table in changes.items()}


def outbreak(folder, function="run", **changes):
    (folder / "outbreak.py").write_text(SOURCE)
    return Campaign(directory=folder, **tables(function, **changes))
