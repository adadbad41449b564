"""The noise of values that are added up or averaged, from that of each."""

from __future__ import annotations

import numpy as np

from trajecta.pipeline.observations.series import Array


def pooled(family: str | None, parts: Array, *, mean: bool = False) -> float:
    """The ``sd``, ``dispersion`` or ``out_of`` of a sum or ``mean`` of independent values.

    A relative spread takes them to be of about one size. A part that is no spread, being missing
    or not above 0, stands for the whole, so that it is noticed.
    """
    if family == "binomial":
        return float(parts.min() if parts.min() < 0 else parts.mean() if mean else parts.sum())
    if len(parts) == 1 or not (parts > 0).all():
        return float(parts.min())
    if family == "negative_binomial":
        return float(len(parts) ** 2 / np.sum(1 / parts))
    return float(np.linalg.norm(parts) / (len(parts) if mean or family == "lognormal" else 1))
