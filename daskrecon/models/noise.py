"""What the data of a cell say of its density of tracers τ. Serial, and cell by cell.

Both kinds take two numbers a cell, `observed` and `expected`: for counts, N and R.
"""

from typing import Any

import numpy as np


class Poisson:
    """The energy Rτ − N ln τ, which needs τ > 0 only where N > 0."""

    def derivatives(self, tracers: Any, observed: Any, expected: Any) -> tuple[Any, Any]:
        """The first and second derivatives by τ; NaN outside the domain."""
        inverse = np.where(observed > 0, np.where(tracers > 0, 1 / tracers, np.nan), 0)
        return expected - observed * inverse, observed * inverse * inverse

    def change(self, tracers: Any, rise: Any, observed: Any, expected: Any) -> Any:
        """The change of energy when τ rises by `rise`; not finite outside the domain."""
        return expected * rise - observed * np.log1p(np.where(observed > 0, rise / tracers, 0))


class Gaussian:
    """The energy ½·expected·τ² − observed·τ: for counts, noise of variance R about Rτ."""

    def derivatives(self, tracers: Any, observed: Any, expected: Any) -> tuple[Any, Any]:
        """The first and second derivatives by τ."""
        return expected * tracers - observed, expected + 0 * observed

    def change(self, tracers: Any, rise: Any, observed: Any, expected: Any) -> Any:
        """The change of energy when τ rises by `rise`."""
        return rise * (expected * (tracers + rise / 2) - observed)


Noise = Poisson | Gaussian
