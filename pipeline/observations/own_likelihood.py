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
        """The two arrays are told apart by name if either has ours, and else by their order."""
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
        swapped = arrays[0] == "observed" or arrays[1] == "simulated"
        order = ("observed", "simulated") if swapped else ("simulated", "observed")
        return replace(
            self, arguments=(*order, *(n for n in OPTIONAL if n in signature.parameters))
        )

    def for_series(self, times: Array, observed: Array) -> OwnLikelihood:
        """Tried once on the data, so that a fault shows before any run is done."""
        own = replace(self, times=times)
        return replace(own, pointwise=own._one(_just_above(observed), observed, {}).ndim == 1)

    def __call__(self, simulated: Array, observed: Array, params: Mapping[str, Array]) -> Array:
        """``(k, n)`` from ``simulated`` (k, n). A total is shared out evenly."""
        columns = {name: np.ravel(each).tolist() for name, each in params.items()}
        result = np.empty(simulated.shape)
        for row, run in enumerate(simulated):
            values = self._one(run, observed, {name: each[row] for name, each in columns.items()})
            result[row] = values if values.ndim else values / len(observed)
        return result

    def ideal(self, observed: Array, count: int, params: Mapping[str, Array]) -> Array:
        """Of a run that equals the data: ``(count, n)``, or ``(1, n)`` if all would be the same."""
        if "params" not in self.arguments:
            count, params = 1, {}
        return self(np.tile(_just_above(observed), (count, 1)), observed, params)

    def rule(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("key", "name", "digest", "pointwise")}

    def _one(self, simulated: Array, observed: Array, params: Mapping[str, float]) -> Array:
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
        if not (values < np.inf).all():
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


def _just_above(observed: Array) -> Array:
    """The data, less any exact zero, at which a log density is easily NaN."""
    return np.where(observed == 0, 1e-9, observed)
