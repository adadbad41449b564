"""Forecasts and scenarios from a calibrated campaign, and their scores against later data.

    starts -> projections (runs, by scenario) -> adjustment -> reporting -> the ``forecast`` group

`making` joins those steps, and `forecast` reads the result.
"""
