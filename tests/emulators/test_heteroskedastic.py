import numpy as np
import pytest

from trajecta.emulators.gp import GP, Kernel
from trajecta.emulators.heteroskedastic import HetLikelihood, HetPrior, fit_heteroskedastic


def sd(x):
    return 0.05 + 0.6 * np.exp(-(((x[:, 0] - 0.6) / 0.25) ** 2))


def mean(x):
    return np.sin(6 * x[:, 0])


def noisy_runs(points, most_replicates, seed):
    rng = np.random.default_rng(seed)
    x = np.repeat(rng.random((points, 1)), rng.integers(most_replicates, size=points) + 1, axis=0)
    return x, rng.normal(mean(x), sd(x))


def test_the_likelihood_by_replicates_equals_that_of_every_run():
    x, y = noisy_runs(8, 4, 0)
    likelihood = HetLikelihood.of(x, y)
    point = np.random.default_rng(1).normal(0, 0.2, 2 + likelihood.basis.shape[1])

    def prior(point):
        return HetPrior(Kernel("matern52", np.exp(point[:1])), np.exp(point[1]), 0.3, point[2:])

    def dense(point):
        each = prior(point)
        return GP.condition(each.kernel, x, y, variance=each.variance, noise=each.noise(x))

    value, gradient = likelihood(prior(point))
    assert value == pytest.approx(dense(point).log_likelihood)
    steps = 1e-6 * np.eye(len(point))
    slopes = [dense(point + s).log_likelihood - dense(point - s).log_likelihood for s in steps]
    np.testing.assert_allclose(gradient, np.array(slopes) / 2e-6, rtol=1e-4, atol=1e-6)
    grid = np.linspace(0, 1, 5)[:, None]
    np.testing.assert_allclose(
        prior(point).condition(x, y).predict(grid), dense(point).predict(grid)
    )


@pytest.mark.parametrize(("points", "most_replicates"), [(40, 12), (200, 1)])
def test_the_noise_is_learnt_with_or_without_replicates(points, most_replicates):
    x, y = noisy_runs(points, most_replicates, 2)
    prior = fit_heteroskedastic(x, y)
    grid = np.linspace(0.05, 0.95, 30)[:, None]
    assert np.sqrt(np.mean(np.log(np.sqrt(prior.noise(grid)) / sd(grid)) ** 2)) < 0.2
    assert np.sqrt(np.mean((prior.condition(x, y).mean(grid) - mean(grid)) ** 2)) < 0.1
