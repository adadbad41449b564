import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import stats

from trajecta.emulators.sampling import (
    Beta,
    Chain,
    Gamma,
    InverseGamma,
    LogNormal,
    Normal,
    TargetDensity,
    Uniform,
    advance,
    sample,
    warm_up,
)


def assert_follows(draws, exact):
    """Kolmogorov's distance is within what the effective sample size allows, at the 0.1% level."""
    effective = min(array_stats.ess(draws, method="bulk"), draws.size)
    assert effective > 200
    assert stats.kstest(draws.ravel(), exact.cdf).statistic < 1.95 / np.sqrt(effective)


def banana(values):
    return -0.5 * ((values[:, 1] - values[:, 0] ** 2) / 0.05) ** 2 - 0.5 * values[:, 0] ** 2


BANANA = TargetDensity([Uniform(-6, 6), Uniform(-2, 38)], banana)


@pytest.mark.parametrize(
    ("prior", "exact"),
    [
        (Uniform(2, 5), stats.uniform(2, 3)),
        (Normal(1, 2), stats.norm(1, 2)),
        (Normal(1, 2, 0, 4), stats.truncnorm(-0.5, 1.5, 1, 2)),
        (Normal(0, 1, 50, 51), stats.truncnorm(50, 51)),
        (Normal(0, 1, -51, -50), stats.truncnorm(-51, -50)),
        (LogNormal(3, 0.5), stats.lognorm(0.5, scale=3)),
        (Beta(2, 5, 1, 3), stats.beta(2, 5, 1, 2)),
        (InverseGamma(2, 3), stats.invgamma(2, scale=3)),
        (Gamma(5, 2), stats.gamma(5, scale=0.5)),
    ],
)
def test_priors_have_scipys_quantiles(prior, exact):
    probability = np.array([1e-6, 0.1, 0.5, 0.9, 1 - 1e-6])
    np.testing.assert_allclose(prior.quantile(probability), exact.ppf(probability), rtol=1e-8)


@pytest.mark.parametrize("tries", [1, 16])
def test_conjugate_posteriors_are_recovered(tries):
    def log_likelihood(values):
        share, rate = values.T
        return 7 * np.log(share) + 33 * np.log1p(-share) + 12 * np.log(rate) - 4 * rate

    target = TargetDensity([Beta(2, 2), Gamma(3, 1)], log_likelihood)
    draws = sample(target, seed=1, chains=2, draws=600, particles=100, tries=tries)
    assert_follows(draws[..., 0], stats.beta(9, 35))
    assert_follows(draws[..., 1], stats.gamma(15, scale=1 / 5))


def test_a_thin_curved_ridge_is_crossed_from_end_to_end():
    draws = sample(BANANA, seed=2, chains=2, draws=600)
    assert_follows(draws[..., 0], stats.norm())
    assert_follows(draws[..., 1] - draws[..., 0] ** 2, stats.norm(0, 0.05))


def test_distant_modes_get_their_right_shares():
    def log_likelihood(values):
        squares = [(((values - centre) / 0.02) ** 2).sum(axis=1) for centre in (0.2, 0.8)]
        return np.logaddexp(np.log(0.25) - squares[0] / 2, np.log(0.75) - squares[1] / 2)

    draws = sample(TargetDensity([Uniform()] * 3, log_likelihood), seed=3, chains=1, draws=800)
    assert np.mean(draws[..., 0] > 0.5) == pytest.approx(0.75, abs=0.06)


def test_a_chain_continued_from_its_arrays_equals_an_uninterrupted_one():
    start = warm_up(BANANA, seed=4, particles=50)
    _, whole = advance(BANANA, start, 40)
    paused, first = advance(BANANA, start, 15)
    _, rest = advance(BANANA, Chain.from_arrays(paused.to_arrays()), 25)
    np.testing.assert_array_equal(np.vstack([first.values, rest.values]), whole.values)
    assert whole.moved.any(axis=0).all()


def test_nan_is_never_visited():
    target = TargetDensity([Uniform()], lambda values: np.where(values[:, 0] < 0.3, 0.0, np.nan))
    draws = sample(target, seed=5, chains=1, draws=400, particles=50)
    assert_follows(draws[..., 0], stats.uniform(0, 0.3))


def test_a_likelihood_that_is_zero_everywhere_is_an_error():
    with pytest.raises(ValueError, match="zero at all"):
        warm_up(TargetDensity([Uniform()], lambda values: np.full(len(values), -np.inf)), seed=6)
