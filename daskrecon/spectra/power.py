"""A tabulated power spectrum, and its σ8."""

import numpy as np
from numpy.typing import ArrayLike

from daskrecon.core.errors import InputError

_FAR = 64.0
_SLOPE_SPAN = 0.2
_RADIUS = 8.0
_LEAST_SHARE = 0.05


class PowerSpectrum:
    """P(k) from a table.

    Calling it interpolates in log-log, continues as a power law past both ends, and gives 0 at
    k = 0.

    Parameters
    ----------
    k : array
        Positive, rising wavenumbers, in h/Mpc.
    power : array
        The positive P at each, in (Mpc/h)³.
    source : str
        Names it in messages and files.
    redshift : float, optional
        Its epoch, if that is known.

    Raises
    ------
    InputError
        For an unusable table.
    """

    def __init__(
        self,
        k: ArrayLike,
        power: ArrayLike,
        *,
        source: str = "the P(k) table",
        redshift: float | None = None,
    ) -> None:
        self.k = np.array(k, dtype=np.float64)
        self.power = np.array(power, dtype=np.float64)
        self.source, self.redshift = source, redshift
        check_table(self.k, self.power, "P", source)
        # A far knot at each end continues the table with no second pass over the wavenumbers.
        ln_k, ln_p = np.log(self.k), np.log(self.power)
        low, high = _end_slope(ln_k, ln_p), _end_slope(ln_k[::-1], ln_p[::-1])
        self._knots = (
            np.r_[ln_k[0] - _FAR, ln_k, ln_k[-1] + _FAR],
            np.r_[ln_p[0] - _FAR * low, ln_p, ln_p[-1] + _FAR * high],
        )

    def __call__(self, k: ArrayLike) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.exp(np.interp(np.log(k, dtype=np.float64), *self._knots, left=-np.inf))

    def __repr__(self) -> str:
        span = f"k from {self.k[0]:.3g} to {self.k[-1]:.3g} h/Mpc"
        return f"<PowerSpectrum of {self.k.size} rows, {span}, from {self.source}>"

    def scaled(self, amplitude: float) -> "PowerSpectrum":
        """This spectrum with P multiplied by `amplitude`."""
        return PowerSpectrum(
            self.k, self.power * amplitude, source=self.source, redshift=self.redshift
        )


def _end_slope(ln_k: np.ndarray, ln_p: np.ndarray) -> float:
    """The slope from the first row on, over enough of k that a measured table's noise is small."""
    row = min(int(np.searchsorted(np.abs(ln_k - ln_k[0]), _SLOPE_SPAN)), ln_k.size - 1)
    return (ln_p[row] - ln_p[0]) / (ln_k[row] - ln_k[0])


def check_table(
    k: np.ndarray, values: np.ndarray, name: str, source: str, lines: np.ndarray | None = None
) -> None:
    """Raise InputError unless `values` is a positive function of a positive, rising `k`.

    It names the row at fault, or its line if these are the `lines` of a file.
    """
    if k.ndim != 1 or k.shape != values.shape or k.size < 2:
        raise InputError(
            f"{source}: k and {name} must be two columns of one length, with at least two rows; "
            f"got shapes {k.shape} and {values.shape}"
        )

    def fault(row: int, cause: str) -> InputError:
        place = f"row {row + 1}" if lines is None else f"line {lines[row]}"
        return InputError(f"{source}, {place}: {cause}")

    for label, column in (("k", k), (name, values)):
        if (bad := np.flatnonzero(~(np.isfinite(column) & (column > 0)))).size:
            cause = f"{label} is {column[bad[0]]:g}, but must be positive and finite"
            raise fault(bad[0], f"{cause}; mend or remove the row")
    if (falls := np.flatnonzero(np.diff(k) <= 0) + 1).size:
        cause = f"k is {k[falls[0]]:g} after {k[falls[0] - 1]:g}, but must rise"
        raise fault(falls[0], f"{cause}; put k first, sort by it, and keep one redshift")


def sigma8_of(spectrum: PowerSpectrum) -> float | None:
    """The rms of the field in spheres of 8 Mpc/h, or None if the table's range cannot tell it.

    The table is not extrapolated, since the end slopes of a measured one are noise. The variance
    outside its range is taken to be the share that a ΛCDM-like shape has there.
    """
    k = np.geomspace(1e-4, 1e2, 8000)
    x = k * _RADIUS
    weight = k**3 * (3 * (np.sin(x) - x * np.cos(x)) / x**3) ** 2 / (2 * np.pi**2)
    inside = (k >= spectrum.k[0]) & (k <= spectrum.k[-1])
    usual = weight * k / (1 + (k / 0.025) ** 1.3) ** 2
    share = usual[inside].sum() / usual.sum()
    if share < _LEAST_SHARE:
        return None
    variance = np.sum(weight[inside] * spectrum(k[inside])) * np.log(k[1] / k[0])
    return float(np.sqrt(variance / share))
