"""Response surfaces with their hyperparameters integrated over."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.stats import norm

from trajecta.emulators.designs import sobol
from trajecta.emulators.surface import (
    Surface,
    analyse,
    fit_surface,
    most_uncertain,
)
from trajecta.emulators.surface.posterior import PredictiveMixture
from trajecta.emulators.surface.sensitivity import sobol_indices


def product(x):
    """With z uniform on [-1, 1], the terms have variances 4/3 and 1, and x3 is idle."""
    z = 2 * x - 1
    return 2 * z[:, 0] + 3 * z[:, 0] * z[:, 1]


@pytest.fixture(scope="module")
def surface():
    rng = np.random.default_rng(0)
    x = np.repeat(sobol(32, 3, rng), 3, axis=0)
    return fit_surface(x, rng.normal(product(x), 0.1), seed=1)


def test_a_mixture_has_the_moments_and_quantiles_of_its_parts():
    mixture = PredictiveMixture(np.array([[0.0], [4.0]]), np.array([[1.0], [9.0]]))
    assert (*mixture.mean, *mixture.variance) == (2, 9)
    assert norm.cdf(mixture.quantile(0.9), [0, 4], [1, 3]).mean() == pytest.approx(0.9)


def test_the_surface_finds_the_noise_and_covers_new_runs(surface):
    assert np.median(surface.draws[..., -1]) == pytest.approx(0.1, rel=0.2)
    rng = np.random.default_rng(1)
    x = rng.random((400, 3))
    runs, run = rng.normal(product(x), 0.1), surface.predict(x)[1]
    assert 0.82 < np.mean((run.quantile(0.05) < runs) & (runs < run.quantile(0.95))) < 0.98


def test_sobol_indices_and_main_effects_match_the_exact_ones(surface):
    found = analyse(surface, np.random.default_rng(2), draws=10)
    np.testing.assert_allclose(np.median(found.first_order, axis=0), [4 / 7, 0, 0], atol=0.04)
    np.testing.assert_allclose(np.median(found.total, axis=0), [1, 3 / 7, 0], atol=0.04)
    effects = found.main_effects.mean(axis=0)
    np.testing.assert_allclose(effects[0], 2 * (2 * found.levels - 1), atol=0.25)
    np.testing.assert_allclose(effects[1:], 0, atol=0.2)


def test_a_lone_input_explains_everything_and_a_constant_has_nothing_to_explain():
    rng = np.random.default_rng(0)
    np.testing.assert_allclose(sobol_indices(lambda x: x[:, 0] ** 2, 1, rng), 1, atol=0.02)
    np.testing.assert_array_equal(sobol_indices(lambda x: np.ones(len(x)), 2, rng), 0)


def test_further_runs_go_where_there_are_none_and_spread_out():
    rng = np.random.default_rng(0)
    x = sobol(16, 2, rng) * [0.5, 1]
    draws = np.array([[[0.3, 0.3, 0, 0, 1, 0.05]]])
    chosen = most_uncertain([Surface(x, np.sin(5 * x[:, 1]), draws)], sobol(256, 2, rng), 4)
    assert chosen[:, 0].min() > 0.6
    assert pdist(chosen).min() > 0.2
