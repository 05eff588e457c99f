"""Whether a table is one that a map was made from, by a checksum of its directions."""

from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import dask.array as da
import numpy as np

from daskrecon.catalogs.given import subsample
from daskrecon.core.catalog import Catalog
from daskrecon.engine import graph, runtime
from daskrecon.gridding.particles import with_rows
from daskrecon.gridding.rows import rowwise
from daskrecon.io.tables.columns import NoSuchColumn


def checksums(catalog: Catalog) -> str:
    """That of the whole catalogue, and then that of each of its files. Reads it once.

    The order of the rows, their format, their redshifts and their other columns change nothing.
    """
    sums = graph.evaluate(*graph.each(_checksum, graph.from_dask(catalog.positions)))
    found = [sum(sums)]
    for _, blocks in catalog.files:
        found.append(sum(sums[:blocks]))
        sums = sums[blocks:]
    return " ".join(f"{total % 2**64:016x}" for total in found)


def _checksum(rows: np.ndarray) -> int:
    # Single precision is what survives a conversion between any two formats.
    angles = np.nan_to_num(rows[:, :2].astype(np.float32, order="C")) + np.float32(0)
    bits = angles.view(np.uint64)
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return int(bits.sum())


def own_rows(attrs: Mapping[str, Any], catalog: Catalog) -> da.Array | None:
    """Which rows pass the map's `where`, or None if it was not made from this table. Computes."""
    passed = rowwise(lambda rows: np.ones(len(rows), bool), catalog.positions, dtype=bool)
    if "where" in attrs and catalog.column is not None:
        try:
            passed = rowwise(np.equal, catalog.column(attrs["where"]), 1, dtype=bool)
        except NoSuchColumn:
            return None
    if "table_checksums" not in attrs:
        return passed if _has_same_name_or_length(attrs, catalog, passed) else None
    rows = rowwise(np.compress, passed, catalog.positions, 0, vector=True)
    used = Catalog(with_rows(rows, (np.nan,) * rows.numblocks[0]))
    if "subsample" in attrs and "subsample" not in catalog.header:
        used = subsample(used, attrs["subsample"], seed=attrs["subsample_seed"])
    return passed if checksums(used) in attrs["table_checksums"] else None


def _has_same_name_or_length(attrs: Mapping[str, Any], catalog: Catalog, passed: da.Array) -> bool:
    """All that a map of version 0.1 records. Tables in memory go by the name of their type."""
    names = [PurePath(str(attrs.get("source"))).name]
    names += str(attrs.get("real_space_tables", "")).split("; ")
    if (
        catalog.header.get("format", "memory") != "memory"
        and PurePath(catalog.source).name in names
    ):
        return True
    (rows,) = runtime.compute(passed.sum())
    return rows == attrs.get("rows_kept", 0) + attrs.get("rows_dropped", 0)
