"""The radial part of the completeness, and its smooth fit to counts in shells."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from daskrecon.core.errors import InputError

# Fixed shells 0.04% thick let one pass over a catalogue of unknown depth count it finely enough.
_NEAREST, _FARTHEST, _SHELLS = 1e-2, 3e4, 2**15
SHELL_EDGES = np.append(0, np.geomspace(_NEAREST, _FARTHEST, _SHELLS))

_NODES = 4097
# Keeps whatever is observed at all above float32's underflow.
_FAINTEST = 1e-12
_FIT_BINS = 1024
# Knots this far apart (Mpc/h) follow a flux limit but not walls and voids.
_GALAXY_KNOT_SPACING = 75.0
_MOST_GALAXY_PIECES = 16
_GALAXIES_PER_PIECE = 100
_RANDOM_PIECES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128)
# Only enough to keep the spline finite across empty shells.
_STIFFNESS = 0.05
# A gap with no more room than this many galaxies take up beside it may be chance.
_CHANCE_GAP = 20
_SLACK = 1e-6


@dataclass(frozen=True)
class Selection:
    """Completeness against comoving distance (Mpc/h): linear between nodes and 0 beyond them."""

    distances: np.ndarray
    values: np.ndarray

    @property
    def near(self) -> float:
        return float(self.distances[0])

    @property
    def far(self) -> float:
        return float(self.distances[-1])

    def __call__(self, distance: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(distance), self.distances, self.values, left=0, right=0)


@dataclass(frozen=True)
class RadialCounts:
    """Summed weights between the `SHELL_EDGES`, in units of a typical one, and the rows' extent."""

    shells: np.ndarray
    nearest: float
    farthest: float

    def quantile(self, share: ArrayLike) -> np.ndarray:
        """The distance within which this share of the rows lies."""
        within = np.append(0, np.cumsum(self.shells))
        distance = np.interp(np.asarray(share) * within[-1], within, SHELL_EDGES)
        return np.clip(distance, self.nearest, self.farthest)

    def extent(self, near: float, far: float) -> tuple[float, float]:
        """These limits, each drawn in to the rows if the empty gap before it is no accident."""
        share = min(_CHANCE_GAP / self.shells.sum(), 1)
        inner, outer = self.quantile([share, 1 - share])
        if self.nearest**3 - near**3 > inner**3 - self.nearest**3:
            near = self.nearest * (1 - _SLACK)
        if far**3 - self.farthest**3 > self.farthest**3 - outer**3:
            far = self.farthest * (1 + _SLACK)
        return near, far


def count_shells(distances: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """The summed weights between the `SHELL_EDGES`."""
    steps = np.log(np.maximum(distances, _NEAREST / 2) / _NEAREST) / math.log(_FARTHEST / _NEAREST)
    shells = np.clip(np.floor(steps * (_SHELLS - 1)) + 1, 0, _SHELLS - 1).astype(np.intp)
    return np.bincount(shells, weights, _SHELLS).astype(np.float64)


def tabulate(function: Callable[[np.ndarray], ArrayLike], near: float, far: float) -> Selection:
    """A function of distance between two limits, less any zeros at its ends.

    Raises InputError if it is negative or not finite anywhere, or 0 everywhere.
    """
    distances = np.linspace(near, far, _NODES)
    values = np.asarray(function(distances), np.float64)
    if values.shape not in ((), distances.shape):
        raise InputError("the selection must return one value for each distance that it is given")
    values = np.broadcast_to(values, _NODES)
    wrong = np.flatnonzero(~np.isfinite(values) | (values < 0))
    if wrong.size:
        raise InputError(
            f"the selection is {values[wrong[0]]:g} at {distances[wrong[0]]:.4g} Mpc/h, "
            "but must be finite and not negative; mend it, or cut that range with zmin or zmax"
        )
    seen = np.flatnonzero(values)
    if not seen.size:
        raise InputError(
            f"the selection is 0 from {near:.4g} to {far:.4g} Mpc/h; check its units and the cuts"
        )
    kept = slice(max(seen[0] - 1, 0), seen[-1] + 2)
    values = np.where(values > 0, np.maximum(values, _FAINTEST * values.max()), 0)
    return Selection(distances[kept], values[kept])


def fit_galaxies(counts: RadialCounts, near: float, far: float) -> Selection:
    """The galaxies' mean density, peaking at 1, and too stiff to follow their clustering."""
    most = min(_MOST_GALAXY_PIECES, counts.shells.sum() // _GALAXIES_PER_PIECE)
    pieces = max(int(min(round((far - near) / _GALAXY_KNOT_SPACING), most)), 1)
    return _fit(counts, near, far, pieces)[1]


def fit_randoms(counts: RadialCounts, near: float, far: float) -> Selection:
    """The randoms' mean density, peaking at 1, with as much detail as stands above their noise."""
    fits = [_fit(counts, near, far, pieces) for pieces in _RANDOM_PIECES]
    price = math.log(counts.shells.sum()) / 2  # The Bayesian information criterion.
    costs = [misfit + price * n for (misfit, _), n in zip(fits, _RANDOM_PIECES, strict=True)]
    return fits[int(np.argmin(costs))][1]


def _fit(counts: RadialCounts, near: float, far: float, pieces: int) -> tuple[float, Selection]:
    """-ln(likelihood) and the curve, for ln(density) a cubic spline of equal pieces."""
    from scipy.interpolate import BSpline

    cuts = np.unique(np.searchsorted(SHELL_EDGES, np.linspace(near, far, _FIT_BINS + 1)[1:-1]))
    cuts = cuts[SHELL_EDGES[cuts] < far]
    edges = np.concatenate([[near], SHELL_EDGES[cuts], [far]])
    observed = np.add.reduceat(counts.shells, np.append(0, cuts))
    knots = near + (far - near) * np.arange(-3, pieces + 4) / pieces
    basis = BSpline.design_matrix((edges[1:] + edges[:-1]) / 2, knots, 3)
    misfit, coefficients = _poisson_regression(basis, observed, np.diff(edges**3))
    log_density = BSpline(knots, coefficients, 3)
    peak = log_density(np.linspace(near, far, _NODES)).max()
    return misfit, tabulate(lambda r: np.exp(np.maximum(log_density(r) - peak, -100)), near, far)


def _poisson_regression(
    basis: np.ndarray, observed: np.ndarray, volumes: np.ndarray
) -> tuple[float, np.ndarray]:
    """Newton's method for counts with mean volumes·exp(basis @ coefficients); `basis` is sparse."""
    size = basis.shape[1]
    second_differences = np.diff(np.eye(size), 2, axis=0)
    stiffness = _STIFFNESS * np.einsum("ki,kj->ij", second_differences, second_differences)
    offset = np.log(volumes * observed.sum() / volumes.sum())

    def cost(coefficients: np.ndarray) -> float:
        log_mean = np.minimum(offset + basis @ coefficients, 500)
        roughness = coefficients @ stiffness @ coefficients / 2
        return float(np.sum(np.exp(log_mean) - observed * log_mean) + roughness)

    coefficients = np.zeros(size)
    for _ in range(200):
        mean = np.exp(offset + basis @ coefficients)
        gradient = basis.T @ (mean - observed) + stiffness @ coefficients
        curvature = basis.T @ (basis * mean[:, None]) + stiffness + 1e-9 * np.eye(size)
        step = np.linalg.solve(curvature, gradient)
        if step @ gradient < 1e-4:
            break
        now = cost(coefficients)
        while cost(coefficients - step) > now:
            step /= 2
        coefficients -= step
    return cost(coefficients), coefficients
