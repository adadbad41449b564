"""A user's own log likelihood, ``log_likelihood(simulated, observed)``."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trajecta.pipeline.core.errors import InputError

Array = NDArray[np.float64]

OPTIONAL = ("params", "times")


@dataclass(frozen=True, eq=False)
class OwnLikelihood:
    """It is called with one run at a time. One that is read from a store has no ``function``."""

    key: str
    name: str
    digest: str
    pointwise: bool = True
    function: Callable[..., Any] | None = None
    arguments: tuple[str, ...] = ()
    """What the function takes, in its order."""
    times: Array = field(default_factory=lambda: np.empty(0))
    usual: Mapping[str, float] = field(default_factory=dict)
    """The middle of each parameter's range, for a call that has no parameters of its own."""

    def taking(self, signature: inspect.Signature) -> OwnLikelihood:
        """The two arrays are told apart by names like ours, and else by their order."""
        names = [
            name
            for name, each in signature.parameters.items()
            if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)
        ]
        arrays = [name for name in names if name not in OPTIONAL][:2]
        try:
            signature.bind(*arrays, **{n: 0 for n in OPTIONAL if n in signature.parameters})
        except TypeError:
            arrays = []
        if len(arrays) < 2 or names[:2] != arrays:
            raise InputError(
                f"{self.key}: {self.name} must take (simulated, observed), and then params or "
                f"times if it needs them, but it takes {signature}."
            )
        swapped = arrays[0].lower().startswith(("obs", "data")) or arrays[1].lower().startswith(
            "sim"
        )
        order = ("observed", "simulated") if swapped else ("simulated", "observed")
        return replace(
            self, arguments=(*order, *(n for n in OPTIONAL if n in signature.parameters))
        )

    def for_series(self, times: Array, observed: Array) -> OwnLikelihood:
        """Tried on the data, so that a fault shows before any run is done."""
        own = replace(self, times=times)
        best = own._one(own.peak(observed, {}), observed, {})
        if np.isinf(best).any():
            raise own._fault("gave -inf for the data itself, and for every multiple", observed)
        return replace(own, pointwise=best.ndim == 1)

    def __call__(self, simulated: Array, observed: Array, params: Mapping[str, Array]) -> Array:
        """``(k, n)`` from ``simulated`` (k, n). A total is shared out evenly."""
        result = np.empty(simulated.shape)
        for row, own in enumerate(_rows(params, len(simulated))):
            values = self._one(simulated[row], observed, own)
            result[row] = values if values.ndim else values / len(observed)
        return result

    def peaks(self, observed: Array, count: int, params: Mapping[str, Array]) -> Array:
        """`peak` for each of ``count`` runs' ``params``: ``(count, n)``."""
        rows = [self.peak(observed, own) for own in _rows(params, count)]
        return np.reshape(rows, (count, len(observed)))

    def peak(self, observed: Array, params: Mapping[str, float]) -> Array:
        """The run that the function likes best, against which every other is measured.

        That is the data, unless the function scales runs itself, as by a reporting fraction. Then
        it is the best multiple of each value, or for a total the best multiple of them all.
        """
        # At an exact zero a log density is easily NaN.
        data = np.where(observed == 0, 1e-9, observed)

        def height(shift: float | Array) -> Array:
            try:
                values = self._one(data * np.exp(shift), observed, params, strict=False)
            except InputError:  # These runs are made up, and the function need not take them.
                return np.array(-np.inf)
            return np.where(values < np.inf, values, -np.inf)

        below, here, above = (height(shift) for shift in (-1e-3, 0.0, 1e-3))
        with np.errstate(invalid="ignore"):
            slope, bend = (above - below) / 2e-3, (2 * here - above - below) / 1e-6
            # By the parabola through these, no multiple gains more than a tenth.
            level = np.isinf(slope) | np.isnan(slope) | (slope**2 <= 0.2 * bend + 1e-4)
        if (level & np.isfinite(here)).all():
            return data
        best, step = np.zeros(()), 1.0
        for shift in sorted(range(-14, 15), key=abs)[1:]:
            there = height(shift)
            best, here = np.where(there > here, shift, best), np.maximum(there, here)
        for _ in range(12):
            step /= 2
            for shifts in (best - step, best + step):
                there = height(shifts)
                best, here = np.where(there > here, shifts, best), np.maximum(there, here)
        return np.asarray(data * np.exp(best))

    def rule(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("key", "name", "digest", "pointwise")}

    def _one(
        self, simulated: Array, observed: Array, params: Mapping[str, float], *, strict: bool = True
    ) -> Array:
        if self.function is None:
            raise InputError(f"{self.key}: a store cannot call {self.name}. Do trajecta run.")
        given = {
            "simulated": simulated.copy(),
            "observed": observed.copy(),
            "params": {**self.usual, **params},
            "times": self.times.copy(),
        }
        first, second, *optional = self.arguments
        try:
            with np.errstate(all="ignore"):
                answer = self.function(
                    given[first], given[second], **{n: given[n] for n in optional}
                )
            values = np.asarray(np.nan if answer is None else answer, dtype=np.float64)
        except (Exception, SystemExit) as error:
            raise self._fault(f"raised {type(error).__name__}: {error}", simulated) from error
        if values.shape not in ((), observed.shape):
            raise self._fault(f"gave an array of shape {values.shape}", simulated)
        if strict and not (values < np.inf).all():
            place = int(np.argmin(values < np.inf))
            where = (
                f" at time {self.times[place]:g}, for {simulated[place]:g} simulated and "
                f"{observed[place]:g} observed"
            )
            found = "nothing" if answer is None else values.flat[place]
            raise self._fault(f"gave {found}{where * values.ndim}", simulated)
        return values

    def _fault(self, fault: str, simulated: Array) -> InputError:
        shown = np.array2string(simulated, threshold=8, precision=4, separator=", ")
        return InputError(
            f"{self.key}: {self.name} {fault}. It was called with simulated = {shown}. It gets two "
            f"arrays of {len(simulated)} values, and must return their log likelihoods or the "
            "total, with -inf for the impossible. Mend it and run again; finished runs are kept."
        )


def _rows(params: Mapping[str, Array], count: int) -> list[dict[str, float]]:
    columns = {
        name: np.broadcast_to(np.ravel(each), count).tolist() for name, each in params.items()
    }
    return [{name: each[row] for name, each in columns.items()} for row in range(count)]
