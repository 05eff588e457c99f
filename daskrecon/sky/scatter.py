"""A survey whose redshifts have errors: its selection in true distance, and its rows.

The cuts were made in observed redshift, so galaxies scatter into the survey and out of it. The
completeness at a true distance is the selection there, times the chance of landing inside the cuts.
"""

from collections.abc import Callable
from dataclasses import dataclass

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from daskrecon.core.catalog import Catalog
from daskrecon.sky import radial
from daskrecon.sky.caps import Cap
from daskrecon.sky.coordinates import LARGEST_REDSHIFT, Distances
from daskrecon.sky.radial import SHELL_EDGES, RadialCounts, Selection
from daskrecon.sky.sightlines import REACH, Depth

# Errors are counted in classes 10% wide, of which the first holds all that are as good as 0.
_SMALLEST, _CLASSES_PER_E, CLASSES = 1e-7, 10, 200
_BINS = 256
# Enough for a selection that falls by e over one error. Many more would amplify its noise.
_DECONVOLUTIONS = 10
# The mesh ends where a galaxy has less than this chance of scattering into the survey.
_UNLIKELY = 2e-3
_DEPTH_NODES = 1024

Curve = Callable[[np.ndarray], ArrayLike]


@dataclass(frozen=True)
class Errors:
    """The errors of redshift in each shell: `shares` is (shells, classes), and sums to 1 in each.

    `middles` are the shells' mean distances in Mpc/h, and `sizes` the classes' mean errors.
    """

    middles: np.ndarray
    sizes: np.ndarray
    shares: np.ndarray
    distances: Distances

    @classmethod
    def of(cls, sums: np.ndarray, distances: Distances) -> "Errors":
        """From the (3, shells, CLASSES) sums of the weight, and of it times distance and error."""
        weight, moment, error = sums[:, sums[0].any(axis=1)][:, :, sums[0].any(axis=0)]
        sizes = np.maximum(error.sum(axis=0) / weight.sum(axis=0), _SMALLEST)
        in_shell = weight.sum(axis=1)
        return cls(moment.sum(axis=1) / in_shell, sizes, weight / in_shell[:, None], distances)

    def chance_within(self, true: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """The chance that a galaxy at each `true` distance is seen short of each limit."""
        gaps = self.distances.redshift(limits)[:, None] - self.distances.redshift(true)
        chance = np.zeros(gaps.shape)
        for size, shares in zip(self.sizes, self.shares.T, strict=True):
            chance += np.interp(true, self.middles, shares) * ndtr(gaps / size)
        return chance

    def chance_inside(self, true: np.ndarray, near: float, far: float) -> np.ndarray:
        """The chance of being seen between two distances."""
        return np.diff(self.chance_within(true, np.array([near, far])), axis=0)[0]

    def true_range(self, near: float, far: float) -> tuple[float, float]:
        """The distances from which galaxies scatter into this range."""
        limits = self.distances.redshift([near, far]) + REACH * self.sizes.max() * np.array([-1, 1])
        first, last = self.distances(np.clip(limits, 0, LARGEST_REDSHIFT))
        true = np.linspace(first, last, 4 * _BINS)
        likely = true[self.chance_inside(true, near, far) > _UNLIKELY]
        return likely.min(initial=near), likely.max(initial=far)

    def along_sight(self, wavenumbers: np.ndarray) -> np.ndarray:
        """What the errors leave of a wave along the line of sight, k being in h/Mpc."""
        redshifts = self.distances.redshift(self.middles)
        per_redshift = (self.distances(redshifts + 1e-4) - self.middles) / 1e-4
        lengths = np.outer(per_redshift, self.sizes).ravel()
        damping = np.exp(-0.5 * np.multiply.outer(wavenumbers, lengths) ** 2)
        return damping @ self.shares.ravel() / len(self.middles)


def error_classes(errors: np.ndarray) -> np.ndarray:
    """The class of each error of redshift, from 0 to below `CLASSES`."""
    steps = _CLASSES_PER_E * np.log(np.maximum(errors, _SMALLEST) / _SMALLEST)
    return np.minimum(steps, CLASSES - 1).astype(np.intp)


def deconvolved(observed: Selection, counts: RadialCounts | None, errors: Errors) -> Curve:
    """The selection that the errors turn into the `observed` one, by Richardson and Lucy's method.

    If that was fitted to galaxies, give their `counts`: it is then fitted again, since near the
    observer the errors bring far more galaxies than a smooth density allows.
    """
    near, far = observed.near, observed.far
    first, last = errors.true_range(near, far)
    edges = np.linspace(near, far, _BINS + 1)
    before, after = np.linspace(first, near, _BINS // 4), np.linspace(far, last, _BINS // 4)
    true_edges = np.unique(np.concatenate([before, edges, after]))
    seen, true = (edges[1:] + edges[:-1]) / 2, (true_edges[1:] + true_edges[:-1]) / 2
    blur = np.diff(errors.chance_within(true, edges), axis=0) * np.diff(true_edges**3)
    volumes = np.diff(edges**3)
    if counts is not None:
        crowding = np.interp(SHELL_EDGES[1:], seen, blur.sum(axis=1) / volumes)
        even = RadialCounts(counts.shells / crowding, counts.nearest, counts.farthest)
        observed, volumes = radial.fit_galaxies(even, near, far), blur.sum(axis=1)

    continued = _continued(observed, seen[0], seen[-1])
    wanted, start, gain = observed(seen) * volumes, continued(true), np.ones(true.size)
    for _ in range(_DECONVOLUTIONS):
        expected = blur @ (start * gain)
        ratio = np.divide(wanted, expected, out=np.ones(_BINS), where=expected > 0)
        gain *= (ratio @ blur + 1e-30) / (blur.sum(axis=0) + 1e-30)
    return lambda distance: continued(distance) * np.interp(distance, true, gain)


def _continued(selection: Selection, near: float, far: float) -> Callable[[np.ndarray], np.ndarray]:
    """The selection, with the trend of its logarithm carried on past these distances."""
    step = (far - near) / 10
    logs = np.log(np.maximum(selection([near, near + step, far - step, far]), 1e-30))
    inwards, outwards = (logs[0] - logs[1]) / step, (logs[3] - logs[2]) / step

    def continued(distance: np.ndarray) -> np.ndarray:
        rise = inwards * np.maximum(near - distance, 0) + outwards * np.maximum(distance - far, 0)
        return selection(np.clip(distance, near, far)) * np.exp(np.minimum(rise, 1))

    return continued


def in_true_distance(
    selection: Curve, near: float, far: float, errors: Errors
) -> tuple[Selection, Selection]:
    """A `selection` of true distances, and it times the chance of being seen in this range."""
    true = radial.tabulate(selection, *errors.true_range(near, far))
    inside = errors.chance_inside(true.distances, near, far)
    return true, Selection(true.distances, true.values * np.maximum(inside, _UNLIKELY))


def depth_of(selections: list[Selection], distances: Distances) -> Depth:
    """The tables for lines of sight in caps with these selections in true distance."""
    nodes, step = np.linspace(0, max(one.far for one in selections), _DEPTH_NODES, retstep=True)
    redshifts = distances.redshift(nodes)
    volumes = nodes**2 / np.gradient(redshifts, step)
    priors = np.array([one(nodes) * volumes for one in selections])
    return Depth(float(step), redshifts, priors / priors.max())


@dataclass(frozen=True)
class Scatter:
    """A survey under its errors. Its `caps` have the completeness of true distances.

    `lines` has the columns that `sightlines` names.
    """

    lines: da.Array
    errors: Errors
    caps: list[Cap]
    depth: Depth
    attrs: dict[str, object]


@dataclass(frozen=True, kw_only=True)
class ScatteredRows(Catalog):
    """A survey's rows, with all that sharing them along their lines of sight needs.

    `meshes` are those of true distances, where the survey's own are those of observed ones.
    """

    scatter: Scatter
    meshes: dict[str, da.Array]
