"""Forecasts and scenarios from a calibrated campaign, and their scores against later data.

    starts -> projections (runs, by scenario) -> adjustment -> surveillance -> ``forecast``

`procedure` joins those steps, and `stored` reads the result.
"""
