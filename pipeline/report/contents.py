"""The report's sections, and the figures in each. One that the store cannot give is left out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from matplotlib.figure import Figure

from trajecta.pipeline.methods.bayesian.figures import emulated_outputs
from trajecta.pipeline.report import figures
from trajecta.pipeline.results.view import Results


@dataclass(frozen=True)
class Exhibit:
    title: str
    draw: Callable[..., Figure]
    caption: str
    repeated: tuple[str, Callable[[Results], Sequence[object]]] | None = None
    """A keyword of `draw`, and the values for each of which the figure is drawn."""


_PER_OUTPUT = ("output", emulated_outputs)
_PER_SUMMARY = ("summary", lambda results: results.children("surfaces"))

SECTIONS: dict[str, list[Exhibit]] = {
    "Runs and data": [
        Exhibit(
            "The calibrated curve",
            figures.posterior_predictive,
            "The posterior of the epidemic's course, without reporting noise.",
            _PER_OUTPUT,
        ),
        Exhibit(
            "Trajectories",
            figures.trajectories,
            "Each line is one run, as surveillance would have seen it. Any dots are the data as "
            "compared.",
        ),
        Exhibit(
            "Discrepancy",
            figures.discrepancy,
            "What the model cannot explain. Where the middle panel stays clear of zero, no "
            "setting of the parameters follows the data.",
            _PER_OUTPUT,
        ),
        Exhibit(
            "Progress",
            figures.progress,
            "Matches that share a seed are near-copies, so it is distinct seeds that count. If "
            "their line still rises, more runs will find more.",
        ),
        Exhibit(
            "Pareto front",
            figures.pareto_front,
            "No run is closer to every series than a run on the front. Matches lie below and to "
            "the left of the dotted lines.",
        ),
    ],
    "Forecast": [
        Exhibit(
            "Forecast",
            figures.forecast,
            "The baseline. Outputs with no data of their own are the simulator's runs as they are.",
        ),
        Exhibit(
            "Scenarios",
            figures.scenarios,
            "Medians and 90% intervals. Each sample is run under every scenario with the same "
            "seeds, so a difference is often clear even where the courses overlap.",
        ),
        Exhibit(
            "Peak and size",
            figures.peaks,
            "Over the whole course, past and future. A peak at the last time means that the curve "
            "was still rising.",
        ),
        Exhibit(
            "Posterior of the peak and size",
            figures.posterior_peaks,
            "From the calibrated curve, over the simulated times.",
            _PER_OUTPUT,
        ),
        Exhibit(
            "Backtest",
            figures.backtest,
            "Medians and 90% intervals of forecasts made with only the data up to each cut-off. "
            "The naive forecast repeats the last period.",
        ),
    ],
    "Parameters": [
        Exhibit(
            "Posterior",
            figures.posterior_pairs,
            "Lines enclose the 50% and 90% highest-density regions. Along a ridge, the data "
            "cannot tell one parameter's effect from the other's.",
        ),
        Exhibit(
            "Priors and posteriors",
            figures.priors_and_posteriors,
            "Where the two agree, the data says little.",
        ),
        Exhibit(
            "Waves",
            figures.waves,
            "Each wave rules out more of the space, and the next is run in what is left. A target "
            "is drawn with three standard deviations either side.",
        ),
        Exhibit(
            "What is not ruled out",
            figures.regions,
            "Points spread evenly over the non-implausible region. It is no posterior.",
        ),
        Exhibit(
            "Implausibility by wave",
            figures.implausibility,
            "On slices through the middle of the region. Beyond the line, "
            "points are ruled out. Grey is what an earlier wave had ruled out.",
            ("wave", lambda results: sorted({1, max(len(results.children("waves")), 1)})),
        ),
        Exhibit(
            "Points run",
            figures.parameter_pairs,
            "Up to six parameters. A search's matches show where it found them, and are not a "
            "sample from the posterior.",
        ),
    ],
    "How the model responds": [
        Exhibit(
            "Response surface",
            figures.response_surface,
            "Any other parameters are at the middle of their ranges. More runs would help most "
            "where the standard deviation is high.",
            _PER_SUMMARY,
        ),
        Exhibit(
            "Main effects",
            figures.main_effects,
            "Along each parameter, averaged over the others, with 90% intervals.",
            _PER_SUMMARY,
        ),
        Exhibit(
            "Sensitivity and validation",
            figures.sensitivity,
            "Sobol indices, and each point as predicted without it. Lines are 90% intervals.",
            _PER_SUMMARY,
        ),
        Exhibit(
            "Spread over the grid",
            figures.grid_spread,
            "The runs with the earliest, a middling and the latest peak.",
        ),
        Exhibit(
            "Main effects",
            figures.curve_effects,
            "Each input crosses its range while the others stay at their posterior means.",
            _PER_OUTPUT,
        ),
        Exhibit(
            "Emulated mean and variance",
            figures.emulator_maps,
            "By the first wave, which spans the whole space, for the last target.",
        ),
        Exhibit(
            "Quantile fans",
            figures.quantile_fans,
            "How far chance alone spreads the runs, at design points from the lowest mean to the "
            "highest. Each panel has its own scale.",
        ),
    ],
    "Emulator checks": [
        Exhibit(
            "Held-out points",
            figures.emulator_validation,
            "Predictions with 90% intervals, at points that the emulator was not fitted to.",
            _PER_OUTPUT,
        ),
        Exhibit(
            "Basis",
            figures.basis,
            "Every quantile curve is the mean curve plus a weighted sum of the components.",
            _PER_OUTPUT,
        ),
        Exhibit(
            "Dynamic coefficients",
            figures.dynamic_coefficients,
            "How each term bears on the next value over time, with 95% intervals.",
            _PER_OUTPUT,
        ),
        Exhibit(
            "Diagnostics of the last wave",
            figures.wave_diagnostics,
            "Comparison, classification and standardised errors. A point at the lower right of "
            "the middle panel would be ruled out wrongly.",
        ),
    ],
    "Workers and failures": [
        Exhibit(
            "Worker use",
            figures.worker_use,
            "Calibration runs only. Stretches of over ten minutes with no run are cut out.",
        ),
    ],
}
