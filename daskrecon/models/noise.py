"""What the data of a cell say of its density of tracers τ. Serial, and cell by cell.

Both kinds take two numbers a cell, `observed` and `expected`: for counts, N and R.
"""

from typing import Any

import numpy as np

# As a share of the τ that a cell's own count implies, or of 1 if that is less.
_EDGE = 0.1


class Poisson:
    """The energy Rτ − N ln τ, which needs τ > 0 only where N > 0."""

    quadratic, has_edge = False, True

    def derivatives(self, tracers: Any, observed: Any, expected: Any) -> tuple[Any, Any]:
        """The first and second derivatives by τ; NaN outside the domain."""
        inverse = np.where(observed > 0, np.where(tracers > 0, 1 / tracers, np.nan), 0)
        return expected - observed * inverse, observed * inverse * inverse

    def change(self, tracers: Any, rise: Any, observed: Any, expected: Any) -> Any:
        """The change of energy when τ rises by `rise`; not finite outside the domain."""
        return expected * rise - observed * np.log1p(np.where(observed > 0, rise / tracers, 0))


class EdgelessPoisson(Poisson):
    """Poisson's energy, continued as a parabola below a τ that the data all but rule out.

    A line search then no longer jams against the one cell that is nearest to τ = 0.
    """

    has_edge = False

    def derivatives(self, tracers: Any, observed: Any, expected: Any) -> tuple[Any, Any]:
        at = np.maximum(tracers, _edge(observed, expected))
        first, second = super().derivatives(at, observed, expected)
        return first + second * (tracers - at), second

    def change(self, tracers: Any, rise: Any, observed: Any, expected: Any) -> Any:
        edge = _edge(observed, expected)
        below, then_below = (np.minimum(t / edge - 1, 0) for t in (tracers, tracers + rise))
        sinking = then_below - below
        along_log = np.log1p((rise - edge * sinking) / np.maximum(tracers, edge))
        return expected * rise - observed * (along_log + sinking * (1 - below - sinking / 2))


def _edge(observed: Any, expected: Any) -> Any:
    return _EDGE * np.where((observed > 0) & (observed < expected), observed / expected, 1)


class Gaussian:
    """The energy ½·expected·τ² − observed·τ: for counts, noise of variance R about Rτ."""

    quadratic, has_edge = True, False

    def derivatives(self, tracers: Any, observed: Any, expected: Any) -> tuple[Any, Any]:
        """The first and second derivatives by τ."""
        return expected * tracers - observed, expected + 0 * observed

    def change(self, tracers: Any, rise: Any, observed: Any, expected: Any) -> Any:
        """The change of energy when τ rises by `rise`."""
        return rise * (expected * (tracers + rise / 2) - observed)


Noise = Poisson | Gaussian
