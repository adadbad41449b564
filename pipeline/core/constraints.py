"""The campaign's ``constraints``: inequalities that every parameter value must meet."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from trajecta.pipeline.core.errors import InputError, suggest
from trajecta.pipeline.core.runs import Array
from trajecta.simulators.base import SimulatorError
from trajecta.simulators.expressions import Expression, Operation, evaluate_all, names_in, parse


@dataclass(frozen=True)
class Constraint:
    text: str
    tree: Expression
    fixed: Mapping[str, float]
    parameters: frozenset[str]

    def holds(self, columns: Mapping[str, Array]) -> NDArray[np.bool_]:
        """Where it cannot be worked out, as with the log of a negative number, it does not."""
        return np.asarray(evaluate_all(self.tree, {**self.fixed, **columns}), dtype=bool)


def read_constraints(
    texts: Sequence[str], parameters: Collection[str], fixed: Mapping[str, float]
) -> tuple[Constraint, ...]:
    return tuple(
        _read(text, f"constraints[{place}]", parameters, fixed) for place, text in enumerate(texts)
    )


def _read(
    text: str, key: str, parameters: Collection[str], fixed: Mapping[str, float]
) -> Constraint:
    advice = 'Write one inequality in each, as in ["transmission * days > 1.4", "a < b"].'
    try:
        tree = parse(text)
    except SimulatorError as error:
        raise InputError(f"{key}: {error} {advice}") from None
    if not (isinstance(tree, Operation) and tree.name in ("<", "<=", ">", ">=")):
        raise InputError(f'{key}: "{text}" compares nothing. {advice}')
    names = names_in(tree)
    for name in (name for name in names if name not in parameters and name not in fixed):
        raise InputError(
            f'{key}: "{name}" is in neither [parameters] nor simulator.fixed. '
            f"{suggest(name, [*parameters, *fixed])}"
        )
    if not (used := frozenset(names) & frozenset(parameters)):
        raise InputError(f'{key}: "{text}" names no entry of [parameters]. Remove it.')
    return Constraint(text, tree, {name: fixed[name] for name in names if name in fixed}, used)
