"""Tables of a scale-dependent bias."""

import logging
import re

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.io.locations.paths import PathLike, locate
from daskrecon.io.tables.small import read_small_table

_log = logging.getLogger(__name__)


def read_bias(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """k in h/Mpc and b(k), from two columns: in that order, unless a header names them.

    Raises InputError if the columns cannot be told, or the header gives k another unit.
    """
    table = read_small_table(path := locate(path))
    labels = [label.casefold() for label in table.labels]
    of_k, of_b = (_headed(labels, name) for name in ("kh?", "b(ias|k)?"))
    if not labels and len(table.columns) == 2:
        of_k, of_b = [0], [1]
    if len(of_k) != 1 or len(of_b) != 1:
        raise InputError(f"{path} must have two columns, k and b, or a header with those names")
    heading = labels[of_k[0]] if labels else ""
    if "pc" in heading and not ("mpc" in heading and "h" in heading):
        raise InputError(f"{path} has {table.labels[of_k[0]]}; convert k to h/Mpc")
    names = table.labels or ("column 0", "column 1")
    _log.info("%s: reading %s as k in h/Mpc, and %s as b", path, names[of_k[0]], names[of_b[0]])
    return table.columns[of_k[0]], table.columns[of_b[0]]


def _headed(labels: list[str], name: str) -> list[int]:
    """The columns that start with this name. `b` wins over `b_err` and the like."""
    found = [i for i, label in enumerate(labels) if re.match(rf"{name}(?![a-z])", label)]
    return [i for i in found if not re.match(rf"{name}_", labels[i])] or found
