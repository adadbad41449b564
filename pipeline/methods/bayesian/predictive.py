"""What follows from the posterior's draws: curves, replicated data, and how well they fit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import xarray as xr

from trajecta.emulators.calibration import Curves
from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.methods.bayesian.joint import Joint
from trajecta.pipeline.methods.bayesian.misses import beside_the_fit
from trajecta.pipeline.methods.posterior.groups import chain_and_draw
from trajecta.pipeline.observations.peaks import landmarks

CURVES_AT_ONCE = 250


@dataclass(frozen=True, eq=False)
class Predictive:
    joint: Joint
    values: Array
    """The unknowns, ``(chain, draw, unknown)``."""

    def groups(self) -> dict[str, xr.Dataset]:
        """There is a ``log_likelihood`` only if some series states its noise."""
        series = self.joint.study.comparison.series
        data = {f"{n}_observed": (f"{n}_time", series[n].values) for n in self.joint.members}
        groups = {
            "observed_data": xr.Dataset(data, coords=self._times(*self.joint.members)),
            "posterior_predictive": self._posterior_predictive(),
        }
        return groups | ({"log_likelihood": self._log_likelihood()} if self.joint.noises else {})

    def misses(self) -> Iterator[str]:
        for output, curves in self._curves.items():
            fitted = self.joint.expected(output, curves.emulator, self._x)
            series = self.joint.study.comparison.series[output]
            yield from beside_the_fit(series, fitted, curves.replicated)

    @cached_property
    def _x(self) -> Array:
        return self.joint.calibration.split(np.concatenate(self.values))[0]

    @cached_property
    def _own(self) -> dict[str, Array]:
        own = self.joint.calibration.split(np.concatenate(self.values))[1:]
        return dict(zip(self.joint.members, own, strict=True))

    @cached_property
    def _curves(self) -> dict[str, Curves]:
        """With the chains end to end."""
        joint, x, found = self.joint, self._x, {}
        batches = [slice(k, k + CURVES_AT_ONCE) for k in range(0, len(x), CURVES_AT_ONCE)]
        for index, (output, own) in enumerate(self._own.items()):
            evidence, rng = joint.calibration.evidence[index], joint.study.rng("curves", index)
            drawn = [evidence.curves(x[rows], own[rows], rng) for rows in batches]
            parts = ([getattr(each, field.name) for each in drawn] for field in fields(Curves))
            found[output] = curves = Curves(*map(np.concatenate, parts))
            if noise := joint.noises.get(output):
                expected = joint.expected(output, curves.epidemic, x)
                replicated = noise.draw(expected, x, joint.spread(output, own), rng)
                found[output] = replace(curves, replicated=replicated)
        return found

    def _posterior_predictive(self) -> xr.Dataset:
        study, variables = self.joint.study, {}
        for output, curves in self._curves.items():
            variables[output] = self._by_chain(curves.epidemic, "time")
            if self.joint.family.HAS_DISCREPANCY:
                variables[f"{output}_emulator"] = self._by_chain(curves.emulator, "time")
                variables[f"{output}_discrepancy"] = self._by_chain(curves.discrepancy, "time")
            variables[f"{output}_observed"] = self._by_chain(curves.replicated, f"{output}_time")
            found = landmarks(curves.epidemic, study.clock.times, study.outputs[output])
            for name, each in found.items():
                variables[f"{output}_{name}"] = self._by_chain(each)
        times = {"time": study.clock.times} | self._times(*self._curves)
        return xr.Dataset(variables, coords=chain_and_draw(self.values) | times)

    def _log_likelihood(self) -> xr.Dataset:
        joint, variables = self.joint, {}
        for output, noise in joint.noises.items():
            expected = joint.expected(output, self._curves[output].epidemic, self._x)
            density = noise.log_density(expected, self._x, joint.spread(output, self._own[output]))
            variables[f"{output}_observed"] = self._by_chain(density, f"{output}_time")
        coords = chain_and_draw(self.values) | self._times(*joint.noises)
        return xr.Dataset(variables, coords=coords)

    def _by_chain(self, pooled: Array, *dims: str) -> tuple[tuple[str, ...], Array]:
        return ("chain", "draw", *dims), pooled.reshape(*self.values.shape[:2], *pooled.shape[1:])

    def _times(self, *outputs: str) -> dict[str, Array]:
        series = self.joint.study.comparison.series
        return {f"{output}_time": series[output].times for output in outputs}
