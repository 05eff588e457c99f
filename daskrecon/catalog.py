"""Particles and galaxies as lazy columns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import dask.array as da

from daskrecon.grid import Triple

COORDINATES = ("xyz", "radec-z", "radec-cz", "galactic-z", "galactic-cz")
# Long enough to dwarf a task's overhead, and short enough to stay in the processor's cache.
PARTITION_ROWS = 2**20


@dataclass(frozen=True, kw_only=True)
class Catalog:
    """Lazy rows of particles or galaxies. Nothing is read until a column is computed.

    `positions` is (n, 3), chunked by rows alone; n is NaN where only reading can tell it (text).
    With `coordinates="xyz"` it is in Mpc/h. Otherwise it holds longitude and latitude in degrees,
    then the redshift or cz in km/s. `weights` is (n,), with the same row chunks. `box` and `origin`
    (Mpc/h) are set where the file gives them. `source` names the input in messages, and `header`
    holds what else the file says of itself, as numbers and text fit to print and to store.
    """

    positions: da.Array
    weights: da.Array | None = None
    coordinates: str = "xyz"
    box: Triple | None = None
    origin: Triple | None = None
    source: str = "the catalogue"
    header: Mapping[str, Any] = field(default_factory=dict)
