"""Every filter and bias against dense matrices."""

import dask.array as da
import dense
import numpy as np
import pytest

import daskrecon as dr

GRID = dr.Grid((6, 5, 7), (66.0, 45.0, 56.0))
POWER = dr.PowerSpectrum(dense.K, dense.P)
NBAR = 3.0
COUNTS, W = dense.survey(GRID, NBAR)
EXACT = {"dtype": "float64", "tol": 1e-11}
B_OF_K = dr.ScaleDependentBias([0.05, 0.6], [1.2, 0.9])
IDENTITY = np.eye(GRID.size)


def positive_power(delta, exponent):
    return np.where(delta.real > -1, np.where(delta.real > -1, 1 + delta, 1) ** exponent, 0)


def bent(delta):
    return 0.9 * delta + 0.2 * np.log(np.cosh(delta / 4))


def bent_slope(delta):
    return 0.9 + 0.05 * np.tanh(delta / 4)


# The package's argument, then B, its slope and its convolution for the dense solver.
BIASES = {
    "unit": (None, lambda d: d, lambda d: 1, IDENTITY),
    "above one": (1.5, lambda d: 1.5 * d, lambda d: 1.5, IDENTITY),
    "below one": (0.7, lambda d: 0.7 * d, lambda d: 0.7, IDENTITY),
    "power law": (
        dr.PowerLawBias(1.3),
        lambda d: positive_power(d, 1.3) - 1,
        lambda d: 1.3 * positive_power(d, 0.3),
        IDENTITY,
    ),
    "function": (dr.LocalBias(bent, bent_slope), bent, bent_slope, IDENTITY),
    "b(k)": (B_OF_K, lambda d: d, lambda d: 1, dense.convolution(GRID, B_OF_K)),
}


def assert_matches(result, expected, tolerance=1e-6):
    assert result.converged
    np.testing.assert_allclose(result.delta.compute().ravel(), expected, rtol=0, atol=tolerance)


def dense_counts_filter(name, bias="unit", counts=COUNTS, expected=NBAR * W, **options):
    lognormal = name == "lognormal"
    noise = dense.poisson(counts, expected)
    if name == "wiener":
        noise = dense.gaussian(counts / np.where(expected > 0, expected, 1) - 1, expected)
    prior, _ = dense.covariance(GRID, lognormal, **options)
    return dense.map_estimate(prior, lognormal, *BIASES[bias][1:], noise)


@pytest.mark.parametrize("chunks", [(1, 1), (2, 1), ((1, 5), (3, 2))])
def test_main_job_on_any_chunks(scheduler, chunks):
    result = dr.reconstruct(COUNTS, GRID, POWER, W, NBAR, chunks=chunks, dtype="float64", tol=1e-8)
    assert_matches(result, dense_counts_filter("lognormal"))


@pytest.mark.parametrize("bias", BIASES)
@pytest.mark.parametrize("name", ["lognormal", "wiener", "gaussian"])
@pytest.mark.filterwarnings("ignore:the Gaussian prior")
def test_filters_for_counts(name, bias):
    result = dr.reconstruct(COUNTS, GRID, POWER, W, NBAR, name, bias=BIASES[bias][0], **EXACT)
    assert_matches(result, dense_counts_filter(name, bias))


def test_dense_data_takes_the_scaled_preconditioner(monkeypatch):
    from daskrecon.solvers import cg

    monkeypatch.setattr("daskrecon.reconstruction.splitting._PATIENCE", 0)
    calls, scaled = [], cg._scaled
    monkeypatch.setattr(cg, "_scaled", lambda *a: calls.append(a) or scaled(*a))
    counts, _ = dense.survey(GRID, 500.0)
    result = dr.reconstruct(counts, GRID, POWER, W, 500.0, chunks=(2, 2), **EXACT)
    assert calls
    assert_matches(result, dense_counts_filter("lognormal", counts=counts, expected=500 * W))


@pytest.mark.parametrize("bias", ["unit", "above one"])
def test_line_search_takes_over_from_stalled_anchors(monkeypatch, bias):
    monkeypatch.setattr("daskrecon.solvers.newton._PATIENCE", 0)
    monkeypatch.setattr("daskrecon.reconstruction.splitting._PATIENCE", 0)
    result = dr.reconstruct(COUNTS, GRID, POWER, W, NBAR, bias=BIASES[bias][0], **EXACT)
    assert_matches(result, dense_counts_filter("lognormal", bias))


def test_defaults_in_float32_with_any_input_chunks():
    counts, completeness = da.from_array(COUNTS, (4, 2, 3)), da.from_array(W, (2, 5, 2))
    result = dr.reconstruct(counts, GRID, POWER, completeness=completeness)
    assert result.delta.dtype == np.float32
    assert result.nbar == pytest.approx(COUNTS.sum() / W.sum())
    assert_matches(result, dense_counts_filter("lognormal", expected=result.nbar * W), 2e-3)


def test_bare_spectrum_as_a_function():
    result = dr.reconstruct(COUNTS, GRID, dense.power, W, NBAR, cell_average=False, **EXACT)
    assert_matches(result, dense_counts_filter("lognormal", cell_average=False))


@pytest.mark.parametrize("bias", ["above one", "b(k)"])
def test_wiener_equals_its_data_space_form(bias):
    argument, _, slope, convolution = BIASES[bias]
    seen, w = W.ravel() > 0, W.ravel()
    response = (w[:, None] * slope(0) * convolution)[seen]
    prior, _ = dense.covariance(GRID, lognormal=False)
    data = (COUNTS.ravel() / NBAR - w)[seen]
    weights = np.linalg.solve(response @ prior @ response.T + np.diag(w[seen] / NBAR), data)
    result = dr.reconstruct(COUNTS, GRID, POWER, W, NBAR, "wiener", bias=argument, **EXACT)
    assert_matches(result, prior @ response.T @ weights)


@pytest.mark.parametrize("bias", BIASES)
def test_inverse_weighting_undoes_the_bias(bias):
    argument, function, _, convolution = BIASES[bias]
    counts, seen = COUNTS + 2 * (W > 0), W.ravel() > 0
    result = dr.reconstruct(
        counts, GRID, None, W, NBAR, "inverse-weighting", bias=argument, **EXACT
    )
    tracers = convolution @ function(result.delta.compute().ravel())
    np.testing.assert_allclose(tracers[seen], counts[W > 0] / (NBAR * W[W > 0]) - 1, atol=1e-8)
    np.testing.assert_allclose(tracers[~seen], 0, atol=1e-8)


def test_inverse_weighting_smoothed():
    result = dr.reconstruct(
        COUNTS, GRID, None, None, NBAR, "inverse-weighting", smoothing=9, **EXACT
    )
    smooth = dense.convolution(GRID, lambda k: np.exp(-0.5 * (9 * k) ** 2))
    assert_matches(result, smooth @ (COUNTS.ravel() / NBAR - 1))


RNG = np.random.default_rng(5)
SIGMA = RNG.uniform(0.4, 1.0, GRID.shape)
DENSITY = np.exp(RNG.normal(-0.2, 0.6, GRID.shape))


def beam_matrix(beam):
    return dense.convolution(GRID, lambda k: np.exp(-0.5 * (k * (beam or 0)) ** 2))


def field_filter(name, data, bias, beam):
    options = {"noise": SIGMA, "mask": W, "beam": beam, "filter": name, "bias": bias}
    return dr.reconstruct_field(np.where(W > 0, data, np.nan), GRID, POWER, **options, **EXACT)


@pytest.mark.parametrize("beam", [None, 3.0])
@pytest.mark.parametrize("bias", BIASES)
def test_lognormal_with_additive_noise(bias, beam):
    argument, function, slope, convolution = BIASES[bias]
    response = W.reshape(-1, 1) * beam_matrix(beam) @ convolution
    prior, _ = dense.covariance(GRID, lognormal=True)
    noise = dense.gaussian(DENSITY - 1, SIGMA**-2)
    expected = dense.map_estimate(prior, True, function, slope, response, noise)
    assert_matches(field_filter("lognormal-additive", DENSITY - 1, argument, beam), expected)


@pytest.mark.parametrize("beam", [None, 3.0])
@pytest.mark.parametrize("bias", ["unit", "above one", "power law", "b(k)"])
def test_log_wiener(bias, beam):
    argument, _, slope, convolution = BIASES[bias]
    response = W.reshape(-1, 1) * beam_matrix(beam) @ convolution * slope(np.zeros(1))
    prior, _ = dense.covariance(GRID, lognormal=True)
    mean = np.full(GRID.size, -prior[0, 0] / 2)
    system = response @ prior @ response.T + np.diag(SIGMA.ravel() ** 2)
    s = mean + prior @ response.T @ np.linalg.solve(
        system, np.log(DENSITY).ravel() - response @ mean
    )
    assert_matches(field_filter("log-wiener", DENSITY, argument, beam), np.expm1(s))


@pytest.mark.parametrize("beam", [None, 3.0])
@pytest.mark.parametrize("bias", BIASES)
def test_flat_prior_is_the_least_squares_solution_of_least_norm(bias, beam):
    argument, function, _, convolution = BIASES[bias]
    data = 0.05 * (DENSITY - 1)
    response = (W / SIGMA).reshape(-1, 1) * beam_matrix(beam) @ convolution
    expected = np.linalg.lstsq(response, (data / SIGMA).ravel())[0]
    delta = field_filter("flat", data, argument, beam).delta.compute().ravel()
    np.testing.assert_allclose(function(delta), expected, atol=1e-6)
