import numba
import numpy as np
import pytest
from scipy import stats

from trajecta.simulators.kernels.keyed import exponential, seed_key, subkey, uniform
from trajecta.simulators.kernels.samplers import binomial, normal, poisson

TAILS = np.geomspace(1e-12, 1e-2, 150)
LEVELS = np.concatenate([TAILS, np.random.default_rng(0).random(4000), 1 - TAILS])


@numba.njit
def draw(n, p, levels, out):
    """Poisson(p) if n is -1, the normal if it is -2, and otherwise Binomial(n, p)."""
    for i in range(len(levels)):
        u = levels[i]
        out[i] = binomial(n, p, u) if n >= 0 else poisson(p, u) if n == -1 else normal(u)
    return out


@numba.njit
def fill(out):
    for seed in range(out.shape[0]):
        for step in range(out.shape[1]):
            for channel in range(out.shape[2]):
                out[seed, step, channel] = uniform(subkey(seed_key(seed), step), channel)
    return out


def quantiles(n, p):
    return draw(float(n), float(p), LEVELS, np.empty_like(LEVELS))


def assert_inverts(law, k):
    """F(k - 1) < u <= F(k), in whichever tail keeps its precision."""
    slack = 1e-7 * np.minimum(LEVELS, 1 - LEVELS) + 1e-14
    above = np.where(LEVELS < 0.5, law.cdf(k) - LEVELS, 1 - LEVELS - law.sf(k))
    below = np.where(LEVELS < 0.5, LEVELS - law.cdf(k - 1), law.sf(k - 1) - (1 - LEVELS))
    assert (above > -slack).all()
    assert (below > -slack).all()


@pytest.mark.parametrize("mean", [1e-6, 0.02, 0.9, 4, 9.99, 10, 13.7, 55, 1e3, 2.5e5])
def test_poisson_draws_are_the_exact_quantiles(mean):
    assert_inverts(stats.poisson(mean), quantiles(-1, mean))


@pytest.mark.parametrize("n", [1, 2, 7, 20, 21, 45, 300, 10_000, 2_700_000])
def test_binomial_draws_are_the_exact_quantiles(n):
    for p in [1e-7, 4e-6, 0.001, 0.035, 0.25, 0.5, 0.51, 0.9, 0.99999]:
        assert_inverts(stats.binom(n, p), quantiles(n, p))


def test_counts_in_the_billions_are_within_one_of_the_quantile():
    k = quantiles(8e9, 0.01)
    assert np.abs(k - stats.binom(8e9, 0.01).ppf(LEVELS))[150:-150].max() <= 1


@pytest.mark.parametrize(("n", "p", "k"), [(0, 0.3, 0), (9, 0, 0), (9, 1, 9), (-1, 0, 0)])
def test_certain_outcomes_are_certain(n, p, k):
    assert (quantiles(n, p) == k).all()


def test_normal_draws_are_the_quantiles():
    np.testing.assert_allclose(quantiles(-2, 0), stats.norm.ppf(LEVELS), rtol=2e-9)


def test_exponential_draws_are_minus_the_log_of_the_uniform_ones():
    @numba.njit
    def pairs(count):
        return [(uniform(seed_key(3), i), exponential(seed_key(3), i)) for i in range(count)]

    uniforms, exponentials = np.transpose(pairs(50_000))
    np.testing.assert_allclose(exponentials, -np.log(uniforms), rtol=1e-15)


def test_keyed_numbers_are_uniform_and_unrelated_to_their_neighbours():
    numbers = fill(np.empty((60, 60, 60)))
    assert len(np.unique(numbers)) == numbers.size
    assert stats.kstest(numbers.ravel(), "uniform").pvalue > 0.001
    for axis in range(3):
        along = np.moveaxis(numbers, axis, 0)
        pairs, _, _ = np.histogram2d(along[::2].ravel(), along[1::2].ravel(), 16, [[0, 1], [0, 1]])
        assert stats.chisquare(pairs.ravel()).pvalue > 0.001
