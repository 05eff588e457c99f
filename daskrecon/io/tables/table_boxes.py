"""A plain table of x, y and z in its box, which a comment, a keyword or an attribute may state."""

from dataclasses import replace

import numpy as np

from daskrecon.core.catalog import Catalog
from daskrecon.core.errors import InputError, warn
from daskrecon.core.units import MPC_H, LengthUnit, parse_length_unit
from daskrecon.io.locations.hdf5_files import open_hdf5
from daskrecon.io.locations.paths import Location
from daskrecon.io.snapshots import hdf5_header
from daskrecon.io.snapshots.lengths import Given, in_mpc_h
from daskrecon.io.snapshots.piece import Header, box_of
from daskrecon.io.tables.columns import ColumnNames
from daskrecon.io.tables.fits_boxes import stated_box
from daskrecon.io.tables.formats import open_table
from daskrecon.io.tables.positions import choose_positions
from daskrecon.io.tables.text_heads import TextHead

# Columns of Gadget-4's, SubLink's and LHaloTree's merger trees.
_OF_A_TREE = {"TreeDescendant", "DescendantID", "Descendant"}


def stated_header(catalog: Catalog, path: Location, columns: ColumnNames | None) -> Header:
    """What a table's file says of its box. `unit` is that of the box, where it has its own."""
    header = Header(path=path, format=catalog.header["format"])
    if header.format in ("text", "ECSV"):
        side, unit = TextHead.read(path).box()
        return replace(header, box=box_of(side), unit=unit)
    if header.format.startswith("FITS"):
        from daskrecon.io.tables.fits import open_fits

        with open_fits(path) as file:
            found = (stated_box(hdu.header) for hdu in file)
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
            return hdf5_header.read_header(path, file, file[name])
    return header


def place_table(catalog: Catalog, header: Header, given: Given) -> Catalog:
    """The table in Mpc/h, with the box that is given or stated."""
    unit, why = _unit_of(catalog, header, given)
    if given.hubble is not None and unit.per_h:
        raise InputError(
            f"{catalog.source} is read in {unit}, so --hubble (hubble=) would do nothing; leave it "
            "out, or name a unit without h, as in --length-unit Mpc"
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
