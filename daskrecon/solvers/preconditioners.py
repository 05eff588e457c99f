"""Approximate inverses of the Hessian A + D, where A is a convolution and D is diagonal."""

from collections.abc import Callable

import numpy as np

from daskrecon.engine.graph import Field, each
from daskrecon.engine.linalg import combine, fused
from daskrecon.solvers.cg import Search
from daskrecon.solvers.problem import Expansion, Prior

Preconditioner = Callable[[Field], Search]
_NEAR = 0.1


def preconditioner(
    prior: Prior, expansion: Expansion, mean: float, mean_square: float, progress: float = 0.0
) -> Preconditioner:
    """The one that should take fewer convolutions, given two moments of the curvature D.

    `progress` is the gradient as a share of the first.
    """
    if not mean > 0:
        return shifted(prior, expansion, prior.stiffness or 1.0)
    # Peaks that are stiffer than the prior leave a tail of large eigenvalues under any one shift.
    # With no prior, scaling would lose the solution of least norm.
    stiff_peaks = mean_square / mean - mean > 2 * prior.stiffness > 0
    # Where L links cells, its early steps are cut short by the line search however good they are.
    if stiff_peaks and (expansion.coupling is None or progress < _NEAR):
        return _scaled(prior, expansion, mean, 0.5 * prior.stiffness)
    # The mean suits an even D. Where a few peaks dominate it, most cells lie far below. The form is
    # a fit to mocks and surveys, on which a factor of two either way costs up to a third more.
    evenness = mean**2 / mean_square
    return shifted(prior, expansion, mean * max(evenness, min(evenness**0.7, 0.1)))


def shifted(prior: Prior, expansion: Expansion, shift: float) -> Preconditioner:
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


@fused(outputs=1)
def _weigh(
    x: np.ndarray, diagonal: np.ndarray, typical: float, stiffness: float, out: np.ndarray
) -> None:
    for i in range(x.size):
        out[i] = x[i] * np.sqrt(typical / (stiffness + diagonal[i]))
