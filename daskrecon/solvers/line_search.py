"""Backtracking along a step. The prior is a parabola there, so it needs no convolution."""

import numpy as np

from daskrecon.engine.graph import Field, Node, each, evaluate, total
from daskrecon.engine.linalg import dot
from daskrecon.solvers.problem import Likelihood

_SUFFICIENT_DECREASE = 1e-4
_MOST_HALVINGS = 40


def step_length(
    likelihood: Likelihood, x: Field, ax: Field, gradient: Field, step: Field, a_step: Field
) -> float:
    """A length, halved from 1 until it lowers the energy enough (Armijo); 0 if none does.

    `ax` is Ax, `a_step` is A·step, and `gradient` is that of L at x. Computes.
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
