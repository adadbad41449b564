"""Random numbers that are addressed rather than consumed.

A key names a stream and an index names a number in it, so ``uniform(subkey(key, step), channel)``
is the same whatever else was drawn. One seed therefore gives nearby trajectories at nearby
parameters. Each stream is SplitMix64 (Steele, Lea and Flood, Fast splittable pseudorandom number
generators).
"""

from __future__ import annotations

import math

import numpy as np

from trajecta.simulators.kernels.jit import inline

Key = np.uint64

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_ROOT = np.uint64(0x243F6A8885A308D3)


@inline
def subkey(key: Key, index: int | np.integer) -> Key:
    """The 64 random bits at ``index`` of a stream, which can key a stream of their own."""
    z = key + (np.uint64(index) + np.uint64(1)) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def seed_key(seed: int | np.integer) -> Key:
    return subkey(_ROOT, seed)


@inline
def uniform(key: Key, index: int | np.integer) -> float:
    """Uniform on (0, 1), never at either end."""
    return (float(np.int64(subkey(key, index) >> np.uint64(12))) + 0.5) * 2.0**-52


@inline
def exponential(key: Key, index: int | np.integer) -> float:
    """-log(uniform), written out so that a loop of draws can use vector instructions."""
    bits = np.float64(uniform(key, index)).view(np.int64)
    power = (bits - _BITS_OF_ROOT_HALF) >> 52
    near_one = np.int64(bits - (power << 52)).view(np.float64)
    s = (near_one - 1.0) / (near_one + 1.0)
    series = 0.0  # log x = 2 (s + s³/3 + s⁵/5 + ...), and s² < 0.03.
    for odd in range(19, 0, -2):
        series = series * (s * s) + 1.0 / odd
    return float(-(power * math.log(2.0) + 2.0 * s * series))


@inline
def below(key: Key, index: int | np.integer, count: int) -> int:
    """Uniform on 0, 1, ..., count - 1."""
    return int(uniform(key, index) * count)
