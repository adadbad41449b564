"""The report's figures. Each takes a store's path and returns a `matplotlib.figure.Figure`.

One that the store has no results for raises `InputError`.
"""

from trajecta.pipeline.methods.bayesian.figures import (
    basis,
    curve_effects,
    discrepancy,
    dynamic_coefficients,
    emulator_validation,
    posterior_peaks,
    posterior_predictive,
)
from trajecta.pipeline.methods.history.figures import (
    emulator_maps,
    implausibility,
    regions,
    wave_diagnostics,
    waves,
)
from trajecta.pipeline.methods.posterior.figures import predictive_check
from trajecta.pipeline.methods.surface.figures import (
    main_effects,
    response_surface,
    sensitivity,
)
from trajecta.pipeline.plotting.parameters import (
    parameter_pairs,
    posterior_pairs,
    priors_and_posteriors,
)
from trajecta.pipeline.report.figures.forecasts import (
    backtest,
    forecast,
    overview,
    peaks,
    scenarios,
)
from trajecta.pipeline.report.figures.runs import (
    grid_spread,
    pareto_front,
    progress,
    quantile_fans,
    trajectories,
)
from trajecta.pipeline.report.figures.work import worker_use

__all__ = [
    "backtest",
    "basis",
    "curve_effects",
    "discrepancy",
    "dynamic_coefficients",
    "emulator_maps",
    "emulator_validation",
    "forecast",
    "grid_spread",
    "implausibility",
    "main_effects",
    "overview",
    "parameter_pairs",
    "pareto_front",
    "peaks",
    "posterior_pairs",
    "posterior_peaks",
    "posterior_predictive",
    "predictive_check",
    "priors_and_posteriors",
    "progress",
    "quantile_fans",
    "regions",
    "response_surface",
    "scenarios",
    "sensitivity",
    "trajectories",
    "wave_diagnostics",
    "waves",
    "worker_use",
]
