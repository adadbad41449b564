"""Forecasts and scenarios from a calibrated campaign, and their scores against later data.

    sources -> starts -> projections (runs, by scenario) -> adjustment -> surveillance

`procedure` joins those steps, and `stored` reads the ``forecast`` that they give.
"""
