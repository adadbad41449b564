"""The paper's observation error, for a series that states no noise of its own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from trajecta.emulators.calibration import Errors, Response
from trajecta.emulators.calibration.errors import linked_covariance
from trajecta.emulators.gp import Array
from trajecta.emulators.sampling import InverseGamma


class ErrorPrecisionPrior:
    """λy ~ Gamma(2, 2), centred on the stated errors, which a short series could not learn.

    It is counted from the top. A long, smooth series takes λy far into that tail, and
    probabilities near 0 are exact where those near 1 are not.
    """

    def quantile(self, probability: Array) -> Array:
        return 1 / InverseGamma(2, 2).quantile(probability)


@dataclass(frozen=True)
class CountErrors:
    """Each period's count c has an independent error with sd ``max(floor, share * c) / √λy``."""

    floor: float = 5.0
    share: float = 0.2

    def errors(self, values: Array, response: Response) -> Errors:
        totals, link = response.kind == "cumulative", response.link
        counts = np.diff(values, prepend=0.0) if totals else values
        variances = np.maximum(self.floor, self.share * np.abs(counts)) ** 2
        # At a count smaller than its own error, such as a leading zero, the log's slope is so steep
        # that the count would be compatible with anything.
        sloped = np.maximum(values, np.sqrt(np.cumsum(variances) if totals else variances))
        covariance = linked_covariance(variances, sloped, link, totals=totals)
        return _ByPrecision(link(values), covariance, {"error_precision": ErrorPrecisionPrior()})


class _ByPrecision(Errors):
    def multiple(self, x: Array, own: Array) -> Array:
        return 1 / own
