"""A term is one data set's energy in each cell, as a function of the unknown x there.

Terms are serial and frozen, and hold no mesh. Their methods get `cells`: for each name in `reads`,
that mesh's values in the same cells as x, or the one number that stands for the mesh. A new kind of
data needs `reads`, `derivatives`, `change` and its traits. The other methods have general forms,
which it may replace with faster ones.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

Cells = Mapping[str, Any]
# The mesh of the variance of x, which a term reads once it is averaged over a Gaussian.
VARIANCE = "variance"
# In the exponent of a rate, for each Newton step.
LONGEST_FALL = 0.6
_QUADRATURE_POINTS = 12
# Names that no term's own meshes will have.
_ORIGIN, _TILT = "origin of the move", "tilt of the move"
# A search for a cell's minimum starts at an exponent no higher than this, and takes so many steps.
_HIGHEST_START, _MOST_STEPS = 15.0, 60


class Term(ABC):
    """−ln p(data | x), up to a constant. Outside its domain, results are not finite."""

    @property
    @abstractmethod
    def reads(self) -> tuple[str, ...]:
        """The names of its meshes."""

    @property
    def quadratic(self) -> bool:
        """Whether the energy is a parabola."""
        return False

    @property
    def convex(self) -> bool:
        """Whether its second derivative is nowhere negative."""
        return self.quadratic

    @property
    def has_edge(self) -> bool:
        """Whether some x lie outside its domain."""
        return False

    @property
    def start(self) -> float:
        """An x that is inside the domain in every cell."""
        return 0.0

    @property
    def steepness(self) -> float:
        """A typical α, where the curvature grows as exp(α·x). It paces steps and nothing else."""
        return 1.0

    @property
    def parts(self) -> tuple[Any, ...]:
        """The term of each data set in it."""
        return (self,)

    @abstractmethod
    def derivatives(self, x: np.ndarray, cells: Cells) -> tuple[Any, Any]:
        """The first and second derivatives by x."""

    @abstractmethod
    def change(self, x: np.ndarray, step: np.ndarray, cells: Cells) -> Any:
        """The energy at x + step less that at x, with no cancellation."""

    def observed(self, cells: Cells) -> Any:
        """Whether the data say anything of each cell."""
        first, second = self.derivatives(np.full(1, self.start, np.float32), cells)
        return (first != 0) | (second != 0)

    def first_anchor(self, x: np.ndarray, prior_variance: float, cells: Cells) -> Any:
        """A guess at each cell of the solution from its own data. See `solvers.newton`."""
        return x

    def follow(self, anchor: np.ndarray, x: np.ndarray, cells: Cells) -> Any:
        """The anchor moved towards x, but less far where the energy steepens on the way."""
        move = self.steepness * (x - anchor)
        safe = np.where(move > 0, np.log1p(move), np.maximum(move, -LONGEST_FALL))
        return np.where(self.observed(cells), anchor + safe / self.steepness, x)

    def minimum(self, force: np.ndarray, shift: float, guess: np.ndarray, cells: Cells) -> Any:
        """The u that minimises the energy + ½·shift·u² − force·u, for a convex term with no edge.

        The arrays are flat. Newton's steps from `guess` go on only in the cells that still move.
        """
        if self.quadratic:
            slope, curvature = self.derivatives(np.zeros_like(force), cells)
            return (force - slope) / (curvature + shift)
        found = force / shift
        moving = np.flatnonzero(np.broadcast_to(self.observed(cells), force.shape))
        force, cells = force[moving], _some(cells, moving)
        u = np.minimum(guess[moving], _HIGHEST_START / self.steepness)
        below, above = np.full_like(u, -np.inf), np.full_like(u, np.inf)
        for _ in range(_MOST_STEPS):
            slope, curvature = self.derivatives(u, cells)
            step = (force - slope - shift * u) / (curvature + shift)
            found[moving] = u + step
            # The error after a step is about the square of that step.
            left = np.flatnonzero(step * step > 10 * np.finfo(u.dtype).eps * (1 + u * u))
            if left.size == 0:
                break
            moving, force, u, step = moving[left], force[left], u[left], step[left]
            cells = _some(cells, left)
            below, above = np.where(step > 0, u, below[left]), np.where(step < 0, u, above[left])
            # Up an exponential, a full step would overshoot by far.
            u = u + np.where(step > 0, np.log1p(self.steepness * step) / self.steepness, step)
            u = np.where((below < u) & (u < above), u, (below + above) / 2)
        return found

    def averaged(self) -> "Term":
        """The mean of this energy over a Gaussian about x, whose variance is the mesh VARIANCE."""
        return _GaussianAverage(self)

    def displaced(self, origin: np.ndarray, tilt: np.ndarray, cells: Cells) -> tuple["Term", Cells]:
        """This energy at origin + x, plus tilt·x, as a term with its cells. Arrays are chunks."""
        return _Displaced(self), {**cells, _ORIGIN: origin, _TILT: tilt}


@dataclass(frozen=True)
class Sum(Term):
    """Independent data sets that see the same field."""

    terms: tuple[Term, ...]

    @staticmethod
    def of(terms: Sequence[Term]) -> Term:
        """Their sum. One alone stays itself, and so keeps any closed forms that it has."""
        return terms[0] if len(terms) == 1 else Sum(tuple(terms))

    @property
    def parts(self) -> tuple[Any, ...]:
        return self.terms

    @property
    def reads(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for term in self.terms for name in term.reads))

    @property
    def quadratic(self) -> bool:
        return all(term.quadratic for term in self.terms)

    @property
    def convex(self) -> bool:
        return all(term.convex for term in self.terms)

    @property
    def has_edge(self) -> bool:
        return any(term.has_edge for term in self.terms)

    @property
    def start(self) -> float:
        return max(term.start for term in self.terms)

    @property
    def steepness(self) -> float:
        return max(term.steepness for term in self.terms)

    def derivatives(self, x: np.ndarray, cells: Cells) -> tuple[Any, Any]:
        firsts, seconds = zip(*(term.derivatives(x, cells) for term in self.terms), strict=True)
        return sum(firsts), sum(seconds)

    def change(self, x: np.ndarray, step: np.ndarray, cells: Cells) -> Any:
        return sum(term.change(x, step, cells) for term in self.terms)

    def observed(self, cells: Cells) -> Any:
        return reduce(np.logical_or, (term.observed(cells) for term in self.terms))

    def first_anchor(self, x: np.ndarray, prior_variance: float, cells: Cells) -> Any:
        guesses = (term.first_anchor(x, prior_variance, cells) for term in self.terms)
        return reduce(np.maximum, guesses)

    def follow(self, anchor: np.ndarray, x: np.ndarray, cells: Cells) -> Any:
        # Each term cuts short the move that the last one allowed.
        for term in self.terms:
            x = term.follow(anchor, x, cells)
        return x

    def averaged(self) -> Term:
        return Sum(tuple(term.averaged() for term in self.terms))


@dataclass(frozen=True)
class _GaussianAverage(Term):
    """By Gauss–Hermite quadrature, for a term with no edge."""

    term: Term

    @property
    def reads(self) -> tuple[str, ...]:
        return (*self.term.reads, VARIANCE)

    @property
    def convex(self) -> bool:
        return self.term.convex

    @property
    def steepness(self) -> float:
        return self.term.steepness

    def derivatives(self, x: np.ndarray, cells: Cells) -> tuple[Any, Any]:
        first = second = 0.0
        for weight, at in _quadrature(x, cells[VARIANCE]):
            slope, curvature = self.term.derivatives(at, cells)
            first, second = first + weight * slope, second + weight * curvature
        return first, second

    def change(self, x: np.ndarray, step: np.ndarray, cells: Cells) -> Any:
        points = _quadrature(x, cells[VARIANCE])
        return sum(weight * self.term.change(at, step, cells) for weight, at in points)

    def observed(self, cells: Cells) -> Any:
        return self.term.observed(cells)


@dataclass(frozen=True)
class _Displaced(Term):
    """See `Term.displaced`."""

    term: Term

    @property
    def reads(self) -> tuple[str, ...]:
        return (*self.term.reads, _ORIGIN, _TILT)

    @property
    def convex(self) -> bool:
        return self.term.convex

    def derivatives(self, x: np.ndarray, cells: Cells) -> tuple[Any, Any]:
        slope, curvature = self.term.derivatives(cells[_ORIGIN] + x, cells)
        return slope + cells[_TILT], curvature

    def change(self, x: np.ndarray, step: np.ndarray, cells: Cells) -> Any:
        return self.term.change(cells[_ORIGIN] + x, step, cells) + cells[_TILT] * step

    def minimum(self, force: np.ndarray, shift: float, guess: np.ndarray, cells: Cells) -> Any:
        origin = cells[_ORIGIN]
        force = force - cells[_TILT] + shift * origin
        return self.term.minimum(force, shift, origin + guess, cells) - origin


def _some(cells: Cells, which: np.ndarray) -> Cells:
    return {name: mesh[which] if np.ndim(mesh) else mesh for name, mesh in cells.items()}


def _quadrature(mean: np.ndarray, variance: Any) -> Iterator[tuple[float, np.ndarray]]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(_QUADRATURE_POINTS)
    deviation = np.sqrt(variance)
    for node, weight in zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True):
        yield weight, mean + node * deviation
