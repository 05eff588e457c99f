"""A tabulated power spectrum."""

import numpy as np
from numpy.typing import ArrayLike

from daskrecon.errors import InputError


class PowerSpectrum:
    """P(k) from a table: `k` in h/Mpc, rising, and `power` in (Mpc/h)³, both positive.

    Calling it interpolates in log-log, continues as a power law past both ends, and gives 0 at
    k = 0. `source` names it in messages and files. Raises InputError for an unusable table.
    """

    def __init__(self, k: ArrayLike, power: ArrayLike, *, source: str = "the P(k) table") -> None:
        self.k = np.array(k, dtype=np.float64)
        self.power = np.array(power, dtype=np.float64)
        self.source = source
        check_table(self.k, self.power, "P", source)

    def __call__(self, k: ArrayLike) -> np.ndarray:
        k = np.asarray(k, dtype=np.float64)
        ln_k, ln_p = np.log(self.k), np.log(self.power)
        low, high = (np.diff(ln_p) / np.diff(ln_k))[[0, -1]]
        x = np.log(np.where(k > 0, k, self.k[0]))
        beyond = low * np.minimum(x - ln_k[0], 0) + high * np.maximum(x - ln_k[-1], 0)
        return np.where(k > 0, np.exp(np.interp(x, ln_k, ln_p) + beyond), 0.0)

    def __repr__(self) -> str:
        span = f"k from {self.k[0]:.3g} to {self.k[-1]:.3g} h/Mpc"
        return f"<PowerSpectrum of {self.k.size} rows, {span}, from {self.source}>"

    def scaled(self, amplitude: float) -> "PowerSpectrum":
        """This spectrum with P multiplied by `amplitude`."""
        return PowerSpectrum(self.k, self.power * amplitude, source=self.source)


def check_table(k: np.ndarray, values: np.ndarray, name: str, source: str) -> None:
    """Raise InputError unless `values` is a positive function of a positive, rising `k`."""
    if k.ndim != 1 or k.shape != values.shape or k.size < 2:
        raise InputError(
            f"{source}: k and {name} must be two columns of one length, with at least two rows; "
            f"got shapes {k.shape} and {values.shape}"
        )
    for label, column in (("k", k), (name, values)):
        bad = np.flatnonzero(~(np.isfinite(column) & (column > 0)))
        if bad.size:
            raise InputError(
                f"{source}: {label} must be positive and finite, "
                f"but row {bad[0] + 1} has {column[bad[0]]:g}"
            )
    falls = np.flatnonzero(np.diff(k) <= 0)
    if falls.size:
        row = falls[0]
        raise InputError(
            f"{source}: k must rise from row to row, but row {row + 2} has {k[row + 1]:g} "
            f"after {k[row]:g}; sort the table, and keep one redshift"
        )
