"""The step size of Hamiltonian Monte Carlo, and the length of its trajectories."""

import math
from typing import NamedTuple

TARGET_ACCEPTANCE = 0.75
MOST_STEPS = 500
_SMALLEST, _LARGEST = 1e-6, 0.7
# A quarter of a period takes a mode that only the prior holds to an independent value.
_DURATION = math.pi / 2
_SIZES_PER_OCTAVE = 32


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
