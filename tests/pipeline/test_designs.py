import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from trajecta.emulators.designs import maximin_latin_hypercube, sobol, symmetric_latin_hypercube
from trajecta.pipeline.calibration.summary import reduce_replicates
from trajecta.pipeline.core.runs import fingerprints
from trajecta.pipeline.core.seeds import FreshSeeds, nth_seeds
from trajecta.pipeline.core.space import Parameter
from trajecta.pipeline.matching.scales import rescale, unscale


@pytest.mark.parametrize("design", [maximin_latin_hypercube, symmetric_latin_hypercube])
@pytest.mark.parametrize(("points", "inputs"), [(1, 1), (2, 3), (11, 1), (31, 4), (2500, 2)])
def test_a_latin_hypercube_has_one_point_in_each_slice(design, points, inputs):
    x = design(points, inputs, np.random.default_rng(1))
    assert (np.sort(np.floor(x * points), axis=0) == np.arange(points)[:, None]).all()
    assert x.shape == (points, inputs)


def test_maximin_is_more_spread_than_the_best_of_many_plain_ones():
    rng = np.random.default_rng(2)
    plain = max(pdist(qmc.LatinHypercube(3, rng=rng).random(40)).min() for _ in range(200))
    assert pdist(maximin_latin_hypercube(40, 3, rng)).min() > 1.3 * plain


def test_a_symmetric_design_holds_each_points_mirror_image():
    x = symmetric_latin_hypercube(9, 3, np.random.default_rng(3))
    np.testing.assert_allclose(x[x[:, 0].argsort()], 1 - x[(-x[:, 0]).argsort()])


def test_a_larger_sobol_design_holds_the_smaller():
    small, large = (sobol(points, 3, np.random.default_rng(4)) for points in (5, 37))
    np.testing.assert_array_equal(small, large[:5])


def test_whole_numbers_are_equally_likely_and_logs_are_even():
    unit = (np.arange(400) + 0.5) / 400
    whole = Parameter(low=2, high=5, integer=True)
    assert np.bincount(whole.from_unit(unit).astype(int)).tolist() == [0, 0, 100, 100, 100, 100]
    logarithmic = Parameter(low=0.01, high=100, log=True)
    np.testing.assert_allclose(logarithmic.from_unit(np.array([0, 0.25, 1])), [0.01, 0.1, 100])
    np.testing.assert_allclose(logarithmic.to_unit(logarithmic.from_unit(unit)), unit)


def test_seeds_never_repeat_fit_an_int_and_skip_those_in_use():
    seeds = nth_seeds(7, np.arange(300_000))
    assert len(np.unique(seeds)) == len(seeds)
    assert 2**30 <= seeds.min() < seeds.max() < 2**31
    assert not np.array_equal(seeds[:5], nth_seeds(8, np.arange(5)))
    fresh = FreshSeeds(7, used=seeds[[0, 2]])
    assert [*fresh.take(2), *fresh.take(1)] == seeds[[1, 3, 4]].tolist()
    assert [*fresh.first(7), *fresh.take(1)] == seeds[:8].tolist()


def test_fingerprints_tell_apart_rows_that_differ_only_in_order_or_sign():
    grid = np.stack(np.meshgrid(*[np.arange(-20.0, 21)] * 3), axis=-1).reshape(-1, 3)
    assert len(np.unique(fingerprints(grid))) == len(grid)
    assert fingerprints(np.array([-0.0])) == fingerprints(np.array([0.0]))


@pytest.mark.parametrize("scale", ["log", "sqrt", "raw"])
def test_scales_keep_order_and_invert_for_negative_values_too(scale):
    values = np.array([-30.0, -0.5, 0, 2, 1e6])
    assert (np.diff(rescale(values, scale)) > 0).all()
    np.testing.assert_allclose(unscale(rescale(values, scale), scale), values)


@pytest.mark.filterwarnings("error")
def test_equal_or_single_runs_have_no_shape_rather_than_rounding_noise():
    equal = reduce_replicates(np.full((1, 7, 1), 0.1), np.array([0.5]))
    assert (equal["mean"].item(), equal["variance"].item()) == (0.1, 0)
    assert np.isnan([equal["skewness"], equal["kurtosis"]]).all()
    single = reduce_replicates(np.full((1, 1, 1), 3.0), np.array([0.05, 1]))
    assert np.isnan(single["variance"]).all()
    assert (single["quantile"] == 3).all()
