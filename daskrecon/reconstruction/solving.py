"""Running the solver on a model, stage by stage, and turning its outcome into a result."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import dask.array as da
import numpy as np

from daskrecon.core.errors import InputError, NotConvergedError, positive, warn
from daskrecon.engine import buffers, graph
from daskrecon.engine.graph import Field, evaluate
from daskrecon.fourier.convolution import check_smoothing, gaussian_kernel
from daskrecon.io.stores.checkpoints import Checkpoint
from daskrecon.models.likelihoods import ConvolvedLikelihood, LocalLikelihood
from daskrecon.models.priors import GaussianPrior
from daskrecon.reconstruction.convergence import DataSummary, Gauge, Goal, allowed_error
from daskrecon.reconstruction.splitting import Iterate, Round, Splitting, ladder
from daskrecon.reconstruction.stored_states import StoredStates
from daskrecon.reconstruction.sweeps import Sweeps, Swept
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.results import Reconstruction
from daskrecon.solvers.newton import Failure, Newton, Outcome, State, Step
from daskrecon.solvers.problem import Prior
from daskrecon.spectra.covariance import Power, covariance

Progress = Callable[[Step], None]
_AnyState = Swept | Round | State | Outcome
# A parabola whose curvature is this even is all but inverted by CG's preconditioner.
_EVEN = 0.8
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Stopping:
    """When a solve ends."""

    tol: float = 1e-4
    max_convolutions: int = 5000
    # Whether a b(k) that leaves no minimum may give way to `ConvolvedLikelihood.confined`.
    may_confine: bool = True


def check_options(
    tol: float, max_convolutions: int = 1, smoothing: float | None = None, progress: object = None
) -> Stopping:
    """When to stop. Raises InputError for any of these arguments of a filter that is unusable."""
    if positive(tol, "tol") >= 1:
        raise InputError(f"tol is a share of the first gradient, so below 1; got {tol}")
    if not (isinstance(max_convolutions, Integral) and max_convolutions > 0):
        raise InputError(f"max_convolutions must be whole and positive: {max_convolutions}")
    if not (progress is None or callable(progress)):
        raise InputError(f"progress must be a function, such as print, or None; got {progress!r}")
    check_smoothing(smoothing or 0)
    return Stopping(tol, max_convolutions)


def build_prior(
    power: Power, space: Workspace, lognormal: bool, cell_average: bool
) -> GaussianPrior:
    """The Gaussian or lognormal prior of this spectrum. Computes."""
    built = covariance(
        power, space.grid, space.fft, space.dtype, lognormal=lognormal, cell_average=cell_average
    )
    _log.info(
        "prior: the variance of %s in a cell is %.4g; %.3g%% of the eigenvalues were raised to the "
        "floor",
        "ln(1+δ)" if lognormal else "δ",
        built.variance,
        100 * built.raised,
    )
    return GaussianPrior(built, space.fft, lognormal=lognormal)


def prior_settings(prior: GaussianPrior, power: Power, cell_average: bool) -> dict[str, Any]:
    """What a result file records of its prior."""
    return {
        "power": getattr(power, "source", "a function"),
        "cell_average": bool(cell_average),
        "prior_variance": prior.variance,
        "prior_share_raised": prior.covariance.raised,
    }


def sampled(function: Callable[[np.ndarray], Any] | None, space: Workspace) -> list[float] | None:
    """A function of k at wavenumbers that span the mesh's, for a checkpoint to know it by."""
    if function is None:
        return None
    k = np.geomspace(2 * np.pi / max(space.grid.box), 6 * np.pi / min(space.grid.cell_size), 256)
    return np.broadcast_to(function(k), k.shape).astype(float).tolist()


def solve(
    prior: Prior,
    likelihood: LocalLikelihood,
    space: Workspace,
    stopping: Stopping,
    states: StoredStates | None = None,
    progress: Progress | None = None,
    earlier: Outcome | None = None,
    data: DataSummary | None = None,
) -> Outcome:
    """Minimise, from the checkpoint's state if it has one, or from an `earlier` outcome. Computes.

    The tolerance is a share of the gradient at the cold start in either case. `data` may be the
    summary of a like likelihood, which is then not made again.
    """
    states = states or StoredStates(None, space)

    def attempt(likelihood: LocalLikelihood) -> Outcome:
        newton = Newton(
            prior,
            likelihood,
            space.grid.size,
            space.dtype,
            stopping.tol,
            stopping.max_convolutions,
            lambda: space.convolutions,
            progress,
            states.store_step if states.checkpoint else None,
        )
        with buffers.recycling():
            if isinstance(prior, GaussianPrior):
                gauge = Gauge(prior, likelihood, data or DataSummary(prior, likelihood))
                return _Stages(newton, gauge, space, states).run(earlier)
            # With no prior there is nothing to split from, and no scale for an error.
            stored = states.take(newton.first_gradient)
            if isinstance(stored, State | Outcome):
                return newton.minimise(stored)
            first, history = newton.first_gradient(), (Step(space.convolutions, 1.0),)
            return newton.minimise(newton.first_state(first, history))

    outcome = None if space.confined else attempt(likelihood)
    if outcome is None or (outcome.failure is Failure.RUNAWAY and stopping.may_confine):
        assert isinstance(likelihood, ConvolvedLikelihood)
        warn(
            "with this b(k) the solver finds no peak of the posterior, as happens when unobserved "
            "cells grow without end to shift their neighbours' counts; it starts again, with b(k) "
            "taking such cells to be at the mean density"
        )
        space.confined, outcome = True, None
        outcome = attempt(likelihood.confined())
    return states.store_outcome(outcome) if outcome.failure is None else outcome


@dataclass(frozen=True)
class _Stages:
    """A solve of the problem of `newton`: resume or begin, sweep, split, and take Newton's steps.

    Each stage takes its own kind of state, and passes on any other. So a solve skips the stages
    that its model cannot use, that it has no need of, or that a checkpoint has behind it.
    """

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

    def _begin(self, earlier: Outcome | None) -> _AnyState:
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

    def _sweep(self, state: _AnyState) -> _AnyState:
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
            store = self.states.store_sweep
            sweeps = Sweeps(self.newton, self.gauge, goal, space.tiling, shifts, store, space)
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

    def _split(self, state: _AnyState, error: float) -> State | Outcome:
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


def finish(
    delta: Field,
    space: Workspace,
    outcome: Outcome | None,
    checkpoint: Checkpoint | None,
    smoothing: float | None,
    inputs: Mapping[str, da.Array],
    **parts: Any,
) -> Reconstruction:
    """Hold δ, smoothed if asked, as a result. Raises NotConvergedError for a failed outcome."""
    if smoothing:
        delta = space.convolve(delta, gaussian_kernel(smoothing))
    graph.evaluate(keep=[delta])
    if checkpoint is not None:
        checkpoint.outlive([delta])
    if space.confined:
        parts["settings"] |= {"bias_confined": True}
    if outcome is not None and outcome.error is not None:
        errors = outcome.error._asdict()
        parts["settings"] |= {f"solver_error_{cells}": error for cells, error in errors.items()}
    failure = outcome.failure if outcome else None
    result = Reconstruction(
        delta=space.array(delta),
        grid=space.grid,
        converged=failure is None,
        convolutions=space.convolutions,
        tile_convolutions=space.tile_convolutions,
        history=outcome.history if outcome else (),
        inputs=inputs,
        **parts,
    )
    if outcome is None or failure is None:
        return result
    cause, advice = failure.value.format(limit=outcome.limit), "check the bias, nbar and P(k)"
    if failure is Failure.LIMIT:
        advice = "raise --max-convolutions"
    elif failure is Failure.NO_ROOM:
        advice = "`daskrecon plan --tiles off` says what that needs; a checkpoint resumes there"
    elif space.confined:
        advice = "flatten b(k), or use --bias-exponent"
    elif failure is Failure.ROUNDING:
        advice = "loosen --tol" + (" or use --dtype=float64" if space.dtype == np.float32 else "")
    if result.history[-1].gradient <= parts["settings"]["tol"] and failure is not Failure.UNSETTLED:
        cause += " while the error left in the field was still too large"
    raise NotConvergedError(
        f"the solve did not converge: {cause}, with the gradient at "
        f"{result.history[-1].gradient:.2g} of the first and tol {parts['settings']['tol']:g}; "
        f"{advice}",
        result,
    )
