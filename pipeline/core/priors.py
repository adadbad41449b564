"""The ``prior`` key of a parameter."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import PositiveFloat, model_validator

from trajecta.pipeline.core.section import Section

if TYPE_CHECKING:
    from trajecta.emulators.sampling import Prior

KEYS = {
    "uniform": (),
    "normal": ("mean", "sd"),
    "lognormal": ("median", "sd"),
    "beta": ("a", "b"),
}


class PriorSettings(Section):
    """A distribution in the parameter's own units, confined to its range."""

    kind: Literal["uniform", "normal", "lognormal", "beta"] = "uniform"
    mean: float | None = None
    median: PositiveFloat | None = None
    sd: PositiveFloat | None = None
    """Of a lognormal, that of the log."""
    a: PositiveFloat | None = None
    b: PositiveFloat | None = None

    @model_validator(mode="before")
    @classmethod
    def _accept_a_name(cls, given: Any) -> Any:
        return {"kind": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        wanted = KEYS[self.kind]
        if set(self.model_dump(exclude_none=True)) != {"kind", *wanted}:
            takes = f"takes {' and '.join(wanted)}" if wanted else "takes no other key"
            raise ValueError(
                f'kind = "{self.kind}" {takes}. The other kinds are '
                + ", ".join(
                    f'"{kind}" ({", ".join(keys)})'
                    for kind, keys in KEYS.items()
                    if keys and kind != self.kind
                )
                + "."
            )
        return self

    def within(self, low: float, high: float) -> Prior:
        """A normal or lognormal is cut off at the ends, and a beta is stretched between them."""
        from trajecta.emulators.sampling import Beta, LogNormal, Normal, Uniform

        families: dict[str, type[Any]] = {
            "uniform": Uniform,
            "normal": Normal,
            "lognormal": LogNormal,
            "beta": Beta,
        }
        shape = {key: getattr(self, key) for key in KEYS[self.kind]}
        prior: Prior = families[self.kind](**shape, low=low, high=high)
        return prior
