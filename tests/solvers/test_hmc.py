import math

import dense
import numpy as np
import pytest
from scipy.linalg import sqrtm
from scipy.signal import lfilter

import daskrecon as dr
from daskrecon.engine import graph, runtime
from daskrecon.reconstruction.model import Model, pose
from daskrecon.reconstruction.observed import Observed
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.sampling.diagnostics import effective_samples, r_hat
from daskrecon.solvers.hmc import MOST_STEPS, TARGET_ACCEPTANCE, Dynamics, Pace, Proposal

GRID, NBAR, SHIFT = dr.Grid((5, 4, 3), (60, 44, 39)), 3.0, 0.4
SCALED = dr.ScaleDependentBias([0.05, 0.5], [0.9, 0.6])
BIASES = {
    "none": (None, lambda d: d, lambda d: 1, None),
    "linear": (0.8, lambda d: 0.8 * d, lambda d: 0.8, None),
    "power law": (
        dr.PowerLawBias(1.3),
        lambda d: (1 + d) ** 1.3 - 1,
        lambda d: 1.3 * (1 + d) ** 0.3,
        None,
    ),
    "b(k)": (SCALED, lambda d: d, lambda d: 1, SCALED),
}


def proposal(bias, x, white, step, steps, chunks):
    counts, w = dense.survey(GRID, NBAR)
    space = Workspace(counts, "counts", GRID, "float64", chunks)
    model = pose(space, Observed(counts, space.grid, w, NBAR), Model(dense.power, bias=bias))
    start, noise = (space.field(mesh.reshape(GRID.shape), "x") for mesh in (x, white))
    graph.evaluate(keep=[start])
    end = Dynamics(model.prior, model.likelihood, SHIFT).propose(start, noise, step, steps)
    return np.asarray(space.array(end.x)).ravel(), end


@pytest.mark.parametrize(
    ("name", "chunks"),
    [("none", (1, 1)), ("none", ((1, 4), (3, 1))), *((name, (2, 1)) for name in list(BIASES)[1:])],
)
def test_a_trajectory_and_its_energy_match_dense_matrices(name, chunks):
    bias, function, slope, kernel = BIASES[name]
    counts, w = dense.survey(GRID, NBAR)
    prior, _ = dense.covariance(GRID, lognormal=True)
    precision, mean = np.linalg.inv(prior), -prior[0, 0] / 2
    mass = precision + SHIFT * np.eye(GRID.size)
    seen = dense.convolution(GRID, kernel) if kernel else np.eye(GRID.size)
    data_energy, data_slope = dense.poisson(counts, NBAR * w)

    def likelihood(x):
        return data_energy(seen @ function(np.expm1(x + mean)))

    def energy(x, v):
        return v @ mass @ v / 2 + x @ precision @ x / 2 + likelihood(x)

    def turn(x, v, angle):
        return x * np.cos(angle) + v * np.sin(angle), v * np.cos(angle) - x * np.sin(angle)

    start, white = np.random.default_rng(0).standard_normal((2, GRID.size)) * [[0.3], [1]]
    x, v, step, steps = start, np.linalg.solve(sqrtm(mass).real, white), 0.08, 11
    before = energy(x, v)
    for _ in range(steps):
        x, v = turn(x, v, step / 2)
        delta = np.expm1(x + mean)
        gradient = data_slope(seen @ function(delta)) @ seen * slope(delta) * (1 + delta)
        x, v = turn(x, v - step * np.linalg.solve(mass, gradient - SHIFT * x), step / 2)

    end, found = proposal(bias, start, white, step, steps, chunks)
    np.testing.assert_allclose(end, x, atol=1e-9)
    assert 1e-4 < abs(found.error) < 1
    assert found.error == pytest.approx(energy(x, v) - before, abs=1e-8)
    assert found.rise == pytest.approx(likelihood(x) - likelihood(start))


@pytest.mark.parametrize(("bias", "scale", "step"), [(None, 100, 0.7), (3.0, 5, 0.3)])
def test_overflow_and_the_domains_edge_are_divergences(bias, scale, step):
    white = scale * np.random.default_rng(0).standard_normal(GRID.size)
    _, found = proposal(bias, np.full(GRID.size, 0.5), white, step, 9, (1, 1))
    assert found.divergent
    assert found.acceptance == 0


def test_acceptance():
    errors = (-5000, 0.5, 2000, math.nan, -math.inf)
    assert [Proposal(None, e, 0).acceptance for e in errors] == [1, math.exp(-0.5), 0, 0, 0]


@pytest.mark.parametrize("right", [0.001, 0.05, 0.4])
def test_the_step_size_is_found_from_far_off(right):
    pace, rng = Pace(), np.random.default_rng(0)
    for turn in range(100):
        # Errors of energy are normal, with a mean of half their variance; 0.64 gives 75%.
        spread = 0.64 * (pace.step / right) ** 2
        error = rng.normal(spread**2 / 2, spread)
        pace = pace.steered(math.exp(-max(error, 0)), counts=turn >= 50)
    assert TARGET_ACCEPTANCE == 0.75
    assert pace.settled().step == pytest.approx(right, rel=0.15)
    assert pace.trajectory(0, 1)[1] <= MOST_STEPS


def test_diagnostics_of_chains_with_known_correlation():
    white = np.random.default_rng(0).standard_normal((4, 4000, 1))
    slow = lfilter([1], [1, -0.8], white, axis=1)
    apart = white + np.arange(4)[:, None, None]
    drifting = white + np.linspace(0, 4, 4000)[:, None]
    traces = np.concatenate([white, slow, np.exp(3 * slow), apart, drifting, 0 * white], axis=2)
    effective, spread = effective_samples(traces), r_hat(traces)
    np.testing.assert_allclose(effective[:3], [16000, 16000 / 9, 16000 / 9], rtol=0.15)
    assert spread[:3].max() < 1.01
    assert spread[3:].min() > 1.25
    assert effective[3:].max() < 20


@pytest.mark.slow
def test_moments_match_a_long_metropolis_chain():
    grid, nbar = dr.Grid((3, 2, 2), (21, 16, 14)), 2.0
    counts = np.array([0, 1, 0, 9, 2, 0, 0, 0, 3, 0, 1, 0]).reshape(grid.shape)
    w = np.array([1, 1, 0, 1, 0.5, 0.2, 0, 1, 1, 1, 0.7, 0.05]).reshape(grid.shape)
    prior, _ = dense.covariance(grid, lognormal=True)
    precision, mean = np.linalg.inv(prior), -prior[0, 0] / 2

    def energy(s):
        held = np.einsum("ci,ci->c", (s - mean) @ precision, s - mean) / 2
        return held + np.exp(s) @ (nbar * w.ravel()) - s @ counts.ravel()

    rng, s, walked = np.random.default_rng(0), np.zeros((500, grid.size)), []
    for turn in range(4000):
        tried = s + 0.3 * rng.standard_normal(s.shape)
        s = np.where((rng.exponential(size=len(s)) > energy(tried) - energy(s))[:, None], tried, s)
        if turn >= 1000 and turn % 20 == 0:
            walked.append(s)
    walked = np.concatenate(walked)

    with runtime.serial():
        found = dr.sample(counts, grid, dense.power, w, nbar, seed=1, samples=600, warmup=30)
    assert found.mixed
    effective = found.effective_samples / 1.5
    assert effective > 300
    for name, draws in {"s": walked, "delta": np.expm1(walked)}.items():
        ours = (np.ravel(getattr(found, f"{name}_{part}").compute()) for part in ("mean", "std"))
        squares = (draws - draws.mean(axis=0)) ** 2
        for value, expected in zip((next(ours), next(ours) ** 2), (draws, squares), strict=True):
            misses = (value - expected.mean(axis=0)) / expected.std(axis=0) * math.sqrt(effective)
            assert np.abs(misses).max() < 3.5
            assert np.mean(misses**2) < 2.5
