"""The pieces of a halo catalogue as a lazy catalogue."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

from daskrecon.core.catalog import Catalog
from daskrecon.core.errors import InputError
from daskrecon.io.haloes import finders
from daskrecon.io.locations.paths import Location
from daskrecon.io.locations.reading import reading
from daskrecon.io.snapshots import bigfile
from daskrecon.io.snapshots.lengths import Given, in_mpc_h, settle_unit
from daskrecon.io.snapshots.piece import HaloPiece
from daskrecon.io.snapshots.sets import candidates, check_alike, find_pieces, source_of, totals_of
from daskrecon.io.tables.catalog import read_table_catalog
from daskrecon.io.tables.columns import ColumnNames
from daskrecon.io.tables.formats import open_table
from daskrecon.io.tables.names import is_familiar
from daskrecon.io.tables.positions import choose_positions
from daskrecon.io.tables.table import Table

_NOUN = "halo catalogue"
_log = logging.getLogger(__name__)


def find_haloes(paths: Sequence[Location], *, whole_set: bool = True) -> list[HaloPiece] | None:
    """The pieces of the halo catalogue that `paths` point to, as `find_pieces` gives them.

    Without `whole_set`, the pieces are the files that are named, and no others.
    """
    if groups := bigfile.groups_folder(paths[0]):
        if len(paths) > 1:
            raise InputError(f"{paths[0]} is a whole {_NOUN}, so leave out {paths[1]}")
        with reading(groups):
            return [bigfile.read_groups(groups)]
    if whole_set:
        return find_pieces(paths, finders.read_hdf5_piece, _NOUN) or _text_pieces(paths, whole_set)
    pieces = []
    for path in chain.from_iterable(map(candidates, paths)):
        with reading(path):
            pieces.append(finders.read_hdf5_piece(path))
    return list(filter(None, pieces)) or _text_pieces(paths, whole_set)


def halo_catalog(
    pieces: list[HaloPiece], given: Given, *, columns: ColumnNames | None, **choice: Any
) -> Catalog:
    """The rows of every piece that has any, in Mpc/h.

    `header["position_columns"]` names the columns that were read. The rest of the `choice` is as in
    `read_table_catalog`.
    """
    first, kind = pieces[0], _choose_population(pieces, columns)
    noun, usual = first.populations[kind]
    filled = [piece for piece in pieces if piece.counts[kind]]
    if not filled:
        raise InputError(f"{source_of(pieces)} holds no {noun}; give a later epoch's catalogue")
    _log.info(f"{source_of(pieces)}: {first.format} {noun}")
    columns, tables = columns or usual, [open_piece(piece.path, first.labels) for piece in filled]
    catalog = read_table_catalog(tables, columns=columns, coordinates="xyz", **choice)

    def reach() -> float:
        positions = choose_positions(tables[0], columns, "xyz")
        return max(float(values.max()) for values in tables[0].sample(positions.columns))

    header = {"format": first.format, "files": len(pieces), "position_columns": columns}
    catalog = replace(catalog, source=source_of(pieces), header={**catalog.header, **header})
    return in_mpc_h(catalog, filled[0], given, *settle_unit(filled, given, reach))


def _text_pieces(paths: Sequence[Location], whole_set: bool) -> list[HaloPiece] | None:
    found: dict[Location, HaloPiece] = {}
    for path in paths:
        for file in candidates(path):
            if file.resolve() in found:
                continue
            if piece := finders.read_text_piece(file):
                pieces = finders.whole_set(piece) if whole_set else [piece]
                found |= {one.path.resolve(): one for one in pieces}
            elif not path.is_dir():
                return None
        if found and not candidates(path):
            raise InputError(f"{path} does not exist")
    pieces = list(found.values())
    filled = [piece for piece in pieces if any(piece.counts)]
    for piece in filled:
        check_alike(filled[0], piece, _NOUN)
    return pieces or None


def _choose_population(pieces: list[HaloPiece], columns: ColumnNames | None) -> int:
    named = (columns if isinstance(columns, str) else str(columns and columns[0])).lower()
    for kind, (noun, usual) in enumerate(pieces[0].populations):
        # Subfind's columns start with the name of their group, as GroupCM and SubhaloCM do.
        if named.lstrip("/").startswith((usual.lower().partition("/")[0], noun.removesuffix("s"))):
            return kind
    return next((kind for kind, total in enumerate(totals_of(pieces)) if total), 0)


def open_piece(path: Location, labels: tuple[str, ...]) -> Table:
    """A piece as a table. If its header fits no columns, `labels` count from the left."""
    table = open_table(path)
    if any(is_familiar(column.label) for column in table.columns):
        return table
    pairs = zip(table.columns, labels, strict=False)
    named = tuple(replace(column, label=label) for column, label in pairs)
    table.columns = named + table.columns[len(named) :]
    return table
