"""The GP core against dense formulas and finite differences."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.special import gamma, kv
from scipy.stats import multivariate_normal

from trajecta.emulators.gp import GP, Cholesky, Kernel, Kronecker, Replicates, fit_gp

FAMILIES = ["gaussian", "matern52", "matern32"]
LENGTHSCALES = np.array([0.4, 0.9, 1.7])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(("family", "order"), [("matern32", 1.5), ("matern52", 2.5)])
def test_matern_kernels_equal_the_bessel_form(family, order, rng):
    a, b = rng.random((6, 3)), rng.random((4, 3))
    z = np.sqrt(2 * order) * np.linalg.norm((a[:, None] - b) / LENGTHSCALES, axis=2)
    expected = 2 ** (1 - order) / gamma(order) * z**order * kv(order, z)
    np.testing.assert_allclose(Kernel(family, LENGTHSCALES)(a, b), expected)


def test_gaussian_kernel_is_a_product_over_inputs(rng):
    a = rng.random((5, 3))
    expected = np.exp(-((a[:, None] - a) ** 2) / (2 * LENGTHSCALES**2)).prod(axis=2)
    np.testing.assert_allclose(Kernel("gaussian", LENGTHSCALES)(a), expected)


def test_kernel_refuses_inputs_of_another_width(rng):
    with pytest.raises(ValueError, match=r"\(n, 3\), got \(5, 1\)"):
        Kernel("gaussian", LENGTHSCALES)(rng.random((5, 1)))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("columns", [0, 1, 3])
def test_likelihood_gradient_equals_finite_differences(family, columns, rng):
    x, y, basis = rng.random((15, 3)), rng.normal(size=15), rng.normal(size=(15, columns))

    def build(point):
        kernel = Kernel(family, np.exp(point[:3]))
        return GP.condition(kernel, x, y, variance=np.exp(point[3]), noise=point[4:], basis=basis)

    point = np.r_[np.log(LENGTHSCALES), 0.3, rng.uniform(0.2, 0.5, 15)]
    numeric = approx_fprime(point, lambda p: build(p).log_likelihood, 1e-7)
    np.testing.assert_allclose(np.hstack(build(point).gradient()), numeric, atol=1e-4)


def test_prediction_is_the_limit_of_a_vague_prior_on_the_trend(rng):
    x, y, new = rng.random((12, 3)), rng.normal(size=12), rng.random((4, 3))
    kernel, vague = Kernel("matern52", LENGTHSCALES), 1e6
    both = np.vstack([x, new])
    basis = np.c_[np.ones(16), both]
    prior = 2 * kernel(both) + vague * basis @ basis.T
    data = prior[:12, :12] + 0.1 * np.eye(12)
    gain = prior[12:, :12] @ np.linalg.inv(data)

    gp = GP.condition(kernel, x, y, variance=2, noise=0.1, basis=basis[:12])
    mean, covariance = gp.predict_jointly(new, basis=basis[12:])
    np.testing.assert_allclose(mean, gain @ y, atol=1e-3)
    np.testing.assert_allclose(covariance, prior[12:, 12:] - gain @ prior[:12, 12:], atol=1e-2)
    np.testing.assert_allclose(gp.predict(new, basis=basis[12:]), [mean, np.diag(covariance)])
    np.testing.assert_allclose(gp.mean(new, basis=basis[12:]), mean)
    dense = multivariate_normal(cov=data).logpdf(y) + 2 * np.log(2 * np.pi * vague)
    assert gp.log_likelihood == pytest.approx(dense, abs=1e-3)


def test_leave_one_out_equals_refitting_without_the_point(rng):
    x, y, kernel = rng.random((10, 3)), rng.normal(size=10), Kernel("gaussian", LENGTHSCALES)
    errors, variances = GP.condition(kernel, x, y, variance=1.5, noise=0.2).leave_one_out()
    mean, variance = GP.condition(kernel, x[1:], y[1:], variance=1.5, noise=0.2).predict(x[:1])
    np.testing.assert_allclose([errors[0], variances[0]], [y[0] - mean[0], variance[0] + 0.2])


def test_kronecker_equals_the_dense_matrix(rng):
    rows = Kernel("matern52", LENGTHSCALES)(rng.random((7, 3)))
    columns = 2 * Kernel("gaussian", np.array([0.5]))(rng.random((4, 1)))
    table = rng.normal(size=(7, 4))
    dense = np.kron(rows, columns) + 0.3 * np.eye(28)
    system = Kronecker.of(rows, columns, noise=0.3)

    expected = multivariate_normal(cov=dense).logpdf(table.ravel())
    assert system.log_likelihood(table) == pytest.approx(expected)
    assert Cholesky.of(dense).log_likelihood(table.ravel()) == pytest.approx(expected)
    np.testing.assert_allclose(system.solve(table).ravel(), np.linalg.solve(dense, table.ravel()))
    whole = Cholesky.of(dense).sensitivity(table.ravel())
    by_rows, by_columns, by_noise = system.sensitivity(table)
    blocks = whole.reshape(7, 4, 7, 4)
    np.testing.assert_allclose(by_rows, np.einsum("isjt,st->ij", blocks, columns))
    np.testing.assert_allclose(by_columns, np.einsum("isjt,ij->st", blocks, rows))
    assert by_noise == pytest.approx(np.trace(whole))


def test_cholesky_mends_rounding_but_not_an_indefinite_matrix():
    lower = Cholesky.of(np.ones((4, 4))).lower
    np.testing.assert_allclose(lower @ lower.T, 1, atol=1e-8)
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        Cholesky.of(np.diag([2.0, -1.0]))


def test_fit_finds_the_noise_and_the_idle_input(rng):
    x = rng.random((120, 2))
    gp, nugget = fit_gp(x, np.sin(6 * x[:, 0]) + rng.normal(scale=0.1, size=120))
    assert nugget == pytest.approx(0.01, rel=0.35)
    assert gp.kernel.lengthscales[1] > 10 * gp.kernel.lengthscales[0]


def test_replicates_give_each_points_moments():
    replicates = Replicates.of(np.array([[2.0], [1.0], [2.0], [2.0]]))
    values = np.array([1.0, 5.0, 2.0, 6.0])
    np.testing.assert_allclose(replicates.mean(values), [5, 3])
    np.testing.assert_allclose(replicates.variance(values), [np.nan, 7])


def test_input_gradient_agrees_with_finite_differences():
    rng = np.random.default_rng(0)
    x, y, step = rng.random((12, 2)), rng.normal(size=12), 1e-6 * rng.normal(size=(12, 2))
    kernel = Kernel("matern52", np.array([0.3, 0.7]))
    below, at, above = (
        GP.condition(kernel, moved, y, variance=2.0, noise=0.1) for moved in (x - step, x, x + step)
    )
    change = (above.log_likelihood - below.log_likelihood) / 2
    assert np.sum(at.input_gradient() * step) == pytest.approx(change, rel=1e-5)
