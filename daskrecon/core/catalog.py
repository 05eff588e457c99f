"""Particles and galaxies as lazy columns."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeAlias

import dask.array as da
import numpy as np

from daskrecon.core.errors import one_of
from daskrecon.core.grid import Triple

COORDINATES = ("xyz", "radec-z", "radec-cz", "galactic-z", "galactic-cz")
# Long enough to dwarf a task's overhead, and short enough to stay in the processor's cache.
PARTITION_ROWS = 2**20


class NamedColumns(Protocol):
    """A table in memory: an astropy Table, a pandas or dask DataFrame, records or a dict."""

    def __getitem__(self, name: Any, /) -> Any: ...


CatalogSource: TypeAlias = (
    str | os.PathLike[str] | NamedColumns | Sequence[str | os.PathLike[str] | NamedColumns]
)


@dataclass(frozen=True, kw_only=True)
class Catalog:
    """Lazy rows of particles or galaxies. Nothing is read until a column is computed.

    Parameters
    ----------
    positions : (n, 3) dask array
        Chunked by rows alone; n is NaN where only reading can tell it, as for text. It is in Mpc/h
        for "xyz". Otherwise it holds longitude and latitude in degrees, then z or cz in km/s.
    weights : (n,) dask array, optional
        With the same row chunks.
    coordinates : str
        What `positions` holds, as in `read_catalog`.
    box, origin : three floats, optional
        In Mpc/h, where the file gives them.
    source : str
        Names the input in messages.
    header : mapping
        What else the file says of itself, as numbers and text that are fit to print and to store.
    files : tuple
        The name and the number of chunks of each table, if it was read from several.
    column : function, optional
        For a table, `column("NAME")` gives any column, or arithmetic on columns, for the same rows.

    Raises
    ------
    InputError
        For unknown `coordinates`.
    """

    positions: da.Array = field(kw_only=False)
    weights: da.Array | None = None
    coordinates: str = "xyz"
    box: Triple | None = None
    origin: Triple | None = None
    source: str = "the catalogue"
    header: Mapping[str, Any] = field(default_factory=dict)
    files: tuple[tuple[str, int], ...] = field(default=(), repr=False)
    column: Callable[[str], da.Array] | None = field(default=None, repr=False, compare=False)
    # The name of positions made by `rescaled`, the array that they were made from, and the factor.
    _stored: tuple[str, da.Array, float] | None = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        one_of(self.coordinates, COORDINATES, "coordinates")


def rescaled(catalog: Catalog, factor: float) -> Catalog:
    """The catalogue with its positions times `factor`, in float64 so that none changes cell."""
    if factor == 1:
        return catalog
    # Initial conditions lie exactly on cell edges. Rounding must not drop them into the cell below.
    factor *= 1 + 2**-50
    positions = catalog.positions.map_blocks(_times, factor, meta=np.empty((0, 0)))
    return replace(
        catalog, positions=positions, _stored=(positions.name, catalog.positions, factor)
    )


def as_stored(catalog: Catalog) -> tuple[Catalog, float]:
    """`rescaled` undone, and its factor: a kernel that multiplies as it goes saves a whole pass."""
    if catalog._stored is None or catalog._stored[0] != catalog.positions.name:
        return catalog, 1.0
    _, positions, factor = catalog._stored
    return replace(catalog, positions=positions, _stored=None), factor


def with_each_column(catalog: Catalog, change: Callable[[da.Array], da.Array]) -> Catalog:
    """The catalogue with `change` made to its positions, its weights and any column read later."""
    weights, column = catalog.weights, catalog.column
    return replace(
        catalog,
        positions=change(catalog.positions),
        weights=None if weights is None else change(weights),
        column=column and (lambda name: change(column(name))),
    )


def _times(positions: np.ndarray, factor: float) -> np.ndarray:
    return np.multiply(positions, factor, dtype=np.float64)
