"""Whether positions and weights make sense in a box. Serial."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid, Triple
from daskrecon.engine.compiling import jit

# Fractions of the box. Rounding and redshift-space shifts stay well within the first.
_FARTHEST_OUTSIDE = 0.25
_NEAR_EDGE = 0.02
# Fewer rows than this may leave part of a box empty by chance.
_ENOUGH_ROWS = 200
_ADVICE = "check the box size (--box, in Mpc/h), the origin (--origin) and the unit (--length-unit)"


@dataclass(frozen=True)
class Extent:
    """How many rows were seen, and their least and greatest coordinates."""

    rows: int = 0
    low: Triple = (np.inf,) * 3
    high: Triple = (-np.inf,) * 3


def combine(extents: Iterable[Extent]) -> Extent:
    """The extent of all of these together."""
    extents = [Extent(), *extents]
    low, high = np.min([e.low for e in extents], 0), np.max([e.high for e in extents], 0)
    return Extent(sum(e.rows for e in extents), tuple(low), tuple(high))


def measure(
    positions: np.ndarray, scale: float, grid: Grid, source: str, first_row: float
) -> Extent:
    """The extent of (m, 3) positions times `scale`. Messages count from `first_row`, if not NaN.

    Raises InputError for a position that is not finite, or is far outside the box.
    """
    low, high, nans = scale * _bounds(positions.reshape(-1)).reshape(3, -1, 3).astype(np.float64)
    if np.isnan(nans).any():
        check_finite(positions, source, first_row)
    extent = Extent(len(positions), tuple(low.min(0).tolist()), tuple(high.max(0).tolist()))
    start, end = _as_fractions(extent, grid)
    if (start < -_FARTHEST_OUTSIDE).any() or (end > 1 + _FARTHEST_OUTSIDE).any():
        raise InputError(
            f"{source}: positions lie far outside the box: {_comparison(extent, grid)}; {_ADVICE}"
        )
    return extent


def check_finite(positions: np.ndarray, source: str, first_row: float) -> None:
    """Raise InputError for a position that is NaN or infinite."""
    if not np.isfinite(positions).all():
        row = int(np.argmin(np.isfinite(positions).all(axis=1)))
        raise InputError(
            f"{source}: the position {_place(first_row + row)} is NaN or infinite "
            f"{tuple(positions[row].tolist())}; drop such rows, or copy a damaged file again"
        )


def check_weights(weights: np.ndarray, source: str, first_row: float) -> None:
    """Raise InputError for a weight that is negative, NaN or infinite."""
    usable = (weights >= 0) & (weights < np.inf)
    if not usable.all():
        row = int(np.argmin(usable))
        fault = "negative" if weights[row] < 0 else "NaN or infinite"
        raise InputError(
            f"{source}: the weight {_place(first_row + row)} is {fault} ({weights[row]:g}); "
            "drop such rows, or paint without weights"
        )


def box_warning(extent: Extent, grid: Grid, source: str) -> str | None:
    """A warning if a whole catalogue seems to belong to another box, or to have a wrong column."""
    if extent.rows < _ENOUGH_ROWS:
        return None
    start, end = _as_fractions(extent, grid)
    # A survey in the middle of a padded box is neither in a corner nor a speck.
    in_corner = (start < _NEAR_EDGE).all() and (end < 0.9).all()
    flat = (end - start < 0.25) & (np.array(grid.shape) > 1)
    if in_corner or (end - start < 0.1).all():
        fault = "fill only a corner of the box"
    elif flat.any() and (end - start).max() > 0.9:
        axis = int(flat.argmax())
        return (
            f"{source}: the positions form a sheet: {'xyz'[axis]} runs only from "
            f"{extent.low[axis]:.6g} to {extent.high[axis]:.6g} Mpc/h, in a box of "
            f"{grid.box[axis]:.6g}; check the columns (--columns, which counts from 0) and the box"
        )
    elif ((start < -_NEAR_EDGE) | (end > 1 + _NEAR_EDGE)).all():
        fault = "overhang the box along every axis, and were wrapped"
    else:
        return None
    return f"{source}: the positions {fault}: {_comparison(extent, grid)}; {_ADVICE}"


def _place(row: float) -> str:
    return "of a row" if np.isnan(row) else f"in row {int(row)} (from 0)"


def _as_fractions(extent: Extent, grid: Grid) -> np.ndarray:
    with np.errstate(over="ignore"):
        return (np.array([extent.low, extent.high]) - grid.origin) / grid.box


def _comparison(extent: Extent, grid: Grid) -> str:
    start, end = _as_fractions(extent, grid)
    axis = int(np.argmax(np.maximum(abs(start), abs(end - 1))))
    return (
        f"{'xyz'[axis]} runs from {extent.low[axis]:.6g} to {extent.high[axis]:.6g} Mpc/h, and "
        f"the box from {grid.origin[axis]:.6g} to {grid.origin[axis] + grid.box[axis]:.6g}"
    )


@jit()
def _bounds(flat: Any) -> Any:
    """Minima, maxima and NaN flags in many columns, which vectorises where three would not."""
    width = 384
    bounds = np.zeros((3, width), flat.dtype)
    low, high, nans = bounds[0], bounds[1], bounds[2]
    low[:], high[:] = np.inf, -np.inf
    for start in range(0, len(flat), width):
        run = flat[start : start + width]
        for i in range(len(run)):
            value = run[i]
            low[i] = value if value < low[i] else low[i]
            high[i] = value if value > high[i] else high[i]
            nans[i] += value - value  # 0, but NaN for a value that is NaN or infinite.
    return bounds
