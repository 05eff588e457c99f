"""The bias from the tracers' own clustering, with no more freedom than the data support."""

import logging
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import root

from daskrecon.assumptions.clustering import BAND, SMALLEST_BLOCK, TYPICAL_WAVENUMBER, clustering
from daskrecon.assumptions.power import data_redshift, prior_redshift
from daskrecon.core.errors import InputError, warn
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Meshes
from daskrecon.flows.linear import large_scale_bias
from daskrecon.models.bias import Bias, PowerLawBias, TracerBias
from daskrecon.sky.scatter import Errors, ScatteredRows
from daskrecon.sky.survey import Cosmology, Survey
from daskrecon.spectra.covariance import Power
from daskrecon.spectra.power import PowerSpectrum

_FEWEST_BLOCKS, _LARGEST_ERROR = 6, 0.2
# The slope of ln b, and then its curvature, must stand this many errors from 0 to be kept.
_SIGNIFICANCE = {2: 2.5, 3: 3.5}
_BLOCKS_PER_TERM = 12
# The data contradict a bias that is off by this factor, and by this many errors.
_PLAINLY_OFF, _PLAINLY_SIGNIFICANT = 1.2, 3.0
_INSTEAD = "give a published bias instead, as in --bias-exponent=1.2"
_EXPONENTS = np.geomspace(0.1, 8, 120)
# In cells. Farther out ξ² adds next to nothing.
_FARTHEST = 16
_log = logging.getLogger(__name__)


def warn_if_contradicted(counts: Meshes, power: Power, bias: Bias) -> None:
    """Warn if Poisson counts cluster plainly more, or less, than this bias allows. Computes."""
    large = math.prod(counts.grid.box) >= _FEWEST_BLOCKS * SMALLEST_BLOCK**3
    if large and "smoothed_by" not in counts.attrs:
        Measurement(counts, power).warn_if_contradicted(bias)


def _blurred(power: PowerSpectrum, errors: Errors) -> tuple[PowerSpectrum, float]:
    """What errors of redshift leave of a spectrum, and of the boost by flows along the sight."""
    k, cosines = np.geomspace(1e-3, 10, 200), (np.arange(256) + 0.5) / 256
    table = np.append(0, np.geomspace(1e-5, 10, 600))
    left = np.interp(np.outer(k, cosines), table, errors.along_sight(table)) ** 2
    typical = left[k.searchsorted(TYPICAL_WAVENUMBER)]
    spectrum = PowerSpectrum(k, power(k) * np.maximum(left.mean(axis=1), 1e-6))
    return spectrum, 3 * float(np.average(cosines**2, weights=typical))


def _tabulated(power: Power, grid: Grid) -> PowerSpectrum:
    """A function of k need only hold on the mesh's own modes, so it is continued from those."""
    if isinstance(power, PowerSpectrum):
        return power
    lowest, highest = 2 * np.pi / max(grid.box), np.linalg.norm(np.pi / np.array(grid.cell_size))
    k = np.geomspace(lowest, max(float(highest), 2 * lowest), 256)
    values = np.broadcast_to(power(k), k.shape)
    if not (values.min() >= 0 and 0 < values.max() < math.inf):
        raise InputError("the power spectrum must be finite, not negative, and not all zero")
    return PowerSpectrum(k, np.maximum(values, 1e-9 * values.max()))


def typical_power(power: Power, attrs: Mapping[str, Any]) -> float:
    """The prior's P(k) at the typical wavenumber, grown to a survey's own redshift."""
    value = float(np.mean(power(np.array([TYPICAL_WAVENUMBER]))))
    if Survey.of(attrs) is None:
        return value
    epochs = np.array([data_redshift(attrs) or 0.0, prior_redshift(power, attrs)])
    of_data, of_prior = Cosmology.of(attrs).growth(epochs).tolist()
    return value * (of_data / of_prior) ** 2


class ExponentRule:
    """From a large-scale bias b to the exponent α of tracers that follow (1+δ)^α, and back.

    To first order α = b. But such tracers of a lognormal field have the correlation function
    (1 + ξ)^(α²) − 1, whose higher orders add power on large scales too. Galaxies in haloes are best
    mapped with about the first, and tracers that truly follow a power with the second. Nothing in
    the power tells them apart, so the exponent is the geometric mean of the two.

    The rule is for one prior and cell size. It is serial, and takes milliseconds.
    """

    def __init__(self, power: Power, grid: Grid) -> None:
        cell = grid.cell_volume ** (1 / 3)
        steps = np.arange(-_FARTHEST, _FARTHEST + 1) ** 2
        lags = np.bincount((steps[:, None, None] + steps[:, None] + steps).ravel())
        cells = lags[: _FARTHEST**2]
        radii, volumes = cell * np.sqrt(np.arange(cells.size)), grid.cell_volume * cells
        k = np.geomspace(1e-3, 12 / cell, 1000)
        # This Gaussian has the variance of a cell's cubic window.
        per_mode = k**3 * power(k) * np.exp(-((k * cell) ** 2) / 12) / (2 * np.pi**2)
        xi = np.sinc(np.outer(radii, k) / np.pi) @ per_mode * np.log(k[1] / k[0])
        xi = np.maximum(xi, -0.9)
        band = np.linspace(*BAND, 16)
        waves = np.average(np.sinc(np.outer(radii, band) / np.pi) / power(band), 1, band**2)
        squares = _EXPONENTS[:, None] ** 2
        higher_orders = (1 + xi) ** squares - 1 - squares * xi
        gain = _EXPONENTS**2 + higher_orders @ (volumes * waves)
        self._biases = np.sqrt(np.maximum.accumulate(np.maximum(gain, 1e-2 * _EXPONENTS**2)))

    def lognormal_bias(self, exponent: np.ndarray | float) -> np.ndarray:
        """The b of tracers that follow this power of a lognormal field."""
        return np.exp(np.interp(np.log(exponent), np.log(_EXPONENTS), np.log(self._biases)))

    def exponent(self, bias: np.ndarray | float) -> np.ndarray:
        """The α with which to map tracers of this b."""
        lognormal = np.exp(np.interp(np.log(bias), np.log(self._biases), np.log(_EXPONENTS)))
        return np.sqrt(bias * lognormal)


class _Fit(NamedTuple):
    """ln b in each shell is `basis` @ `coefficients`. The first of these is its weighted mean."""

    basis: np.ndarray
    coefficients: np.ndarray
    errors: np.ndarray


class Measurement:
    """The clustering of Poisson counts, and what it says of their bias. Making one computes."""

    def __init__(self, counts: Meshes, power: Power) -> None:
        grid, attrs = counts.grid, counts.attrs
        self._power, self._grid, self._source = _tabulated(power, grid), grid, counts.source
        self._typical_power = typical_power(power, attrs)
        survey = Survey.of(attrs)
        reach = None
        if survey is not None:
            corner = float(np.linalg.norm(np.abs(grid.origin) + grid.box))
            reach = (survey.distance_range[0], min(survey.distance_range[1], corner))
        completeness = counts.arrays.get("completeness")
        seen, radial_share = self._power, 1.0
        if isinstance(counts.rows, ScatteredRows):
            seen, radial_share = _blurred(self._power, counts.rows.scatter.errors)
        self._data = clustering(counts["counts"], completeness, grid, seen, reach)
        # A periodic box is one shell, at the prior's epoch and in real space.
        self._redshifts, self._growth, self._rate = np.zeros(1), np.ones(1), np.zeros(1)
        if survey is not None:
            cosmology = Cosmology.of(attrs)
            self._redshifts = z = cosmology.distances.redshift(self._data.distances)
            self._growth = cosmology.growth(z) / cosmology.growth(prior_redshift(power, attrs))
            if not survey.real_space:
                self._rate = radial_share * np.array([cosmology.growth_rate(one) for one in z])

    @cached_property
    def _rule(self) -> ExponentRule:
        return ExponentRule(self._power, self._grid)

    def bias(self) -> TracerBias:
        """The measured bias, which is also logged. Raises InputError if the data cannot fix it."""
        fit = self._best_fit()
        mean, error = math.exp(fit.coefficients[0]), float(fit.errors[0])
        low, exponent, high = self._rule.exponent(mean * np.exp([-error, 0, error])).tolist()
        by_redshift = np.empty((0, 3))
        if len(fit.coefficients) > 1:
            b = np.exp(fit.basis @ fit.coefficients)
            by_redshift = np.column_stack([self._redshifts, b, self._rule.exponent(b)])
        bias = TracerBias(
            exponent,
            large_scale=mean,
            exponent_error=(high - low) / 2,
            large_scale_error=mean * error,
            prior_power=self._typical_power,
            by_redshift=tuple(map(tuple, by_redshift.tolist())),
        )
        _log.info(f"{self._source}: {bias.report()}")
        return bias

    def warn_if_contradicted(self, bias: Bias) -> None:
        """Warn if the tracers cluster plainly more, or less, than this bias allows."""
        data = self._data
        if not data.blocks >= _FEWEST_BLOCKS:
            return
        allowed = [np.full(self._redshifts.shape, large_scale_bias(bias))]
        if isinstance(bias, TracerBias):
            allowed = [bias.large_scale_at(self._redshifts)]
        elif isinstance(bias, PowerLawBias):
            # Tracers of an exponent may have any bias from α to that in a lognormal field.
            allowed.append(self._rule.lognormal_bias(allowed[0]))
        found, expected = data.found.sum(), data.expected.sum(axis=0)
        lowest = self._ratios(np.min(allowed, axis=0) / _PLAINLY_OFF) @ expected
        highest = self._ratios(np.max(allowed, axis=0) * _PLAINLY_OFF) @ expected
        if lowest <= found <= highest:
            return
        nearest = self._ratios(np.max(allowed, 0) if found > highest else np.min(allowed, 0))
        share = found / (nearest @ expected)
        error = math.sqrt(data.covariance(share * nearest, np.ones((len(expected), 1)))[0, 0])
        # The error of a power grows with it, so one that is too high is judged by its logarithm.
        distance = found * math.log(share) if share > 1 else nearest @ expected - found
        if distance < _PLAINLY_SIGNIFICANT * error:
            return
        fit, used = self._fit(1), large_scale_bias(bias)
        if fit is None or (share < 1 and fit.errors[0] > 1):
            warn(
                f"the tracers of {self._source} cluster no more than shot noise would, which "
                f"contradicts the bias of {used:.3g} in use (--bias-exponent); check that they are "
                "not random points, and the unit of their positions"
            )
            return
        b = math.exp(fit.coefficients[0])
        warn(
            f"the tracers of {self._source} cluster as for a large-scale bias of {b:.2f} ± "
            f"{b * fit.errors[0]:.2f}, but the bias in use is {used:.3g}, so the map's contrasts "
            f"will be too {'strong' if share > 1 else 'weak'}; give --bias-exponent=auto, or check "
            "the amplitude of the prior's P(k), the footprint and the selection"
        )

    def _ratios(self, b: np.ndarray) -> np.ndarray:
        """The tracers' power over the prior's in each shell, with Kaiser's boost by flows."""
        return self._growth**2 * (b * b + 2 / 3 * b * self._rate + self._rate**2 / 5)

    def _best_fit(self) -> _Fit:
        data, failure = self._data, f"the bias of {self._source} cannot be measured"
        if not data.blocks >= _FEWEST_BLOCKS:
            raise InputError(
                f"{failure}: its volume is too small. It amounts to {data.blocks:.1f} cubes of "
                f"{SMALLEST_BLOCK:g} Mpc/h, and {_FEWEST_BLOCKS} are needed; {_INSTEAD}"
            )
        best = self._fit(1)
        if best is None or not best.errors[0] <= _LARGEST_ERROR:
            raise InputError(
                f"{failure} to {_LARGEST_ERROR:.0%}: its {data.galaxies:,.0f} galaxies are too "
                f"few, or too weakly clustered, to stand out from shot noise and chance; {_INSTEAD}"
            )
        for terms, needed in _SIGNIFICANCE.items():
            if len(self._redshifts) > 1 and data.blocks >= terms * _BLOCKS_PER_TERM:
                fit = self._fit(terms)
                if fit is not None and abs(fit.coefficients[-1]) > needed * fit.errors[-1]:
                    best = fit
        return best

    def _fit(self, terms: int) -> _Fit | None:
        """ln b as a polynomial of this many terms, or None if no positive b fits.

        Its variable is the share of the data's weight that lies nearer, and not the distance, so
        that b stays level where there is little to measure it by.
        """
        data = self._data
        found, expected = data.found.sum(axis=0), data.expected.sum(axis=0)
        weights = np.maximum(expected, 0) / np.maximum(expected, 0).sum()
        nearer = np.cumsum(weights) - weights / 2
        basis = np.polynomial.legendre.legvander(2 * nearer - 1, terms - 1)

        def misses(coefficients: np.ndarray) -> np.ndarray:
            fitted = self._ratios(np.exp(basis @ coefficients)) * expected
            return (found - fitted) @ basis / expected.sum()

        start = np.zeros(terms)
        start[0] = math.log(max(found.sum() / (self._growth**2 @ expected), 0.1)) / 2
        with np.errstate(all="ignore"):
            solution = root(misses, start)
        if not solution.success:
            return None
        b = np.exp(basis @ solution.x)
        slopes = self._growth**2 * (2 * b * b + 2 / 3 * b * self._rate) * expected
        inverse = np.linalg.pinv(basis.T * slopes @ basis)
        covariance = inverse @ data.covariance(self._ratios(b), basis) @ inverse
        return _Fit(basis, solution.x, np.sqrt(np.diag(covariance)))
