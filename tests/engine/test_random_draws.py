import numpy as np
import pytest
from scipy import stats

from daskrecon.core.errors import InputError
from daskrecon.engine import random_draws

WHOLE = (slice(None),) * 3


def test_draws_do_not_depend_on_the_region():
    shape, part = (7, 6, 9), (slice(2, 5), slice(1, 4), slice(3, 8))
    mean = np.random.default_rng(0).lognormal(1, 2, shape)
    assert np.array_equal(
        random_draws.normal(part, shape, 3), random_draws.normal(WHOLE, shape, 3)[part]
    )
    assert np.array_equal(
        random_draws.poisson(mean[part], part, shape, 3),
        random_draws.poisson(mean, WHOLE, shape, 3)[part],
    )
    assert np.array_equal(random_draws.uniform(40, 10, 3), random_draws.uniform(0, 50, 3)[40:])


def test_a_seed_gives_the_same_draws_in_every_release():
    normals = [0.3852190346825696, -0.6122955210882169, -1.220423367126813]
    assert random_draws.normal(WHOLE, (1, 1, 3), 7, dtype="f8").ravel() == pytest.approx(
        normals, 1e-12
    )
    assert random_draws.uniform(0, 2, 7).tolist() == [0.8507400897148368, 0.33416133979939266]
    counts = random_draws.poisson(np.array([[[0.9, 4, 50, 1e6]]]), WHOLE, (1, 1, 4), 7)
    assert counts.ravel().tolist() == [2, 3, 54, 998755]


def test_cells_past_two_to_the_32_get_draws_of_their_own():
    shape, row = (4096, 4096, 4096), (slice(0, 1), slice(0, 64))
    near, far = (random_draws.normal((slice(x, x + 1), *row), shape, 1) for x in (0, 256))
    assert not np.isin(near, far).any()


def test_normals_are_normal_into_the_tails():
    shape = (160, 160, 160)
    draws = random_draws.normal(WHOLE, shape, 5, dtype=np.float64)
    edges = np.array([-np.inf, *np.linspace(-4.4, 4.4, 177), np.inf])
    expected = np.diff(stats.norm.cdf(edges)) * draws.size
    assert stats.chisquare(np.histogram(draws, edges)[0], expected).pvalue > 1e-3
    assert np.array_equal(random_draws.normal(WHOLE, shape, 5), draws.astype(np.float32))


def test_normals_are_white_and_streams_independent():
    shape = (64, 64, 64)
    keys = [(0, 0), (1, 0), (0, 1), (0, (1, 0)), (0, (0, 1))]
    modes = [
        np.fft.rfftn(random_draws.normal(WHOLE, shape, *key, dtype=np.float64)) for key in keys
    ]
    for other in modes:
        correlation = np.fft.irfftn(modes[0] * other.conj()).ravel() / np.sqrt(64**3)
        lags = correlation[1:] if other is modes[0] else correlation
        assert np.abs(lags).max() < 6


def test_uniforms_are_uniform():
    assert stats.kstest(random_draws.uniform(0, 200_000, 2), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("mean", [0.01, 0.7, 9.99, 10.0, 47.3, 1e4, 1e9])
def test_poisson_draws_follow_the_distribution(mean):
    shape = (80, 80, 80)
    draws = random_draws.poisson(np.full(shape, mean), WHOLE, shape, 11)
    tops = np.unique(stats.poisson.ppf(stats.norm.cdf(np.linspace(-3.5, 3.5, 40)), mean))
    expected = np.diff([0, *stats.poisson.cdf(tops, mean), 1]) * draws.size
    found = np.bincount(np.searchsorted(tops, draws.ravel()), minlength=expected.size)
    assert stats.chisquare(found, expected).pvalue > 1e-3


@pytest.mark.parametrize("mean", [-1.0, np.nan, np.inf])
def test_poisson_refuses_an_impossible_mean(mean):
    with pytest.raises(InputError, match="expected counts"):
        random_draws.poisson(np.full((1, 1, 1), mean), WHOLE, (1, 1, 1), 0)
