"""Tables of a scale-dependent bias."""

import re

import numpy as np

from daskrecon.errors import InputError
from daskrecon.io.atomic import PathLike
from daskrecon.io.tables.small import read_small_table


def read_bias(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """k in h/Mpc and b(k), from two columns: in that order, unless a header names them.

    Raises InputError if the columns cannot be told, or the header gives k another unit.
    """
    table = read_small_table(path)
    labels = [label.casefold() for label in table.labels]
    of_k, of_b = (
        [i for i, label in enumerate(labels) if re.match(rf"{name}(?![a-z])", label)]
        for name in ("kh?", "b(ias|k)?")
    )
    if not labels and len(table.columns) == 2:
        of_k, of_b = [0], [1]
    if len(of_k) != 1 or len(of_b) != 1:
        raise InputError(f"{path} must have two columns, k and b, or a header with those names")
    heading = labels[of_k[0]] if labels else ""
    if "pc" in heading and not ("mpc" in heading and "h" in heading):
        raise InputError(f"{path} has {table.labels[of_k[0]]}; convert k to h/Mpc")
    return table.columns[of_k[0]], table.columns[of_b[0]]
