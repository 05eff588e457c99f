"""Counts that scatter more than Poisson's: a new kind of noise, written outside the package."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import nbinom

from daskrecon.models.terms import Term


@dataclass(frozen=True)
class NegativeBinomial(Term):
    """Counts of mean λ = expected·exp(x + mean) and variance λ + λ²/shape."""

    mean: float
    shape: float
    reads = ("clumped", "expected")
    convex = True

    def _share(self, x, cells):
        rate = cells["expected"] * np.exp(x + self.mean)
        return rate / (rate + self.shape)

    def derivatives(self, x, cells):
        share, weight = self._share(x, cells), cells["clumped"] + self.shape
        return weight * share - cells["clumped"], weight * share * (1 - share)

    def change(self, x, step, cells):
        growth = np.log1p(self._share(x, cells) * np.expm1(step))
        return (cells["clumped"] + self.shape) * growth - cells["clumped"] * step


def clumped(s, completeness, mu, rng):
    def chance(s):
        return 3 / (3 + 4 * completeness * np.exp(s))

    meshes = {"clumped": rng.negative_binomial(3, chance(s)), "expected": 4 * completeness}
    return (
        NegativeBinomial(mu, 3.0),
        meshes,
        lambda s: -nbinom.logpmf(meshes["clumped"], 3, chance(s)),
    )


CASES = [clumped]
