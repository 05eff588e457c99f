"""P(k) tables, as CAMB, CLASS and `daskrecon power` write them."""

import logging
import os
import re
import unicodedata

import numpy as np

from daskrecon.core.errors import InputError, one_of, warn
from daskrecon.io.locations.paths import PathLike, locate
from daskrecon.io.tables.text import SmallTable, read_small_table
from daskrecon.spectra.power import PowerSpectrum, check_table, sigma8_of

_log = logging.getLogger(__name__)

_UNITS = ("h/Mpc", "1/Mpc", "h/kpc", "1/kpc")
_BASES = {"log10": 10.0, "ln": np.e, "none": None}
# From matter at z ≈ 9 to strongly biased tracers. A stray (2π)³ falls outside, either way.
_LIKELY_SIGMA8 = (0.1, 5.0)

_LOG = r"(log_?10|lg|ln|log_?e|log)"
_K = re.compile(rf"{_LOG}?[ _(]*(k|kh|kmean|keff|kcen|kcent(er|re)|wavenumber)(?![a-z])")
_P = re.compile(rf"{_LOG}?[ _(]*(p(k|ow|ower|m|mm|lin|nl|nonlin)?|spectrum)(?![a-z])")
_DELTA2 = re.compile(rf"{_LOG}?[ _(]*(delta|δ)[_^*]*(2|sq)")
# As in CAMB's and CLASS's tables, or in one's own.
_TRANSFER = re.compile(r"-?((d|t|delta)_)?(cdm|tot|total)(?![a-z])|t(k|\(k\))?(?!\w)|transfer")
_NOT_POWER = (
    "and not P(k). Give the matter power spectrum (CAMB's matterpower.dat, or CLASS's pk.dat), or "
    "no table, to have it computed"
)


class PowerOptionError(InputError):
    """A table that one of the options of `read_power` would make usable."""


def read_power(
    path: PathLike,
    *,
    column: str | int | None = None,
    units: str | None = None,
    h: float | None = None,
    log: str | None = None,
    sigma8: float | None = None,
    check_sigma8: bool = True,
) -> PowerSpectrum:
    """Read a text table of k and P(k) now, converting it to h/Mpc and (Mpc/h)³.

    The header says which columns they are, their units and whether they are logarithms. Without
    one they are the first two, in h/Mpc and (Mpc/h)³. The options override the header.

    Parameters
    ----------
    path : path or URL
        The table.
    column : str or int, optional
        The name, or the number from 0, of the column of P.
    units : {"h/Mpc", "1/Mpc", "h/kpc", "1/kpc"}, optional
        Those of k. P is in that length cubed.
    h : float, optional
        H0 / (100 km/s/Mpc), for a table without h in its units.
    log : {"log10", "ln", "none"}, optional
        Whether both columns are logarithms.
    sigma8 : float, optional
        Rescale P so that the table has this σ8.
    check_sigma8 : bool
        False accepts a σ8 outside 0.1 to 5, as at high redshift.

    Returns
    -------
    PowerSpectrum

    Raises
    ------
    InputError
        For an unusable table. It names the line, or the option that would help.
    """
    for name, value, choices in (("units", units, _UNITS), ("log", log, tuple(_BASES))):
        if value is not None:
            one_of(value, choices, name)
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"read_power takes a path, got a {type(path).__name__}; "
            "for arrays use PowerSpectrum(k, power)"
        )
    path = locate(path)
    table = read_small_table(path, finite=False)
    labels = [_tidy(label) for label in table.labels] or [""] * len(table.columns)
    if any(map(_TRANSFER.match, labels)) and not any(map(_P.match, labels)):
        raise InputError(f"{path} is a transfer function, by its header, {_NOT_POWER}")
    of_k, of_p = _choose_columns(path, table, labels, column)
    k, power = (_undo_log(path, table.columns[i], labels[i], log) for i in (of_k, of_p))
    keep = _measured_bins(path, table, labels, k, power)
    k, power = k[keep], power[keep]
    _check_rows(path, k, power, table.lines[keep])

    stated = _unit_in(labels[of_k]) or _unit_in(labels[of_p]) or _unit_in_comments(table)
    k_unit = units or stated or "h/Mpc"
    p_unit = units or _unit_in(labels[of_p]) or k_unit
    h = _hubble(path, table, h, {k_unit, p_unit})
    k = k / _length(k_unit, h)
    if _DELTA2.match(labels[of_p]):
        power = 2 * np.pi**2 * power / k**3
    else:
        power = power * _length(p_unit, h) ** 3

    spectrum = PowerSpectrum(k, power, source=str(path), redshift=_stated_redshift(table))
    names = table.labels or [f"column {i}" for i in range(len(labels))]
    reason = "as given" if units else "as its header says" if stated else "as it states no units"
    taken = f"{names[of_k]} and {names[of_p]}, with k in {k_unit} {reason}"
    taken += f", converted with h = {h:g}" if h else ""
    _check_not_transfer(spectrum, len(labels), check_sigma8 and sigma8 is None)
    return _normalised(spectrum, sigma8, check_sigma8, taken)


def _stated_redshift(table: SmallTable) -> float | None:
    pattern = r"(?i)(?<![\w/*^])(?:z|redshift)\s*[=:]\s*(\d*\.?\d+(?:e[-+]?\d+)?)"
    stated = set(map(float, re.findall(pattern, " ".join(table.comments))))
    return stated.pop() if len(stated) == 1 else None


def _tidy(label: str) -> str:
    return re.sub(r"^\d+:\s*", "", unicodedata.normalize("NFKC", label)).casefold()


def _choose_columns(
    path: PathLike, table: SmallTable, labels: list[str], column: str | int | None
) -> tuple[int, int]:
    ks = [i for i, label in enumerate(labels) if _K.match(label)]
    ps = [i for i, label in enumerate(labels) if _P.match(label)]
    ps = ps or [i for i, label in enumerate(labels) if _DELTA2.match(label)]
    names = [_tidy(name) for name in table.names]
    listed = ", ".join(f"{i} {label}" for i, label in enumerate(table.labels))
    listed = f"its columns are {listed}" if listed else f"it has {len(labels)} unnamed columns"
    if len(ks) > 1:
        central = [i for i in ks if not re.search("min|max|lo|hi|edge", names[i])]
        ks = central or ks
    if not ks and table.labels and not (len(labels) == 2 and ps):
        raise InputError(f"{path} has no column of k: {listed}; head the columns k and P")
    of_k = ks[0] if ks else int(ps == [0])
    if column is not None:
        wanted = _tidy(str(column))
        ps = [i for i in range(len(labels)) if wanted in (str(i), labels[i], *names[i : i + 1])]
        if len(ps) != 1 or ps == [of_k]:
            raise PowerOptionError(
                f"{path}: --power-column={column} is not a column of P; {listed}"
            )
    elif len(ps) > 1:
        ps = [i for i in ps if re.fullmatch(r"p|pk|power|p\(k\)", names[i])] or ps
    elif not ps and (len(labels) == 2 or not table.labels):
        ps = [1 - of_k]
    if len(ps) != 1:
        raise PowerOptionError(
            f"{path}: cannot tell which column is P(k): {listed}; name it with --power-column"
        )
    return of_k, ps[0]


def _undo_log(path: PathLike, values: np.ndarray, label: str, log: str | None) -> np.ndarray:
    stated = re.match(_LOG, label)
    if stated and log is None:
        if stated[1] == "log":
            raise PowerOptionError(
                f"{path}: {label!r} is a logarithm to an unstated base; "
                "pass --power-log=log10 or --power-log=ln"
            )
        log = "ln" if stated[1] in ("ln", "loge", "log_e") else "log10"
    base = _BASES[log or "none"]
    with np.errstate(over="ignore"):
        return values if base is None else base**values


def _measured_bins(
    path: PathLike, table: SmallTable, labels: list[str], k: np.ndarray, power: np.ndarray
) -> np.ndarray:
    """Which rows to keep. A measurement, known by its mode counts, may have bins with no signal."""
    modes = [i for i, label in enumerate(labels) if re.fullmatch(r"(n_?)?modes", label)]
    if not modes:
        return np.ones(k.size, bool)
    filled = (table.columns[modes[0]] != 0) & (k != 0)
    lost = filled & (power <= 0)
    if lost.any():
        warn(
            f"{path}: left out {lost.sum()} of {filled.sum()} bins where the measured P is not "
            f"positive, the first at k = {k[lost][0]:.3g} (line {table.lines[lost][0]})"
        )
    return filled & ~lost


def _check_rows(path: PathLike, k: np.ndarray, power: np.ndarray, lines: np.ndarray) -> None:
    try:
        check_table(k, power, "P", str(path), lines)
    except InputError as error:
        if not any(np.sum(values < 0) > 1 and np.abs(values).max() < 100 for values in (k, power)):
            raise
        raise PowerOptionError(
            f"{error}, or if the table holds logarithms, pass --power-log=log10 or --power-log=ln"
        ) from None


def _unit_in(label: str) -> str | None:
    """The unit of k that goes with the length in a heading."""
    has_h = re.search(r"(?<![a-z])k?h(?![a-z])|h[mk]pc|pch(?![a-z])|hinv", label)
    if length := re.search(r"[mk]pc", label):
        return f"{'h' if has_h else '1'}/{length[0].replace('m', 'M')}"
    return "h/Mpc" if has_h else None


def _unit_in_comments(table: SmallTable) -> str | None:
    inverse = r"(?<![a-z/])(h\s*/\s*|1\s*/\s*)[mk]pc|(h\W?)?[mk]pc\W{0,4}-1|[mk]pc/h"
    found = re.search(inverse, _tidy(" ".join(table.comments)))
    return _unit_in(found[0]) if found else None


def _hubble(path: PathLike, table: SmallTable, h: float | None, units: set[str]) -> float | None:
    """h, if the units need it."""
    if all(unit.startswith("h") for unit in units):
        if h is not None:
            raise PowerOptionError(
                f"{path} is read with h in its units already, so --power-h would do nothing; "
                "leave it out, or add --power-units=1/Mpc"
            )
        return None
    if h is None:
        pattern = r"(?<![\w/*^])(h|H_?0)\s*[=:]\s*(\d*\.?\d+)"
        stated = {
            round(float(value) / (1 if name == "h" else 100), 8)
            for name, value in re.findall(pattern, " ".join(table.comments))
        }
        if len(stated) != 1:
            raise PowerOptionError(
                f"{path} has no h in its units (k in 1/Mpc, P in Mpc³ or the like) and does not "
                "say what h is; give it, as in --power-h 0.6736"
            )
        h = stated.pop()
    if not 0.2 <= h <= 1.5:
        raise PowerOptionError(
            f"{path}: h is H0 / (100 km/s/Mpc), about 0.7, not {h:g}; see --power-h"
        )
    return h


def _length(unit: str, h: float | None) -> float:
    """The length of a unit of k, in Mpc/h."""
    return (1e-3 if unit.endswith("kpc") else 1.0) * (h if h and unit[0] == "1" else 1.0)


def _check_not_transfer(spectrum: PowerSpectrum, columns: int, checked: bool) -> None:
    """On the largest scales P(k) rises as k, whereas a transfer function is level."""
    k, values = spectrum.k, spectrum.power
    level = np.ptp(np.log(values[: np.searchsorted(k, 3 * k[0]) + 1])) < 0.1
    if not (k[0] < 1e-3 and level and values[-1] < values[0] / 30):
        return
    shape = f"{spectrum.source} is level on large scales and then falls, like a transfer function"
    own = sigma8_of(spectrum)
    unlikely = own is not None and not _LIKELY_SIGMA8[0] <= own <= _LIKELY_SIGMA8[1]
    # CAMB's table has a column for each of six species or more.
    if columns > 6 or (checked and unlikely):
        raise InputError(f"{shape} {_NOT_POWER}")
    warn(f"{shape} {_NOT_POWER}")


def _normalised(
    spectrum: PowerSpectrum, sigma8: float | None, check: bool, taken: str
) -> PowerSpectrum:
    path, own = spectrum.source, sigma8_of(spectrum)
    if sigma8 is not None:
        if not 0 < sigma8 < np.inf:
            raise PowerOptionError(f"--power-sigma8 must be positive, not {sigma8:g}")
        if own is None:
            raise PowerOptionError(
                f"{path} spans k = {spectrum.k[0]:.3g} to {spectrum.k[-1]:.3g} h/Mpc, which says "
                "too little of σ8 to rescale it; check its units, or leave out --power-sigma8"
            )
        _log.info("%s: reading %s; σ8 rescaled from %.3g to %.3g", path, taken, own, sigma8)
        return spectrum.scaled((sigma8 / own) ** 2)
    if check and own is not None and not _LIKELY_SIGMA8[0] <= own <= _LIKELY_SIGMA8[1]:
        raise PowerOptionError(
            f"{path} has σ8 = {own:.3g}, where about 0.8 is usual (reading {taken}). If it is not "
            "normalised, pass --power-sigma8 0.81 or your own value; if its units "
            "differ, --power-units; if it is right, --power-any-sigma8"
        )
    _log.info("%s: reading %s%s", path, taken, "" if own is None else f"; its own σ8 is {own:.3g}")
    return spectrum
