"""Known fields under a mask and a radial selection, on which error bars are tried."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import daskrecon as dr
from benchmarks import cases
from benchmarks.harness import Row
from daskrecon.engine import graph
from daskrecon.reconstruction.solving import build_prior
from daskrecon.reconstruction.workspace import Workspace

CELL = 250 / 128
# Each central interval, with the points by which its coverage may miss.
INTERVALS = {68: 2, 95: 1}


def nbody(side: int, coarsening: int = 1) -> np.ndarray:
    """1 + δ in a corner of the N-body box, on cells `coarsening` times as wide as the paper's."""
    counts = np.asarray(cases.field(128 // coarsening)["counts"])
    return counts[:side, :side, :side] / counts.mean()


def prior_draw(
    side: int, seed: int, cell: float = CELL, power: dr.PowerSpectrum | None = None
) -> tuple[np.ndarray, float]:
    """1 + δ of a lognormal field, drawn by NumPy from the prior's eigenvalues; and σ₀²."""
    white = np.random.default_rng(seed).standard_normal((side,) * 3)
    space = Workspace(white, "noise", dr.Grid(side, side * cell), "float64", (1, 1))
    prior = build_prior(power or dr.read_power(dr.demo_data().power), space, True, True)
    [eigenvalues] = graph.evaluate(*prior.covariance.eigenvalues)
    modes = np.fft.rfftn(white) * np.sqrt(eigenvalues)
    s = np.fft.irfftn(modes, white.shape, (0, 1, 2)) - prior.variance / 2
    return np.exp(s), prior.variance


def survey(
    density: np.ndarray, seed: int, cell: float = CELL, exponent: float = 1, variance: float = 0
) -> dict[str, Any]:
    """The soft selection, with a zone of avoidance that hides 40% of the sky.

    Tracers are as many per volume as the paper's; under a bias that takes the prior's `variance`.
    """
    side = len(density)
    x, y, z = (np.indices(density.shape) + 0.5) / side - 0.5
    r = np.sqrt(x * x + y * y + z * z)
    w = np.exp(-((r / cases.SELECTIONS["soft"]) ** 2)) * (np.abs(z) > 0.4 * r)
    nbar = cases.GALAXIES_PER_CELL * (cell / CELL) ** 3
    nbar /= np.exp(exponent * (exponent - 1) * variance / 2)
    return {
        "counts": np.random.default_rng([1, seed]).poisson(nbar * w * density**exponent),
        "grid": dr.Grid(side, side * cell),
        "power": dr.read_power(dr.demo_data().power),
        "completeness": w,
        "nbar": nbar,
        "bias": None if exponent == 1 else dr.PowerLawBias(exponent),
    }


def regions(problem: dict[str, Any]) -> dict[str, np.ndarray]:
    """The observed cells of a `survey`, and the rest."""
    observed = problem["completeness"] > 0
    return {"observed": observed, "unobserved": ~observed}


def coverage_rows(
    label: str, ranks: np.ndarray, problem: dict[str, Any], *, targets: bool
) -> Iterator[Row]:
    """How often intervals hold the truth, from its quantile in each cell of each field."""
    for region, cells in regions(problem).items():
        for level, allowed in INTERVALS.items():
            name = f"{level}% intervals, {label}, {region}"
            covered = 100 * np.mean(np.abs(ranks[:, cells] - 0.5) < level / 200)
            yield Row(f"{name}: coverage", covered, "%")
            if targets:
                yield Row(f"{name}: miss", abs(covered - level), "points", allowed)
