"""The space-filling first stage that every method starts from."""

from __future__ import annotations

import copy
import math

import numpy as np

from trajecta.pipeline.calibration.context import MethodContext
from trajecta.pipeline.config.design import SeedPolicy
from trajecta.pipeline.config.study import Study
from trajecta.pipeline.core.runs import DESIGN, Array, Jobs, fingerprints, firsts

MOST_AT_ONCE = 2**16


def design_jobs(
    study: Study,
    context: MethodContext,
    *,
    points: int,
    replicates: int,
    seeds: SeedPolicy = "independent",
) -> Jobs:
    """The runs of the ``study``'s design that the ``context`` lacks, point by point.

    ``points``, ``replicates`` and ``seeds`` are the method's defaults; ``[design]`` overrides them.
    With "common" seeds every point is run with the same ones.
    """
    if study.simulator is None:
        return study.no_jobs()
    asked = study.settings.design
    x = study.design_table
    if x is None:
        x = design_points(study, context, asked.points or points)
    return replicate(
        study, context, x, replicates=asked.replicates or replicates, seeds=asked.seeds or seeds
    )


def design_size(study: Study, *, points: int, replicates: int) -> int:
    """How many runs `design_jobs` gives for an empty store."""
    asked, table = study.settings.design, study.design_table
    return ((asked.points or points) if table is None else len(table)) * (
        asked.replicates or replicates
    )


def design_points(study: Study, context: MethodContext, points: int) -> Array:
    """A design of that size, built on the stored one if there is any: no run is wasted."""
    runs = context.runs
    stored = _distinct(runs.x[(runs.stage == DESIGN) & study.space.allows(runs.x)])
    fresh = _generate(study, points, study.rng("design"))
    if np.isin(fingerprints(stored), fingerprints(fresh)).all():
        return fresh
    if len(stored) >= points:
        return stored
    more = _generate(study, points - len(stored), study.rng("design", len(stored)))
    return _distinct(np.vstack([stored, more]))


def replicate(
    study: Study,
    context: MethodContext,
    x: Array,
    *,
    replicates: int,
    seeds: SeedPolicy = "independent",
    stage: int = DESIGN,
) -> Jobs:
    """The jobs that bring each point of ``x`` (n, d) up to ``replicates`` runs in the store."""
    runs, x = context.runs, _distinct(x)
    stored = np.sort(fingerprints(runs.x))
    keys = fingerprints(x)
    present = np.searchsorted(stored, keys, "right") - np.searchsorted(stored, keys, "left")
    point, place = np.nonzero(np.arange(replicates) >= present[:, None])
    if seeds == "common":
        return Jobs(x[point], context.common_seeds(replicates)[place], stage)
    return Jobs(x[point], context.fresh_seeds(len(point)), stage)


def _generate(study: Study, points: int, rng: np.random.Generator) -> Array:
    from trajecta.emulators import designs

    generator = {
        "maximin": designs.maximin_latin_hypercube,
        "symmetric": designs.symmetric_latin_hypercube,
        "sobol": designs.sobol,
    }[study.settings.design.kind]
    space, x = study.space, np.empty((0, len(study.space)))
    if not space.constraints:
        return _distinct(space.from_unit(generator(points, len(space), rng)))
    # What the constraints leave of a larger design is as evenly spread as that was. Each try
    # starts from the same state, so that a Sobol design still holds every smaller one.
    size = math.ceil(1.1 * points / space.allowed_share)
    while len(x) < points and size <= MOST_AT_ONCE:
        x = space.from_unit(generator(size, len(space), copy.deepcopy(rng)))
        x, size = x[space.allows(x)], math.ceil(1.3 * size)
    if len(x) < points:  # So little of so large a design keeps nothing of its kind.
        x = x[:0]
    while len(x) < points:
        more = space.from_unit(designs.sobol(MOST_AT_ONCE, len(space), rng))
        x = np.vstack([x, more[space.allows(more)]])
    return _distinct(x[:points])


def _distinct(x: Array) -> Array:
    """Rows in the order in which they first appear. Rounding to integers can make two the same."""
    return x[firsts(fingerprints(x))]
