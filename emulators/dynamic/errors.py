"""The paper's observation error, for a series that states no noise of its own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from trajecta.emulators.calibration import Errors, Response
from trajecta.emulators.gp import Array
from trajecta.emulators.links import Link
from trajecta.emulators.sampling import InverseGamma

NOISE = InverseGamma(2.05, 1.05)
"""The paper's prior on σ²."""


@dataclass(frozen=True)
class UnknownVariance:
    """Independent normal errors on the link's scale, with variance σ²."""

    prior: InverseGamma = NOISE
    """For log counts. On another scale it is stretched to mean as much."""
    counts: bool = False
    """Whether small values are noisier by their Poisson error."""

    def errors(self, values: Array, response: Response) -> Errors:
        link, typical = response.link, np.abs(values).mean(keepdims=True)
        log_unit = float((typical * link.slope(typical))[0]) or 1.0
        prior = InverseGamma(self.prior.shape, self.prior.scale * log_unit**2)
        variances, bias = _counting_error(values, link) if self.counts else (0 * values, 0.0)
        # Counting error is measured against the σ² that would be left were it the only error.
        rest = prior.scale / (prior.shape + len(values) / 2)
        return Errors(link(values) - bias, np.diag(1 + variances / rest), {"noise_variance": prior})


def _counting_error(values: Array, link: Link) -> tuple[Array, Array | float]:
    """The variance and bias that Poisson noise gives each value on the link's scale.

    Means are taken from the neighbours too, or values that are low by chance would count less.
    """
    means = uniform_filter1d(values, 5, mode="nearest").clip(min=0)
    variances = (means + link.offset) * link.slope(means) ** 2
    return variances, -0.5 * means * link.slope(means) ** 2 if link.name == "log" else 0.0
