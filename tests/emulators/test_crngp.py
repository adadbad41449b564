from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.special import expit, logit
from scipy.stats import multivariate_normal

from trajecta.emulators.crn import (
    CRNGP,
    NEW_SEED,
    AdditiveCRNGP,
    LocalCRNGP,
    Runs,
    fit_additive,
    fit_local,
    fit_separable,
)
from trajecta.emulators.crn.additive import INTERCEPT_VARIANCE, JITTER, AdditivePrior
from trajecta.emulators.crn.moments import SeedMoments
from trajecta.emulators.crn.separable import SeparablePrior
from trajecta.emulators.gp import Kernel

TIMES = np.array([0.0, 0.3, 0.5, 1.0])
NEW_TIMES = np.array([0.3, 0.8])
POINT = np.r_[np.log([0.5, 0.9, 0.4]), logit(0.7), np.log(0.02)]
ADDITIVE_POINT = np.random.default_rng(5).normal(0, 0.5, 3 * 2 + 5 * 2)


def some_runs(count, seeds, rng):
    return Runs(rng.random((count, 2)), rng.integers(seeds, size=count))


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    new = Runs(rng.random((4, 2)), np.array([0, 2, NEW_SEED, NEW_SEED]))
    return some_runs(14, 3, rng), rng.normal(size=(14, 4)), new


def separable(point=POINT, variance=1.7):
    scales = np.exp(point[:3])
    kernels = Kernel("gaussian", scales[:2]), Kernel("gaussian", scales[2:])
    return SeparablePrior(*kernels, expit(point[3]), np.exp(point[4]), variance)


def rows(runs, times):
    """(x, time, seed) for every run and time."""
    return np.array([[*x, t, s] for x, s in zip(runs.x, runs.seeds, strict=True) for t in times])


def equation_2(a, b):
    squared = np.sum(((a[:, None, :3] - b[:, :3]) / [0.5, 0.9, 0.4]) ** 2, axis=2)
    return 1.7 * np.exp(-squared / 2) * np.where(a[:, None, 3] == b[:, 3], 1, 0.7)


def kriging(own, cross, known, y):
    gain = cross @ np.linalg.inv(known)
    return gain @ y, own - gain @ cross.T


def dense_posterior(runs, y, new):
    old, wanted = rows(runs, TIMES), rows(new, NEW_TIMES)
    known = equation_2(old, old) + 1.7 * 0.02 * np.eye(len(old))
    return *kriging(equation_2(wanted, wanted), equation_2(wanted, old), known, y.ravel()), known


def slope(function, point):
    steps = 1e-5 * np.eye(len(point))
    return np.array([(function(point + step) - function(point - step)) / 2e-5 for step in steps])


def assert_drawn_from(draws, mean, covariance):
    sds = np.sqrt(np.diag(covariance))
    error = 5 / np.sqrt(len(draws))
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sds, 0, atol=error)
    scaled = (np.cov(draws.T) - covariance) / np.outer(sds, sds)
    np.testing.assert_allclose(scaled, 0, atol=1.5 * error)


def test_the_kronecker_crngp_equals_the_dense_formulas(data):
    runs, y, new = data
    gp = CRNGP.condition(separable(), runs, TIMES, y, trend=np.zeros(4))
    mean, covariance, known = dense_posterior(*data)
    assert gp.log_likelihood == pytest.approx(multivariate_normal(cov=known).logpdf(y.ravel()))
    predicted, variance = gp.predict(new, NEW_TIMES)
    np.testing.assert_allclose(predicted.ravel(), mean, atol=1e-10)
    np.testing.assert_allclose(variance.ravel(), np.diag(covariance), atol=1e-10)
    draws = gp.draw(new, NEW_TIMES, 20_000, np.random.default_rng(1))
    assert_drawn_from(draws.reshape(20_000, -1), mean, covariance)


def test_the_crngp_equals_hetgpy_at_fixed_hyperparameters(data):
    from hetgpy.crnGP import crnGP

    runs, y, new = data
    new = Runs(new.x, np.array([0, 2, 1, 7]))
    peer = crnGP()
    fixed = {"theta": 2 * np.exp(POINT[:3]) ** 2, "g": 0.02 - 1.49e-8, "rho": 0.7, "beta0": 0.0}
    peer.mle(rows(runs, TIMES), y.ravel(), covtype="Gaussian", known=fixed)
    expected = peer.predict(rows(new, NEW_TIMES), xprime=rows(new, NEW_TIMES))
    gp = CRNGP.condition(separable(), runs, TIMES, y, trend=np.zeros(4)).with_best_variance()
    mean, variance = gp.predict(new, NEW_TIMES)
    np.testing.assert_allclose(mean.ravel(), expected["mean"].ravel(), atol=1e-7)
    np.testing.assert_allclose(variance.ravel(), np.diag(expected["cov"]), rtol=1e-6)


def test_the_crngp_gradient_equals_finite_differences(data):
    runs, y, _ = data

    def model(point):
        return CRNGP.condition(separable(point), runs, TIMES, y).with_best_variance()

    expected = slope(lambda point: model(point).log_likelihood, POINT)
    np.testing.assert_allclose(model(POINT).gradient(), expected, rtol=1e-5)


def test_fitting_recovers_the_hyperparameters_of_a_draw():
    rng = np.random.default_rng(2)
    runs = some_runs(100, 20, rng)
    every = rows(runs, TIMES)
    root = np.linalg.cholesky(equation_2(every, every) + 1.7 * 0.02 * np.eye(400))
    prior = fit_separable(runs, TIMES, (root @ rng.normal(size=400)).reshape(100, 4))
    assert prior.rho == pytest.approx(0.7, abs=0.2)
    np.testing.assert_allclose(prior.kernel.lengthscales, [0.5, 0.9], rtol=0.3)
    assert prior.nugget * prior.variance == pytest.approx(1.7 * 0.02, rel=0.3)


def fanning_out(runs, times):
    """Seeds agree until time 0.5, and then part."""
    offsets = np.random.default_rng(3).normal(size=runs.seeds.max() + 1)[runs.seeds]
    return np.sin(3 * runs.x[:, :1] + times) + 2 * np.outer(offsets, (times - 0.5).clip(min=0))


def test_each_part_of_time_gets_its_own_rho():
    runs, times = some_runs(40, 5, np.random.default_rng(4)), np.linspace(0, 1, 8)
    early, late = fit_local(runs, times, fanning_out(runs, times)).parts
    assert early.rho > 0.99
    assert late.rho < 0.9


@pytest.mark.parametrize("axis", [None, 0])
def test_the_local_crngp_is_continuous_and_not_too_narrow_at_a_boundary(axis):
    rng = np.random.default_rng(4)
    runs, times = some_runs(40, 5, rng), np.linspace(0, 1, 8)
    y = fanning_out(runs, times)
    gp = LocalCRNGP.condition(fit_local(runs, times, y, axis=axis), runs, times, y)
    np.testing.assert_allclose(gp.predict(runs, times)[0], y, atol=0.02)

    line = np.linspace(0.2, 0.8, 601)
    across = Runs.on_new_seed(np.c_[line, np.full(601, 0.5)])
    path = (across[300:301], line) if axis is None else (across, np.array([0.9]))
    weights = np.broadcast_to(gp.weights(*path), (2, len(path[0]), len(path[1]))).reshape(2, -1)
    np.testing.assert_allclose(weights.sum(axis=0), 1)
    assert np.ptp(weights[0]) > 0.8
    assert np.abs(np.diff(gp.predict(*path)[0].ravel())).max() < 0.02

    edge = np.argmin(np.abs(weights[0] - 0.5), keepdims=True)
    there = (path[0], line[edge]) if axis is None else (across[edge], path[1])
    variances = [part.predict(*there)[1].item() for part in gp.parts]
    assert gp.draw(*there, 4000, rng).var() == pytest.approx(np.mean(variances), rel=0.12)


def additive(point=ADDITIVE_POINT):
    surface, seed, spread, slopes, smooth, between, odds, exponent = point.reshape(8, 2)
    return AdditivePrior(
        Kernel("matern52", np.exp(surface)),
        Kernel("matern12", np.exp(seed)),
        spread,
        np.full(2, 0.4),
        np.exp(slopes),
        np.exp(smooth),
        np.exp(between),
        expit(odds),
        np.exp(exponent),
    )


def additive_covariance(a, b, column):
    """Entry by entry, without the white noise."""
    prior = additive()

    def entry(x, seed, other, other_seed):
        r = np.sqrt(5) * np.linalg.norm((x - other) / prior.surface_kernel.lengthscales)
        value = INTERCEPT_VARIANCE + prior.slope_variance[column] * (x - 0.4) @ (other - 0.4)
        value += prior.surface_variance[column] * (1 + r + r**2 / 3) * np.exp(-r)
        apart = np.linalg.norm((x - other) / prior.seed_kernel.lengthscales)
        size = np.exp(prior.spread_slopes @ (x + other - 0.8) - prior.exponent[column] * apart)
        share = 1 - prior.white_share[column]
        return value + (seed == other_seed) * prior.seed_variance[column] * share * size

    pairs = [list(zip(runs.x, runs.seeds, strict=True)) for runs in (a, b)]
    return np.array([[entry(*one, *other) for other in pairs[1]] for one in pairs[0]])


def white_noise(runs, column):
    prior = additive()
    size = np.exp(2 * (runs.x - 0.4) @ prior.spread_slopes)
    return size * prior.seed_variance[column] * prior.white_share[column]


def test_the_additive_crngp_equals_the_dense_formulas(data):
    runs, y, new = data
    gp = AdditiveCRNGP.condition(additive(), runs, y[:, :2], noise=0.1)
    rng = np.random.default_rng(1)
    draws = gp.draw(new, 20_000, rng)
    predicted, variance = gp.predict(new)
    np.testing.assert_allclose(gp.mean(new), predicted)
    likelihood = 0
    for k in range(2):
        known = additive_covariance(runs, runs, k) + np.diag(white_noise(runs, k) + 0.1 + JITTER)
        likelihood += multivariate_normal(cov=known).logpdf(y[:, k])
        cross = additive_covariance(new, runs, k)
        mean, covariance = kriging(additive_covariance(new, new, k), cross, known, y[:, k])
        np.testing.assert_allclose(predicted[:, k], mean)
        np.testing.assert_allclose(variance[:, k], np.diag(covariance) + white_noise(new, k))
        assert_drawn_from(draws[..., k], mean, covariance)
    assert gp.log_likelihood == pytest.approx(likelihood)


@pytest.mark.parametrize("scale", [1.0, 0.5])
def test_expected_draws_are_of_the_surface_and_of_the_effects_in_past_runs(data, scale):
    runs, y, new = data
    new += Runs(np.array([[0.3, 0.6], runs.x[0]]), np.array([0, runs.seeds[0]]))
    gp = AdditiveCRNGP.condition(additive(), runs, y[:, :2], noise=0.1)
    draws, variance = gp.draw_expected(new, 20_000, np.random.default_rng(1), scale=scale)
    every, past = runs + new, len(runs)
    for k in range(2):
        surface = additive_covariance(every, Runs(every.x, 0 * every.seeds + 99), k)
        effect = additive_covariance(every, every, k) - surface
        # The unknowns are the surface everywhere, and then the effects in the past runs.
        prior = block_diag(surface, effect[:past, :past])
        seen = np.c_[np.eye(past, len(every)), np.eye(past)]
        known = seen @ prior @ seen.T + np.diag(white_noise(runs, k) + 0.1)
        mean, covariance = kriging(prior, prior @ seen.T, known, y[:, k])
        blocks = effect[past:, past:], effect[past:, :past], effect[:past, :past]
        carried, wander = kriging(*blocks, np.eye(past))
        wanted = np.c_[np.eye(len(every))[past:], carried]
        assert_drawn_from(draws[..., k], wanted @ mean, scale**2 * wanted @ covariance @ wanted.T)
        np.testing.assert_allclose(variance[:, k], np.diag(wander) + white_noise(new, k), atol=1e-5)


def test_the_additive_gradient_and_slopes_equal_finite_differences(data):
    runs, y, new = data

    def model(point):
        return AdditiveCRNGP.condition(additive(point), runs, y[:, :2], noise=0.1)

    gp = model(ADDITIVE_POINT)
    expected = slope(lambda point: model(point).log_likelihood, ADDITIVE_POINT)
    np.testing.assert_allclose(gp.gradient(), expected, rtol=1e-4, atol=1e-7)
    expected = slope(lambda x: gp.mean(Runs.on_new_seed(x[None]))[0], new.x[0])
    np.testing.assert_allclose(gp.slopes(new.x[:1])[0], expected.T, rtol=1e-5)


def test_the_additive_fit_tells_an_offset_from_white_noise():
    rng = np.random.default_rng(6)
    runs = some_runs(90, 30, rng)
    surface = np.sin(3 * runs.x[:, :1]) - 0.6
    for effects, white in ((rng.normal(size=30)[runs.seeds], 0), (rng.normal(size=90), 1)):
        prior = fit_additive(runs, surface + 0.4 * effects[:, None])
        assert prior.seed_variance.item() == pytest.approx(0.16, rel=0.5)
        remembered = prior.memory(prior.seed_kernel(np.array([[0.2, 0.2]]), np.zeros((1, 2)))[0])
        assert remembered.item() == pytest.approx(1 - white, abs=0.25)


def test_moments_over_seeds_are_not_swayed_by_a_favoured_seed():
    rng = np.random.default_rng(7)
    runs = some_runs(160, 1, rng)
    runs = replace(runs, seeds=np.r_[np.arange(100), np.zeros(60, int)])
    effects = np.r_[0.9, rng.normal(0, 0.3, 99)][runs.seeds]
    y = np.expm1(np.outer(4 + runs.x[:, 0] + effects, [1, 1]) + np.array([0, 1]))
    moments = SeedMoments.fit(runs, y, fair=np.arange(160) < 100)
    means, variances = moments.quantiles(np.array([[0.5, 0.5]]), [0.01, 0.99], rng)[:, :, 0, 1]
    mean = np.exp(5.5 + 0.3**2 / 2)
    assert 0.8 * mean < means[0] < mean - 1 < means[1] < 1.2 * mean
    assert variances[0] < mean**2 * np.expm1(0.3**2) < variances[1] < 4 * variances[0]
