import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import optimize, stats

from trajecta.emulators.calibration import (
    Averaged,
    Calibration,
    InputKernel,
    ObservedValues,
    Response,
    Summaries,
)
from trajecta.emulators.calibration.kernel import LengthscalePrior
from trajecta.emulators.links import Link
from trajecta.emulators.quantile import (
    LEVELS,
    CountErrors,
    Hyperparameters,
    QuantileEmulator,
    QuantileEvidence,
    Scatter,
    Weights,
    fewest_replicates,
    kernel_basis,
)
from trajecta.emulators.quantile.weights import WeightGP
from trajecta.emulators.sampling import Uniform, sample

TIMES = np.arange(1.0, 11)
CASES = Response(TIMES, "cumulative", Link("log", 1.0, 0.0))
STEPS = np.array([1, 2, 4, 5])
DATA = np.array([14.0, 33, 95, 160])


def outbreaks(x, replicates, rng):
    """Some die out, and many start with zeros."""
    alive = rng.random((replicates, 1)) < 0.6 + 0.4 * x
    rates = np.exp((0.2 + 0.4 * x) * TIMES + rng.normal(1, 0.4, (replicates, 1)))
    return rng.poisson(np.where(alive, rates, 0.05)).cumsum(axis=1).astype(float)


@pytest.fixture(scope="module")
def emulator():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 12)[:, None]
    runs = [outbreaks(point, 20 + 30 * (k % 2), rng) for k, point in enumerate(x[:, 0])]
    return QuantileEmulator.fit(Summaries.of(x, runs, levels=LEVELS), CASES, rng=rng, components=2)


def evidence_of(emulator, discrepancy, scatter=None):
    observed = ObservedValues.at(STEPS, DATA)
    return QuantileEvidence(
        emulator, observed, errors=CountErrors(), discrepancy=discrepancy, scatter=scatter
    )


def small_gp(bend):
    rng = np.random.default_rng(1)
    root = rng.normal(0, 0.2, (3, 3))
    table = Weights(
        rng.random((7, 2)),
        np.array([0.1, 0.5, 0.8]),
        rng.normal(size=(7, 3)),
        root @ root.T,
        rng.uniform(0.5, 2, 7),
    )
    size = 0 if bend == "none" else 2
    bends, directions = np.array([2.0, -1])[:size], rng.normal(size=(size // 2, 2))
    kernel = InputKernel(bend, np.array([0.4, 0.9]), bends, directions)
    return WeightGP(table, Hyperparameters(kernel, 0.7, 0.8, 20.0, np.array([-0.5, 0.3])[:size]))


def test_the_weights_gp_equals_the_dense_formulas():
    gp, new = small_gp("log"), np.array([[0.3, 0.6]])
    table, hyper = gp.table, gp.hyperparameters
    score = table.scores[:, 0]
    distance = np.sqrt(5) * np.abs(score[:, None] - score) / 0.7
    sds = np.exp(-0.5 * score + 0.3 * score**2) / np.sqrt(0.8)
    levels = np.outer(sds, sds) * (1 + distance + distance**2 / 3) * np.exp(-distance)
    noise = np.kron(np.diag(table.spreads**2), table.sampling_noise + np.eye(3) / 20)
    covariance = np.kron(hyper.kernel(table.x), levels) + noise
    exact = stats.multivariate_normal(cov=covariance).logpdf(table.values.ravel())
    assert gp.log_likelihood() == pytest.approx(exact)
    cross = np.kron(hyper.kernel(new, table.x), levels)
    gain = cross @ np.linalg.inv(covariance)
    mean, variance = gp.predict(new)
    np.testing.assert_allclose(mean[0], gain @ table.values.ravel())
    np.testing.assert_allclose(variance[0], levels + np.eye(3) / 20 - gain @ cross.T)


@pytest.mark.parametrize("bend", ["none", "log", "exponential"])
def test_the_gradient_of_the_hyperparameters_posterior_matches_differences(bend):
    gp = small_gp(bend)
    hyper = gp.hyperparameters

    def density(vector):
        moved = hyper.at(vector)
        return WeightGP(gp.table, moved).log_likelihood() + moved.log_prior()[0]

    numeric = optimize.approx_fprime(hyper.vector, density, 1e-7)
    np.testing.assert_allclose(gp.gradient() + hyper.log_prior()[1], numeric, atol=1e-4)


def test_the_lengthscale_prior_is_the_papers_beta():
    probability = np.array([0.01, 0.2, 0.6])
    correlation = np.exp(-1 / (8 * LengthscalePrior().quantile(probability) ** 2))
    np.testing.assert_allclose(correlation, stats.beta(1, 0.1).ppf(probability))


def test_likelihoods_stay_finite_at_the_samplers_furthest_proposals(emulator):
    gp = emulator.gps[0]
    calibration = Calibration([Uniform()], [evidence_of(emulator, kernel_basis(TIMES))])
    for target in (gp.table.target(gp.hyperparameters), calibration.target):
        axes = np.eye(len(target.priors))
        extremes = target(np.vstack([-36 * axes, 8 * axes]))
        assert np.isfinite(extremes).all()
        assert extremes.max() < 1000


def test_quantiles_never_cross_and_cumulative_curves_never_fall(emulator):
    x = np.linspace(-0.3, 1.3, 30)[:, None]
    mean, variance = emulator.moments(x)
    for curves in vars(CASES.band(mean, np.sqrt(variance))).values():
        assert (np.diff(curves, axis=1) >= 0).all()
        assert (np.diff(curves, axis=2, prepend=0) >= 0).all()
    between = [emulator.at_level(x, np.full(30, level))[0] for level in np.linspace(0.01, 0.99, 25)]
    assert (np.diff(between, axis=0) > -1e-12).all()
    np.testing.assert_allclose(emulator.at_level(x, np.full(30, 0.725))[0], mean[:, 3])


def test_count_errors_match_simulated_ones():
    new = np.array([400.0, 900, 3000, 1500])
    noisy = np.random.default_rng(2).normal(new, np.maximum(30, 0.02 * new), (40_000, 4))
    covariance = CountErrors(30, 0.02).errors(new.cumsum(), CASES).covariance
    np.testing.assert_allclose(covariance, np.cov(np.log1p(noisy.cumsum(axis=1)).T), rtol=0.05)


def test_leading_zeros_still_rule_out_a_large_epidemic():
    covariance = CountErrors().errors(np.array([0.0, 0, 3, 40]), CASES).covariance
    assert np.linalg.eigvalsh(covariance).min() > 0
    assert np.log1p(1000) > 5 * np.sqrt(covariance.diagonal().max())


@pytest.mark.parametrize("size", [None, 2.5])
def test_the_likelihood_and_the_curves_equal_the_dense_normal(emulator, size):
    kernels, basis = kernel_basis(TIMES), emulator.basis
    x, own = np.array([[0.4]]), np.array([[0.6, 2.0, 30.0] + ([size] if size else [])])
    walk = 0.004 * np.minimum.outer(TIMES, TIMES)
    scatter = size and Scatter(basis.centre[2], walk, np.ones(2))
    evidence = evidence_of(emulator, kernels, scatter)
    (mean,), (variances,) = emulator.at_level(x, own[:, 0])
    spread = np.mean(np.sum(basis.components**2, axis=0) + basis.truncation.diagonal())
    discrepancy = spread * kernels.T @ kernels / 30
    signal = basis.components.T @ np.diag(variances) @ basis.components + discrepancy
    signal += size * walk if size else basis.truncation
    total = signal[np.ix_(STEPS, STEPS)]
    total += CountErrors().errors(DATA, CASES).covariance / 2
    exact = stats.multivariate_normal(mean[STEPS], total).logpdf(np.log1p(DATA))
    assert evidence.log_likelihood(x, own)[0] == pytest.approx(exact)

    curves = evidence.curves(x.repeat(8000, 0), own.repeat(8000, 0), np.random.default_rng(3))
    # From the fourth time on, where no draw falls and so none is raised to the one before.
    for draws, prior in (
        (curves.discrepancy, discrepancy),
        (np.log1p(curves.epidemic) - mean, signal),
    ):
        gain = prior[:, STEPS] @ np.linalg.inv(total)
        sds = np.sqrt(np.diag(prior - gain @ prior[STEPS]))
        scores = ((draws - gain @ (np.log1p(DATA) - mean[STEPS])) / sds)[:, 3:]
        np.testing.assert_allclose(scores.mean(axis=0), 0, atol=0.06)
        np.testing.assert_allclose(scores.std(axis=0), 1, atol=0.05)


def test_the_scatter_is_that_of_the_runs_near_the_data():
    rng, x = np.random.default_rng(8), np.linspace(0, 1, 10)[:, None]
    level, tilt = Response(TIMES, "level", Link("identity")), TIMES - TIMES.mean()
    sds = np.where(x[:, 0] < 0.5, 0.01, 0.03)
    runs = [
        50 * point + rng.normal(0, 1, (200, 1)) + rng.normal(0, sd, (200, 1)) * tilt
        for point, sd in zip(x[:, 0], sds, strict=True)
    ]
    summaries = Summaries.of(x, runs, levels=LEVELS)
    fitted = QuantileEmulator.fit(summaries, level, rng=rng, components=1, style="paper")
    for height, sd in (10.0, 0.01), (40.0, 0.03):
        scatter = Scatter.near(ObservedValues.at(STEPS, np.full(4, height)), fitted, summaries)
        assert np.sqrt(tilt @ scatter.covariance @ tilt) / (tilt @ tilt) == pytest.approx(
            sd, rel=0.2
        )


def test_intervals_cover_the_quantiles_of_new_points():
    rng = np.random.default_rng(9)

    def ensemble(points):
        x = rng.random((points, 3))
        rates = 0.2 + 0.3 * x[:, 0] * x[:, 1] + 0.1 * x[:, 2]
        runs = rng.poisson(
            np.exp(rates[:, None, None] * TIMES + rng.normal(2, 0.4, (points, 20, 1)))
        )
        return Summaries.of(x, list(runs.cumsum(axis=2).astype(float)), levels=LEVELS)

    fitted, new = QuantileEmulator.fit(ensemble(30), CASES, rng=rng, components=2), ensemble(300)
    mean, variance = fitted.moments(new.x)
    scores = np.abs(CASES.link(new.curves) - mean) / np.sqrt(variance)
    # Thirty points set the widening only roughly.
    assert np.mean(scores < 1.645) == pytest.approx(0.9, abs=0.07)
    assert np.mean(scores * fitted.widening[:, None] < 1.645) < 0.75


def test_the_sampler_finds_the_posterior_that_quadrature_gives(emulator):
    evidence = evidence_of(emulator, None)
    middles = (np.arange(50) + 0.5) / 50
    axes = middles, middles, stats.gamma(2, scale=0.5).ppf(middles[2::5])
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    flat = grid.reshape(-1, 3)
    weights = np.exp(evidence.log_likelihood(flat[:, :1], flat[:, 1:])).reshape(grid.shape[:3])
    target = Calibration([Uniform()], [evidence]).target
    draws = sample(target, seed=4, chains=1, draws=700, particles=200)
    for k, others in enumerate([(1, 2), (0, 2)]):
        exact = stats.rv_histogram((weights.sum(axis=others), np.linspace(0, 1, 51)))
        distance = stats.kstest(draws[0, :, k], exact.cdf).statistic
        assert distance < 1.95 / np.sqrt(array_stats.ess(draws[..., k])) < 0.11


def test_averaging_weighs_each_member_by_its_likelihood(emulator):
    near = evidence_of(emulator, None)
    far = QuantileEvidence(
        emulator, ObservedValues.at(STEPS, 1e5 * DATA), errors=CountErrors(), discrepancy=None
    )
    x, own = np.array([[0.3], [0.5], [0.4]]), np.array([[0.6, 1.0]] * 3)
    both = Averaged([far, near])
    expected = near.log_likelihood(x, own) - np.log(2)
    np.testing.assert_allclose(both.log_likelihood(x, own), expected)
    assert both.curves(x, own, np.random.default_rng(5)).epidemic[:, 5].max() < 10 * DATA[-1]


def test_too_few_replicates_are_refused():
    assert [fewest_replicates(each) for each in (LEVELS, [0.25, 0.5, 0.75])] == [10, 3]
    summaries = Summaries.of(np.zeros((2, 1)), [np.ones((9, 10))] * 2, levels=LEVELS)
    with pytest.raises(ValueError, match="at least 10 runs"):
        QuantileEmulator.fit(summaries, CASES, rng=np.random.default_rng(6))


def test_the_authors_ensemble_is_predicted_far_better_than_by_a_linear_model(real_data):
    with np.load(real_data("ebola_abm_ensemble.npz")) as file:
        design, runs = file["design"], file["cumulative"].astype(float)
    x = (design - design.min(axis=0)) / np.ptp(design, axis=0)
    ensemble, held = Summaries.of(x, list(runs), levels=LEVELS), np.arange(100) % 5 == 0
    response = Response(np.arange(1.0, 57), "cumulative", Link("log", 1.0, 1.0))
    fitted = QuantileEmulator.fit(
        ensemble[~held], response, rng=np.random.default_rng(7), components=3
    )
    truth, basis = response.link(ensemble.curves).reshape(100, -1), np.c_[np.ones(100), x]
    linear = basis[held] @ np.linalg.lstsq(basis[~held], truth[~held])[0]
    emulated = fitted.moments(x[held])[0].reshape(20, -1)
    assert np.mean((emulated - truth[held]) ** 2) < 0.5 * np.mean((linear - truth[held]) ** 2)
