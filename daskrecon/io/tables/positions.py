"""One table's positions and weights, in the units that a catalogue holds."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.core.wording import for_caller
from daskrecon.io.tables.cells import SEXAGESIMAL, cell_text, sexagesimal_degrees
from daskrecon.io.tables.columns import ColumnNames, find_angles, find_positions, title
from daskrecon.io.tables.formulas import Formula, bind
from daskrecon.io.tables.metadata import EQUATORIAL, stated_frame, turned
from daskrecon.io.tables.table import Column, Part, Table

_DEGREES = {
    r"|d|deg(ree)?s?|decimaldegrees?|°|(deg)?([bj]?(2000|1950)|icrs)(deg)?": 1.0,
    r"rad(ian)?s?": 180 / math.pi,
    r"h|hrs?|hours?|hourangle": 15.0,
    r"arcmin": 1 / 60,
    r"arcsec": 1 / 3600,
}
_KM_PER_S = {r"|kms(ec)?1?|kmpers": 1.0, r"ms1?": 1e-3}


@dataclass(frozen=True)
class Positions:
    """The chosen `columns` of a table, its weights and its cut. Nothing is read yet.

    There are three columns, or two for directions alone. Each has a factor to the catalogue's unit,
    or for sexagesimal text the name of its own unit. `turn` is the frame of the angles and that of
    the catalogue, where they differ.
    """

    table: Table
    columns: tuple[Column, ...]
    factors: tuple[float | str, ...]
    coordinates: str
    length_unit: str
    description: str
    turn: tuple[str, str] | None = None
    weights: Formula | None = None
    where: Formula | None = None
    # Whether the user named a column, which shows that a comment above the rows is their header.
    by_name: bool = False

    @property
    def needed(self) -> list[Column]:
        """Every column that is read, once."""
        extra = [c for formula in (self.weights, self.where) if formula for c in formula.columns]
        gaps = self.coordinates != "xyz" or self.where is not None
        return [
            replace(c, cells="text" if c.dtype is None else "gaps" if gaps else "finite")
            for c in dict.fromkeys([*self.columns, *extra])
        ]

    @property
    def width(self) -> int:
        return 4 if self.weights else 3

    @property
    def dtype(self) -> np.dtype:
        """float32 for a box stored so, as widening it would add nothing; else float64."""
        stored = self.columns + (self.weights.columns if self.weights else ())
        single = all(c.dtype is not None and c.dtype.str[1:] == "f4" for c in stored)
        return np.dtype(np.float32 if single and self.coordinates == "xyz" else np.float64)

    def narrowed(self, part: Part) -> "Positions":
        """As much of this as a task needs to read one part."""
        table = self.table.narrowed(part, self.needed)
        return self if table is self.table else replace(self, table=table)

    def read(self, part: Part, dtype: np.dtype) -> np.ndarray:
        """The kept rows of one part: angles in degrees and cz in km/s, then any weights."""
        with self.table.unchanged():
            columns = self.table.read(part, self.needed)
        return self._block(columns, dtype)

    def check_formulas(self) -> None:
        """Try the weights and the cut on the first rows, to fail before any long work."""
        if (self.weights or self.where) and self.table.parts(self.needed)[0].rows != 0:
            self._block([values[:100] for values in self.table.sample(self.needed)], self.dtype)

    def _block(self, columns: list[np.ndarray], dtype: np.dtype) -> np.ndarray:
        read = dict(zip(self.needed, columns, strict=True))
        for column, values in read.items():
            if values.ndim != 1:
                raise InputError(
                    f"{self.table.path}: {column.label} holds many values a row; choose another"
                )
        if self.where:
            kept = self.where.expression.truths(self.where.named(read))
            read = {column: values[kept] for column, values in read.items()}
        block = np.empty((len(read[self.columns[0]]), self.width), dtype)
        for index, (column, factor) in enumerate(zip(self.columns, self.factors, strict=True)):
            if isinstance(factor, str):
                name = f"{self.table.path}: {title(self.table, column)}"
                block[:, index] = sexagesimal_degrees(read[column], factor, name)
            else:
                block[:, index] = read[column]
                if factor != 1:
                    block[:, index] *= factor
        if self.turn:
            block[:, :2] = turned(block[:, :2], *self.turn)
        block[:, len(self.columns) : 3] = np.nan
        if self.weights:
            block[:, 3] = self.weights.expression.numbers(self.weights.named(read))
        return block


def choose_positions(
    table: Table,
    columns: ColumnNames | None = None,
    coordinates: str | None = None,
    weights: str | int | None = None,
    *,
    where: str | None = None,
    angles_suffice: bool = False,
) -> Positions:
    """Settle the columns and their units. Raises InputError if they cannot be told or used."""
    if angles_suffice and (angles := find_angles(table, columns, coordinates)):
        (chosen, coordinates), note = angles, "no redshifts"
    else:
        chosen, coordinates, note = find_positions(table, columns, coordinates)
    turn = _turn(table, chosen[0], coordinates)
    description = f"{', '.join(title(table, column) for column in chosen)} as {coordinates}"
    description += f" ({for_caller(note)})" if note else ""
    description += f", turned from {turn[0]} to {turn[1]}" if turn else ""
    description += "" if weights is None else f", weighted by {weights}"
    description += "" if where is None else f", where {where}"
    factors: list[float | str] = [1.0] * len(chosen)
    length_unit = ""
    if coordinates == "xyz":
        units = {column.stated_unit for column in chosen} - {""}
        if len(units) > 1:
            raise InputError(
                f"{table.path}: x, y and z are in different units ({', '.join(sorted(units))}); "
                "convert them to one, or check --columns and --coordinates"
            )
        length_unit = units.pop() if units else ""
    else:
        is_equatorial = turn[0].startswith(EQUATORIAL) if turn else coordinates.startswith("radec")
        factors[0] = _angle_factor(table, chosen[0], in_hours=is_equatorial)
        factors[1] = _angle_factor(table, chosen[1], in_hours=False)
        if coordinates.endswith("-cz"):
            factors[2] = _factor(table, chosen[2], _KM_PER_S, "km/s")
        elif coordinates.endswith("-distance"):
            length_unit = chosen[2].stated_unit
        elif chosen[2:] and re.search(r"(?i)pc|km", chosen[2].stated_unit):
            raise InputError(
                f"{table.path}: {title(table, chosen[2])} is in {chosen[2].stated_unit}, so it "
                "is no redshift; check --columns and --coordinates"
            )
    for index, column in enumerate(chosen):
        if column.dtype is None and not isinstance(factors[index], str):
            if table.format not in ("text", "ECSV"):
                raise InputError(
                    f"{table.path}: {title(table, column)} does not hold one number a row; "
                    "convert it, or choose another column"
                )
            # Its first rows may all be empty. If they are words, this names the line and the cell.
            table.sample([replace(column, cells="finite" if coordinates == "xyz" else "gaps")])
            chosen[index] = replace(column, dtype=np.dtype(np.float64))
    return Positions(
        table,
        tuple(chosen),
        tuple(factors),
        coordinates,
        length_unit,
        description,
        turn,
        weights=None if weights is None else bind(table, weights, "--weights"),
        where=None if where is None else bind(table, where, "--where"),
        by_name=columns is not None and bool(re.search(r"[^\W\d]", str(columns))),
    )


def _turn(table: Table, longitude: Column, coordinates: str) -> tuple[str, str] | None:
    if coordinates == "xyz":
        return None
    target = "icrs" if coordinates.startswith("radec") else "galactic"
    frame = stated_frame(table, longitude, equatorial=target == "icrs")
    return None if frame in ("", target) else (frame, target)


def _angle_factor(table: Table, column: Column, *, in_hours: bool) -> float | str:
    """A sexagesimal right ascension is in hours, unless its heading says degrees."""
    if column.dtype is None and table.parts([column])[0].rows != 0:
        [cells] = table.sample([replace(column, cells="text")])
        if cells.ndim == 1 and any(SEXAGESIMAL.fullmatch(cell_text(cell)) for cell in cells):
            in_degrees = column.stated_unit.strip('"').lower().startswith("d")
            return "hourangle" if in_hours and not in_degrees else "deg"
    return _factor(table, column, _DEGREES, "degrees")


def _factor(table: Table, column: Column, known: dict[str, float], target: str) -> float:
    unit = re.sub(r"[^\w°]|_", "", column.stated_unit).casefold()
    for pattern, factor in known.items():
        if re.fullmatch(pattern, unit):
            return factor
    raise InputError(
        f"{table.path}: {title(table, column)} is in {column.stated_unit!r}, which cannot be "
        f"turned into {target}; convert the column, or check --columns and --coordinates"
    )
