"""Whether a table is one that a real-space map was made from, and which of its rows took part."""

from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import dask.array as da
import numpy as np

from daskrecon.core.catalog import Catalog
from daskrecon.engine import runtime
from daskrecon.flows.rows import length, rowwise
from daskrecon.io.tables.columns import NoSuchColumn

# Mpc/h. A fitted range ends at a galaxy, which rounding must not leave out.
_SLACK = 1e-3


def mapped_rows(attrs: Mapping[str, Any], catalog: Catalog, positions: da.Array) -> da.Array | None:
    """Which rows passed the map's `where` and lie in its range of distance. Lazy.

    None if the map was not made from this table, alone or among others.
    """
    names = [PurePath(str(attrs.get("source"))).name]
    names += str(attrs.get("real_space_tables", "")).split("; ")
    if PurePath(catalog.source).name not in names:
        return None
    passed = rowwise(_everyone, positions, dtype=bool)
    if "where" in attrs and catalog.column is not None:
        try:
            passed = rowwise(np.equal, catalog.column(attrs["where"]), 1, dtype=bool)
        except NoSuchColumn:
            return None
    # Tables in memory all go by the name of their type.
    if catalog.header.get("format", "memory") == "memory":
        (rows,) = runtime.compute(passed.sum())
        if rows != attrs.get("rows_kept", 0) + attrs.get("rows_dropped", 0):
            return None
    near, far = attrs.get("distance_range", (0, np.inf))
    return rowwise(_in_range, positions, passed, near, far, dtype=bool)


def _everyone(positions: np.ndarray) -> np.ndarray:
    return np.ones(len(positions), bool)


def _in_range(positions: np.ndarray, passed: np.ndarray, near: float, far: float) -> np.ndarray:
    distance = length(positions)
    return passed & (distance >= near - _SLACK) & (distance <= far + _SLACK)
