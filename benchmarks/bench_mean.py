"""The posterior mean without sampling: against the sampler, known truths and the mode."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr

import daskrecon as dr
from benchmarks import calibration, cases
from benchmarks.harness import Row, seconds

EXPONENTS = (1, 1.3)


def mean_against_samples(quick: bool) -> Iterator[Row]:
    """The sampler's own noise adds about 0.035 to the absolute difference."""
    side, samples = (12, 20) if quick else (32, 400)
    for cell, exponent in itertools.product((2, 4), EXPONENTS):
        truth, variance = calibration.prior_draw(side, 0, cell)
        survey = calibration.survey(truth, 0, cell, exponent, variance)
        ours = dr.reconstruct(**survey, estimate="mean")
        sampled = dr.sample(**survey, seed=1, samples=samples)
        ratio = np.asarray(ours.s_std / sampled.s_std)
        shift = np.asarray((ours.s_mean - sampled.s_mean) / sampled.s_std)
        for region, cells in calibration.regions(survey).items():
            label = f"{cell} Mpc/h, exponent {exponent}, {side}³, {region}"
            yield Row(f"{label}: s_std over the sampler's", ratio[cells].mean())
            yield Row(f"{label}: its distance from 1", abs(ratio[cells].mean() - 1), at_most=0.05)
            yield Row(f"{label}: s_mean off, in s_std", np.abs(shift[cells]).mean(), at_most=0.1)


def mean_coverage(quick: bool) -> Iterator[Row]:
    """How often s_mean ± z·s_std holds the truth."""
    side = 16 if quick else 64
    for exponent in EXPONENTS:
        ranks = []
        for seed in range(3):
            truth, variance = calibration.prior_draw(side, seed)
            survey = calibration.survey(truth, seed, exponent=exponent, variance=variance)
            ranks.append(_ranks(truth, survey))
        label = f"prior draws, exponent {exponent}, {side}³"
        yield from calibration.coverage_rows(label, np.stack(ranks), survey, targets=True)
    for coarsening in (2, 4):
        truth, cell = calibration.nbody(side, coarsening), coarsening * calibration.CELL
        survey = calibration.survey(truth, 0, cell)
        label, ranks = f"N-body, {cell:.1f} Mpc/h", _ranks(truth, survey)[None]
        yield from calibration.coverage_rows(label, ranks, survey, targets=False)


def mean_against_mode(quick: bool) -> Iterator[Row]:
    """On the paper's three mocks."""
    side = 32 if quick else 256
    truth = cases.field(side)
    dr.reconstruct(**cases.mock(16, "soft"), estimate="mean")
    for selection in cases.SELECTIONS:
        mock, label, results = cases.mock(side, selection), f"{selection}, {side}³", {}
        mode_time, mean_time = (
            seconds(partial(_solve_into, results, mock, estimate)) for estimate in ("mode", "mean")
        )
        mode, mean = results["mode"], results["mean"]
        yield Row(f"{label}: the mean's time over the mode's", mean_time / mode_time, "×", 3)
        yield Row(f"{label}: its convolutions", mean.convolutions / mode.convolutions, "×")
        ratio = dr.compare(mean.delta, truth).d_euc / dr.compare(mode.delta, truth).d_euc
        yield Row(f"{label}: its D_Euc", ratio, "×", 1)
        yield Row(f"{label}: box mean of δ, mode", float(mode.delta.mean(dtype=float)))
        yield from _box_mean(label, mean)


def mean_of_biased_tracers(quick: bool) -> Iterator[Row]:
    """Like CMASS: 3.2e-4 galaxies per (Mpc/h)³ that follow (1+δ)^1.7, at σ8 = 0.6."""
    side, cell, exponent = (16 if quick else 64), 500 / 64, 1.7
    power, grid = dr.read_power(dr.demo_data().power, sigma8=0.6), dr.Grid(side, side * cell)
    tracers = calibration.prior_draw(side, 1, cell, power)[0] ** exponent
    counts = np.random.default_rng(2).poisson(3.2e-4 * cell**3 * tracers / tracers.mean())
    mean = dr.reconstruct(counts, grid, power, bias=dr.PowerLawBias(exponent), estimate="mean")
    yield from _box_mean(f"CMASS-like, {side}³", mean)


def _solve_into(results: dict[str, dr.Reconstruction], mock: dict[str, Any], estimate: str) -> None:
    results[estimate] = dr.reconstruct(**mock, estimate=estimate)


def _box_mean(label: str, result: dr.Reconstruction) -> Iterator[Row]:
    mean = float(result.delta.mean(dtype=float))
    yield Row(f"{label}: box mean of δ, mean", mean)
    yield Row(f"{label}: its distance from 0", abs(mean), at_most=0.03)


def _ranks(truth: np.ndarray, survey: dict[str, Any]) -> np.ndarray:
    result = dr.reconstruct(**survey, estimate="mean")
    with np.errstate(divide="ignore"):
        return ndtr(np.asarray((np.log(truth) - result.s_mean) / result.s_std))


BENCHMARKS = [mean_against_samples, mean_coverage, mean_against_mode, mean_of_biased_tracers]
