"""Preconditioned conjugate gradients, one task graph and one wait an iteration.

This is the three-term form. It writes two meshes an iteration where the usual form writes four,
and takes all its sums at one point of the graph. The preconditioners are approximate inverses of
the Hessian A + D, where A is a convolution and D is diagonal.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from daskrecon.engine.graph import Field, Node, each, evaluate, total, unzip
from daskrecon.engine.linalg import combine, fused
from daskrecon.solvers.problem import Expansion, Prior

_NEAR = 0.1


class Search(NamedTuple):
    """A preconditioned residual z, and its image Hz = `partial` + (`diagonal` − `shift`)·z."""

    direction: Field
    partial: Field
    diagonal: Field
    shift: float


Preconditioner = Callable[[Field], Search]


def conjugate_gradients(
    residual: Field,
    precondition: Preconditioner,
    reduction: float,
    good_enough: float,
    go_on: Callable[[int], bool],
) -> tuple[Field, Field]:
    """Solve Hx = `residual` roughly, from x = 0. Returns x and its residual, both still lazy.

    It stops once the preconditioned norm of the residual has fallen by `reduction`, or its plain
    norm to `good_enough`, or when `go_on(iterations so far)` says no.
    """
    now: tuple[Field | None, Field] = (None, residual)
    before, momentum, iterations = now, 0.0, 0
    first = last_size = last_length = 0.0
    del residual
    while True:
        search, sums = iteration(now[1], precondition)
        [(size, curvature, plain)] = evaluate(sums, keep=[*now, *search[:2]])
        iterations += 1
        length = size / curvature if curvature > 0 else 0.0
        if iterations == 1:
            first = size
        elif length:
            remainder = 1 - length / last_length * size / last_size / (1 + momentum)
            # Only rounding makes this negative, and a plain descent step is always safe.
            momentum = 1 / remainder - 1 if remainder > 0 else 0.0
        momentum *= length > 0
        now, before = advance(now, before, search, (1 + momentum) * length, momentum), now
        last_size, last_length = size, length
        # Nothing but the graph may refer to old meshes, if they are to be freed as it runs.
        del search, sums
        solved = size <= reduction**2 * first or plain <= good_enough**2
        if not go_on(iterations) or solved or not length > 0:
            assert now[0] is not None
            return now[0], now[1]


def iteration(residual: Field, precondition: Preconditioner) -> tuple[Search, Node]:
    """The next search, and r·z, z·Hz and r·r. Lazy."""
    search = precondition(residual)
    return search, total(each(_sums, residual, *search))


def advance(
    now: tuple[Field | None, Field],
    before: tuple[Field | None, Field],
    search: Search,
    length: float,
    momentum: float,
) -> tuple[Field, Field]:
    """The next solution and residual, from the last two of each. Lazy."""
    (x, r), (old_x, old_r), z = now, before, search.direction
    # A solution of None is zero: z stands in for it, with no weight.
    of_x = 0.0 if x is None else 1 + momentum
    of_old_x = 0.0 if old_x is None else -momentum
    meshes = (x or z, r, old_x or z, old_r)
    solution, residual = unzip(
        each(_advance, *search, *meshes, length, momentum, of_x, of_old_x), 2
    )
    return solution, residual


def preconditioner(
    prior: Prior, expansion: Expansion, mean: float, mean_square: float, progress: float = 0.0
) -> Preconditioner:
    """The one that should take fewer convolutions, given two moments of the curvature D.

    `progress` is the gradient as a share of the first.
    """
    if not mean > 0:
        return _shifted(prior, expansion, prior.stiffness or 1.0)
    # Peaks that are stiffer than the prior leave a tail of large eigenvalues under any one shift.
    # With no prior, scaling would lose the solution of least norm.
    stiff_peaks = mean_square / mean - mean > 2 * prior.stiffness > 0
    # Where L links cells, its early steps are cut short by the line search however good they are.
    if stiff_peaks and (expansion.coupling is None or progress < _NEAR):
        if expansion.nearly_local:
            # A fit to dense mocks under a b(k). It is far slower under a beam.
            return _scaled(prior, expansion, 0.1 * mean, 0.125 * prior.stiffness)
        return _scaled(prior, expansion, mean, 0.5 * prior.stiffness)
    # The mean suits an even D. Where a few peaks dominate it, most cells lie far below. The form is
    # a fit to mocks and surveys, on which a factor of two either way costs up to a third more.
    evenness = mean**2 / mean_square
    return _shifted(prior, expansion, mean * max(evenness, min(evenness**0.7, 0.1)))


def _shifted(prior: Prior, expansion: Expansion, shift: float) -> Preconditioner:
    """z = (A + shift)⁻¹r. Then Az = r − shift·z is free, so an iteration is one convolution."""

    def precondition(residual: Field) -> Search:
        z = prior.shifted_inverse(residual, shift)
        if expansion.coupling is not None:
            residual = each(combine, residual, expansion.coupling(z), 1.0, 1.0)
        return Search(z, residual, expansion.curvature, shift)

    return precondition


def _scaled(prior: Prior, expansion: Expansion, shift: float, stiffness: float) -> Preconditioner:
    """z = W(A + shift)⁻¹W·r, where W is small in stiff cells. Az costs a second convolution."""
    weighing = (expansion.diagonal or expansion.curvature, stiffness + shift, stiffness)

    def precondition(residual: Field) -> Search:
        z = prior.shifted_inverse(each(_weigh, residual, *weighing), shift)
        z = each(_weigh, z, *weighing)
        partial = prior.precision(z)
        if expansion.coupling is not None:
            partial = each(combine, partial, expansion.coupling(z), 1.0, 1.0)
        return Search(z, partial, expansion.curvature, 0.0)

    return precondition


@fused()
def _sums(
    r: np.ndarray, z: np.ndarray, partial: np.ndarray, diagonal: np.ndarray, shift: float
) -> tuple[float, float, float]:
    size = curvature = plain = 0.0
    for i in range(r.size):
        size += np.float64(r[i]) * z[i]
        curvature += np.float64(partial[i] + (diagonal[i] - shift) * z[i]) * z[i]
        plain += np.float64(r[i]) * r[i]
    return size, curvature, plain


@fused(outputs=2)
def _advance(
    z: np.ndarray,
    partial: np.ndarray,
    diagonal: np.ndarray,
    shift: float,
    x: np.ndarray,
    r: np.ndarray,
    old_x: np.ndarray,
    old_r: np.ndarray,
    length: float,
    momentum: float,
    of_x: float,
    of_old_x: float,
    new_x: np.ndarray,
    new_r: np.ndarray,
) -> None:
    for i in range(z.size):
        image = partial[i] + (diagonal[i] - shift) * z[i]
        new_x[i] = of_x * x[i] + of_old_x * old_x[i] + length * z[i]
        new_r[i] = r[i] + momentum * (r[i] - old_r[i]) - length * image


@fused(outputs=1)
def _weigh(
    x: np.ndarray, diagonal: np.ndarray, typical: float, stiffness: float, out: np.ndarray
) -> None:
    for i in range(x.size):
        out[i] = x[i] * np.sqrt(typical / (stiffness + diagonal[i]))
