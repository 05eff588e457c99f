"""The posterior mean and its errors, from the Gaussian in s that lies closest to the posterior.

With v its variance in each cell and α the bias exponent, that Gaussian's mean is the most probable
field for the completeness w·exp(α²v/2). So each pass is a solve, started from the last, and then a
better v. Early passes are solved only as well as their v deserves.
"""

import logging
import math
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from daskrecon.core.errors import InputError, warn
from daskrecon.engine import runtime
from daskrecon.engine.graph import Field, each, evaluate
from daskrecon.engine.linalg import cellwise, filled
from daskrecon.io.stores.checkpoints import Checkpoint
from daskrecon.models.bias import Bias, LinearBias, PowerLawBias, split_bias
from daskrecon.models.likelihoods import LocalLikelihood
from daskrecon.models.priors import GaussianPrior
from daskrecon.models.variance import CellVariances
from daskrecon.reconstruction import solving
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.solvers.newton import Failure, Outcome, Step

ESTIMATES = ("mode", "mean")
# The variance has settled when a pass moves its logarithm, in rms, by this many times `tol`.
_SETTLED = 10
# A pass's tolerance is a share of the variance's last move, but falls even if that does not.
_TOL_PER_MOVE, _FIRST_TOL, _TIGHTENING = 0.1, 0.1, 0.25
# A move of over this share of the last may be a swing, as under a strong bias, which half a move
# ends. It may also be a crawl, so no two in a row are halved.
_SWING = 0.5
_MOST_PASSES = 60
_log = logging.getLogger(__name__)


def check_estimate(estimate: str, filter: str, bias: Bias) -> None:
    """Raise InputError unless this model has this estimate."""
    if estimate not in ESTIMATES:
        raise InputError(f"estimate must be one of {', '.join(ESTIMATES)}, got {estimate!r}")
    if estimate == "mean" and filter != "lognormal":
        raise InputError(
            f"--estimate mean (estimate=) is for the lognormal filter, not {filter}; "
            "`daskrecon sample` gives the mean and errors of the wiener and gaussian filters"
        )
    if estimate == "mean" and not has_mean(bias):
        raise InputError(
            "--estimate mean (estimate=) takes no bias, or a power law: --bias-exponent "
            "(PowerLawBias). For a linear or a local bias use `daskrecon sample`, which also "
            "takes b(k) in Python"
        )


def has_mean(bias: Bias) -> bool:
    """Whether the tracers follow a power of the density, as the mean needs."""
    local, scale_dependent = split_bias(bias)
    return scale_dependent is None and (isinstance(local, PowerLawBias) or local == LinearBias(1.0))


class _Pass(NamedTuple):
    """Which pass this is, the rms move of ln v that led to it, and the steps of those before."""

    number: int = 1
    move: float = 1.0
    earlier: tuple[Step, ...] = ()

    def tol(self, final: float) -> float:
        loose = min(_TOL_PER_MOVE * self.move, _FIRST_TOL * _TIGHTENING ** (self.number - 1))
        # To go the rest of the way is cheaper than one more pass.
        return final if loose < 5 * final else loose


@dataclass(frozen=True)
class Mean:
    """The last solve, whose x is the mean of s − μ, and the held `variance` that it was for."""

    outcome: Outcome
    variance: Field
    mu: float
    passes: int
    move: float

    def delta(self) -> Field:
        """The mean of δ. Lazy."""
        return each(cellwise, _mean_delta, self.outcome.x, self.variance, self.mu)

    def errors(self, space: Workspace, smoothing: float | None) -> dict[str, da.Array]:
        """What a result holds beside δ. Lazy."""
        if smoothing:
            warn(
                "the errors of a cell are not those of a smoothed field, so they are left out; "
                "`daskrecon sample` can give the error of anything that spans cells"
            )
            return {}
        x = self.outcome.x
        return {
            "delta_std": space.array(each(cellwise, _delta_std, x, self.variance, self.mu)),
            "s_mean": space.array(each(np.add, x, self.mu)),
            "s_std": space.array(each(np.sqrt, self.variance)),
        }


def solve_mean(
    prior: GaussianPrior,
    likelihood: LocalLikelihood,
    space: Workspace,
    stopping: solving.Stopping,
    checkpoint: Checkpoint | None,
    progress: solving.Progress | None,
) -> Mean:
    """Make passes until the solve has converged and the variance has settled. Computes."""
    exponent = likelihood.cell.response.exponent
    assert exponent is not None
    rule = CellVariances.of(prior.covariance, space.grid, space.layout, exponent)

    def for_variance(variance: Field) -> LocalLikelihood:
        weight = each(cellwise, _boosted, variance, likelihood.data.weight, exponent)
        return replace(likelihood, data=likelihood.data._replace(weight=weight))

    def improved(variance: Field, model: LocalLikelihood, x: Field) -> tuple[Field, float]:
        better, squares = rule.improve(variance, model.expand(x).curvature)
        [total] = evaluate(squares, keep=[better])
        return better, math.sqrt(total / space.grid.size)

    def report(step: Step) -> None:
        # A warm solve's history opens with the cold start's gradient, which is long past.
        if progress is not None:
            warm = now.earlier and step.gradient == 1
            progress(step._replace(gradient=now.earlier[-1].gradient) if warm else step)

    stored = checkpoint.load() if checkpoint else None
    if checkpoint is None or stored is None:
        now, variance = _Pass(), each(filled, likelihood.zeros(), prior.variance)
        variance = improved(variance, for_variance(variance), likelihood.zeros())[0]
    else:
        number, move, earlier = stored[1]["pass"]
        now = _Pass(number, move, tuple(Step(*step) for step in earlier))
        variance = checkpoint.archived(_name(now.number))
    # Popped, so that the solver alone holds its start and can let it go.
    guesses: list[Field | None] = [None]
    while True:
        store = _PassCheckpoint(checkpoint, now, stored) if checkpoint else None
        if store and stored is None:
            variance = store.begin(variance)
        model, stored = for_variance(variance), None
        assert isinstance(model.data.weight, Field)
        evaluate(keep=[variance, model.data.weight])
        until = replace(stopping, tol=now.tol(stopping.tol))
        told = report if callable(progress) else progress
        outcome = solving.solve(prior, model, space, until, store, told, guesses.pop())
        outcome = outcome._replace(history=now.earlier + outcome.history[bool(now.earlier) :])
        move = now.move
        if outcome.failure is not None:
            break
        better, move = improved(variance, model, outcome.x)
        _log.debug("pass %d: %s; the variance moved by %.2g", now.number, outcome.history[-1], move)
        if until == stopping and move <= _SETTLED * stopping.tol:
            break
        if now.number >= _MOST_PASSES or not math.isfinite(move):
            outcome = outcome._replace(failure=Failure.UNSETTLED)
            break
        if move > _SWING * now.move and now.number % 2 == 0:
            better = each(cellwise, _halfway, variance, better)
        now, variance, guesses = _Pass(now.number + 1, move, outcome.history), better, [outcome.x]
        del outcome, model, better
    if checkpoint is not None and runtime.current_client() is not None:
        # A lost chunk is made again from the checkpoint, so a temporary one must last as long.
        weakref.finalize(variance[0].value, id, checkpoint)
    return Mean(outcome, variance, prior.link.mean, now.number, move)


@dataclass
class _PassCheckpoint:
    """A checkpoint as one pass's solve sees it. The variance is stored once, beside the states."""

    checkpoint: Checkpoint
    now: _Pass
    stored: tuple[dict[str, Field], dict[str, Any]] | None

    def begin(self, variance: Field) -> Field:
        return self.checkpoint.archive(_name(self.now.number), variance)

    def load(self) -> tuple[dict[str, Field], dict[str, Any]] | None:
        stored, self.stored = self.stored, None
        return stored

    def save(self, fields: Mapping[str, Field], state: Mapping[str, Any]) -> dict[str, Field]:
        outdated = [_name(number) for number in range(1, self.now.number)]
        return self.checkpoint.save(fields, {**state, "pass": self.now}, outdated)


def _name(number: int) -> str:
    return f"variance-{number:02d}"


def _boosted(variance: np.ndarray, weight: np.ndarray | float, exponent: float) -> np.ndarray:
    return weight * np.exp(exponent**2 / 2 * variance)


def _halfway(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return np.sqrt(before * after)


def _mean_delta(x: np.ndarray, variance: np.ndarray, mu: float) -> np.ndarray:
    return np.expm1(x + mu + variance / 2)


def _delta_std(x: np.ndarray, variance: np.ndarray, mu: float) -> np.ndarray:
    return np.exp(x + mu + variance / 2) * np.sqrt(np.expm1(variance))
