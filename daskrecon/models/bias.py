"""Bias: how the density of tracers, τ = 1 + B(δ), follows that of matter, ρ = 1 + δ.

A `Response` joins a bias to a prior's link, and so leads from the unknown to τ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from daskrecon.core.errors import InputError, positive
from daskrecon.models.priors import Jet, Link
from daskrecon.spectra.power import check_table

Function = Callable[[np.ndarray], Any]


@dataclass(frozen=True)
class LinearBias:
    """B(δ) = b·δ. Users give the number itself."""

    b: float

    def __str__(self) -> str:
        return f"b = {self.b!r}"

    def _tracers(self, density: np.ndarray) -> Jet:
        return self.b * density + (1 - self.b), self.b, 0.0

    def _rise(self, density: np.ndarray, rise: np.ndarray) -> np.ndarray:
        return self.b * rise

    def _matter(self, tracers: np.ndarray) -> np.ndarray:
        return (tracers - (1 - self.b)) / self.b


@dataclass(frozen=True)
class PowerLawBias:
    """The bias B(δ) = (1 + δ)^α − 1, which is −1 where δ < −1.

    Parameters
    ----------
    exponent : float
        α. To first order in δ it is the linear bias.

    Raises
    ------
    InputError
        Unless the exponent is positive.
    """

    exponent: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "exponent", positive(self.exponent, "the bias exponent"))

    def __str__(self) -> str:
        return f"exponent = {self.exponent!r}"

    def _tracers(self, density: np.ndarray) -> Jet:
        tracers = np.maximum(density, 0) ** self.exponent
        inverse = np.where(density > 0, 1 / density, 0)
        slope = self.exponent * tracers * inverse
        return tracers, slope, (self.exponent - 1) * slope * inverse

    def _rise(self, density: np.ndarray, rise: np.ndarray) -> np.ndarray:
        before, after = (np.maximum(d, 0) ** self.exponent for d in (density, density + rise))
        close = before * np.expm1(self.exponent * np.log1p(rise / density))
        return np.where(np.abs(rise) < density, close, after - before)

    def _matter(self, tracers: np.ndarray) -> np.ndarray:
        return np.maximum(tracers, 0) ** (1 / self.exponent)


@dataclass(frozen=True, kw_only=True)
class TracerBias(PowerLawBias):
    """A power law that was measured, or whose exponent changes with redshift.

    `exponent` and `large_scale`, the bias b, are typical of the whole sample. If they change,
    `by_redshift` has rows of z, b and the exponent, which are interpolated and keep their end
    values. A measured bias has errors, and the `prior_power` at k = 0.1 h/Mpc on which it rests.
    """

    large_scale: float
    by_redshift: tuple[tuple[float, ...], ...] = ()
    exponent_error: float | None = None
    large_scale_error: float | None = None
    prior_power: float | None = None

    def __str__(self) -> str:
        if not self.by_redshift:
            return f"exponent = {self.exponent:.4g}"
        return "exponent = " + ", ".join(f"{a:.4g} at z = {z:.4g}" for z, _, a in self.by_redshift)

    def large_scale_at(self, redshift: ArrayLike) -> np.ndarray:
        """b at these redshifts."""
        z, b, _ = np.transpose(self.by_redshift or [(0, self.large_scale, self.exponent)])
        return np.interp(np.asarray(redshift), z, b)

    def exponent_at(self, redshift: ArrayLike) -> np.ndarray:
        """The exponent at these redshifts."""
        z, _, exponent = np.transpose(self.by_redshift or [(0, self.large_scale, self.exponent)])
        return np.interp(np.asarray(redshift), z, exponent)

    def report(self) -> str:
        """What was measured, in words."""
        trend = ""
        if self.by_redshift:
            (near, first, _), (far, last, _) = self.by_redshift[0], self.by_redshift[-1]
            trend = f" It goes from {first:.2f} at z = {near:.3g} to {last:.2f} at z = {far:.3g}."
        return (
            f"the measured large-scale bias is {self.large_scale:.3f} ± "
            f"{self.large_scale_error:.3f}, and the exponent {self.exponent:.3f} ± "
            f"{self.exponent_error:.3f}.{trend} This rests on the prior's amplitude: a σ8 that "
            "is 5% too low makes the bias 5% too high"
        )


@dataclass(frozen=True)
class LocalBias:
    """A bias of your own, given by two functions that act cell by cell on a NumPy array of δ.

    Parameters
    ----------
    function : function
        The tracers' overdensity, which must rise with δ. Under a Gaussian prior it meets δ < −1.
    derivative : function
        Its slope.

    Raises
    ------
    InputError
        If the derivative is not that of the function.
    """

    function: Function
    derivative: Function

    def __post_init__(self) -> None:
        if not (callable(self.function) and callable(self.derivative)):
            raise InputError("a LocalBias takes two functions of δ: the bias and its derivative")
        delta, h = np.array([-0.47, 0.11, 2.3]), 1e-5
        given = np.broadcast_to(self.derivative(delta), delta.shape)
        found = (self.function(delta + h) - self.function(delta - h)) / (2 * h)
        if not np.allclose(given, found, rtol=1e-3, atol=1e-6):
            raise InputError(
                f"the bias's derivative gives {given.round(4)} at δ = {delta}, "
                f"but its function has the slopes {np.round(found, 4)}"
            )

    def __str__(self) -> str:
        # Its values tell one function from another, as a checkpoint must; its name would not.
        values = self.function(np.array([-0.9, 0.0, 1.0, 100.0]))
        return "B(−0.9, 0, 1, 100) = " + ", ".join(f"{value:.8g}" for value in values)

    def _tracers(self, density: np.ndarray) -> Jet:
        delta = density.astype(np.float64) - 1
        h = 1e-4 * np.maximum(np.abs(delta + 1), 1e-6)
        second = (self.derivative(delta + h) - self.derivative(delta - h)) / (2 * h)
        return 1 + self.function(delta), self.derivative(delta), np.nan_to_num(second)

    def _rise(self, density: np.ndarray, rise: np.ndarray) -> np.ndarray:
        delta = density.astype(np.float64) - 1
        small = np.abs(rise) < 1e-5 * np.abs(density)
        difference = self.function(delta + rise) - self.function(delta)
        return np.where(small, rise * self.derivative(delta + rise / 2), difference)

    def _matter(self, tracers: np.ndarray) -> np.ndarray:
        """By bisection in ln ρ. Fewer tracers than the function ever gives mean no matter."""
        ln_density = np.zeros(tracers.shape)
        for halving in range(56):
            too_many = 1 + self.function(np.expm1(ln_density)) > tracers
            ln_density += np.where(too_many, -16.0, 16.0) / 2**halving
        return np.exp(ln_density)


class FourierBias:
    """b(k), interpolated in ln k. Users give its subclass, ScaleDependentBias."""

    def __init__(self, k: ArrayLike, b: ArrayLike, *, source: str = "the b(k) table") -> None:
        self.k, self.b = np.array(k, dtype=np.float64), np.array(b, dtype=np.float64)
        check_table(self.k, self.b, "b", source)

    def __call__(self, k: ArrayLike) -> np.ndarray:
        return np.interp(np.log(np.maximum(k, self.k[0])), np.log(self.k), self.b)

    def __str__(self) -> str:
        return f"b(k) in {self.k.size} rows with mean {self.b.mean():.10g}"


Local = LinearBias | PowerLawBias | LocalBias
Bias = float | PowerLawBias | LocalBias | FourierBias | None


def split_bias(bias: Bias) -> tuple[Local, FourierBias | None]:
    """A user's bias as its cell-by-cell part and its convolution. Raises InputError."""
    if isinstance(bias, PowerLawBias | LocalBias):
        return bias, None
    if bias is None or isinstance(bias, FourierBias):
        return LinearBias(1.0), bias
    if not isinstance(bias, Real):
        raise InputError(
            "bias must be a number, a PowerLawBias, a LocalBias or a ScaleDependentBias; "
            f"got a {type(bias).__name__}"
        )
    return LinearBias(positive(bias, "the bias")), None


@dataclass(frozen=True)
class Response:
    """The density of tracers as a function of the unknown x, cell by cell. Serial."""

    link: Link
    bias: Local

    @property
    def linear(self) -> bool:
        return isinstance(self.bias, LinearBias) and not self.link.exponential

    @property
    def exponent(self) -> float | None:
        """α if τ = exp(α·(x + μ)), and otherwise None."""
        if self.link.exponential and isinstance(self.bias, PowerLawBias):
            return self.bias.exponent
        return 1.0 if self.link.exponential and self.bias == LinearBias(1.0) else None

    def tracers(self, x: np.ndarray) -> Jet:
        """τ and its derivatives by x."""
        density, first, second = self.link.density(x)
        tracers, outer_first, outer_second = self.bias._tracers(density)
        return tracers, outer_first * first, outer_second * first * first + outer_first * second

    def rise(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """τ(x + step) − τ(x), with no cancellation."""
        return self.bias._rise(self.link.density(x)[0], self.link.rise(x, step))

    def unknown(self, tracers: np.ndarray) -> np.ndarray:
        """The x that has this density of tracers."""
        return self.link.unknown(self.bias._matter(tracers))


def matter_behind(observed: Any, weight: Any, scale: float, bias: Local) -> Any:
    """The δ at which `scale`·`weight`·τ is what was observed; 0 where `weight` is 0."""
    matter = Response(Link(exponential=False), bias).unknown(observed / weight / scale)
    return np.where(weight > 0, matter, 0)


def mean_tracer_density(bias: Local, variance: float) -> float:
    """The mean of τ over a lognormal field with σ₀² = `variance`, by Gauss–Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(96)
    response = Response(Link(True, -variance / 2), bias)
    with np.errstate(all="ignore"):
        mean = weights @ response.tracers(nodes * math.sqrt(variance))[0] / weights.sum()
    if not 0 < mean < math.inf:
        raise InputError(f"the prior mean of 1 + B(δ) is {mean:.3g}; check the bias, or give nbar")
    return float(mean)
