"""Opening any catalogue: a simulation snapshot, a halo catalogue or a table."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from daskrecon.core.catalog import Catalog, CatalogSource
from daskrecon.core.errors import InputError, warn
from daskrecon.core.grid import Grid, triple
from daskrecon.core.units import MPC_H, LengthUnit, parse_length_unit
from daskrecon.io.foreign import refuse_foreign
from daskrecon.io.haloes.catalog import find_haloes, halo_catalog
from daskrecon.io.locations.hdf5_files import open_hdf5
from daskrecon.io.locations.paths import Location, locate
from daskrecon.io.snapshots import gadget_hdf5
from daskrecon.io.snapshots.catalog import find_snapshot, snapshot_catalog
from daskrecon.io.snapshots.lengths import Given, in_mpc_h
from daskrecon.io.snapshots.piece import Header, box_of
from daskrecon.io.tables.catalog import expanded, read_table_catalog
from daskrecon.io.tables.columns import ColumnNames
from daskrecon.io.tables.formats import open_table
from daskrecon.io.tables.positions import choose_positions
from daskrecon.io.tables.text_heads import TextHead, box_in_fits

# Columns of Gadget-4's, SubLink's and LHaloTree's merger trees.
_OF_A_TREE = {"TreeDescendant", "DescendantID", "Descendant"}
_log = logging.getLogger(__name__)


def read_catalog(
    paths: CatalogSource,
    *,
    columns: ColumnNames | None = None,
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
    """Open a snapshot, a halo catalogue or a table. Lazy: it reads headers and a few rows.

    Parameters
    ----------
    paths : path, list of paths or table
        The format is told from the content. For a snapshot or haloes, any one piece, a glob or the
        directory finds the whole set. A table may be an astropy Table, a pandas or dask DataFrame,
        a record array, a dict of columns or a SkyCoord.
    columns : str or sequence, optional
        The names, or the numbers from 0, of three columns of a table or of haloes.
    coordinates : str, optional
        What those columns are, such as "xyz" or "radec-z". Two angles and a comoving distance give
        x, y and z in the frame of the angles.
    weights : str or int, optional
        A column, or arithmetic on columns. A snapshot takes "mass", in the file's unit.
    where : str, optional
        A condition on columns that a row must meet.
    types : int or sequence of int, optional
        A snapshot's particle types. The default is 1, the dark matter.
    box, origin : float or three floats, optional
        In Mpc/h. They override the file.
    length_unit : str or float, optional
        The file's unit, such as "kpc/h" or "Mpc", or its size in Mpc/h. It overrides the file.
    hubble : float, optional
        h, for a unit without it. It overrides the file.
    whole_set : bool
        False reads only the named files of a halo catalogue.

    Returns
    -------
    Catalog
        Cartesian positions are converted to Mpc/h.

    Raises
    ------
    InputError
        For a file that is missing, damaged or of another format, and for an option that does not
        apply to it.
    """
    if hasattr(paths, "transform_to"):
        paths = _as_table(paths)
    named = [paths] if isinstance(paths, str | os.PathLike) else paths
    files: list[Location] = []
    if isinstance(named, Sequence) and all(isinstance(p, str | os.PathLike) for p in named):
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
    if files and (pieces := find_snapshot(files, members=types is not None)):
        source = str(pieces[0].path)
        _refuse(source, "a snapshot", columns=columns, where=where, coordinates=on_the_sky)
        if weights is not None and str(weights).lower() not in ("mass", "masses"):
            raise InputError(
                f"{source}: a snapshot can be weighted by 'mass' only, not {weights!r}"
            )
        catalog = snapshot_catalog(pieces, given, types=types, by_mass=weights is not None)
    elif files and not on_the_sky and (haloes := find_haloes(files, whole_set=whole_set)):
        _refuse(str(haloes[0].path), "a halo catalogue", types=types)
        catalog = halo_catalog(haloes, given, columns=columns, weights=weights, where=where)
    else:
        choice = {"columns": columns, "weights": weights, "where": where}
        catalog = _read_tables(paths, files, given, coordinates=coordinates, **choice)
        _refuse(catalog.source, "a table", types=types)
    if catalog.coordinates != "xyz":
        lengths = {"box": box, "origin": origin, "length_unit": length_unit, "hubble": hubble}
        _refuse(catalog.source, "a sky catalogue", **lengths)
    header = catalog.header if weights is None else {**catalog.header, "weights": str(weights)}
    corner = catalog.origin if origin is None else triple(origin, "the origin")
    return replace(catalog, origin=corner, header=header)


def _as_table(sky: Any) -> dict[str, Any]:
    """A SkyCoord as a table: with its distance, or else with its radial velocity as cz."""
    table = {"sky": sky.reshape(-1)}
    if sky.spherical.distance.unit.physical_type == "length":
        return table
    if "s" not in sky.data.differentials:
        raise InputError(
            "this SkyCoord has neither distances nor radial velocities; give it one of them, or "
            "put it in a table with the redshifts, as in {'sky': coordinates, 'z': z}"
        )
    return table | {"cz": table["sky"].radial_velocity.to("km/s")}


def _read_tables(
    paths: CatalogSource, files: list[Location], given: Given, **choice: Any
) -> Catalog:
    files = expanded(files)
    empty = [file for file in files if files[1:] and TextHead.read(file).has_no_rows]
    if 0 < len(empty) < len(files):
        _log.info(f"passing over {', '.join(file.name for file in empty)}, with no rows")
        paths = files = [file for file in files if file not in empty]
    try:
        catalog = read_table_catalog(paths, **choice)
    except InputError:
        for file in files[:1]:
            refuse_foreign(file)
        raise
    if catalog.coordinates != "xyz":
        return catalog
    header = Header(path=Path(catalog.source), format=catalog.header["format"])
    if files and "frame" not in catalog.header:
        header = _stated_header(catalog, files[0], choice["columns"])
    return _place_table(catalog, header, given)


def _stated_header(catalog: Catalog, path: Location, columns: ColumnNames | None) -> Header:
    """What a table's file says of its box. `unit` is that of the box, where it has its own."""
    header = Header(path=path, format=catalog.header["format"])
    if header.format in ("text", "ECSV"):
        box, unit = TextHead.read(path).box()
        return replace(header, box=box, unit=unit)
    if header.format.startswith("FITS"):
        from daskrecon.io.tables.fits import open_fits

        with open_fits(path) as file:
            found = (box_in_fits(hdu.header) for hdu in file)
            box, unit = next((pair for pair in found if pair[0]), (None, None))
        return replace(header, box=box, unit=unit)
    if header.format == "HDF5":
        table = open_table(path)
        if "where" not in catalog.header and _OF_A_TREE & {
            column.label.rpartition("/")[2] for column in table.columns
        }:
            warn(f"{path} is a merger tree, which holds many epochs; choose one with --where")
        name = choose_positions(table, columns, "xyz").columns[0].key[0]
        with open_hdf5(path) as file:
            return replace(header, **gadget_hdf5.stated_facts(file, file[name]))
    return header


def _place_table(catalog: Catalog, header: Header, given: Given) -> Catalog:
    """The table in Mpc/h, with the box that is given or stated."""
    unit, why = _unit_of(catalog, header, given)
    if given.hubble is not None and unit.per_h:
        raise InputError(
            f"{catalog.source} is read in {unit}, so --hubble would do nothing; leave it "
            "out, or name a unit without h, as in --length-unit=Mpc"
        )
    if header.box and header.unit and header.unit != unit:
        hubble, source = given.hubble or header.hubble, catalog.source
        known = hubble or header.unit.per_h == unit.per_h
        ratio = header.unit.in_mpc_h(hubble or 1, source) / unit.in_mpc_h(hubble or 1, source)
        header = replace(header, box=box_of(np.multiply(header.box, ratio)) if known else None)
    return in_mpc_h(catalog, header, given, unit, why)


def _unit_of(catalog: Catalog, header: Header, given: Given) -> tuple[LengthUnit, str]:
    if given.unit:
        return given.unit, "as given"
    if stated := catalog.header.get("length_unit"):
        try:
            return parse_length_unit(stated), "from the header"
        except InputError as error:
            raise InputError(f"{catalog.source}: {error}, with --length-unit") from None
    if header.unit and not _converted_since(catalog, header, header.unit):
        return header.unit, "from the header"
    return MPC_H, "the default; --length-unit changes it"


def _converted_since(catalog: Catalog, header: Header, unit: LengthUnit) -> bool:
    """Whether the header is a snapshot's, in kpc/h, above positions that are in Mpc/h."""
    if unit.megaparsecs > 0.01 or header.box is None:
        return False
    first = np.abs(catalog.positions.blocks[0].compute())
    return 0 < np.nanmax(first, initial=0) <= 1.25 * max(header.box) * unit.megaparsecs


def _refuse(source: str, kind: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            flag = name.replace("_", "-")
            raise InputError(f"{source} is {kind}, to which --{flag} does not apply; leave it out")
