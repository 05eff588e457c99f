"""The likelihood's energy in one cell as a function of the unknown x. Serial, cell by cell."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon.models.noise import Gaussian, Noise, Poisson
from daskrecon.models.response import Response

# In ln τ, for each Newton step, in cells that hold tracers.
_LONGEST_FALL = 0.6


@dataclass(frozen=True)
class CellEnergy:
    """Any noise on any response. `observed` and `expected` are as the noise takes them."""

    noise: Noise
    response: Response

    @property
    def quadratic(self) -> bool:
        return isinstance(self.noise, Gaussian) and self.response.linear

    def derivatives(self, x: np.ndarray, observed: Any, expected: Any) -> tuple[Any, Any]:
        """The first and second derivatives by x."""
        tracers, slope, bend = self.response.tracers(x)
        first, second = self.noise.derivatives(tracers, observed, expected)
        return first * slope, second * slope * slope + first * bend

    def change(self, x: np.ndarray, step: np.ndarray, observed: Any, expected: Any) -> Any:
        """The energy at x + step less that at x; not finite outside the domain."""
        tracers = self.response.tracers(x)[0]
        return self.noise.change(tracers, self.response.rise(x, step), observed, expected)

    def first_anchor(self, x: np.ndarray, observed: Any, expected: Any, variance: float) -> Any:
        """x, raised towards its own datum in each cell that holds more than x would give."""
        guess = self.response.unknown(0.7 * observed / expected)
        # A few tracers where next to none are expected cannot pull far against the prior.
        guess = np.minimum(guess, x + variance * observed)
        return np.where((observed > 0) & (guess > x), guess, x)

    def follow(self, anchor: np.ndarray, x: np.ndarray, observed: Any) -> Any:
        """The anchor moved towards x, but less far where the energy steepens on the way.

        It then stops where the true slope is the one that its parabola foretold at x.
        """
        move = x - anchor
        if self.response.link.exponential:
            move = np.where(move > 0, np.log1p(move), move)
        if isinstance(self.noise, Poisson):
            tracers, slope, _ = self.response.tracers(anchor)
            fall = np.where(observed > 0, np.maximum(-move * slope / tracers, 0), 0)
            move = move / (1 + fall)
            inside = (observed == 0) | (self.response.tracers(anchor + move)[0] > 0)
            move = np.where(inside, move, 0)
        return anchor + move


@dataclass(frozen=True)
class ExponentialPoisson(CellEnergy):
    """Poisson counts with ln τ = exponent·(x + μ), the main job. It is convex and has no edge."""

    exponent: float

    def derivatives(self, x: np.ndarray, observed: Any, expected: Any) -> tuple[Any, Any]:
        rate = self._rate(x, expected)
        if self.exponent == 1:
            return rate - observed, rate
        return self.exponent * (rate - observed), self.exponent**2 * rate

    def change(self, x: np.ndarray, step: np.ndarray, observed: Any, expected: Any) -> Any:
        step = self.exponent * step
        return self._rate(x, expected) * np.expm1(step) - observed * step

    def follow(self, anchor: np.ndarray, x: np.ndarray, observed: Any) -> Any:
        # log is several times faster than log1p, and an anchor needs no last digits.
        climb = np.log(np.maximum(self.exponent * (x - anchor) + 1, 1))
        # A rough step can drop a peak too far, and without its curvature it would then overshoot.
        lowest = anchor - _LONGEST_FALL / self.exponent / (observed > 0).astype(x.dtype)
        return np.maximum(np.minimum(x, anchor + climb / self.exponent), lowest)

    def _rate(self, x: np.ndarray, expected: Any) -> np.ndarray:
        s = x + self.response.link.mean
        return expected * np.exp(s if self.exponent == 1 else self.exponent * s)


def cell_energy(noise: Noise, response: Response) -> CellEnergy:
    """The energy of this noise on this response, in its closed form if it has one."""
    if isinstance(noise, Poisson) and response.exponent is not None:
        return ExponentialPoisson(noise, response, response.exponent)
    return CellEnergy(noise, response)
