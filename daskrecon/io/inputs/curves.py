"""Text tables of one curve: a radial selection, or a bias by scale or by redshift."""

import logging
import math
import re

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.io.locations.paths import PathLike, locate
from daskrecon.io.tables.names import plain, role_of
from daskrecon.io.tables.text import SmallTable, read_small_table
from daskrecon.sky.coordinates import LARGEST_REDSHIFT, SPEED_OF_LIGHT, Distances
from daskrecon.sky.radial import Selection, tabulate

_AXES = {
    "z": ("z", "zcen", "zmid", "zcentre", "zcenter"),
    "r": ("r", "d", "chi", "dist", "distance", "comovingdistance"),
}
_AXIS_UNITS = {"z": ("", "z"), "cz": ("", "kms", "kms1"), "r": ("", "mpch", "h1mpc", "mpch1")}
_SHARES = ("w", "selection", "completeness", "phi")
_DENSITIES = ("n", "nz", "nbar", "density")
# A table in redshift is linear between its rows in redshift, which is a curve in distance.
_STEPS_PER_TABLE = 4096
_log = logging.getLogger(__name__)


def read_selection(
    path: PathLike, distances: Distances, near: float = 0, far: float = math.inf
) -> Selection:
    """A table of the selection against z, cz (km/s) or r (Mpc/h); z if it has no header.

    Values are kept as they are, unless they exceed 1 or are headed as a number density: those are
    scaled to peak at 1 between `near` and `far` (Mpc/h), where the result starts and ends.
    Raises InputError, naming the line, for a table that cannot be used.
    """
    if not (path := locate(path)).is_file():
        raise InputError(f"{path}: no such file; --selection takes a table, fit, randoms or flat")
    table = read_small_table(path)
    kind, axis_column, value_column = _choose_columns(table, path)
    axis, values, lines = _rising(table, axis_column, value_column)
    if kind == "cz":
        axis = axis / SPEED_OF_LIGHT
    faults = {
        "the selection is negative; use 0 for unobserved": values < 0,
        f"{kind} is negative; remove the row": axis < 0,
        f"{kind} is out of order; sort the rows": np.diff(axis, prepend=axis[0]) < 0,
        f"the redshift is above {LARGEST_REDSHIFT:g}; if the column holds km/s or Mpc/h, "
        "head it 'cz' or 'r'": (axis > LARGEST_REDSHIFT) & (kind != "r"),
    }
    _refuse_rows(path, lines, faults)
    if axis[0] == axis[-1] or not values.any():
        raise InputError(f"{path}: a selection needs two values of {kind}, and some value above 0")

    whole = Selection(axis, values)
    if kind != "r":
        steps = np.linspace(axis[0], axis[-1], _STEPS_PER_TABLE)
        whole = Selection(distances(steps), np.interp(steps, axis, values))
    if near >= whole.far or far <= whole.near:
        raise InputError(
            f"{path} covers {whole.near:.4g} to {whole.far:.4g} Mpc/h, which is all outside "
            "--zmin and --zmax; check them, and the name of its first column"
        )
    used = tabulate(whole, max(near, whole.near), min(far, whole.far))
    is_density = bool(table.names) and plain(table.names[value_column]) in _DENSITIES
    peak = used.values.max() if is_density or values.max() > 1 else 1.0
    scaled = f", divided by its peak of {peak:.4g}" if peak != 1 else ""
    _log.info(f"{path}: the selection against {kind}, {len(axis)} rows{scaled}")
    return Selection(used.distances, used.values / peak)


def read_bias(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """k in h/Mpc and b(k), from two columns: in that order, unless a header names them.

    Raises InputError if the columns cannot be told, or the header gives k another unit.
    """
    table = read_small_table(path := locate(path))
    if not (found := _two_columns(table, "kh?", "b(ias|k)?")):
        raise InputError(f"{path} must have two columns, k and b, or a header with those names")
    (of_k, of_b), names = found, table.labels or ("column 0", "column 1")
    heading = names[of_k].casefold()
    if "pc" in heading and not ("mpc" in heading and "h" in heading):
        raise InputError(f"{path} has {names[of_k]}; convert k to h/Mpc")
    _log.info("%s: reading %s as k in h/Mpc, and %s as b", path, names[of_k], names[of_b])
    return table.columns[of_k], table.columns[of_b]


def read_bias_by_redshift(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """Rising z, and the bias there, from two columns: in that order, unless a header names them.

    Raises InputError, naming the line, for a table that cannot be used.
    """
    if not (path := locate(path)).is_file():
        raise InputError(
            f"{path}: no such file. The bias must be auto, a number or a table of z and bias"
        )
    table = read_small_table(path)
    if not (found := _two_columns(table, "(z|redshift)", "(b|bias|alpha|exponent)")):
        raise InputError(
            f"{path} must have two columns, z and bias, or a header with those names. "
            "A table of k and b is for `daskrecon reconstruct --bias-table` (ScaleDependentBias)"
        )
    z, b, lines = _rising(table, *found)
    faults = {
        f"z must be a redshift from 0 to {LARGEST_REDSHIFT:g}": (z < 0) | (z > LARGEST_REDSHIFT),
        "z is out of order or repeated; sort the rows": np.diff(z, prepend=-1) <= 0,
        "the bias must be above 0": b <= 0,
    }
    _refuse_rows(path, lines, faults)
    _log.info(f"{path}: a bias from {b[0]:.3g} at z = {z[0]:.3g} to {b[-1]:.3g} at z = {z[-1]:.3g}")
    return z, b


def _choose_columns(table: SmallTable, path: PathLike) -> tuple[str, int, int]:
    """What the selection is given against, that column, and the selection's own."""
    count, names = len(table.columns), [plain(name) for name in table.names]
    advice = "head one column z, cz or r, and one w, selection or nbar"
    if not names:
        if count != 2:
            raise InputError(f"{path} has {count} columns and no header; keep two, or {advice}")
        return "z", 0, 1
    axes = [(kind, i) for i, name in enumerate(names) if (kind := _axis_kind(name))]
    others = [i for i, name in enumerate(names) if not _axis_kind(name)]
    if len(others) > 1:
        others = [i for i in others if names[i] in _SHARES + _DENSITIES]
    if not axes or len(others) != 1:
        raise InputError(f"{path} has the columns {', '.join(table.labels)}; {advice}")
    (kind, column), value = axes[0], others[0]
    if plain(table.units[column].replace("/", "")) not in _AXIS_UNITS[kind]:
        raise InputError(
            f"{path}: cannot use {table.labels[column]}; give z, cz in km/s or r in Mpc/h"
        )
    if plain(table.names[value].replace("/", "")).startswith("dnd"):
        raise InputError(
            f"{path}: {table.labels[value]} counts galaxies per shell, but a selection is per "
            "volume; divide by the shells' volumes, or use --selection=fit"
        )
    return kind, column, value


def _axis_kind(name: str) -> str | None:
    role = {"redshift": "z", "cz": "cz"}.get(role_of(name)[0])
    return role or next((kind for kind, names in _AXES.items() if name in names), None)


def _two_columns(table: SmallTable, *names: str) -> list[int]:
    """The one column of each name, or both of a table with no header; else none."""
    if not table.labels:
        return [0, 1] if len(table.columns) == 2 else []
    found = [_headed([label.casefold() for label in table.labels], name) for name in names]
    return [one[0] for one in found] if all(len(one) == 1 for one in found) else []


def _headed(labels: list[str], name: str) -> list[int]:
    """The columns that start with this name. `b` wins over `b_err` and the like."""
    found = [i for i, label in enumerate(labels) if re.match(rf"{name}(?![a-z])", label)]
    return [i for i in found if not re.match(rf"{name}_", labels[i])] or found


def _rising(table: SmallTable, axis: int, values: int) -> tuple[np.ndarray, ...]:
    """These two columns and their lines, upside down if the `axis` falls."""
    step = -1 if table.columns[axis, 0] > table.columns[axis, -1] else 1
    return table.columns[axis, ::step], table.columns[values, ::step], table.lines[::step]


def _refuse_rows(path: PathLike, lines: np.ndarray, faults: dict[str, np.ndarray]) -> None:
    for fault, rows in faults.items():
        if rows.any():
            raise InputError(f"{path}, line {lines[np.argmax(rows)]}: {fault}")
