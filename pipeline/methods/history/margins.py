"""A series' noise as targets: the sd on either side of each observed value.

Counts are skewed, and no one variance serves. That at the observed value is nothing at a count of
zero, and rules out the truth after a low count. That at the emulator's value grows with it, so that
no excess would ever be ruled out. So each side gets the sd that puts the cutoff where the noise
itself puts it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from trajecta.pipeline.core.runs import Array
from trajecta.pipeline.core.space import Space
from trajecta.pipeline.observations import Series
from trajecta.pipeline.observations.noise import Noise, Params

HALVINGS = 20


def noise_of(series: Series, observation_error: float) -> Noise:
    """The series' own, or else normal with an sd that is that share of each value."""
    if series.noise:
        return series.noise
    sizes = np.abs(series.values)
    # A share of nothing is nothing, but no report of zero is that sure.
    least = 1.0 if (sizes == sizes.round()).all() else 0.01 * observation_error * sizes.max()
    return Noise("normal", series.values, np.maximum(observation_error * sizes, least))


def margins(noise: Noise, places: Sequence[int], cutoff: float, space: Space) -> Array:
    """``(3, places)``: the value, and the sd that holds for a model below it and above it.

    A spread that is a parameter is taken at its widest: only what no spread excuses is ruled out.
    """
    ends: list[Params] = [{}]
    if name := noise.parameter:
        given = space.parameters[name]
        ends = [{name: np.array([end])} for end in (given.low, given.high)]
    centre = noise.centre[places]
    if noise.family == "normal":
        sd = np.broadcast_to(noise.spreads(ends[-1]).ravel(), noise.observed.shape)[places]
        return np.array([centre, sd, sd])
    below, above = (
        np.max([_reach(noise, places, side * cutoff, params) for params in ends], axis=0) / cutoff
        for side in (-1, 1)
    )
    # Nothing lies beyond a count of zero or a share of one, but an emulator may stray there.
    sds = np.array([np.where(below > 0, below, above), np.where(above > 0, above, below)])
    return np.vstack([centre, np.vectorize(lambda sd: float(f"{sd:.4g}"), otypes=[float])(sds)])


def _reach(noise: Noise, places: Sequence[int], deviate: float, params: Params) -> Array:
    """How far off each value the model may be before the data is as rare as that deviate."""
    centre, side = noise.centre[places], np.sign(deviate)
    size = np.abs(noise.centre).max() or 1.0
    room = np.full(len(centre), 1e6 * size)
    if side < 0 and (noise.own is None or noise.centre.min() >= 0):
        room = centre
    elif noise.family == "binomial":
        room = 1 - centre
    too_far = _too_far(noise, places, deviate, params)
    near, far = 1e-18 * room, room
    for _ in range(HALVINGS):
        middle = np.sqrt(near * far)
        beyond = too_far(centre + side * middle)
        near, far = np.where(beyond, near, middle), np.where(beyond, middle, far)
    return far


def _too_far(
    noise: Noise, places: Sequence[int], deviate: float, params: Params
) -> Callable[[Array], NDArray[np.bool_]]:
    def by_tail(expected: Array) -> NDArray[np.bool_]:
        some = noise.at(places)
        extreme = some.quantile(ndtr(np.array(-deviate)), expected[None], params)[0]
        return np.asarray(np.sign(deviate) * (extreme - some.observed) > 0)

    def by_likelihood(expected: Array) -> NDArray[np.bool_]:
        """A user's function has no tails to ask for, and may give only a total."""
        runs = np.tile(noise.centre, (len(places) + 1, 1))
        runs[np.arange(len(places)), places] = expected
        *moved, unmoved = noise.log_likelihood(runs, params).sum(axis=1)
        return np.asarray(unmoved - np.array(moved) > deviate**2 / 2)

    return by_tail if noise.own is None else by_likelihood
