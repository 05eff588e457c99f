"""The forms in which a caller may give a spectrum."""

import os

from numpy.typing import ArrayLike

from daskrecon.io.atomic import PathLike
from daskrecon.io.power_reading import read_power
from daskrecon.spectra.covariance import Power
from daskrecon.spectra.power import PowerSpectrum

PowerLike = Power | PathLike | tuple[ArrayLike, ArrayLike]


def as_power(power: PowerLike | None) -> Power | None:
    """A table's path, or a pair (k, P), as a PowerSpectrum. Anything else comes back as it is."""
    if isinstance(power, str | os.PathLike):
        return read_power(power)
    return PowerSpectrum(*power) if isinstance(power, tuple) and len(power) == 2 else power
