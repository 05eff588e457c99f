"""Opening any catalogue: a simulation snapshot, a halo catalogue or a table."""

import dataclasses
import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypedDict

from numpy.typing import ArrayLike

from daskrecon.core.catalog import Catalog, CatalogSource
from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid, triple
from daskrecon.core.units import parse_length_unit
from daskrecon.io.locations.paths import Location, locate
from daskrecon.io.snapshots.catalog import find_snapshot, snapshot_catalog
from daskrecon.io.snapshots.lengths import Given
from daskrecon.io.snapshots.piece import Header

_log = logging.getLogger(__name__)


class _Choice(TypedDict):
    columns: str | Sequence[str | int] | None
    weights: str | int | None
    where: str | None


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
    whole_set: bool = True,
) -> Catalog:
    """Open a snapshot, a halo catalogue or a table, whose format is told from its content.

    For a snapshot or haloes, any one piece, a glob or the directory finds the whole set; haloes
    with `whole_set=False` are the named files alone. `types` are a snapshot's particle types (1,
    dark matter, by default), and `weights="mass"` weights them by mass, in the file's unit. For
    haloes or a table, `columns` names or numbers (from 0) three columns, `coordinates` says what
    they are, `weights` is a column or arithmetic on columns, and `where` a condition on columns
    that a row must meet. In place of paths, a table may be an astropy Table, a pandas or dask
    DataFrame, a record array or a dict of columns.

    Cartesian positions are converted to Mpc/h. `length_unit` ("kpc/h", "Mpc", or a size in Mpc/h),
    `hubble` (h, for a unit without it), `box` and `origin` (both in Mpc/h) override the file.
    Lazy: reads headers and a few rows. Raises InputError for a file that is missing, damaged or of
    another format, and for an option that does not apply to it.
    """
    named = [paths] if isinstance(paths, str | os.PathLike) else paths
    files: list[Location] = []
    if isinstance(named, Sequence) and all(isinstance(p, str | os.PathLike) for p in named):
        if not named:
            raise InputError("no catalogue file was given")
        # Absolute, since workers may run in another directory.
        files = [locate(path).absolute() for path in named if isinstance(path, str | os.PathLike)]
    if hubble is not None and not 0 < hubble < 5:
        raise InputError(f"hubble is h = H0 / (100 km/s/Mpc), such as 0.7; got {hubble}")
    given = Given(
        box=None if box is None else Grid(1, box).box,
        unit=None if length_unit is None else parse_length_unit(length_unit),
        hubble=hubble,
    )
    on_the_sky = None if coordinates == "xyz" else coordinates
    if files and (pieces := find_snapshot(files)):
        source = str(pieces[0].path)
        _refuse(source, "a snapshot", columns=columns, where=where, coordinates=on_the_sky)
        if weights is not None and str(weights).lower() not in ("mass", "masses"):
            raise InputError(
                f"{source}: a snapshot can be weighted by 'mass' only, not {weights!r}"
            )
        catalog = snapshot_catalog(pieces, given, types=types, by_mass=weights is not None)
    else:
        from daskrecon.io.haloes.catalog import find_haloes, halo_catalog

        choice = _Choice(columns=columns, weights=weights, where=where)
        if files and not on_the_sky and (haloes := find_haloes(files, whole_set=whole_set)):
            _refuse(str(haloes[0].path), "a halo catalogue", types=types)
            catalog = halo_catalog(haloes, given, **choice)
        else:
            catalog = _read_tables(paths, files, given, coordinates, choice)
            _refuse(catalog.source, "a table", types=types)
    if catalog.coordinates != "xyz":
        lengths = {"box": box, "origin": origin, "length_unit": length_unit, "hubble": hubble}
        _refuse(catalog.source, "a sky catalogue", **lengths)
    header = catalog.header if weights is None else {**catalog.header, "weights": str(weights)}
    corner = catalog.origin if origin is None else triple(origin, "the origin")
    return dataclasses.replace(catalog, origin=corner, header=header)


def _read_tables(
    paths: CatalogSource,
    files: list[Location],
    given: Given,
    coordinates: str | None,
    choice: _Choice,
) -> Catalog:
    from daskrecon.io.foreign import refuse_foreign
    from daskrecon.io.tables.catalog import expanded, read_table_catalog
    from daskrecon.io.tables.table_boxes import place_table, stated_header
    from daskrecon.io.tables.text_heads import TextHead

    files = expanded(files)
    empty = [file for file in files if files[1:] and TextHead.read(file).has_no_rows]
    if 0 < len(empty) < len(files):
        _log.info(f"passing over {', '.join(file.name for file in empty)}, with no rows")
        paths = files = [file for file in files if file not in empty]
    try:
        catalog = read_table_catalog(paths, coordinates=coordinates, **choice)
    except InputError:
        for file in files[:1]:
            refuse_foreign(file)
        raise
    if catalog.coordinates != "xyz":
        return catalog
    header = Header(path=Path(catalog.source), format=catalog.header["format"])
    if files:
        header = stated_header(catalog, files[0], choice["columns"])
    return place_table(catalog, header, given)


def _refuse(source: str, kind: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            flag = name.replace("_", "-")
            raise InputError(f"{source} is {kind}, to which --{flag} does not apply; leave it out")
