"""Opening any catalogue: a simulation snapshot or a table."""

import dataclasses
import logging
import os
from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from daskrecon.core import units
from daskrecon.core.catalog import Catalog, CatalogSource, rescaled
from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid, triple
from daskrecon.io.locations import locate
from daskrecon.io.snapshots.catalog import snapshot_catalog
from daskrecon.io.snapshots.sets import find_snapshot

_log = logging.getLogger(__name__)


def read_catalog(
    paths: CatalogSource,
    *,
    columns: str | Sequence[str | int] | None = None,
    coordinates: str | None = None,
    weights: str | int | None = None,
    where: str | None = None,
    types: Sequence[int] | int | None = None,
    box: ArrayLike | None = None,
    origin: ArrayLike | None = None,
    length_unit: str | float | None = None,
    hubble: float | None = None,
) -> Catalog:
    """Open a snapshot or a table, whose format is told from its content. Lazy: reads headers only.

    For a snapshot, any one piece, a glob, the directory or the base name finds the whole set.
    `types` are its particle types (1, dark matter, by default), and `weights="mass"` weights them
    by mass, in the file's unit. For a table, `columns` names or numbers (from 0) three columns,
    `coordinates` says what they are, `weights` is a column or arithmetic on columns, and `where` a
    condition on columns that a row must meet. In place of paths, a table may be an astropy Table,
    a pandas or dask DataFrame, a record array or a dict of columns.

    Cartesian positions are converted to Mpc/h. `length_unit` ("kpc/h", "Mpc", or a size in Mpc/h),
    `hubble` (h, for a unit without it), `box` and `origin` (both in Mpc/h) override the file.
    Raises InputError for a missing or damaged file, and for an option that does not apply to it.
    """
    named: Any = [paths] if isinstance(paths, str | os.PathLike) else paths
    files = isinstance(named, Sequence) and all(isinstance(p, str | os.PathLike) for p in named)
    if files and not named:
        raise InputError("no catalogue file was given")
    if hubble is not None and not 0 < hubble < 5:
        raise InputError(f"hubble is h = H0 / (100 km/s/Mpc), such as 0.7; got {hubble}")
    sides = None if box is None else Grid(1, box).box
    unit = None if length_unit is None else units.parse_length_unit(length_unit)

    # Absolute, since workers may run in another directory.
    pieces = find_snapshot([locate(path).absolute() for path in named]) if files else None
    if pieces is None:
        from daskrecon.io.tables import read_table_catalog

        catalog = read_table_catalog(
            paths, columns=columns, coordinates=coordinates, weights=weights, where=where
        )
        _refuse(catalog.source, "a table", types=types)
        if catalog.coordinates != "xyz":
            _refuse(
                catalog.source,
                "a sky catalogue",
                box=box,
                origin=origin,
                length_unit=unit,
                hubble=hubble,
            )
            return catalog
        catalog = _in_mpc_h(catalog, unit, hubble)
    else:
        source, by_mass = str(pieces[0].path), weights is not None
        _refuse(
            source,
            "a snapshot",
            columns=columns,
            where=where,
            coordinates=None if coordinates == "xyz" else coordinates,
        )
        if by_mass and str(weights).lower() not in ("mass", "masses"):
            raise InputError(
                f"{source}: a snapshot can be weighted by 'mass' only, not {weights!r}"
            )
        catalog = snapshot_catalog(
            pieces, types=types, by_mass=by_mass, box=sides, unit=unit, hubble=hubble
        )
    if weights is not None:
        catalog = dataclasses.replace(catalog, header={**catalog.header, "weights": str(weights)})
    corner = catalog.origin if origin is None else triple(origin, "the origin")
    return dataclasses.replace(catalog, box=sides or catalog.box, origin=corner)


def _refuse(source: str, kind: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            flag = name.replace("_", "-")
            raise InputError(f"{source} is {kind}, to which --{flag} does not apply; leave it out")


def _in_mpc_h(table: Catalog, unit: units.LengthUnit | None, hubble: float | None) -> Catalog:
    reason = "as given"
    if unit is None and (stated := table.header.get("length_unit")):
        try:
            unit, reason = units.parse_length_unit(stated), "from the header"
        except InputError as error:
            raise InputError(f"{table.source}: {error}, with --length-unit") from None
    elif unit is None:
        unit, reason = units.MPC_H, "the default; --length-unit changes it"
    if hubble is not None and unit.per_h:
        raise InputError(
            f"{table.source} is read in {unit}, so --hubble (hubble=) would do nothing; leave it "
            "out, or name a unit without h, as in --length-unit Mpc"
        )
    factor = unit.in_mpc_h(hubble, table.source)
    _log.info(f"lengths in {unit} ({reason})")
    table = dataclasses.replace(table, header={**table.header, "length_unit": str(unit)})
    return rescaled(table, factor)
