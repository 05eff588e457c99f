"""What painting and readout accept as particles, brought to one form."""

import dataclasses
import math
import os
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from daskrecon.core.catalog import PARTITION_ROWS, Catalog, NamedColumns
from daskrecon.core.errors import InputError
from daskrecon.core.grid import refuse_masked, refuse_unit
from daskrecon.core.units import MPC_H, parse_length_unit
from daskrecon.engine import graph
from daskrecon.engine.chunks import as_views, even_sizes

Particles = Catalog | NamedColumns | ArrayLike


def as_catalog(particles: Any, weights: Any = None) -> Catalog:
    """A catalogue, a table of x, y and z or an (n, 3) array as a catalogue chunked by rows alone.

    `weights` replaces the catalogue's own. Raises InputError for a wrong shape or type.
    """
    if isinstance(particles, str | os.PathLike):
        raise InputError(f"{particles} is a path, not positions; open it with read_catalog")
    catalog = particles
    if not isinstance(particles, Catalog):
        catalog = Catalog(positions=particles, source="the positions given")
    refuse_unit(catalog.positions, "positions")
    positions = _numbers(_in_axis_order(catalog.positions), "positions")
    if positions.ndim != 2 or positions.shape[1] != 3:
        raise InputError(f"positions must have shape (n, 3), got {positions.shape}")
    if not isinstance(positions, da.Array):
        parts = max(math.ceil(len(positions) / PARTITION_ROWS), 1)
        rows = even_sizes(len(positions), parts) if parts > 1 else (len(positions),)
        positions = as_views(positions, (rows, (3,)))
    elif positions.numblocks[1] > 1:
        positions = positions.rechunk({1: 3}, method="tasks")
    weights = catalog.weights if weights is None else weights
    if weights is not None:
        positions, weights = _aligned(positions, _numbers(weights, "weights"))
    return dataclasses.replace(catalog, positions=positions, weights=weights)


def as_cartesian(particles: Any, weights: Any = None) -> Catalog:
    """`as_catalog`, which also refuses sky coordinates."""
    catalog = as_catalog(particles, weights)
    if catalog.coordinates != "xyz":
        raise InputError(
            f"{catalog.source} holds sky coordinates ({catalog.coordinates}), not x, y and z; "
            "grid it with grid_survey, or read a field at its rows with readout_catalog"
        )
    return catalog


def row_counts(column: da.Array) -> tuple[int, ...]:
    """The rows in each partition. Where only reading can tell, this reads the column through."""
    if not math.isnan(column.shape[0]):
        return column.chunks[0]
    return tuple(graph.evaluate(*graph.each(len, graph.from_dask(column))))


def with_rows(column: da.Array, rows: tuple[float, ...]) -> da.Array:
    """The same partitions, declared to hold these numbers of rows."""
    return da.Array(column.dask, column.name, (rows, *column.chunks[1:]), meta=column)


def labels_of(table: Any) -> dict[str, Any] | None:
    """A table's column names, by their lower case. None for an array, or a frame made of one."""
    records = getattr(getattr(table, "dtype", None), "names", None)
    names = table if isinstance(table, Mapping) else records or getattr(table, "columns", ())
    labels = {str(name).lower(): name for name in names}
    return None if list(labels) in ([], ["0", "1", "2"]) else labels


def _in_axis_order(positions: Any) -> Any:
    """A table's x, y and z by name, in Mpc/h: the order of its columns says nothing."""
    names = labels_of(positions)
    if names is not None and not names.keys() >= set("xyz"):
        raise InputError(
            f"positions has the columns {', '.join(names)}; it needs x, y and z. Name others with "
            "read_catalog(columns=), or for a sky catalogue use grid_survey or readout_catalog"
        )
    axes = [names[axis] for axis in "xyz"] if names else None
    if hasattr(positions, "to_dask_array"):
        return (positions[axes] if axes else positions).to_dask_array()
    if axes is None:
        return positions
    stack = da.stack if any(isinstance(positions[n], da.Array) for n in axes) else np.stack
    return stack([_in_mpc_h(positions[name], name) for name in axes], axis=-1)


def _in_mpc_h(column: Any, name: str) -> Any:
    stated = str(getattr(column, "unit", None) or "")
    if stated and parse_length_unit(stated) != MPC_H:
        raise InputError(f"{name} is in {stated}, not Mpc/h; convert the table with read_catalog")
    return _numbers(column, name)


def _numbers(values: Any, name: str) -> Any:
    refuse_masked(values, name)
    try:
        array = values if isinstance(values, da.Array) else np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be an array of real numbers, got {array.dtype}")
    return array


def _aligned(positions: da.Array, weights: Any) -> tuple[da.Array, da.Array]:
    if weights.ndim != 1:
        raise InputError(f"weights must have shape (n,), got {weights.shape}")
    if math.isnan(weights.shape[0]):
        if weights.numblocks[0] == positions.numblocks[0]:
            return positions, weights
        weights = with_rows(weights, row_counts(weights))
    positions = with_rows(positions, row_counts(positions))
    if len(weights) != len(positions):
        raise InputError(f"there are {len(weights)} weights for {len(positions)} positions")
    if isinstance(weights, da.Array):
        return positions, weights.rechunk((positions.chunks[0],), method="tasks")
    return positions, as_views(weights, positions.chunks[:1])
