"""One table's positions and weights, in the units that a catalogue holds."""

import math
import re
from dataclasses import dataclass

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.io.tables.columns import ColumnNames, find_positions, named_columns, title
from daskrecon.io.tables.table import Column, Part, Table

_DEGREES = {
    r"|d|deg(ree)?s?|decimaldegrees?|°|(deg)?(j2000|icrs)(deg)?": 1.0,
    r"rad(ian)?s?": 180 / math.pi,
    r"h|hrs?|hours?|hourangle": 15.0,
    r"arcmin": 1 / 60,
    r"arcsec": 1 / 3600,
}
_KM_PER_S = {r"|kms(ec)?1?|kmpers": 1.0, r"ms1?": 1e-3}


@dataclass(frozen=True)
class Positions:
    """The chosen `columns` of a table: three, then the weights if any. Nothing is read yet."""

    table: Table
    columns: tuple[Column, ...]
    factors: tuple[float, ...]
    coordinates: str
    length_unit: str
    description: str

    @property
    def dtype(self) -> np.dtype:
        """float32 for a box stored so, as widening it would add nothing; else float64."""
        single = all(c.dtype is not None and c.dtype.str[1:] == "f4" for c in self.columns)
        return np.dtype(np.float32 if single and self.coordinates == "xyz" else np.float64)

    def read(self, part: Part, dtype: np.dtype) -> np.ndarray:
        """One part as an array of three or four columns, with angles in degrees and cz in km/s."""
        columns = self.table.read(part, self.columns)
        block = np.empty((len(columns[0]), len(columns)), dtype)
        for index, (values, factor) in enumerate(zip(columns, self.factors, strict=False)):
            block[:, index] = values
            if factor != 1:
                block[:, index] *= factor
        return block


def choose_positions(
    table: Table,
    columns: ColumnNames | None = None,
    coordinates: str | None = None,
    weights: str | int | None = None,
) -> Positions:
    """Settle the columns and their units. Raises InputError if they cannot be told or used."""
    chosen, coordinates, note = find_positions(table, columns, coordinates)
    description = f"{', '.join(title(table, column) for column in chosen)} as {coordinates}"
    description += f" ({note})" if note else ""
    factors, length_unit = [1.0] * 4, ""
    if coordinates == "xyz":
        units = {column.stated_unit for column in chosen} - {""}
        if len(units) > 1:
            raise InputError(
                f"{table.path}: x, y and z are in different units ({', '.join(sorted(units))}); "
                "convert them to one, or check --columns and --coordinates"
            )
        length_unit = units.pop() if units else ""
    else:
        factors[:2] = (_factor(table, column, _DEGREES, "degrees") for column in chosen[:2])
        if coordinates.endswith("-cz"):
            factors[2] = _factor(table, chosen[2], _KM_PER_S, "km/s")
        elif re.search(r"(?i)pc|km", chosen[2].stated_unit):
            raise InputError(
                f"{table.path}: {title(table, chosen[2])} is in {chosen[2].stated_unit}, so it "
                "is no redshift; check --columns and --coordinates"
            )
    if weights is not None:
        found = named_columns(table, weights)
        if len(found) > 1:
            raise InputError(f"{table.path}: {weights!r} is a vector; weights are one number a row")
        chosen = [*chosen, *found]
        description += f", weighted by {title(table, found[0])}"
    for column in chosen:
        if column.dtype is None:
            if table.format in ("text", "ECSV"):
                table.sample([column])  # Its message has the line and the cell.
                continue
            raise InputError(
                f"{table.path}: {title(table, column)} does not hold one number a row; "
                "convert it, or choose another column"
            )
    return Positions(table, tuple(chosen), tuple(factors), coordinates, length_unit, description)


def _factor(table: Table, column: Column, known: dict[str, float], target: str) -> float:
    unit = re.sub(r"[^\w°]|_", "", column.stated_unit).casefold()
    for pattern, factor in known.items():
        if re.fullmatch(pattern, unit):
            return factor
    raise InputError(
        f"{table.path}: {title(table, column)} is in {column.stated_unit!r}, which cannot be "
        f"turned into {target}; convert the column, or check --columns and --coordinates"
    )
