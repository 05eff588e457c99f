"""What a solver sees of a model: E(x) = ½ xᵀAx + L(x), with its gradient and curvature."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from daskrecon.engine.graph import Field, Node


class Prior(Protocol):
    """The parabola ½ xᵀAx, where A is a convolution. Methods are lazy."""

    @property
    def stiffness(self) -> float:
        """The diagonal of A."""

    @property
    def variance(self) -> float:
        """The diagonal of A's inverse."""

    @property
    def precision_of_mean(self) -> float:
        """The eigenvalue of A at k = 0."""

    def precision(self, x: Field) -> Field:
        """Ax."""

    def shifted_inverse(self, x: Field, shift: float) -> Field:
        """(A + shift)⁻¹x."""


@dataclass(frozen=True)
class Expansion:
    """A parabola that stands in for L: it touches L at `anchor`, and has `gradient` at x.

    Its Hessian is diag(`curvature`), which is nowhere negative, plus the operator `coupling` if L
    links cells. `diagonal` is then an estimate of the whole diagonal. `sums` gives Σ and Σ of
    squares of that, or else of `curvature`. L's own Hessian has `signed_curvature`, if that is
    given, in place of `curvature`.
    """

    anchor: Field
    gradient: Field
    curvature: Field
    sums: Node
    coupling: Callable[[Field], Field] | None = None
    diagonal: Field | None = None
    # What `coupling` draws on, to be held while it is in use.
    held: tuple[Field, ...] = ()
    signed_curvature: Field | None = None
    # Whether `diagonal` is about right for short waves as well as long ones.
    nearly_local: bool = False


class Likelihood(Protocol):
    """L(x). Methods are lazy. Outside L's domain, energies and gradients are not finite."""

    @property
    def quadratic(self) -> bool:
        """Whether L is itself a parabola."""

    @property
    def unbounded_below(self) -> bool:
        """Whether L may fall faster than any parabola rises, so that there is no minimum."""

    @property
    def reach(self) -> float:
        """How far x may rise in any cell for `change` to be trusted."""

    @property
    def start(self) -> float:
        """An x that is inside the domain in every cell."""

    def filled(self, value: float) -> Field:
        """The x that has this value in every cell."""

    def first_anchor(self, x: Field, prior_variance: float) -> Field | None:
        """A guess at each cell of the solution from its own data; None if there are no anchors."""

    def expand(self, x: Field, anchor: Field | None = None, follow: bool = False) -> Expansion:
        """The parabola at `anchor`, by default x. With `follow` it first moves towards x."""

    def gradient(self, x: Field, shift: float) -> Field:
        """∇L − shift·x."""

    def change(self, x: Field, step: Field, length: float) -> Node:
        """L(x + length·step) − L(x), formed cell by cell and not from two totals."""
