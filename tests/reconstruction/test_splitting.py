"""Splitting and the estimate of the error, on data that dominate the first gradient."""

import functools

import dense
import numpy as np
import pytest
from scipy.optimize import brentq

import daskrecon as dr
from daskrecon.models.lambert import poisson_minimum
from daskrecon.models.terms import Sum
from daskrecon.models.tracers import PowerLawCounts
from daskrecon.reconstruction import solving, splitting
from daskrecon.reconstruction.convergence import Gauge
from daskrecon.reconstruction.workspace import Workspace

GRID = dr.Grid((22, 19, 17), (44, 38, 34))
POWER = dr.read_power(dr.demo_data().power)
CENTRE = (np.array(GRID.shape) - 1) / 2
BALL = 1.0 * (np.linalg.norm(np.indices(GRID.shape).T - CENTRE, axis=-1).T < 7)
# Tracers in a cell, the completeness, and the members of one cluster.
CASES = {
    "sparse": (0.06, BALL, 0),
    "dense": (10, BALL, 0),
    "very dense": (300, BALL, 0),
    "rich cluster": (0.06, np.ones(GRID.shape), 10**5),
}


@functools.cache
def survey(case):
    nbar, completeness, members = CASES[case]
    matter = np.asarray(dr.read_meshes(dr.demo_data().field)["counts"][:22, :19, :17], float)
    counts = np.random.default_rng(1).poisson(nbar * completeness * matter / matter.mean())
    counts[11, 9, 8] += members
    return {"counts": counts, "completeness": completeness, "nbar": nbar}


@functools.cache
def optimum(case):
    """s from a tight solve, which NumPy's FFT confirms."""
    data = survey(case)
    space = Workspace(BALL, "mesh", GRID, "float64", (1, 1))
    prior = solving.build_prior(POWER, space, True, True)
    eigenvalues, mu = prior.covariance.eigenvalues[0].value, prior.link.mean

    def convolved(x, factors):
        return np.fft.irfftn(np.fft.rfftn(x) * factors, GRID.shape, (0, 1, 2))

    s = field(dr.reconstruct(grid=GRID, power=POWER, **data, dtype="float64", tol=1e-12))
    rate = data["nbar"] * data["completeness"] * np.exp(s)
    gradient = convolved(s - mu, 1 / eigenvalues) + rate - data["counts"]
    # The Hessian is no less than the prior's, so this bounds the step that is left.
    assert np.sqrt(np.mean(gradient**2)) * eigenvalues.max() < 1e-4
    return s


def field(result):
    return np.log1p(np.asarray(result.delta, float))


def errors(result, case):
    """The rms over observed cells, and over the others."""
    squares, seen = (field(result) - optimum(case)) ** 2, CASES[case][1] > 0
    return [np.sqrt(squares[cells].sum() / max(cells.sum(), 1)) for cells in (seen, ~seen)]


@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 2e-5), ("f8", 1e-11)])
@pytest.mark.parametrize("shift", [1e-3, 0.3, 30])
def test_a_cells_minimum_is_the_root_that_scipy_finds(dtype, tolerance, shift):
    rng, size = np.random.default_rng(0), 200
    expected = (10 ** rng.uniform(-6, 3, size) * (rng.random(size) > 0.1)).astype(dtype)
    counts = (rng.poisson(0.5, size) * 10 ** rng.integers(0, 5, size) * (expected > 0)).astype(
        dtype
    )
    force = (rng.standard_normal(size) * 10 ** rng.uniform(-3, 2, size)).astype(dtype)
    alpha = rng.uniform(0.7, 2, size).astype(dtype)

    def root(force, counts, expected, alpha):
        def slope(u):
            rate = expected * np.exp(min(alpha * (u - 1.5), 300))
            return alpha * (rate - counts) + shift * u - force

        return brentq(slope, -1e6, 1e6 if expected == 0 else 100, xtol=1e-13, maxiter=1000)

    roots = list(map(root, *(mesh.tolist() for mesh in (force, counts, expected, alpha))))
    close = {"rtol": tolerance, "atol": tolerance}
    np.testing.assert_allclose(
        poisson_minimum(force, shift, counts, expected, alpha, -1.5), roots, **close
    )

    # A sum of terms has no closed form, and searches from a guess that may be far off.
    term = Sum((PowerLawCounts(scale=1.0, mean=-1.5, relative_exponent="alpha"),))
    cells = {"counts": counts, "completeness": expected, "alpha": alpha}
    with np.errstate(all="ignore"):
        found = term.minimum(force, shift, rng.normal(0, 10, size).astype(dtype), cells)
    np.testing.assert_allclose(found, roots, **close)


@pytest.mark.parametrize("tiles", ["off", "on"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_converged_means_near_the_optimum(case, tiles):
    result = dr.reconstruct(grid=GRID, power=POWER, **survey(case), tiles=tiles, chunks=(2, 1))
    assert max(errors(result, case)) < 1e-3
    assert result.convolutions <= (40 if case == "sparse" else 300)


@pytest.mark.parametrize("case", ["dense", "rich cluster"])
def test_newton_takes_over_and_also_heeds_the_error(case, monkeypatch):
    monkeypatch.setattr(splitting, "_CLEAR_GAIN", 0)
    monkeypatch.setattr(splitting, "_PATIENCE", 1)
    result = dr.reconstruct(grid=GRID, power=POWER, **survey(case), tol=3e-4)
    assert max(errors(result, case)) < 3e-3


def test_the_stored_error_is_near_the_true_one_and_scales_with_tol():
    for tol in (1e-2, 1e-3):
        result = dr.reconstruct(grid=GRID, power=POWER, **survey("sparse"), tol=tol)
        stored = [result.attrs[f"solver_error_{cells}"] for cells in ("observed", "unobserved")]
        ratios = np.divide(stored, errors(result, "sparse"))
        assert ratios.min() > 1 / 3 and ratios.max() < 10
        assert tol / 10 < max(stored) < 5 * tol


def test_a_large_error_is_never_called_converged(monkeypatch):
    assess = Gauge.assess

    def doubting(*args, **options):
        found = assess(*args, **options)
        return found._replace(error=found.error._replace(unobserved=0.1))

    monkeypatch.setattr(Gauge, "assess", doubting)
    with pytest.raises(dr.NotConvergedError):
        dr.reconstruct(grid=GRID, power=POWER, **survey("sparse"), max_convolutions=300)


@pytest.mark.parametrize("chunks", [(1, 1), (3, 1), ((4, 1, 2), (2, 4))])
def test_fused_steps_are_those_of_dense_matrices(chunks, scheduler):
    grid, rng = dr.Grid((7, 6, 5), (70, 54, 55)), np.random.default_rng(0)
    source, weight = rng.standard_normal((2, *grid.shape))
    space = Workspace(source, "mesh", grid, "float64", chunks)
    prior = solving.build_prior(dense.power, space, True, True)
    steps = [lambda x, last, w: np.tanh(x) * w + last] * 2
    x, _ = prior.shifted_inverses(
        space.field(source, "c"), [0.1, 1, 3], steps, [space.field(weight, "w")]
    )

    precision, source = np.linalg.inv(dense.covariance(grid, True)[0]), source.ravel()
    for shift in (0.1, 1, 3):
        expected = np.linalg.solve(precision + shift * np.eye(grid.size), source)
        source = np.tanh(expected) * weight.ravel() + source
    np.testing.assert_allclose(space.array(x).compute().ravel(), expected, atol=1e-10)
    assert space.convolutions == 4
