"""The sampler's speed and calibration, and the quality of the settings that `tune` picks."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import daskrecon as dr
from benchmarks import cases
from benchmarks.harness import Row, best_seconds
from daskrecon.engine import buffers, graph, random_draws
from daskrecon.reconstruction.counts import Assumptions, counts_model
from daskrecon.reconstruction.observed import Observed
from daskrecon.reconstruction.solving import build_prior
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.solvers.hmc import Dynamics

CELL = 250 / 128
# Each central interval, with the points by which its coverage may miss.
INTERVALS = {68: 2, 95: 1}
SHORT = {"samples": 8, "warmup": 4}


def leapfrog(quick: bool) -> Iterator[Row]:
    """A step of a whole trajectory, with its share of the momentum's draw and the final energy."""
    side, steps = (32 if quick else 256), 32
    mock = cases.mock(side, "soft")
    space = Workspace(mock["counts"], "counts", mock["grid"], "float32", None)
    observed = Observed(mock["counts"], mock["grid"], mock["completeness"], mock["nbar"])
    model = counts_model(space, observed, Assumptions(mock["power"]))
    dynamics, start = Dynamics(model.prior, model.likelihood, 0.01), model.likelihood.zeros()
    graph.evaluate(keep=[start])
    convolve = cases.in_memory_convolution(side)

    def trajectory() -> None:
        white = graph.generate(random_draws.normal, space.regions, space.grid.shape, 0)
        if dynamics.propose(start, white, 0.01, steps).divergent:
            raise RuntimeError("the trajectory was cut short, so its time means nothing")

    with buffers.recycling():
        ours, limit = best_seconds(
            trajectory, lambda: [convolve() for _ in range(steps)], repeats=3
        )
    yield Row(f"leapfrog step, {side}³", ours / steps, "s")
    yield Row(f"leapfrog step, {side}³: time over an in-memory convolution's", ours / limit, "×", 2)

    side = 16 if quick else 64
    posterior = dr.sample(**_survey(_nbody(side), 1), seed=1, **SHORT if quick else {})
    yield from _efficiency(f"masked N-body, {side}³", posterior)


def coverage(quick: bool) -> Iterator[Row]:
    """How often the central intervals of s hold the truth, under a mask and a radial selection."""
    side = 16 if quick else 64
    for name, truths in {
        "prior draws": [_prior_draw(side, seed) for seed in range(3)],
        "N-body": [_nbody(side)],
    }.items():
        surveys = [_survey(truth, seed) for seed, truth in enumerate(truths)]
        ranks, distances = np.stack(
            [_placed(*case, quick) for case in zip(truths, surveys, range(3), strict=False)], axis=1
        )
        observed = surveys[0]["completeness"] > 0
        for region, cells in {"observed": observed, "unobserved": ~observed}.items():
            for level, allowed in INTERVALS.items():
                label = f"{level}% intervals, {name}, {side}³, {region}"
                covered = 100 * np.mean(np.abs(ranks[:, cells] - 0.5) < level / 200)
                yield Row(f"{label}: coverage", covered, "%")
                if name == "prior draws":
                    yield Row(f"{label}: miss", abs(covered - level), "points", allowed)
            for width in (1, 2):
                label = f"s_mean ± {width} s_std, {name}, {side}³, {region}: coverage"
                yield Row(label, 100 * np.mean(distances[:, cells] < width), "%")


def posterior_mean(quick: bool) -> Iterator[Row]:
    """Where the data run out the optimum sinks, and the posterior mean must not."""
    side = 16 if quick else 128
    mock, truth, label = cases.mock(side, "steep"), cases.field(side), f"steep selection, {side}³"
    optimum = dr.reconstruct(**mock).delta
    posterior = dr.sample(**mock, seed=1, **SHORT if quick else {"samples": 75, "warmup": 30})
    mean = float(posterior.delta_mean.mean(dtype=float))
    yield Row(f"box mean of δ, {label}: MAP", float(optimum.mean(dtype=float)))
    yield Row(f"box mean of δ, {label}: posterior mean", mean)
    yield Row(f"box mean of δ, {label}: posterior mean's distance from 0", abs(mean), at_most=0.05)
    ratio = dr.compare(posterior.delta_mean, truth).d_euc / dr.compare(optimum, truth).d_euc
    yield Row(f"D_Euc, {label}: posterior mean's over the MAP's", ratio, "×")
    yield from _efficiency(label, posterior)


def tuning(quick: bool) -> Iterator[Row]:
    """`tune` sees no truth. Its choice is then scored against every amplitude on its list."""
    side, amplitudes = (32, (0.5, 1)) if quick else (128, (0.0625, 0.25, 0.5, 1, 2, 4, 8))
    truth = cases.field(side)
    for selection in ["uniform"] if quick else cases.SELECTIONS:
        mock, label = cases.mock(side, selection), f"tune, {selection}, {side}³"
        ranking = dr.tune(**mock, amplitudes=amplitudes, rounds=2).candidates
        ours, wiener = (next(c for c in ranking if c.filter == f) for f in ("lognormal", "wiener"))
        lead = ours.score - wiener.score
        yield Row(f"{label}: lognormal's lead over Wiener", lead, "a galaxy", at_least=0)
        distances = {
            a: dr.compare(dr.reconstruct(**mock | {"power": mock["power"].scaled(a)}).delta, truth)
            for a in amplitudes
        }
        excess = distances[ours.amplitude].d_euc / min(d.d_euc for d in distances.values()) - 1
        yield Row(f"{label}: amplitude picked", ours.amplitude)
        yield Row(f"{label}: its D_Euc above the best on the list", 100 * excess, "%", at_most=1)


def _efficiency(label: str, posterior: dr.Posterior) -> Iterator[Row]:
    thousands = 2 * (posterior.convolutions - posterior.warmup_convolutions) / 1000
    name = f"effective samples per thousand FFTs, {label}"
    yield Row(f"{name}: typical cell", posterior.effective_samples / thousands)
    yield Row(f"{name}: worst watched", posterior.least_effective_samples / thousands)
    yield Row(f"acceptance, {label}", posterior.acceptance)
    yield Row(f"worst R-hat, {label}", posterior.r_hat)


def _nbody(side: int) -> np.ndarray:
    """1 + δ in a corner of the N-body box, which keeps the paper's cell size."""
    counts = np.asarray(cases.field(128)["counts"])
    return counts[:side, :side, :side] / counts.mean()


def _prior_draw(side: int, seed: int) -> np.ndarray:
    """1 + δ of a lognormal field, drawn by NumPy from the prior's eigenvalues."""
    white = np.random.default_rng(seed).standard_normal((side,) * 3)
    space = Workspace(white, "noise", dr.Grid(side, side * CELL), "float64", (1, 1))
    prior = build_prior(dr.read_power(dr.demo_data().power), space, True, True)
    [eigenvalues] = graph.evaluate(*prior.covariance.eigenvalues)
    modes = np.fft.rfftn(white) * np.sqrt(eigenvalues)
    return np.exp(np.fft.irfftn(modes, white.shape, (0, 1, 2)) - prior.variance / 2)


def _survey(density: np.ndarray, seed: int) -> dict[str, Any]:
    """The soft selection, with a zone of avoidance that hides 40% of the sky."""
    side = len(density)
    x, y, z = (np.indices(density.shape) + 0.5) / side - 0.5
    r = np.sqrt(x * x + y * y + z * z)
    w = np.exp(-((r / cases.SELECTIONS["soft"]) ** 2)) * (np.abs(z) > 0.4 * r)
    return {
        "counts": np.random.default_rng([1, seed]).poisson(cases.GALAXIES_PER_CELL * w * density),
        "grid": dr.Grid(side, side * CELL),
        "power": dr.read_power(dr.demo_data().power),
        "completeness": w,
        "nbar": cases.GALAXIES_PER_CELL,
    }


def _placed(truth: np.ndarray, survey: dict[str, Any], seed: int, quick: bool) -> np.ndarray:
    """The truth's quantile among each cell's draws, and its distance from their mean in σ."""
    posterior = dr.sample(**survey, seed=seed, keep_every=1, **SHORT if quick else {})
    below = np.asarray((posterior.samples < truth - 1).sum(axis=0))
    with np.errstate(divide="ignore"):
        distance = np.abs(np.log(truth) - posterior.s_mean) / posterior.s_std
    return np.stack([(below + 0.5) / (len(posterior.samples) + 1), np.asarray(distance)])


BENCHMARKS = [leapfrog, coverage, posterior_mean, tuning]
