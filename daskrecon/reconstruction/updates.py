"""Solves that alternate with updates of what the model takes as given, until both have settled.

Each pass is a solve, started from the last, and then a better estimate from every `Update`. Early
passes are solved only as well as their estimates deserve.
"""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

from daskrecon.engine import buffers
from daskrecon.engine.graph import Field, evaluate
from daskrecon.models.likelihoods import LocalLikelihood
from daskrecon.models.priors import GaussianPrior
from daskrecon.reconstruction import solving
from daskrecon.reconstruction.convergence import DataSummary
from daskrecon.reconstruction.stored_states import StoredStates
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.solvers.newton import Failure, Outcome, Step

# Meshes and JSON values by name, which a checkpoint keeps. A mesh's name is lower-case letters.
Estimates = Mapping[str, Any]
# The updates have settled when none moves by more than this many times `tol`.
_SETTLED = 10
# A pass's tolerance is a share of the last move, but falls even if that does not.
_TOL_PER_MOVE, _FIRST_TOL, _TIGHTENING = 0.1, 0.1, 0.25
_MOST_PASSES = 60
_log = logging.getLogger(__name__)


class Solved(NamedTuple):
    """Pass `number`, from 1: the `likelihood` with all `estimates` applied, and its optimum.

    `move` is the largest of those that led to these estimates.
    """

    likelihood: LocalLikelihood
    estimates: Estimates
    outcome: Outcome
    number: int
    move: float


class Update(Protocol):
    """Something that the likelihood depends on, and that its optimum tells more of."""

    def first(self, likelihood: LocalLikelihood) -> Estimates:
        """The estimates to begin with. The updates before this one have been applied."""

    def apply(self, likelihood: LocalLikelihood, estimates: Estimates) -> LocalLikelihood:
        """The likelihood for these estimates. An older release's checkpoint may lack some. Lazy."""

    def improve(self, solved: Solved) -> tuple[Estimates, float]:
        """Better estimates, and how far they moved, as a share: 0 ends this update. Computes."""


class _Pass(NamedTuple):
    """Which pass this is, the move that led to it, and the steps of those before."""

    number: int = 1
    move: float = 1.0
    earlier: tuple[Step, ...] = ()

    def tol(self, final: float) -> float:
        loose = min(_TOL_PER_MOVE * self.move, _FIRST_TOL * _TIGHTENING ** (self.number - 1))
        # To go the rest of the way is cheaper than one more pass.
        return final if loose < 5 * final else loose


@buffers.recycling()
def alternate(
    prior: GaussianPrior,
    likelihood: LocalLikelihood,
    updates: Sequence[Update],
    space: Workspace,
    stopping: solving.Stopping,
    states: StoredStates,
    progress: solving.Progress | None,
) -> Solved:
    """The last pass, with the move that another would make. Computes."""
    if not updates:
        outcome = solving.solve(prior, likelihood, space, stopping, states, progress)
        return Solved(likelihood, {}, outcome, 1, 0.0)

    def report(step: Step) -> None:
        # A warm solve's history opens with the cold start's gradient, which is long past.
        if progress is not None:
            warm = now.earlier and step.gradient == 1
            progress(step._replace(gradient=now.earlier[-1].gradient) if warm else step)

    estimates: Estimates
    if (resumed := states.resumed_pass()) is None:
        now = _Pass()
        estimates = states.begin_pass(now, _first_estimates(likelihood, updates))
    else:
        (number, move, earlier), estimates = resumed
        now = _Pass(number, move, tuple(Step(*step) for step in earlier))
    # Popped, so that the solver alone holds its start and can let it go.
    guesses: list[Outcome | None] = [None]
    data = DataSummary(prior, likelihood)
    while True:
        model = likelihood
        for update in updates:
            model = update.apply(model, estimates)
        evaluate(keep=[m for m in (*estimates.values(), *model.inputs) if isinstance(m, Field)])
        until = replace(stopping, tol=now.tol(stopping.tol))
        outcome = solving.solve(prior, model, space, until, states, report, guesses.pop(), data)
        history = now.earlier + (outcome.history[1:] if now.earlier else outcome.history)
        solved = Solved(model, estimates, outcome._replace(history=history), now.number, now.move)
        if outcome.failure is not None:
            return solved
        estimates, move = _improved(solved, updates)
        _log.debug("pass %d: %s; the estimates moved by %.2g", now.number, history[-1], move)
        if until == stopping and move <= _SETTLED * stopping.tol:
            return solved._replace(move=move)
        if now.number >= _MOST_PASSES or not math.isfinite(move):
            unsettled = solved.outcome._replace(failure=Failure.UNSETTLED)
            return solved._replace(outcome=unsettled, move=move)
        now, guesses = _Pass(now.number + 1, move, history), [outcome]
        del outcome, model, solved
        estimates = states.begin_pass(now, estimates)


def _first_estimates(likelihood: LocalLikelihood, updates: Sequence[Update]) -> Estimates:
    estimates: dict[str, Any] = {}
    for update in updates:
        estimates |= update.first(likelihood)
        likelihood = update.apply(likelihood, estimates)
    return estimates


def _improved(solved: Solved, updates: Sequence[Update]) -> tuple[Estimates, float]:
    estimates, moves = dict(solved.estimates), []
    for update in updates:
        better, move = update.improve(solved)
        estimates |= better
        moves.append(math.inf if math.isnan(move) else move)
    return estimates, max(moves)
