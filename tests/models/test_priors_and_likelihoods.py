"""Priors against dense matrices, and likelihoods against finite differences."""

import dense
import numpy as np
import pytest

import daskrecon as dr
from daskrecon.engine import graph
from daskrecon.models.bias import Response, mean_tracer_density, split_bias
from daskrecon.models.likelihoods import ConvolvedLikelihood, LocalLikelihood
from daskrecon.models.noise import Gaussian, Poisson
from daskrecon.models.priors import Link
from daskrecon.models.tracers import NoisyResponse
from daskrecon.reconstruction.solving import build_prior
from daskrecon.reconstruction.workspace import Workspace

POWER = dr.PowerSpectrum(dense.K, dense.P)
BIASES = [
    None,
    1.5,
    dr.PowerLawBias(1.3),
    dr.LocalBias(np.sinh, np.cosh),
    dr.ScaleDependentBias([0.05, 0.6], [1.4, 0.9]),
]


def workspace(grid, chunks):
    return Workspace(np.zeros(grid.shape), "mesh", grid, "float64", chunks)


@pytest.mark.parametrize("lognormal", [False, True])
@pytest.mark.parametrize("cell_average", [False, True])
@pytest.mark.parametrize(
    ("shape", "box", "chunks"),
    [((5, 8, 6), (20, 40, 25), (4, 2)), ((6, 3, 9), (20, 11, 50), (2, 3)), ((4, 4, 4), 90, (1, 1))],
)
def test_prior_inverts_the_dense_covariance(lognormal, cell_average, shape, box, chunks):
    grid = dr.Grid(shape, box)
    space, x = workspace(grid, chunks), np.random.default_rng(0).standard_normal(shape)
    matrix, raised = dense.covariance(grid, lognormal, cell_average)
    prior = build_prior(POWER, space, lognormal, cell_average)
    ax = space.array(prior.precision(space.field(x, "x"))).compute()
    np.testing.assert_allclose(matrix @ ax.ravel(), x.ravel(), atol=1e-9)
    assert prior.variance == pytest.approx(matrix[0, 0])
    assert prior.stiffness == pytest.approx(np.linalg.inv(matrix)[0, 0])
    assert prior.covariance.raised == pytest.approx(raised)


def test_floor_raises_the_negative_eigenvalues_of_a_steep_spectrum():
    def steep(k):
        return 2e3 * np.exp(-((6 * k) ** 2)) * (k > 0)

    grid = dr.Grid((8, 6, 7), (32, 24, 28))
    matrix, raised = dense.covariance(grid, True, spectrum=steep)
    prior = build_prior(steep, workspace(grid, (2, 2)), True, True)
    assert raised > 0.1
    assert prior.covariance.raised == pytest.approx(raised)
    assert prior.link.mean == pytest.approx(-matrix[0, 0] / 2)


@pytest.mark.parametrize(("cell_average", "share"), [(True, 0.09), (False, 0.21)])
def test_share_raised_at_the_papers_resolution(cell_average, share):
    space = workspace(dr.Grid(64, 125), None)
    prior = build_prior(dr.read_power(dr.demo_data().power), space, True, cell_average)
    assert prior.covariance.raised == pytest.approx(share, abs=0.025)


@pytest.mark.parametrize("bias", BIASES, ids=str)
@pytest.mark.parametrize("link", [Link(True, -0.3), Link(False)], ids=["lognormal", "gaussian"])
@pytest.mark.parametrize("noise", [Poisson(), Gaussian()], ids=["poisson", "gaussian"])
def test_gradient_and_curvature_by_finite_differences(noise, link, bias):
    grid, rng = dr.Grid((4, 5, 3), (40, 60, 30)), np.random.default_rng(1)
    space = workspace(grid, (2, 2))
    counts, completeness = dense.survey(grid, 2.0)
    local, convolved = split_bias(bias)
    term = NoisyResponse(scale=2.0, noise=noise, response=Response(link, local))
    meshes = {"counts": space.field(counts, "N"), "completeness": space.field(completeness, "w")}
    likelihood = LocalLikelihood(term, meshes)
    if convolved:
        likelihood = ConvolvedLikelihood(term, meshes, space.fft, space.kernel(convolved))
    x, step, h = rng.uniform(-0.2, 0.4, grid.shape), rng.standard_normal(grid.shape), 1e-5

    def gradient(at):
        return space.array(likelihood.expand(space.field(at, "x")).gradient).compute()

    fields = space.field(x, "x"), space.field(step, "step")
    up, down = graph.evaluate(*(likelihood.change(*fields, length) for length in (h, -h)))
    assert (up - down) / (2 * h) == pytest.approx(np.vdot(gradient(x), step), rel=1e-6)

    expansion = likelihood.expand(fields[0])
    diagonal = space.array(expansion.curvature).compute()
    coupled = space.array(expansion.coupling(fields[1])).compute() if convolved else 0
    true_diagonal = ((gradient(x + h * step) - gradient(x - h * step)) / (2 * h) - coupled) / step
    # Concave cells are given no curvature, which keeps the Hessian positive.
    np.testing.assert_allclose(diagonal, np.maximum(true_diagonal, 0), rtol=1e-5, atol=1e-5)
    if convolved:
        signed = space.array(expansion.signed_curvature).compute()
        np.testing.assert_allclose(signed, true_diagonal, rtol=1e-5, atol=1e-5)


def test_mean_of_a_power_law_has_its_closed_form():
    found = mean_tracer_density(dr.PowerLawBias(1.3), 3.6)
    assert found == pytest.approx(np.exp(1.3 * 0.3 * 3.6 / 2))


def test_bias_from_two_spectra():
    tracers = dr.PowerSpectrum(dense.K[5:], (dense.P * (1 + dense.K) ** 2)[5:])
    bias = dr.ScaleDependentBias.from_spectra(tracers, POWER)
    np.testing.assert_allclose(bias(dense.K[5:]), 1 + dense.K[5:])


def test_a_wrong_derivative_is_refused():
    with pytest.raises(dr.InputError, match="derivative"):
        dr.LocalBias(np.sinh, np.sinh)
