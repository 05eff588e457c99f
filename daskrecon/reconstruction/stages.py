"""A solve, as its stages: resume or begin, sweep, split, and finish by Newton's method.

Each stage takes its own kind of state, and passes on any other. So a solve skips the stages that
its model cannot use, that it has no need of, or that a checkpoint has behind it.
"""

import math
from dataclasses import dataclass, replace

from daskrecon.engine.graph import evaluate
from daskrecon.reconstruction.convergence import Gauge, Goal, allowed_error
from daskrecon.reconstruction.splitting import Iterate, Round, Splitting, ladder
from daskrecon.reconstruction.stored_states import StoredStates
from daskrecon.reconstruction.sweeps import Sweeps, Swept
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.solvers.newton import Failure, Newton, Outcome, State, Step

AnyState = Swept | Round | State | Outcome
# A parabola whose curvature is this even is all but inverted by CG's preconditioner.
_EVEN = 0.8


@dataclass(frozen=True)
class Stages:
    """The stages for the problem of `newton`, which `gauge` assesses."""

    newton: Newton
    gauge: Gauge
    space: Workspace
    states: StoredStates

    def run(self, earlier: Outcome | None) -> Outcome:
        """From the checkpoint, or else from the outcome of an `earlier` solve if any. Computes."""
        newton = replace(
            self.newton,
            error_of=lambda x, ax: self.gauge.assess(x, ax).error,
            allowed_error=self._allowed_error,
        )
        error = max(earlier.error) if earlier and earlier.error else math.inf
        # The calls are nested so that no name here keeps a state's meshes alive.
        return newton.minimise(self._split(self._sweep(self._begin(earlier)), error))

    def _begin(self, earlier: Outcome | None) -> AnyState:
        if (stored := self.states.take(self.newton.first_gradient)) is not None:
            return self._with_corrections(stored) if isinstance(stored, Round) else stored
        first, history = self.newton.first_gradient(), (Step(self.space.convolutions, 1.0),)
        guess = earlier.x if earlier else None
        if first > 0 and self.space.tiling is not None:
            return Swept(guess, first, history)
        if not (first > 0 and self._splits):
            return self.newton.first_state(first, history, guess)
        if earlier is None:
            return Round.at_zero(self.gauge.likelihood, first, history)
        start = Iterate(earlier.x, earlier.ax or self.gauge.prior.precision(earlier.x))
        return self._with_corrections(Round(start, None, first, history))

    def _sweep(self, state: AnyState) -> AnyState:
        if not isinstance(state, Swept):
            return state
        space, first, history = self.space, state.first_gradient, state.history
        goal = self._goal(first)
        if space.tiling is None or state.converged:
            assert state.x is not None
            x, ax, anchor = state.x, self.newton.exact_ax(state.x), state.x
            found = self.gauge.assess(x, ax)
        else:
            shifts = self._shifts if self._splits else None
            store, count = self.states.store_sweep, space.count
            sweeps = Sweeps(self.newton, self.gauge, goal, space.tiling, shifts, store, count)
            x, ax, anchor, found, history = sweeps.run(state)
        if goal.excess(found) <= 1:
            checked = Step(space.convolutions, found.gradient / first)
            earlier = (step for step in history if step.convolutions < checked.convolutions)
            return Outcome(x, (*earlier, checked), None, error=found.error)
        if state.converged and space.tiling is not None:
            return self._sweep(state._replace(converged=False))
        if space.needs_tiles():
            return Outcome(anchor, history, Failure.NO_ROOM)
        if self._splits:
            # Sweeps can diverge on very dense data, and end further off than the prior's mean.
            if not all(error**2 < self.gauge.prior.variance for error in found.error or ()):
                return Round.at_zero(self.gauge.likelihood, first, history)
            return Round(Iterate(x, ax, found.correction), None, first, history)
        # Where L is far from convex, tiles can end further from the answer than they began.
        if len(history) > 1 and not history[-1].gradient < 1:
            return self.newton.first_state(first, history[:1])
        return State(x, ax, anchor, first, first * history[-1].gradient, history)

    def _split(self, state: AnyState, error: float) -> State | Outcome:
        if not isinstance(state, Round):
            assert not isinstance(state, Swept)
            return state
        goal = self._goal(state.first_gradient)
        rounds = Splitting(self.newton, self.gauge, self._shifts, goal, self._store_round)
        # Popped, so that the rounds alone hold their start and can let it go.
        states = [state]
        del state
        return rounds.run(states.pop(), error / goal.error)

    def _store_round(self, state: Round) -> Round:
        stored = self.states.store_round(state)
        return state if stored is state else self._with_corrections(stored)

    def _with_corrections(self, state: Round) -> Round:
        """The same round, held, with the corrections of its long modes. Computes."""
        now, last = (
            at and at._replace(correction=self.gauge.look_at(at.x, at.ax)[1])
            for at in (state.now, state.last)
        )
        assert now is not None
        evaluate(keep=[*now, *(last or ())])
        return state._replace(now=now, last=last)

    def _goal(self, first_gradient: float) -> Goal:
        return Goal(self.newton.tol * first_gradient, self._allowed_error)

    @property
    def _allowed_error(self) -> float:
        return allowed_error(self.newton.tol, self.gauge.prior, self.space.dtype)

    @property
    def _splits(self) -> bool:
        if not self.gauge.likelihood.splits:
            return False
        mean, of_peaks = self.gauge.data.curvatures
        return not (self.gauge.likelihood.quadratic and mean >= _EVEN * of_peaks)

    @property
    def _shifts(self) -> list[float]:
        return ladder(self.gauge.shift, self.gauge.data.curvatures[1], self.gauge.prior)
