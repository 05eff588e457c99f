"""The terms of data that trace the density: counts, and measured fields."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskrecon.engine.linalg import cellwise
from daskrecon.models.bias import Response
from daskrecon.models.lambert import poisson_minimum
from daskrecon.models.noise import Noise
from daskrecon.models.terms import LONGEST_FALL, VARIANCE, Cells, Term

# A first anchor stays a little below the density that a cell's own datum implies.
_CAUTION = 0.7


@dataclass(frozen=True, kw_only=True)
class Tracers(Term):
    """Data in the mesh named `data`, where `scale` times the mesh `weight` is expected at δ = 0.

    For counts these are N, n̄ and w.
    """

    scale: float
    data: str = "counts"
    weight: str = "completeness"

    @property
    def reads(self) -> tuple[str, ...]:
        return self.data, self.weight

    def observed(self, cells: Cells) -> Any:
        return cells[self.weight] > 0

    def datum(self, cells: Cells) -> tuple[Any, Any]:
        """What was observed and what was expected, as a `Noise` takes them."""
        return cells[self.data], self.scale * cells[self.weight]


@dataclass(frozen=True, kw_only=True)
class NoisyResponse(Tracers):
    """Any noise on any response."""

    noise: Noise
    response: Response

    @property
    def quadratic(self) -> bool:
        return self.noise.quadratic and self.response.linear

    @property
    def convex(self) -> bool:
        return self.response.linear

    @property
    def has_edge(self) -> bool:
        return self.noise.has_edge

    @property
    def start(self) -> float:
        # With b > 1 the prior's mode can give a negative count; the mean density cannot.
        return 0.0 if self.noise.quadratic else -self.response.link.mean

    def derivatives(self, x: np.ndarray, cells: Cells) -> tuple[Any, Any]:
        tracers, slope, curvature = self.response.tracers(x)
        first, second = self.noise.derivatives(tracers, *self.datum(cells))
        return first * slope, second * slope * slope + first * curvature

    def change(self, x: np.ndarray, step: np.ndarray, cells: Cells) -> Any:
        tracers = self.response.tracers(x)[0]
        return self.noise.change(tracers, self.response.rise(x, step), *self.datum(cells))

    def first_anchor(self, x: np.ndarray, prior_variance: float, cells: Cells) -> Any:
        observed, expected = self.datum(cells)
        guess = self.response.unknown(_CAUTION * observed / expected)
        return _raised(x, guess, observed, prior_variance)

    def follow(self, anchor: np.ndarray, x: np.ndarray, cells: Cells) -> Any:
        """It stops where the true slope is the one that its parabola foretold at x."""
        move, occupied = x - anchor, cells[self.data] > 0
        if self.response.link.exponential:
            move = np.where(move > 0, np.log1p(move), move)
        if self.has_edge:
            tracers, slope, _ = self.response.tracers(anchor)
            move = move / (1 + np.where(occupied, np.maximum(-move * slope / tracers, 0), 0))
            inside = ~occupied | (self.response.tracers(anchor + move)[0] > 0)
            move = np.where(inside, move, 0)
        return anchor + move


@dataclass(frozen=True, kw_only=True)
class PowerLawCounts(Tracers):
    """Poisson counts at the rate n̄·w·exp(α·(x + μ)), which is the main job. μ is `mean`.

    α is `exponent`, times the mesh named `relative_exponent` if there is one. Once `averaged`,
    the rate is its mean over the Gaussian, which is greater by exp(α²v/2).
    """

    mean: float
    exponent: float = 1.0
    relative_exponent: str | None = None
    variance: str | None = None

    @property
    def reads(self) -> tuple[str, ...]:
        names = (self.data, self.weight, self.relative_exponent, self.variance)
        return tuple(name for name in names if name is not None)

    @property
    def convex(self) -> bool:
        return True

    @property
    def steepness(self) -> float:
        return self.exponent

    def rate(self, x: np.ndarray, cells: Cells) -> np.ndarray:
        """The expected count."""
        s = x + self._offset(cells)
        return cells[self.weight] * np.exp(s if self._unbiased else self._alpha(cells) * s)

    def derivatives(self, x: np.ndarray, cells: Cells) -> tuple[Any, Any]:
        rate, alpha = self.rate(x, cells), self._alpha(cells)
        if self._unbiased:
            return rate - cells[self.data], rate
        return alpha * (rate - cells[self.data]), alpha**2 * rate

    def change(self, x: np.ndarray, step: np.ndarray, cells: Cells) -> Any:
        step = self._alpha(cells) * step
        return self.rate(x, cells) * np.expm1(step) - cells[self.data] * step

    def first_anchor(self, x: np.ndarray, prior_variance: float, cells: Cells) -> Any:
        counts, weight = cells[self.data], cells[self.weight]
        guess = np.log(_CAUTION * counts / weight) / self._alpha(cells) - self._offset(cells)
        return _raised(x, guess, counts, prior_variance)

    def follow(self, anchor: np.ndarray, x: np.ndarray, cells: Cells) -> Any:
        alpha = self._alpha(cells)
        # log is several times faster than log1p, and an anchor needs no last digits.
        highest = anchor + np.log(np.maximum(alpha * (x - anchor) + 1, 1)) / alpha
        # A rough step can drop a peak too far, and without its curvature it would then overshoot.
        lowest = np.where(cells[self.data] > 0, anchor - LONGEST_FALL / alpha, -np.inf)
        return np.maximum(np.minimum(x, highest), lowest)

    def minimum(self, force: np.ndarray, shift: float, guess: np.ndarray, cells: Cells) -> Any:
        law = self._alpha(cells), self._offset(cells)
        return poisson_minimum(force, shift, cells[self.data], cells[self.weight], *law)

    def averaged(self) -> Term:
        return replace(self, variance=VARIANCE)

    def displaced(self, origin: np.ndarray, tilt: np.ndarray, cells: Cells) -> tuple[Term, Cells]:
        """The origin goes into the weight, and the tilt into the counts, once for all steps."""

        def folded(origin: np.ndarray, tilt: np.ndarray, *meshes: Any) -> tuple[Any, Any]:
            own = dict(zip(cells, meshes, strict=True))
            return own[self.data] - tilt / self._alpha(own), self.rate(origin, own)

        counts, weight = cellwise(folded, origin, tilt, *cells.values())
        plain = replace(self, scale=1.0, mean=0.0, variance=None)
        return plain, {**cells, self.data: counts, self.weight: weight}

    @property
    def _unbiased(self) -> bool:
        return self.exponent == 1 and self.relative_exponent is None

    def _alpha(self, cells: Cells) -> Any:
        if self.relative_exponent is None:
            return self.exponent
        return self.exponent * cells[self.relative_exponent]

    def _offset(self, cells: Cells) -> Any:
        """What is added to x in the rate's exponent. n̄ is in it, which spares a pass."""
        alpha = self._alpha(cells)
        offset = self.mean + math.log(self.scale) / alpha
        return offset if self.variance is None else offset + alpha / 2 * cells[self.variance]


def _raised(x: np.ndarray, guess: Any, observed: Any, prior_variance: float) -> Any:
    """x, raised to `guess` in each cell that holds more than x would give."""
    # A few tracers where next to none are expected cannot move a cell far against the prior.
    guess = np.minimum(guess, x + prior_variance * observed)
    return np.where((observed > 0) & (guess > x), guess, x)
