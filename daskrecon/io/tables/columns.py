"""Which columns hold the positions, and in what coordinates."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from daskrecon.core import catalog
from daskrecon.core.errors import InputError
from daskrecon.io.tables.names import VECTORS, counted, plain, role_of
from daskrecon.io.tables.table import Column, Table

ColumnNames = str | Sequence[str | int]

_FRAMES = {("ra", "dec"): "radec", ("l", "b"): "galactic", ("lon", "lat"): "galactic"}
# Angles and a distance become x, y and z as they are read.
COORDINATES = (*catalog.COORDINATES, "radec-distance", "galactic-distance")
_SKY_ROLES = {"ra", "dec", "l", "b", "lon", "lat", "cz", "redshift"}
_SKY_WORDS = re.compile(r"(?i)(?<![a-z])(ra|dec|cz|g?lat|g?long?|latitude|longitude)(?![a-z])")
# No survey has a median redshift, or a median cz, in this range.
_BRIGHTEST, _FAINTEST = 8, 35
_SAY_WHAT = f"say what they are with --coordinates={'|'.join(COORDINATES)}"


class NoSuchColumn(InputError):
    """A table lacks a column that was asked for."""


def find_positions(
    table: Table, columns: ColumnNames | None, coordinates: str | None
) -> tuple[list[Column], str, str]:
    """The three columns of the positions, their coordinates, and a note of anything assumed.

    Raises InputError where the table leaves a choice that `columns` and `coordinates` don't settle.
    """
    if coordinates not in (None, *COORDINATES):
        raise InputError(f"unknown coordinates {coordinates!r}; choose {', '.join(COORDINATES)}")
    if columns is not None:
        chosen = _listed(table, columns)
        if len(chosen) != 3 or len(set(chosen)) != 3:
            raise InputError(
                f"{table.path}: --columns must give three different columns, as x,y,z or 0,1,2, "
                f"not {columns}; {listing(table)}"
            )
    else:
        chosen = _by_name(table, coordinates) or _by_place(table, coordinates)
    roles = [_role(column) for column in chosen]
    if roles[0] in ("dec", "b", "lat") and roles[1] in ("ra", "l", "lon"):
        raise InputError(
            f"{table.path}: --columns gives {chosen[0].label!r} before {chosen[1].label!r}; "
            "put the longitude first"
        )
    if coordinates:
        return chosen, coordinates, ""
    return chosen, *_coordinates_of(table, chosen, roles)


def find_angles(
    table: Table, columns: ColumnNames | None, coordinates: str | None
) -> tuple[list[Column], str] | None:
    """The two columns and the coordinates of a table that has directions but no redshifts."""
    frame = (coordinates or "").partition("-")[0]
    if columns is not None:
        chosen = _listed(table, columns)
    elif any(_role(column) in ("z", "redshift", "cz") for column in table.columns):
        return None
    elif all(angles := _angles(table, frame)):
        chosen = [_only(table, found) for found in angles]
    else:
        chosen = list(table.columns)
    if len(chosen) != 2:
        return None
    frame = frame or _frame_of(chosen)
    if not frame:
        raise InputError(f"{table.path} has two columns, longitude first; {_SAY_WHAT}")
    return chosen, f"{frame}-z"


def named_columns(table: Table, name: str | int) -> list[Column]:
    """The column of this name or number (from 0); for a vector, all its components."""
    text = str(name).strip()
    if re.fullmatch(r"[0-9]+", text):
        if int(text) < len(table.columns):
            return [table.columns[int(text)]]
        raise NoSuchColumn(f"{table.path} has no column {text}, counting from 0; {listing(table)}")
    for matches in (
        lambda column: column.label == text.lstrip("/"),
        lambda column: text.casefold() in (column.label.casefold(), column.name.casefold()),
        lambda column: plain(column.name) == plain(text) != "" and "/" not in text,
    ):
        found = [column for column in table.columns if matches(column)]
        if len({column.key for column in found}) > 1:
            raise _several(table, found, repr(text))
        if found:
            return found
    raise NoSuchColumn(f"{table.path} has no column {text!r}; {listing(table)}")


def listing(table: Table) -> str:
    """The table's columns, for a message."""
    if not any(column.label for column in table.columns):
        return f"its {len(table.columns)} columns have no names"
    shown = [f"{i} {title(table, column)}" for i, column in enumerate(table.columns[:40])]
    return f"its columns are {', '.join(shown)}{', …' if table.columns[40:] else ''}"


def title(table: Table, column: Column) -> str:
    """A column's name in messages."""
    if not column.label:
        return f"column {table.columns.index(column)}"
    label = "".join(letter if letter.isprintable() else "?" for letter in column.label[:200])
    return label if column.component is None else f"{label}[{column.component}]"


def _role(column: Column) -> str:
    if column.component is not None:
        return ""
    role = role_of(column.name)[0]
    speed = re.fullmatch(r"km\W*s(\W*1\W*)?", column.stated_unit, re.IGNORECASE)
    return "cz" if speed and role in ("z", "redshift") else role


def _frame_of(chosen: list[Column]) -> str:
    """The frame in which two angles are read, by what is stated or by their names; or none."""
    if (stated := chosen[0].frame) and _role(chosen[0]) != "x":
        return "galactic" if stated == "galactic" else "radec"
    return _FRAMES.get((_role(chosen[0]), _role(chosen[1])), "")


def _listed(table: Table, columns: ColumnNames) -> list[Column]:
    names = columns.split(",") if isinstance(columns, str) else columns
    return [column for name in names for column in named_columns(table, name)]


def _having(table: Table, *roles: str) -> list[Column]:
    """The columns in these roles, and of those only the most plainly named."""
    found = [column for column in table.columns if _role(column) in roles]
    if "redshift" in roles:
        found = [c for c in found if _role(c) != "z" or plain(c.name) == "z"]
    # Archives give each angle twice, as a number and as sexagesimal text.
    found = [column for column in found if column.dtype is not None] or found
    best = min((role_of(column.name)[1] for column in found), default=0)
    return [column for column in found if role_of(column.name)[1] == best]


def _angles(table: Table, frame: str) -> list[list[Column]]:
    # A bare longitude and latitude serve either frame.
    pairs = [pair for pair, own in _FRAMES.items() if frame in ("", own) or pair[0] == "lon"]
    found = ([_having(table, role) for role in pair] for pair in pairs)
    return next(filter(all, found), [[]])


def _only(table: Table, found: list[Column]) -> Column:
    # VizieR adds its own _RAJ2000 to the catalogue's RAJ2000.
    if len(found) == 2 and found[0].name == f"_{found[1].name}":
        return found[0]
    if len(found) > 1:
        raise _several(table, found, "the same coordinate")
    return found[0]


def _is_magnitude(table: Table, column: Column) -> bool:
    """Whether a column called z is the z band's: by its unit or by its values."""
    if plain(column.name) != "z" or column.dtype is None:
        return False
    if "mag" in column.stated_unit.lower():
        return True
    if table.parts([column])[0].rows == 0 or _role(column) == "cz":
        return False
    [values] = table.sample([replace(column, cells="gaps")])
    values = values[values > 0]
    return values.size > 0 and _BRIGHTEST < np.median(values) < _FAINTEST


def _by_name(table: Table, coordinates: str | None) -> list[Column] | None:
    having = partial(_having, table)
    frame, _, radial = (coordinates or "").partition("-")
    box = [having(axis) for axis in "xyz"] if frame in ("", "xyz") else [[]]
    if not all(box) and frame in ("", "xyz"):
        vectors = [c for c in table.columns if plain(c.name) in VECTORS and c.component is not None]
        if all(column.component in (0, 1, 2) for column in vectors):
            box = [[column for column in vectors if column.component == i] for i in range(3)]

    angles = _angles(table, frame)
    # Beside x and y, a z is more likely their third than the redshift, if another column can be.
    redshifts = having("redshift") if having("x") and having("y") else []
    redshifts = redshifts or having("redshift", "z")
    if all(angles) and not all(box) and any(_is_magnitude(table, c) for c in redshifts):
        redshifts = having("redshift")
        if not (redshifts or having("cz")):
            raise InputError(
                f"{table.path}: the column z looks like a magnitude, not a redshift; name the "
                f"three columns with --columns=A,B,C; {listing(table)}"
            )
    depths = {"z": redshifts, "cz": having("cz")}.get(radial, redshifts or having("cz"))
    if radial == "distance" or not (radial or depths or all(box)):
        depths = having("distance")
    sky = [*angles, depths] if frame != "xyz" else [[]]

    if all(box) and all(sky):
        raise InputError(
            f"{table.path} has both Cartesian and sky columns; choose with "
            f"--coordinates={'|'.join(COORDINATES)}; {listing(table)}"
        )
    for candidates in (box, sky):
        if all(candidates):
            return [_only(table, found) for found in candidates]
    return None


def _by_place(table: Table, coordinates: str | None) -> list[Column]:
    """The first three columns of numbers, where nothing in the file says otherwise."""
    numeric = [column for column in table.columns if column.dtype is not None]
    labels = {column.label for column in table.columns}
    one_array = len({column.key for column in numeric}) == 1
    prose = table.labels_from_comment and not any(map(_role, table.columns))
    unnamed = labels == {""} or one_array or prose
    if unnamed and (len(numeric) == 3 or (len(numeric) > 3 and coordinates)):
        _check_unmatched_header(table)
        if len(numeric) > 3 and _counts_rows(table.sample(numeric[:1])[0]):
            raise InputError(
                f"{table.path}: the first column looks like a row number or an ID; "
                "give the three of the positions with --columns, as 1,2,3 (counting from 0)"
            )
        return numeric[:3]
    if unnamed and len(numeric) < 3:
        raise InputError(
            f"{table.path} has {counted(len(numeric), 'column')} of numbers, "
            "and positions need three; check that it is the catalogue"
        )
    wanted = f"{coordinates} positions" if coordinates else "x, y, z or RA, Dec and redshift"
    raise InputError(
        f"{table.path}: cannot tell which columns hold {wanted}: {listing(table)}. Give three "
        "names or numbers (from 0) with --columns=A,B,C"
        + ("" if coordinates else f", and {_SAY_WHAT}")
    )


def _check_unmatched_header(table: Table) -> None:
    """A line that lists the coordinates in another order counts, though it fits no columns."""
    for line in table.comments:
        roles = [role for word in re.findall(r"\w+", line) if (role := role_of(word)[0])]
        in_order = roles[:3] == ["x", "y", "z"] or roles[:2] in map(list, _FRAMES)
        if len(set(roles)) >= 3 and not in_order:
            raise InputError(
                f"{table.path}: the line {line[:60]!r} does not give one name for each of the "
                f"{len(table.columns)} columns; mend it, or give numbers (from 0) with --columns"
            )


def _coordinates_of(table: Table, chosen: list[Column], roles: list[str]) -> tuple[str, str]:
    frame = _frame_of(chosen)
    radial = {"z": "z", "redshift": "z", "cz": "cz", "distance": "distance"}.get(roles[2])
    if frame and radial:
        note = f"taken as galactic; if they are equatorial, pass --coordinates=radec-{radial}"
        return f"{frame}-{radial}", note if roles[0] == "lon" and not chosen[0].frame else ""
    if set(roles) == {"x", "y", "z"} or all(plain(column.name) in VECTORS for column in chosen):
        return "xyz", ""
    named_sky = any(
        role in _SKY_ROLES and (len(column.name) > 1 or frame)
        for role, column in zip(roles, chosen, strict=True)
    )
    if named_sky or _SKY_WORDS.search(" ".join(table.comments)) or _like_sky(table, chosen):
        shown = ", ".join(title(table, column) for column in chosen)
        raise InputError(f"{table.path}: {shown} may be sky positions, not x, y, z; {_SAY_WHAT}")
    return "xyz", "the file does not say what they are; --coordinates does"


def _like_sky(table: Table, chosen: list[Column]) -> bool:
    """Whether the first rows are two angles, and a third number on quite another scale."""
    if table.parts(chosen)[0].rows == 0:
        return False
    first, second, third = (np.abs(values) for values in table.sample(chosen))
    if min(np.unique(values).size for values in (first, second, third)) < 10:
        return False
    low, high = sorted([first.max(), second.max()])
    return bool(low <= 90 and 20 < high <= 360 and not min(high / 20, 8) < third.max() < 2000)


def _counts_rows(values: np.ndarray) -> bool:
    return values.size > 3 and bool(np.all(values % 1 == 0) and np.all(np.diff(values) > 0))


def _several(table: Table, found: list[Column], what: str) -> InputError:
    shown = " and ".join(f"{title(table, c)} (column {table.columns.index(c)})" for c in found[:6])
    return InputError(f"{table.path}: {shown} could each be {what}; choose with --columns=A,B,C")
