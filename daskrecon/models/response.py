"""A prior's link and a bias, joined: from the unknown to the density of tracers."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.models.bias import LinearBias, Local, PowerLawBias
from daskrecon.models.priors import Jet, Link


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
