"""Split Hamiltonian Monte Carlo for ½ xᵀAx + L(x), with the mass matrix M = A + shift.

In terms of the velocity v = M⁻¹p the energy is ½ vᵀMv + ½ xᵀMx + U(x), with U = L − ½ shift·x².
The first two terms turn (x, v) through the same angle in every Fourier mode, and so in every cell:
that motion is exact and needs no transform. A kick by U is one convolution. The change of energy is
summed from the kicks' work, as the totals are far too large to subtract.

Trajectories start and end with half a turn, not half a kick. Their error is then negative while x
is smoother than a typical sample, so a chain leaves the optimum with no rejections.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from daskrecon.engine.graph import Field, Node, each, evaluate, generate, total, unzip
from daskrecon.engine.linalg import combine, fused
from daskrecon.solvers.problem import Likelihood

# An error of energy that no stable trajectory has.
_DIVERGENT = 1000.0
# Steps are joined into one graph until it has passed over about this many chunks.
_CHUNKS_PER_GRAPH = 32
TARGET_ACCEPTANCE = 0.75
MOST_STEPS = 500
_SMALLEST, _LARGEST = 1e-6, 0.7
# A quarter of a period takes a mode that only the prior holds to an independent value.
_DURATION = math.pi / 2
_SIZES_PER_OCTAVE = 32


class Mass(Protocol):
    """Functions of the convolution A. Methods are lazy."""

    def shifted_inverse(self, x: Field, shift: float) -> Field:
        """(A + shift)⁻¹x."""

    def shifted_inverse_root(self, x: Field, shift: float) -> Field:
        """(A + shift)^(−½)·x."""


class Proposal(NamedTuple):
    """The held end of a trajectory, its error of energy, and how far L rose along it."""

    x: Field
    error: float
    rise: float

    @property
    def divergent(self) -> bool:
        return not -math.inf < self.error < _DIVERGENT

    @property
    def acceptance(self) -> float:
        """The Metropolis probability of moving there."""
        return 0.0 if self.divergent else math.exp(-max(self.error, 0.0))


@dataclass(frozen=True)
class Dynamics:
    """The motion of x. A mode that only the prior holds has a period of 2π or more."""

    prior: Mass
    likelihood: Likelihood
    shift: float

    def propose(self, start: Field, white: Field, step: float, steps: int) -> Proposal:
        """Follow the trajectory from the held `start` whose momentum is made of `white` noise.

        Computes, with one convolution for the momentum and one for each of the `steps`.
        """
        velocity = self.prior.shifted_inverse_root(white, self.shift)
        x, v = unzip(each(_turn, start, velocity, step / 2), 2)
        del white, velocity
        work, batch = 0.0, max(_CHUNKS_PER_GRAPH // len(start), 1)
        for done in range(0, steps, batch):
            turns = [step / 2 if i == steps - 1 else step for i in range(done, steps)[:batch]]
            x, v, added = self.leapfrog(x, v, step, turns)
            work += float(evaluate(added, keep=[x, v])[0])
            if not math.isfinite(work):
                return Proposal(start, math.inf, math.inf)
        rise, squares = evaluate(
            self.likelihood.change(start, each(combine, x, start, 1.0, -1.0), 1.0),
            total(each(_rise_of_squares, start, x)),
        )
        return Proposal(x, float(work + rise - 0.5 * self.shift * squares), float(rise))

    def leapfrog(
        self, x: Field, v: Field, step: float, turns: list[float]
    ) -> tuple[Field, Field, Node]:
        """x and v after a kick of length `step` before each of `turns`, and their work. Lazy."""
        # Each chunk carries its own sum along, so that no step's meshes wait for a total.
        work = generate(float, [0.0] * len(x))
        for angle in turns:
            gradient = self.likelihood.gradient(x, self.shift)
            acceleration = self.prior.shifted_inverse(gradient, self.shift)
            x, v, work = unzip(
                each(_kick_and_turn, x, v, gradient, acceleration, step, angle, work), 3
            )
        return x, v, total(work)


def _turn(x: np.ndarray, v: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
    return _kick_and_turn(x, v, v, v, 0.0, angle, 0.0)[:2]


# In float32, cos² + sin² would miss 1 by the same amount in every cell, which adds up.
@fused(outputs=2, rounded=False)
def _kick_and_turn(
    x: np.ndarray,
    v: np.ndarray,
    gradient: np.ndarray,
    acceleration: np.ndarray,
    step: float,
    angle: float,
    earlier_work: float,
    new_x: np.ndarray,
    new_v: np.ndarray,
) -> float:
    cos, sin, work = math.cos(angle), math.sin(angle), 0.0
    for i in range(x.size):
        kicked = v[i] - step * acceleration[i]
        work += gradient[i] * (v[i] + kicked)
        new_x[i] = cos * x[i] + sin * kicked
        new_v[i] = cos * kicked - sin * x[i]
    return earlier_work - 0.5 * step * work


@fused()
def _rise_of_squares(before: np.ndarray, after: np.ndarray) -> float:
    result = 0.0
    for i in range(before.size):
        result += np.float64(after[i]) ** 2 - np.float64(before[i]) ** 2
    return result


class Pace(NamedTuple):
    """A step size that is steered towards the target acceptance, and then settles on its mean.

    Corrections shrink only as they change sign (Kesten's rule), so a bad start is soon left.
    """

    ln_step: float = math.log(0.05)
    last_miss: float = 0.0
    reversals: int = 0
    ln_sum: float = 0.0
    summed: int = 0

    @property
    def step(self) -> float:
        # From a ladder of sizes, so that other chunks' rounding does not steer another course.
        return 2 ** (round(self.ln_step / math.log(2) * _SIZES_PER_OCTAVE) / _SIZES_PER_OCTAVE)

    def trajectory(self, u: float, v: float) -> tuple[float, int]:
        """A step and a number of steps, varied by two uniform draws so that no mode resonates."""
        step = self.step * (0.8 + 0.4 * u)
        return step, min(math.ceil(_DURATION * (0.5 + v) / step), MOST_STEPS)

    def steered(self, acceptance: float, *, counts: bool) -> "Pace":
        """The pace after a trajectory. If it `counts`, it is part of the mean to settle on."""
        miss = acceptance - TARGET_ACCEPTANCE
        reversals = self.reversals + (miss * self.last_miss < 0)
        ln_step = self.ln_step + miss / (2 + reversals) ** 0.6
        ln_step = min(max(ln_step, math.log(_SMALLEST)), math.log(_LARGEST))
        return Pace(ln_step, miss, reversals, self.ln_sum + counts * ln_step, self.summed + counts)

    def settled(self) -> "Pace":
        """The pace to sample at."""
        return Pace(self.ln_sum / self.summed)
