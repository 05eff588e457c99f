"""Every term goes through finite differences, the mode, tiles, the mean and the sampler.

Each file in tests/terms lists its `CASES`. A case takes a true s, a completeness, μ and a random
generator. It returns a term, the meshes that it reads, and −ln p of each cell's data as a function
of s, from SciPy.
"""

from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import dense
import numpy as np
import pytest

import daskrecon as dr
from daskrecon.models.likelihoods import LocalLikelihood
from daskrecon.models.terms import VARIANCE
from daskrecon.models.variance import CellVariances
from daskrecon.reconstruction import solving
from daskrecon.reconstruction.mean import VarianceUpdate
from daskrecon.reconstruction.stored_states import StoredStates
from daskrecon.reconstruction.updates import alternate
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.sampling.chains import Chains, Schedule

FILES = sorted(Path(__file__).parents[1].glob("terms/*.py"))
CASES = [case for file in FILES for case in import_module(f"terms.{file.stem}").CASES]
GRID, STOPPING = dr.Grid((7, 6, 5), (70, 54, 55)), solving.Stopping(tol=1e-7)


def derivatives(energy, s, h=1e-4):
    below, at, above = energy(s - h), energy(s), energy(s + h)
    return (above - below) / (2 * h), (above - 2 * at + below) / h**2


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
@pytest.mark.slow
def test_a_term_serves_every_method(case):
    rng, covariance = np.random.default_rng(0), dense.covariance(GRID, lognormal=True)[0]
    precision, mu = np.linalg.inv(covariance), float(-covariance[0, 0] / 2)
    truth = (np.linalg.cholesky(covariance) @ rng.standard_normal(GRID.size)).reshape(GRID.shape)
    term, cells, energy = case(truth + mu, dense.survey(GRID, 2.0)[1], mu, rng)

    step = rng.uniform(-0.3, 0.3, GRID.shape)
    np.testing.assert_allclose(
        term.derivatives(truth, cells), derivatives(energy, truth + mu), rtol=1e-4, atol=1e-5
    )
    rise = energy(truth + mu + step) - energy(truth + mu)
    np.testing.assert_allclose(term.change(truth, step, cells), rise, atol=1e-10)

    tilt = rng.standard_normal(GRID.shape)
    displaced, own_cells = term.displaced(truth, tilt, cells)
    np.testing.assert_allclose(
        displaced.change(np.zeros_like(step), step, own_cells), rise + tilt * step, atol=1e-10
    )

    def posed(chunks, tiles):
        space = Workspace(truth, "x", GRID, "float64", chunks, tiles=tiles)
        meshes = {name: space.field(m, name) if np.ndim(m) else m for name, m in cells.items()}
        prior = solving.build_prior(dense.power, space, True, True)
        return space, prior, LocalLikelihood(term, meshes)

    for tiles in ("off", "on"):
        space, prior, likelihood = posed((2, 1), tiles)
        outcome = solving.solve(prior, likelihood, space, STOPPING)
        x = space.array(outcome.x).compute()
        assert outcome.failure is None and (space.tile_convolutions > 0) == (tiles == "on")
        slope = derivatives(energy, x + mu)[0]
        np.testing.assert_allclose(precision @ x.ravel(), -slope.ravel(), atol=1e-5)

    space, prior, likelihood = posed((1, 1), "off")
    update = VarianceUpdate(CellVariances.of(prior.covariance, GRID, space.layout))
    states = StoredStates(None, space)
    solved = alternate(prior, likelihood, [update], space, STOPPING, states, None)
    mean, variance = (
        space.array(f).compute() for f in (solved.outcome.x, solved.estimates[VARIANCE])
    )
    z = np.linspace(-6, 6, 49)
    points = [derivatives(energy, mean + mu + one * np.sqrt(variance)) for one in z]
    slope, curvature = np.average(points, axis=0, weights=np.exp(-z * z / 2))
    assert solved.outcome.failure is None
    np.testing.assert_allclose(precision @ mean.ravel(), -slope.ravel(), atol=1e-3)
    exact = np.diag(np.linalg.inv(precision + np.diag(curvature.ravel())))
    assert np.sqrt(np.mean(np.log(variance.ravel() / exact) ** 2)) < 0.06

    problem = SimpleNamespace(prior=prior, likelihood=likelihood, levelling=None, checkpoint=None)
    kept = Chains(problem, space, Schedule(150, 20, 1, 1, seed=1)).run(None).kept
    samples = np.log1p([field[0].value for field in kept]) - mu
    assert np.sqrt(np.mean((samples.mean(axis=0) - mean) ** 2 / variance)) < 0.2
    assert np.mean(samples.var(axis=0) / variance) == pytest.approx(1, abs=0.1)
