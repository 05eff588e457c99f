"""Inexact Newton minimisation of ½ xᵀAx + L(x).

One step length for a whole mesh is held back by its worst cell. So where L is a sum over cells, x
takes every step in full, and L is expanded about an anchor that follows x at a safe pace in each
cell (a primal-dual step). Where L links cells, or if that ever stops making progress, the anchor is
x itself and a line search makes sure that the energy falls.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.engine import buffers
from daskrecon.engine.graph import Field, Node, each, evaluate, total
from daskrecon.engine.linalg import combine, dot, fused
from daskrecon.solvers.cg import conjugate_gradients, preconditioner
from daskrecon.solvers.problem import Expansion, Likelihood, Prior

# How far CG reduces each Newton system's residual. A parabola needs no second expansion, nor
# does a field whose gradient has already met its target.
_REDUCTION, _QUADRATIC_REDUCTION = 0.2, 0.01
# This bounds the work that a lost worker or a killed job must do again.
_MOST_CG_ITERATIONS = 50
# Where L links cells, restarts of CG cost half the progress once the gradient is this small.
_MOST_LATE_ITERATIONS, _LATE = 200, 0.01
# Below this gradient, steps heed negative curvature. Sooner, they can leave for another minimum.
_NEAR_MINIMUM = 1e-3
# Ax is carried by a recurrence, and computed afresh when the gradient has fallen this far.
_REFRESH = 0.005
# Steps with no clearly lower gradient before anchors give way to the line search.
_PATIENCE = 10
# Convolutions spent going downhill, with no clearly lower gradient, before a minimum is doubted.
_RUNAWAY = 500
# How far above the tolerance a gradient that is nothing but rounding may be.
_ROUNDING_ALLOWANCE = 10.0
# The line search: the share of the promised fall that a step must give, and its tries.
_SUFFICIENT_DECREASE = 1e-4
_MOST_HALVINGS = 40


class Step(NamedTuple):
    """Convolutions so far, and the norm of the gradient as a share of the first."""

    convolutions: int
    gradient: float


@dataclass(frozen=True)
class State:
    """All that the next Newton step needs. `ax` is Ax, the prior's gradient.

    With no `anchor` the step is a line search.
    """

    x: Field
    ax: Field
    anchor: Field | None
    first_gradient: float
    refreshed_gradient: float
    history: tuple[Step, ...]


class Failure(Enum):
    """Why a solve ended short of its tolerance."""

    LIMIT = "it reached the limit of {limit} convolutions"
    ROUNDING = "rounding error hides any further progress"
    RUNAWAY = "the energy falls without end"
    NO_ROOM = "sweeps could not finish it, and there is no room for the global solver"
    OVERFLOW = "the numbers overflowed"
    UNSETTLED = "the variance or another estimate between the solves does not settle"


class FieldError(NamedTuple):
    """An estimate of the rms distance of x from the optimum, over each kind of cell."""

    observed: float
    unobserved: float


class Outcome(NamedTuple):
    """The last x, held; the history; why it did not converge, if so; and the limit then set.

    `ax`, if it is known, spares a later solve that starts from here a convolution.
    """

    x: Field
    history: tuple[Step, ...]
    failure: Failure | None
    limit: int | None = None
    error: FieldError | None = None
    ax: Field | None = None


class _Point(NamedTuple):
    """A held x with its expansion, the gradient's norm and two moments of the curvature."""

    x: Field
    ax: Field
    expansion: Expansion
    anchored: bool
    norm: float
    moments: tuple[float, float]


@dataclass(frozen=True)
class Newton:
    """A problem of `cells` unknowns of this `dtype`, and when to stop.

    `convolutions()` counts the work so far. `report` hears of each CG iteration. `store` is given
    the state after each Newton step, and returns it or an equal one with a shorter lineage.
    If there is an `error_of(x, Ax)`, the solve goes on until that is `allowed_error` or less.
    """

    prior: Prior
    likelihood: Likelihood
    cells: int
    dtype: np.dtype
    tol: float
    max_convolutions: int
    convolutions: Callable[[], int]
    report: Callable[[Step], None] | None = None
    store: Callable[[State], State] | None = None
    error_of: Callable[[Field, Field], FieldError | None] | None = None
    allowed_error: float = math.inf

    def first_gradient(self) -> float:
        """Its norm at the start, which sets the scale for the tolerance. Computes."""
        x, ax = self._start
        [square] = evaluate(total(each(_square_of_sum, ax, self.likelihood.gradient(x, 0.0))))
        if not math.isfinite(square):
            raise InputError(
                "the likelihood is not finite at the start: the bias must give a positive count at "
                "δ = 0, and the data must be within the range of the dtype"
            )
        return math.sqrt(square)

    def first_state(
        self, gradient: float, history: tuple[Step, ...], guess: Field | None = None
    ) -> State:
        """The start, or a `guess` inside the likelihood's domain, with the first gradient. Lazy."""
        x, ax = self._start if guess is None else (guess, self.prior.precision(guess))
        anchor = self.likelihood.first_anchor(x, self.prior.variance)
        if anchor is not None and guess is not None:
            anchor = guess
        return State(x, ax, anchor, gradient, gradient, history)

    def exact_ax(self, x: Field) -> Field:
        """Ax by float64 transforms: A magnifies float32's rounding to about the default `tol`."""
        ax = self.prior.precision(each(np.asarray, x, np.float64))
        return each(np.asarray, ax, self.dtype)

    @property
    def _start(self) -> tuple[Field, Field]:
        # A takes a constant field to a constant one, so it needs no convolution.
        value = self.likelihood.start
        ax = value * self.prior.precision_of_mean if value else 0.0
        return self.likelihood.filled(value), self.likelihood.filled(ax)

    def minimise(self, state: State | Outcome) -> Outcome:
        """Step until the gradient is `tol` of the first, and the error is allowed. Computes."""
        if isinstance(state, Outcome):
            return state
        first, refreshed, history = state.first_gradient, state.refreshed_gradient, state.history
        target, point = self.tol * first, self._measure(state.x, state.ax, state.anchor)
        epsilon = float(np.finfo(self.dtype).eps)
        if first == 0:
            return Outcome(point.x, history, None)
        del state
        # Those of the fields whose gradient was small enough. From the first, they steer.
        errors: list[float] = []
        taken_over = len(history)
        while self.convolutions() < self.max_convolutions:
            reached = self._best_step(point, 0.0 if errors else target, history[-1].gradient)
            if moved := reached is not None:
                # The old meshes can then be freed while the new ones are made.
                del point
                point = self._measure(*reached, follow=reached[2] is not None)
            del reached
            claimed, at_rounding = point.norm, False
            if claimed <= max(target, _REFRESH * refreshed):
                point = self._refresh(point, final=claimed <= target)
                at_rounding = 0.7 * refreshed < point.norm < 1e4 * epsilon * first
                refreshed = point.norm
            history += (Step(self.convolutions(), point.norm / first),)
            allowed = target * (_ROUNDING_ALLOWANCE if at_rounding else 1)
            if claimed <= target and point.norm <= allowed and not point.anchored:
                error = self.error_of(point.x, point.ax) if self.error_of else None
                if error is None or max(error) <= self.allowed_error:
                    return Outcome(point.x, history, None, error=error)
                errors.append(max(error))
            if self.likelihood.unbounded_below and _running_away(history, moved):
                return Outcome(point.x, history, Failure.RUNAWAY)
            # The gradients before these were not at an anchor, or not of this method.
            stalled = _stalled([step.gradient for step in history[taken_over:]])
            at_rounding = at_rounding or (stalled and history[-1].gradient < 1e3 * epsilon)
            if errors and claimed <= target:
                # The estimate may rise for a while, as long as the gradient goes on falling.
                at_rounding = stalled and _stalled(errors)
            if not moved or at_rounding:
                return self._failed(point.x, history, Failure.ROUNDING)
            if point.anchored and stalled:
                x = point.expansion.anchor
                point = self._measure(x, self.prior.precision(x), None)
            if self.store is not None:
                point = self._stored(point, first, refreshed, history)
        # An anchor is inside the domain even where x is not.
        return self._failed(point.expansion.anchor, history, Failure.LIMIT)

    def approach(self, state: State) -> tuple[Field, Field]:
        """Step until the gradient seems to be `tol` of the first, and check nothing. Computes.

        This is for a part of a larger problem. A is applied to steps alone, so `ax` may hold any
        constant force besides. Returns x, which can overshoot in a few cells, and its anchor.
        """
        target, history = self.tol * state.first_gradient, state.history
        point = self._measure(state.x, state.ax, state.anchor)
        del state
        while self.convolutions() < self.max_convolutions:
            reached = self._step(point, target, 1.0)
            assert reached is not None
            del point
            point = self._measure(*reached, follow=True)
            del reached
            history += (Step(self.convolutions(), point.norm),)
            if point.norm <= target:
                return point.x, point.expansion.anchor
            if _stalled([step.gradient for step in history[1:]]):
                break
        return point.expansion.anchor, point.expansion.anchor

    def _failed(self, x: Field, history: tuple[Step, ...], reason: Failure) -> Outcome:
        reason = reason if math.isfinite(history[-1].gradient) else Failure.OVERFLOW
        return Outcome(x, history, reason, self.max_convolutions)

    def _best_step(
        self, point: _Point, target: float, progress: float
    ) -> tuple[Field, Field, Field | None] | None:
        """`_step`, by L's own Hessian if the minimum is near and that step goes down.

        With its negative curvature left out, a cell where that nearly cancels the prior's creeps.
        """
        signed = point.expansion.signed_curvature
        if signed is not None and progress < _NEAR_MINIMUM:
            exact = point._replace(expansion=replace(point.expansion, curvature=signed))
            if (reached := self._step(exact, target, progress)) is not None:
                return reached
        return self._step(point, target, progress)

    def _step(
        self, point: _Point, target: float, progress: float
    ) -> tuple[Field, Field, Field | None] | None:
        """The next x and Ax, lazy, with the anchor that is to follow; None if no step goes down."""
        x, ax, expansion = point[:3]

        late = expansion.coupling is not None and progress < _LATE
        most = _MOST_LATE_ITERATIONS if late else _MOST_CG_ITERATIONS

        def go_on(iterations: int) -> bool:
            if self.report is not None:
                self.report(Step(self.convolutions(), progress))
            return iterations < most and self.convolutions() < self.max_convolutions

        step, residual = conjugate_gradients(
            each(combine, ax, expansion.gradient, -1.0, -1.0),
            preconditioner(self.prior, expansion, *point.moments, progress),
            _QUADRATIC_REDUCTION if self.likelihood.quadratic or target == 0 else _REDUCTION,
            0.7 * target,
            go_on,
        )
        if expansion.coupling is None:
            reached = each(_ax_after, expansion.gradient, expansion.curvature, step, residual)
            a_step = each(combine, reached, ax, 1.0, -1.0)
        else:
            a_step = self.prior.precision(step)
        if point.anchored:
            return each(combine, x, step, 1.0, 1.0), reached, expansion.anchor
        length = _step_length(self.likelihood, x, ax, expansion.gradient, step, a_step)
        if length == 0:
            return None
        return (
            each(combine, x, step, 1.0, length),
            each(combine, ax, a_step, 1.0, length),
            None,
        )

    def _refresh(self, point: _Point, final: bool) -> _Point:
        """The same x with Ax computed afresh; if `final`, with the true gradient there too."""
        buffers.release()
        ax = self.exact_ax(point.x)
        evaluate(keep=[ax])
        buffers.release()
        if final or not point.anchored:
            exact = self._measure(point.x, ax, None)
            if math.isfinite(exact.norm) or not point.anchored:
                return exact
        [square] = evaluate(total(each(_square_of_sum, ax, point.expansion.gradient)))
        return point._replace(ax=ax, norm=math.sqrt(square))

    def _stored(
        self, point: _Point, first: float, refreshed: float, history: tuple[Step, ...]
    ) -> _Point:
        assert self.store is not None
        anchor = point.expansion.anchor if point.anchored else None
        state = self.store(State(point.x, point.ax, anchor, first, refreshed, history))
        if state.x is point.x:
            return point
        return self._measure(state.x, state.ax, state.anchor)

    def _measure(self, x: Field, ax: Field, anchor: Field | None, follow: bool = False) -> _Point:
        expansion = self.likelihood.expand(x, anchor, follow)
        meshes = [x, ax, expansion.anchor, expansion.gradient, expansion.curvature]
        square, sums = evaluate(
            total(each(_square_of_sum, ax, expansion.gradient)),
            expansion.sums,
            keep=[*meshes, *expansion.held],
        )
        mean, mean_square = (float(value) / self.cells for value in sums)
        return _Point(x, ax, expansion, anchor is not None, math.sqrt(square), (mean, mean_square))


def _step_length(
    likelihood: Likelihood, x: Field, ax: Field, gradient: Field, step: Field, a_step: Field
) -> float:
    """A length, halved from 1 until it lowers the energy enough (Armijo); 0 if none does.

    `ax` is Ax, `a_step` is A·step, and `gradient` is that of L at x. The prior is a parabola along
    the step, so it needs no convolution. Computes.
    """
    pairs = ((ax, step), (a_step, step), (gradient, step))
    sums = (total(each(dot, *pair)) for pair in pairs)
    highest = Node(max, list(each(np.max, step)))
    prior_slope, prior_curvature, data_slope, rise = evaluate(*sums, highest, keep=[step, a_step])
    slope = prior_slope + data_slope
    length = 1.0 if rise <= likelihood.reach else likelihood.reach / float(rise)
    for _ in range(_MOST_HALVINGS if slope < 0 else 0):
        [data_change] = evaluate(likelihood.change(x, step, length))
        change = length * prior_slope + 0.5 * length**2 * prior_curvature + data_change
        if -np.inf < change <= _SUFFICIENT_DECREASE * length * slope:
            return length
        length /= 2
    return 0.0


def _running_away(history: tuple[Step, ...], moved: bool) -> bool:
    now = history[-1].convolutions
    recent = [step.gradient for step in history if step.convolutions >= now - _RUNAWAY]
    before = [
        step.gradient for step in history if _RUNAWAY < now - step.convolutions <= 2 * _RUNAWAY
    ]
    long_enough = now - history[0].convolutions > 2 * _RUNAWAY
    slow = long_enough and min(recent) > 0.7 * min(before, default=math.inf)
    stuck = slow or not (moved and math.isfinite(history[-1].gradient))
    return stuck and min(step.gradient for step in history) > 0.1 * _LATE


def _stalled(norms: list[float]) -> bool:
    earlier = min(norms[: max(len(norms) - _PATIENCE, 0)], default=math.inf)
    return not math.isfinite(norms[-1]) or min(norms) > 0.9 * earlier


@fused(outputs=1)
def _ax_after(
    gradient: np.ndarray,
    curvature: np.ndarray,
    step: np.ndarray,
    residual: np.ndarray,
    out: np.ndarray,
) -> None:
    """A(x + step), from the Newton system's own residual."""
    for i in range(out.size):
        out[i] = -(residual[i] + gradient[i] + curvature[i] * step[i])


@fused()
def _square_of_sum(a: np.ndarray, b: np.ndarray) -> float:
    result = 0.0
    for i in range(a.size):
        result += np.float64(a[i] + b[i]) ** 2
    return result
