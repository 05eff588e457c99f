"""The package's own terms. See test_every_term.py for what a case is."""

import numpy as np
from scipy.stats import norm, poisson

from daskrecon.models.bias import LinearBias, Response
from daskrecon.models.noise import Gaussian, Poisson
from daskrecon.models.priors import Link
from daskrecon.models.terms import Sum
from daskrecon.models.tracers import NoisyResponse, PowerLawCounts


def unbiased(s, completeness, mu, rng):
    counts = rng.poisson(3 * completeness * np.exp(s))
    return (
        PowerLawCounts(scale=3.0, mean=mu),
        {"counts": counts, "completeness": completeness},
        lambda s: -poisson.logpmf(counts, 3 * completeness * np.exp(s)),
    )


def two_tracers_with_a_changing_bias(s, completeness, mu, rng):
    relative = rng.uniform(0.8, 1.2, s.shape)

    def rates(s):
        return 2 * completeness * np.exp(1.3 * relative * s), 0.5 * np.exp(0.8 * s)

    red, blue = map(rng.poisson, rates(s))
    terms = (
        PowerLawCounts(scale=2.0, mean=mu, exponent=1.3, relative_exponent="relative", data="red"),
        PowerLawCounts(scale=0.5, mean=mu, exponent=0.8, data="blue", weight="everywhere"),
    )
    meshes = {"red": red, "blue": blue, "completeness": completeness, "relative": relative}
    return (
        Sum(terms),
        meshes | {"everywhere": 1.0},
        lambda s: -sum(map(poisson.logpmf, (red, blue), rates(s))),
    )


def linear_bias(s, completeness, mu, rng):
    def rate(s):
        return 3 * completeness * (1 + 0.8 * np.expm1(s))

    counts, response = rng.poisson(rate(s)), Response(Link(True, mu), LinearBias(0.8))
    return (
        NoisyResponse(scale=3.0, noise=Poisson(), response=response),
        {"counts": counts, "completeness": completeness},
        lambda s: -poisson.logpmf(counts, rate(s)),
    )


def measured_logarithm(s, completeness, mu, rng):
    data, response = rng.normal(s, 0.5), Response(Link(False), LinearBias(1.0))
    return (
        NoisyResponse(scale=4.0, noise=Gaussian(), response=response),
        {"counts": 4 * completeness * (1 + data - mu), "completeness": completeness},
        lambda s: -completeness * norm.logpdf(data, s, 0.5),
    )


CASES = [unbiased, two_tracers_with_a_changing_bias, linear_bias, measured_logarithm]
