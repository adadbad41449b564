"""Whether the chains have converged, and whether the posterior is to be believed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.core.space import Space

MOST_R_HAT = 1.01
LEAST_ESS = 400
EDGE = 0.02
"""The share of a range, at each end, that counts as its edge."""


@dataclass(frozen=True, eq=False)
class Convergence:
    """Rank-normalised split R-hat, and effective sample sizes, each ``(unknowns,)``."""

    r_hat: Array
    ess_bulk: Array
    ess_tail: Array

    @classmethod
    def of(cls, draws: Array) -> Convergence:
        """``draws`` is (chain, draw, unknown). What never varies, as an integer may, is known."""
        from arviz_stats.base.array import array_stats

        r_hat = np.ones(draws.shape[2])
        bulk, tail = np.full((2, draws.shape[2]), float(draws[..., 0].size))
        varies = np.ptp(draws, axis=(0, 1)) > 0
        # If nothing at all varies, the chains are stuck.
        if not varies.any():
            return cls(r_hat * np.inf, bulk * 0, tail * 0)
        varying = np.moveaxis(draws[..., varies], -1, 0)
        with np.errstate(invalid="ignore", divide="ignore"):
            r_hat[varies] = array_stats.rhat(varying)
            bulk[varies] = array_stats.ess(varying, method="bulk")
            tail[varies] = array_stats.ess(varying, method="tail", prob=(0.05, 0.95))
        return cls(r_hat, bulk, tail)

    @property
    def doubtful(self) -> np.ndarray:
        return ~((self.r_hat < MOST_R_HAT) & (self.ess_bulk > LEAST_ESS))


def diagnosed(posterior: xr.Dataset) -> xr.Dataset:
    """With each unknown's `Convergence` among its attributes."""
    convergence = Convergence.of(np.stack(list(posterior.values()), axis=-1))
    if all(each.attrs.get("integer") and not np.ptp(each.data) for each in posterior.values()):
        # Independent chains that all end at the same whole numbers are not stuck.
        ones, size = np.ones(len(posterior)), posterior.sizes["chain"] * posterior.sizes["draw"]
        convergence = Convergence(ones, size * ones, size * ones)
    for k, draws in enumerate(posterior.values()):
        figures = {key: float(each[k]) for key, each in vars(convergence).items()}
        draws.attrs |= figures | {"converged": not convergence.doubtful[k]}
    return posterior


def posterior_table(posterior: xr.Dataset) -> Iterator[str]:
    sizes = posterior.sizes
    yield f"The posterior, from {sizes['chain']} chains of {sizes['draw']:,} draws:"
    width = max(len(str(name)) for name in posterior)
    yield f"  {'':{width}} {'median':>10} {'5%':>10} {'95%':>10}  R-hat    ESS"
    for name, draws in posterior.items():
        figures = " ".join(f"{each:10.4g}" for each in np.quantile(draws, [0.5, 0.05, 0.95]))
        yield (
            f"  {name!s:{width}} {figures}  {draws.attrs['r_hat']:.3f} "
            f"{draws.attrs['ess_bulk']:6,.0f}"
        )


def unconverged(posterior: xr.Dataset) -> Iterator[str]:
    doubtful = [
        f"{name} (R-hat {draws.attrs['r_hat']:.3f}, ESS {draws.attrs['ess_bulk']:,.0f})"
        for name, draws in posterior.items()
        if not draws.attrs["converged"]
    ]
    if doubtful:
        yield (
            f"The chains have not converged for {', '.join(doubtful)}. R-hat should be under "
            f"{MOST_R_HAT} and ESS over {LEAST_ESS}, so do not rely on this posterior. Set "
            f"method.draws above {posterior.sizes['draw']:,} and run again; the chains carry on."
        )


def against_the_edge(posterior: xr.Dataset, space: Space) -> Iterator[str]:
    for name, parameter in space.parameters.items():
        unit = parameter.to_unit(posterior[name].to_numpy())
        for end, near in ("low", unit < EDGE), ("high", unit > 1 - EDGE):
            if near.mean() > 0.5:
                yield (
                    f"The posterior of {name} is pressed against the {end} end of its range. If "
                    "the range is not a hard limit, widen it and do trajecta run --widen."
                )


def against_the_prior(posterior: xr.Dataset, space: Space) -> Iterator[str]:
    for name, parameter in space.parameters.items():
        if parameter.prior.kind == "uniform":
            continue
        prior = parameter.prior.within(*parameter.support)
        low, high = parameter.nearest(prior.quantile(np.array([0.0005, 0.9995])))
        if not low <= (median := float(posterior[name].median())) <= high:
            yield (
                f"The data conflict with the prior of {name}: the posterior's median is "
                f"{median:.4g}, and 99.9% of the prior lies between {low:.4g} and {high:.4g}."
            )
