"""The posterior mean and its errors, from the Gaussian in s that lies closest to the posterior.

That Gaussian's mean is the optimum of the likelihood averaged over its variance v in each cell, and
v follows from the curvature at that optimum. So v is an `Update`.
"""

import math
from dataclasses import dataclass

import dask.array as da
import numpy as np

from daskrecon.core.errors import warn
from daskrecon.engine.graph import Field, each, evaluate
from daskrecon.engine.linalg import cellwise
from daskrecon.models.likelihoods import LocalLikelihood
from daskrecon.models.terms import VARIANCE
from daskrecon.models.variance import CellVariances
from daskrecon.reconstruction.sharing import informative
from daskrecon.reconstruction.updates import Estimates, Solved
from daskrecon.reconstruction.workspace import Workspace

# A move of over this share of the last may be a swing, as under a strong bias, which half a move
# ends. It may also be a crawl, so no two in a row are halved.
_SWING = 0.5


@dataclass(frozen=True)
class VarianceUpdate:
    """Its estimate is the mesh VARIANCE, and its move is the rms change of its logarithm."""

    rule: CellVariances

    def first(self, likelihood: LocalLikelihood) -> Estimates:
        of_prior = {VARIANCE: likelihood.filled(self.rule.prior_variance)}
        averaged = self.apply(likelihood, of_prior)
        return {VARIANCE: self._better(averaged, of_prior[VARIANCE], likelihood.filled(0.0))[0]}

    def apply(self, likelihood: LocalLikelihood, estimates: Estimates) -> LocalLikelihood:
        return likelihood.having(likelihood.term.averaged(), **{VARIANCE: estimates[VARIANCE]})

    def improve(self, solved: Solved) -> tuple[Estimates, float]:
        variance = solved.estimates[VARIANCE]
        better, move = self._better(solved.likelihood, variance, solved.outcome.x)
        if move > _SWING * solved.move and solved.number % 2 == 0:
            better = each(cellwise, _halfway, variance, better)
        return {VARIANCE: better}, move

    def _better(self, averaged: LocalLikelihood, variance: Field, x: Field) -> tuple[Field, float]:
        curvature = informative(averaged).curvature(x)
        better, squares = self.rule.improve(variance, curvature, averaged.term.steepness)
        [total] = evaluate(squares, keep=[better])
        return better, math.sqrt(total / math.prod(self.rule.layout.shape))


def mean_delta(x: np.ndarray, variance: np.ndarray, mu: float) -> np.ndarray:
    """The mean of δ in each cell, where x is the mean of s − μ."""
    return np.expm1(x + mu + variance / 2)


def cell_errors(
    x: Field, variance: Field, mu: float, space: Workspace, smoothing: float | None
) -> dict[str, da.Array]:
    """What a result holds beside δ. Lazy."""
    if smoothing:
        warn(
            "the errors of a cell are not those of a smoothed field, so they are left out; "
            "--draws keeps them"
        )
        return {}
    return {
        "delta_std": space.array(each(cellwise, _delta_std, x, variance, mu)),
        "s_mean": space.array(each(np.add, x, mu)),
        "s_std": space.array(each(np.sqrt, variance)),
    }


def _halfway(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return np.sqrt(before * after)


def _delta_std(x: np.ndarray, variance: np.ndarray, mu: float) -> np.ndarray:
    return np.exp(x + mu + variance / 2) * np.sqrt(np.expm1(variance))
