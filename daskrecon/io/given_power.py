"""The forms in which a caller may give a spectrum."""

from numpy.typing import ArrayLike

from daskrecon.io.atomic import PathLike
from daskrecon.io.power_reading import read_power
from daskrecon.spectra.covariance import Power
from daskrecon.spectra.power import PowerSpectrum

TableLike = PowerSpectrum | PathLike | tuple[ArrayLike, ArrayLike]
PowerLike = Power | TableLike


def as_table(power: TableLike) -> PowerSpectrum:
    """A table's path, or a pair (k, P), as a PowerSpectrum. Raises InputError for other things."""
    if isinstance(power, tuple) and len(power) == 2:
        return PowerSpectrum(*power)
    return power if isinstance(power, PowerSpectrum) else read_power(power)


def as_power(power: PowerLike | None) -> Power | None:
    """`as_table`, but a function of k, or None, comes back as it is."""
    return power if power is None or callable(power) else as_table(power)
