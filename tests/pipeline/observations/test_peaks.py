import numpy as np
import pytest
import xarray as xr

from trajecta.pipeline.forecast.stored import Forecast
from trajecta.pipeline.methods.surface.summaries import Summary
from trajecta.pipeline.observations.peaks import landmarks


@pytest.mark.parametrize(
    ("kind", "curve", "expected"),
    [
        ("cumulative", [50, 52, 60, 72], {"peak_time": 2, "peak_size": 8, "total": 72}),
        ("new", [1, 2, 8, 12], {"peak_time": 2, "peak_size": 8, "total": 23}),
        ("level", [1, 2, 8, 12], {"peak_time": 4, "peak_size": 12}),
    ],
)
def test_the_peak_allows_for_the_start_and_for_uneven_periods(kind, curve, expected):
    assert landmarks(np.array(curve, float), np.array([0.0, 1, 2, 4]), kind) == expected


def test_a_long_step_is_no_peak_for_a_posterior_a_surface_or_a_forecast():
    """There are 20 cases a day in the second week, and 10 a day in the four weeks after it."""
    times, cases = np.array([0.0, 7, 14, 42]), np.array([[0.0, 35, 175, 455]])
    forecast = xr.Dataset(
        {"cases": (("scenario", "sample", "time"), cases[None], {"kind": "cumulative"})},
        coords={"time": times},
        attrs={"start": None, "origin": 7, "period": 7},
    )
    for key, expected in (("peak_time", 14), ("peak_size", 140)):
        assert landmarks(cases, times, "cumulative")[key] == expected
        assert Summary("s", "cases", "cumulative", key, times).of(cases) == expected
        assert Forecast(forecast).quantities("cases")[key] == expected
