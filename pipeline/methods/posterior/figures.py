"""The figures of a search's or an ensemble's posterior."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from trajecta.pipeline.plotting import style
from trajecta.pipeline.plotting.exhibits import exhibit
from trajecta.pipeline.plotting.parameters import posterior_pairs, priors_and_posteriors
from trajecta.pipeline.results.view import Results, Source

MOST_PANELS = 6


@exhibit(
    "Runs and data",
    "What the posterior predicts",
    "The data that the calibrated model would give, with any stated noise. About nine dots in ten"
    " should lie in the outer band.",
    last=True,
)
def predictive_check(store: Source, *, output: str | None = None) -> Figure:
    """The posterior predictive of each observed value, against that value."""
    results = Results.of(store)
    predictive = results.group("posterior_predictive")
    names = [name for name in results.outputs(output) if f"{name}_observed" in predictive]
    if not names:
        raise results.lacks("prediction of observed values")
    figure, panels = style.panels(len(names[:MOST_PANELS]))
    for axes, name in zip(panels, names, strict=False):
        series = results.comparison.series[name]
        style.fan(axes, series.times, np.concatenate(predictive[f"{name}_observed"].to_numpy()))
        style.data_points(axes, series.times, series.values)
        period = float(np.median(series.times - series.starts)) if series.kind == "new" else None
        axes.set_ylabel(style.amount_label(results, name, series.kind, period))
        style.time_axis(axes.xaxis, results)
    style.legend(figure)
    return figure


FIGURES = (predictive_check, posterior_pairs, priors_and_posteriors)
