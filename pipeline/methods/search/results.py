"""What a search gives besides its matches: the Pareto set, and predictions."""

from __future__ import annotations

import moocore
import numpy as np
import xarray as xr

from trajecta.emulators.crn import Runs
from trajecta.emulators.crn.moments import SeedMoments
from trajecta.emulators.search import FEWEST_RUNS
from trajecta.pipeline.calibration.method import Prediction
from trajecta.pipeline.calibration.session import Workspace
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.runs import PROPOSED, Array, RunIds, Status

TRAINING_RUNS = 400


def pareto_set(workspace: Workspace) -> RunIds:
    """The runs that no other beats on every series, best compromise first."""
    scores = workspace.matching
    runs = scores.closest(len(scores.misfit))
    if len(workspace.study.comparison.series) < 2 or not len(runs):
        return runs[:0]
    members: RunIds = runs[moocore.is_nondominated(scores.distances[runs])]
    return members


def save_pareto_set(workspace: Workspace) -> None:
    table, runs = workspace.runs, pareto_set(workspace)
    if not len(runs):
        workspace.remove("pareto")
        return
    members = xr.Dataset(
        {
            "run": ("member", runs),
            "distance": (("member", "output"), workspace.matching.distances[runs]),
            "seed": ("member", table.seed[runs]),
            "x": (("member", "parameter"), table.x[runs]),
        },
        coords={"output": list(workspace.study.comparison.series), "parameter": table.parameters},
        attrs={"method": "search"},
    )
    workspace.save("pareto", members)


def predict(workspace: Workspace, x: Array) -> list[Prediction]:
    """The mean and variance over seeds of every output, at points ``x`` in their own units."""
    study, table = workspace.study, workspace.runs
    done = table.having(Status.DONE)
    if len(done) < FEWEST_RUNS:
        raise InputError(
            f"method.runs: an emulator needs {FEWEST_RUNS} finished runs, and the store has "
            f"{len(done)}. Raise it and run the campaign again."
        )
    fair = table.stage[done] != PROPOSED
    fair[np.unique(table.seed[done], return_index=True)[1]] = True
    # The design is all that is known far from the matches, so it is the last to be thinned.
    rank = study.rng("predict").random(len(done)) - (table.stage[done] != PROPOSED) - fair / 2
    kept = np.sort(np.argsort(rank)[:TRAINING_RUNS])
    runs = Runs(study.space.to_unit(table.x[done[kept]]), table.seed[done[kept]])
    predictions = []
    for output in table.outputs:
        moments = SeedMoments.fit(runs, table.trajectories(output, done[kept]), fair=fair[kept])
        rng = study.rng("predict", output)
        both = moments.quantiles(study.space.to_unit(x), [0.5, 0.05, 0.95], rng)
        predictions += [
            Prediction(output, statistic, table.times, *levels)
            for statistic, levels in zip(("mean", "variance"), both, strict=True)
        ]
    return predictions
