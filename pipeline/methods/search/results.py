"""What a search gives besides its matches: the Pareto set, and predictions."""

from __future__ import annotations

from collections.abc import Iterator

import moocore
import numpy as np
import pandas as pd
import xarray as xr

from trajecta.emulators.crn import Runs
from trajecta.emulators.crn.moments import SeedMoments
from trajecta.emulators.search import FEWEST_RUNS
from trajecta.pipeline.calibration.context import CampaignView, MethodContext
from trajecta.pipeline.calibration.method import Prediction
from trajecta.pipeline.core.errors import InputError
from trajecta.pipeline.core.runs import PROPOSED, Array, RunIds, Status
from trajecta.pipeline.results.view import Results

TRAINING_RUNS = 400


def pareto_set(context: MethodContext) -> RunIds:
    """The runs that no other beats on every series, best compromise first."""
    scores = context.matching
    runs = scores.closest(len(scores.misfit))
    if len(context.study.comparison.series) < 2 or not len(runs):
        return runs[:0]
    members: RunIds = runs[moocore.is_nondominated(scores.distances[runs])]
    return members


def save_pareto_set(context: MethodContext) -> None:
    table, runs = context.runs, pareto_set(context)
    if not len(runs):
        context.remove("pareto")
        return
    members = xr.Dataset(
        {
            "run": ("member", runs),
            "distance": (("member", "output"), context.matching.distances[runs]),
            "seed": ("member", table.seed[runs]),
            "x": (("member", "parameter"), table.x[runs]),
        },
        coords={"output": list(context.study.comparison.series), "parameter": table.parameters},
        attrs={"method": "search"},
    )
    context.save("pareto", members)


def pareto_table(results: Results) -> Iterator[pd.DataFrame]:
    yield results.scored(results.group("pareto", "It is made by a search for two or more series."))


def predict(view: CampaignView, x: Array) -> list[Prediction]:
    """The mean and variance over seeds of every output, at points ``x`` in their own units."""
    study, table = view.study, view.runs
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
