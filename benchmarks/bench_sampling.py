"""The sampler's speed and calibration, and the quality of the settings that `tune` picks."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import daskrecon as dr
from benchmarks import calibration, cases
from benchmarks.harness import Row, best_seconds
from daskrecon.engine import buffers, graph, random_draws
from daskrecon.reconstruction.model import Model, pose
from daskrecon.reconstruction.observed import Observed
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.solvers.hmc import Dynamics

SHORT = {"samples": 8, "warmup": 4}


def leapfrog(quick: bool) -> Iterator[Row]:
    """A step of a whole trajectory, with its share of the momentum's draw and the final energy."""
    side, steps = (32 if quick else 256), 32
    mock = cases.mock(side, "soft")
    space = Workspace(mock["counts"], "counts", mock["grid"], "float32", None)
    observed = Observed(mock["counts"], mock["grid"], mock["completeness"], mock["nbar"])
    model = pose(space, observed, Model(mock["power"]))
    dynamics, start = Dynamics(model.prior, model.likelihood, 0.01), model.likelihood.filled(0.0)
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
    survey = calibration.survey(calibration.nbody(side), 1)
    posterior = dr.sample(**survey, seed=1, **SHORT if quick else {})
    yield from _efficiency(f"masked N-body, {side}³", posterior)


def coverage(quick: bool) -> Iterator[Row]:
    """How often the central intervals hold a field drawn from the prior."""
    side = 16 if quick else 64
    truths = [calibration.prior_draw(side, seed)[0] for seed in range(3)]
    surveys = [calibration.survey(truth, seed) for seed, truth in enumerate(truths)]
    ranks = np.stack([_ranks(*case, quick) for case in zip(truths, surveys, range(3), strict=True)])
    yield from calibration.coverage_rows(f"prior draws, {side}³", ranks, surveys[0], targets=True)


def nbody_coverage(quick: bool) -> Iterator[Row]:
    """No interval can hold δ = −1, so the N-body field is taken on cells that have particles."""
    for coarsening in (2, 4):
        truth = calibration.nbody(16 if quick else 32, coarsening)
        cell = coarsening * calibration.CELL
        survey, label = calibration.survey(truth, 0, cell), f"N-body, {cell:.1f} Mpc/h"
        yield Row(f"{label}: cells with no particle", 100 * np.mean(truth == 0), "%")
        ranks = _ranks(truth, survey, 0, quick)[None]
        yield from calibration.coverage_rows(label, ranks, survey, targets=False)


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


def _ranks(truth: np.ndarray, survey: dict[str, Any], seed: int, quick: bool) -> np.ndarray:
    """The truth's quantile among each cell's draws."""
    posterior = dr.sample(**survey, seed=seed, keep_every=1, **SHORT if quick else {})
    below = np.asarray((posterior.samples < truth - 1).sum(axis=0))
    return (below + 0.5) / (len(posterior.samples) + 1)


BENCHMARKS = [leapfrog, coverage, nbody_coverage, posterior_mean, tuning]
