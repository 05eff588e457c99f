"""Tables of a bias that depends on scale or on redshift."""

import logging
import re

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.io.locations.paths import PathLike, locate
from daskrecon.io.tables.small import SmallTable, read_small_table
from daskrecon.sky.coordinates import LARGEST_REDSHIFT

_log = logging.getLogger(__name__)


def read_bias(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """k in h/Mpc and b(k), from two columns: in that order, unless a header names them.

    Raises InputError if the columns cannot be told, or the header gives k another unit.
    """
    table = read_small_table(path := locate(path))
    if not (found := _two_columns(table, "kh?", "b(ias|k)?")):
        raise InputError(f"{path} must have two columns, k and b, or a header with those names")
    (of_k, of_b), names = found, table.labels or ("column 0", "column 1")
    heading = names[of_k].casefold()
    if "pc" in heading and not ("mpc" in heading and "h" in heading):
        raise InputError(f"{path} has {names[of_k]}; convert k to h/Mpc")
    _log.info("%s: reading %s as k in h/Mpc, and %s as b", path, names[of_k], names[of_b])
    return table.columns[of_k], table.columns[of_b]


def read_bias_by_redshift(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """Rising z, and the bias there, from two columns: in that order, unless a header names them.

    Raises InputError, naming the line, for a table that cannot be used.
    """
    if not (path := locate(path)).is_file():
        raise InputError(
            f"{path}: no such file. The bias must be auto, a number or a table of z and bias"
        )
    table = read_small_table(path)
    if not (found := _two_columns(table, "(z|redshift)", "(b|bias|alpha|exponent)")):
        raise InputError(
            f"{path} must have two columns, z and bias, or a header with those names. "
            "A table of k and b is for `daskrecon reconstruct --bias-table` (ScaleDependentBias)"
        )
    (z, b), lines = table.columns[found], table.lines
    if z[0] > z[-1]:
        z, b, lines = z[::-1], b[::-1], lines[::-1]
    faults = {
        f"z must be a redshift from 0 to {LARGEST_REDSHIFT:g}": (z < 0) | (z > LARGEST_REDSHIFT),
        "z is out of order or repeated; sort the rows": np.diff(z, prepend=-1) <= 0,
        "the bias must be above 0": b <= 0,
    }
    for fault, rows in faults.items():
        if rows.any():
            raise InputError(f"{path}, line {lines[np.argmax(rows)]}: {fault}")
    _log.info(f"{path}: a bias from {b[0]:.3g} at z = {z[0]:.3g} to {b[-1]:.3g} at z = {z[-1]:.3g}")
    return z, b


def _two_columns(table: SmallTable, *names: str) -> list[int]:
    """The one column of each name, or both of a table with no header; else none."""
    if not table.labels:
        return [0, 1] if len(table.columns) == 2 else []
    found = [_headed([label.casefold() for label in table.labels], name) for name in names]
    return [one[0] for one in found] if all(len(one) == 1 for one in found) else []


def _headed(labels: list[str], name: str) -> list[int]:
    """The columns that start with this name. `b` wins over `b_err` and the like."""
    found = [i for i, label in enumerate(labels) if re.match(rf"{name}(?![a-z])", label)]
    return [i for i in found if not re.match(rf"{name}_", labels[i])] or found
