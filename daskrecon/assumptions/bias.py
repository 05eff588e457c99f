"""The forms in which a caller may give a bias that needs a file, or the matter's spectrum."""

from dataclasses import dataclass

import numpy as np

from daskrecon.assumptions.power import CambPower, TableLike, as_table
from daskrecon.core.errors import InputError
from daskrecon.models.bias import Bias, FourierBias
from daskrecon.spectra.power import PowerSpectrum


class ScaleDependentBias(FourierBias):
    """B multiplies each Fourier mode of δ by b(k), a table with `k` in h/Mpc.

    It is interpolated in ln k, and keeps its end values past the table, at k = 0 too. Raises
    InputError unless k is positive and rising, and b positive.
    """

    @classmethod
    def from_spectra(cls, tracers: TableLike, matter: TableLike) -> "ScaleDependentBias":
        """b = √(P_tracers / P_matter), over the wavenumbers that both tables cover."""
        tracers, matter = as_table(tracers), as_table(matter)
        k = np.union1d(tracers.k, matter.k)
        k = k[(k >= max(tracers.k[0], matter.k[0])) & (k <= min(tracers.k[-1], matter.k[-1]))]
        if k.size < 2:
            raise InputError(f"{tracers.source} and {matter.source} share no range of k")
        return cls(k, np.sqrt(tracers(k) / matter(k)))


@dataclass(frozen=True)
class TracerPower:
    """The b(k) of tracers with this `spectrum`, which is known once the matter's is."""

    spectrum: PowerSpectrum


def settled_bias(bias: Bias | TracerPower, power: PowerSpectrum | CambPower | None) -> Bias:
    """`bias`, for matter with the spectrum `power`. Raises InputError if it needs a known one."""
    if not isinstance(bias, TracerPower):
        return bias
    if power is None:
        raise InputError("--tracer-power needs the matter spectrum too; give --power")
    if isinstance(power, CambPower):
        if power.redshift is None:
            raise InputError("--real-space needs b(k) before gridding; give --redshift too")
        power = power.for_data({})
    return ScaleDependentBias.from_spectra(bias.spectrum, power)
