import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import optimize, stats

from trajecta.emulators.calibration import (
    Calibration,
    InputKernel,
    ObservedValues,
    Response,
    Summaries,
)
from trajecta.emulators.dynamic import (
    Discounts,
    DynamicEmulator,
    DynamicEvidence,
    Trajectories,
    UnknownVariance,
)
from trajecta.emulators.dynamic.filter import Filtered
from trajecta.emulators.links import Link
from trajecta.emulators.sampling import InverseGamma, Uniform, sample

TIMES = np.arange(1.0, 16)
RAW = Response(TIMES, "level", Link("identity"))
STEPS = np.array([0, 1, 2, 3, 7, 8, 11])


def waves(x):
    return np.sin(TIMES * (0.2 + 0.5 * x[:, :1])) * (1 + x[:, 1:]) + x[:, 1:] ** 2


def fit(x, y, response=RAW, **options):
    runs = list(y.reshape(len(x), -1, len(response.times)))
    summaries, rng = Summaries.of(x, runs), np.random.default_rng(0)
    return DynamicEmulator.fit(summaries, response, rng=rng, **options)


@pytest.fixture(scope="module")
def emulator():
    x = stats.qmc.LatinHypercube(2, rng=1).random(14)
    return fit(x, waves(x), order=1, style="paper")


@pytest.fixture(scope="module")
def regression():
    rng = np.random.default_rng(2)
    regressors = rng.normal(size=(6, 9, 2))
    return regressors, regressors @ [1.0, -2.0] + rng.normal(size=(6, 9))


def test_the_filter_follows_the_papers_recursions(regression):
    regressors, values = regression
    filtered = Filtered.of(regressors, values, discount=0.7)
    counts, sums = filtered.variance_posterior(0.9)
    # From where the vague prior leaves off, in the covariance form of appendix A.
    m, (d,), *_ = np.linalg.lstsq(regressors[0], values[0])
    n = 9
    c = d / n * np.linalg.inv(regressors[0].T @ regressors[0])
    for t in range(1, 6):
        f, r, s = regressors[t], c / 0.7, d / n
        q, e = f @ r @ f.T + s * np.eye(9), values[t] - f @ m
        density = stats.multivariate_t(shape=q, df=0.9 * n).logpdf(e)
        a = r @ f.T @ np.linalg.inv(q)
        n, d = 0.9 * n + 9, 0.9 * d + s * e @ np.linalg.solve(q, e)
        m, c = m + a @ e, (r - a @ q @ a.T) * d / n / s
        np.testing.assert_allclose(filtered.means[t], m)
        np.testing.assert_allclose([counts[t], sums[t]], [n, d])
        assert filtered.log_predictive(0.9)[t] == pytest.approx(density)


def test_backward_draws_have_the_smoothers_moments(regression):
    filtered = Filtered.of(*regression, discount=0.7)
    counts, sums = filtered.variance_posterior(0.6)
    paths, variances = filtered.sample(0.6, 40_000, np.random.default_rng(3))
    mean, precision = filtered.means[-1], counts[-1] / sums[-1]
    covariance = variances[:, -1].mean() * np.linalg.inv(filtered.precisions[-1])
    for t in range(4, -1, -1):
        mean = 0.3 * filtered.means[t] + 0.7 * mean
        precision = 0.4 * counts[t] / sums[t] + 0.6 * precision
        own = variances[:, t].mean() * np.linalg.inv(filtered.precisions[t])
        covariance = 0.3 * own + 0.7**2 * covariance
        np.testing.assert_allclose(paths[:, t].mean(axis=0), mean, atol=0.01)
        np.testing.assert_allclose(paths[:, t].var(axis=0), covariance.diagonal(), rtol=0.04)
        assert np.mean(1 / variances[:, t]) == pytest.approx(precision, rel=0.01)


@pytest.mark.parametrize("lags", [0, 1])
def test_the_gradient_of_the_correlations_posterior_matches_differences(lags):
    x = np.random.default_rng(4).random((12, 2))
    data = Trajectories(x, waves(x), np.arange(1.0, 13), np.zeros((15, 15)))
    kernel = InputKernel("log", np.array([0.4, 0.9]), np.array([1.0, -2]), np.array([[0.5, 1.0]]))
    vector = np.r_[kernel.vector, -4]
    numeric = optimize.approx_fprime(vector, lambda v: data.log_posterior(kernel, lags, v)[0], 1e-7)
    np.testing.assert_allclose(data.log_posterior(kernel, lags, vector)[1], numeric, atol=1e-4)


def test_the_mean_follows_the_papers_recursion(emulator):
    data, kernel, new = emulator.data, emulator.specification.kernel, np.array([[0.3, 0.8]])
    coefficients, _ = data.unstandardise(emulator.coefficients, emulator.variances)
    sigma = kernel(data.x) + emulator.specification.nugget * np.eye(14)
    gain = kernel(new, data.x)[0] @ np.linalg.inv(sigma)
    path, before = [0.0], np.zeros(14)
    for row, now in zip(coefficients, data.y.T, strict=True):
        residuals = now - np.c_[before, np.ones(14), data.x] @ row
        path.append(np.r_[path[-1], 1, new[0]] @ row + gain @ residuals)
        before = now
    np.testing.assert_allclose(emulator.predict(new)[0][0], path[1:], atol=1e-6)


@pytest.mark.parametrize("lags", ["integrated", "observed"])
def test_the_likelihood_equals_a_kalman_filter_across_gaps(emulator, lags):
    x, noise = np.array([[0.95, 0.05]]), 0.003
    data = waves(np.array([[0.9, 0.1]]))[0]
    (mean,), (uncertainty,) = emulator.predict(x)
    shocks = uncertainty * emulator.variances * emulator.data.spread**2
    state = variance = total = 0.0
    for t, lag in enumerate(emulator.coefficients[:, 0]):
        state, variance = lag * state, lag**2 * variance + shocks[t]
        if t in STEPS:
            total += stats.norm.logpdf(data[t], mean[t] + state, np.sqrt(variance + noise))
            gain = 1 if lags == "observed" else variance / (variance + noise)
            state, variance = state + gain * (data[t] - mean[t] - state), (1 - gain) * variance
    evidence = DynamicEvidence(emulator, ObservedValues.at(STEPS, data[STEPS]), lags=lags)
    assert evidence.log_likelihood(x, np.array([[noise]]))[0] == pytest.approx(total)


def test_curves_past_the_data_are_the_conditional_normal(emulator):
    x, data = np.array([[0.95, 0.05]]), waves(np.array([[0.9, 0.1]]))[0, STEPS]
    (mean,), (uncertainty,) = emulator.predict(x)
    prior = uncertainty * emulator.root @ emulator.root.T
    gain = prior[:, STEPS] @ np.linalg.inv(prior[np.ix_(STEPS, STEPS)] + 1e-3 * np.eye(7))
    sds = np.sqrt(np.diag(prior - gain @ prior[STEPS]))
    evidence = DynamicEvidence(emulator, ObservedValues.at(STEPS, data))
    curves = evidence.curves(x.repeat(8000, 0), np.full((8000, 1), 1e-3), np.random.default_rng(5))
    scores = (curves.epidemic - mean - gain @ (data - mean[STEPS])) / sds
    np.testing.assert_allclose(scores.mean(axis=0), 0, atol=0.05)
    np.testing.assert_allclose(scores.std(axis=0), 1, atol=0.04)


def test_a_linear_simulator_gives_the_exact_student_posterior():
    x = np.linspace(0, 1, 10)[:, None]
    linear = fit(x, x * TIMES, order=1, style="paper", discounts=Discounts(0.001, 0.5))
    data = 0.4 * TIMES + np.random.default_rng(6).normal(0, 0.5, 15)
    evidence = DynamicEvidence(
        linear, ObservedValues.at(np.arange(15), data), errors=UnknownVariance(InverseGamma(2, 0.1))
    )
    draws = sample(Calibration([Uniform()], [evidence]).target, seed=7, chains=1, particles=200)
    slope = TIMES @ data / (TIMES @ TIMES)
    shape = 2 + 14 / 2
    scale = 0.1 * np.abs(data).mean() ** 2 + np.sum((data - slope * TIMES) ** 2) / 2
    exact = stats.t(2 * shape, slope, np.sqrt(scale / shape / (TIMES @ TIMES)))
    for k, each in enumerate([exact, stats.invgamma(shape, scale=scale)]):
        distance = stats.kstest(draws[0, :, k], each.cdf).statistic
        assert distance < 1.95 / np.sqrt(array_stats.ess(draws[..., k])) < 0.08


@pytest.mark.parametrize("style", ["adaptive", "paper"])
def test_lags_that_repeat_the_inputs_do_no_harm(style):
    def lines(x):
        return 1e6 * (x[:, :1] * TIMES + x[:, 1:])

    x, new = np.random.default_rng(9).random((25, 2)), np.array([[0.4, 0.6]])
    predicted = fit(x, lines(x), order=3, style=style).predict(new)[0]
    np.testing.assert_allclose(predicted, lines(new), rtol=1e-3)


def test_counting_noise_keeps_small_counts_from_biasing_the_fit():
    def means(x):
        return np.exp(x + 0.25 * TIMES - 0.5)

    x, grid = np.linspace(0, 1, 12)[:, None], np.linspace(0, 1, 201)[:, None]
    fitted, rng = (
        fit(x, means(x), Response(TIMES, "new", Link("log", 0.5, 0.0))),
        np.random.default_rng(10),
    )
    errors = {True: [], False: []}
    for data in rng.poisson(means(0.5), (100, 15)).astype(float):
        for counts, found in errors.items():
            evidence = DynamicEvidence(
                fitted,
                ObservedValues.at(np.arange(15), data),
                errors=UnknownVariance(counts=counts),
            )
            found.append(grid[evidence.log_likelihood(grid, np.full((201, 1), 0.1)).argmax()] - 0.5)
    assert abs(np.mean(errors[True])) < 0.025 < abs(np.mean(errors[False]))
    assert np.std(errors[True]) < np.std(errors[False])


def test_a_stochastic_simulators_scatter_widens_the_likelihood():
    rng, x = np.random.default_rng(8), np.linspace(0, 1, 12)[:, None]
    runs = (x * TIMES)[:, None] + rng.normal(0, 0.1, (12, 60, 1)) * TIMES
    evidence = DynamicEvidence(fit(x, runs), ObservedValues.at(np.arange(15), 0.5 * TIMES))
    grid = np.linspace(0, 1, 201)
    weights = np.exp(evidence.log_likelihood(grid[:, None], np.full((201, 1), 1e-4)))
    assert np.sqrt(np.cov(grid, aweights=weights)) == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize("times", [1, 2, 15])
def test_short_series_and_leading_zeros_are_emulated(times):
    def counts(x):
        return (np.exp(0.3 * TIMES * (1 + x)) * (TIMES > 8))[:, -times:]

    x, new = np.linspace(0, 1, 12)[:, None], np.array([[0.45]])
    response = Response(TIMES[-times:], "new", Link("log", 0.5, 0.0))
    predicted = response.natural(fit(x, counts(x), response).predict(new)[0])
    np.testing.assert_allclose(predicted, counts(new), rtol=0.01, atol=1e-6)
