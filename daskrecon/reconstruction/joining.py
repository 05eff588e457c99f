"""Several tracers of one field, brought to the union of their grids."""

from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Mesh, Meshes
from daskrecon.engine.chunks import as_pencils, plan_layout
from daskrecon.sky.box import fast_size

# What tracers must agree on, and the flag that sets it.
_SHARED = {
    "frame": "the frame of their catalogues",
    "omega_m": "--omega-m",
    "real_space": "--real-space",
}
# Of numbers that differ, a joint map records these as their mean.
_AVERAGED = ("redshift", "growth_rate", "real_space_beta", "real_space_bias")


def union_grid(tracers: Sequence[Meshes]) -> Grid:
    """The smallest fast grid that holds them all. Raises InputError unless their cells line up."""
    first = tracers[0]
    cell = np.array(first.grid.cell_size)
    for other in tracers[1:]:
        both = f"{first.source} and {other.source} cannot be tracers of one field"
        for name, flag in _SHARED.items():
            if (ours := first.attrs.get(name)) != (theirs := other.attrs.get(name)):
                raise InputError(f"{both}: they differ in {flag} ({ours} and {theirs})")
        if not np.allclose(other.grid.cell_size, cell, rtol=1e-6, atol=0):
            raise InputError(
                f"{both}: their cells are of {cell[0]:.6g} and {other.grid.cell_size[0]:.6g} "
                "Mpc/h; grid both with the same --cell"
            )
        offset = np.subtract(other.grid.origin, first.grid.origin) / cell
        if not np.allclose(offset, np.rint(offset), rtol=0, atol=1e-3):
            raise InputError(f"{both}: their cells do not line up; grid both with the same --cell")
    low = np.min([one.grid.origin for one in tracers], axis=0)
    high = np.max([np.add(one.grid.origin, one.grid.box) for one in tracers], axis=0)
    shape = tuple(np.rint((high - low) / cell).astype(int).tolist())
    for one in tracers:
        if one.grid.shape != shape and "completeness" not in one:
            raise InputError(
                f"{one.source} is a periodic box, which cannot be part of the larger grid of the "
                "other tracers; grid them all with the same --box, --origin and --mesh"
            )
    whole = [one.grid for one in tracers if one.grid.shape == shape]
    if whole:
        return whole[0]
    padded = np.array([fast_size(n) for n in shape])
    return Grid(padded, padded * cell, low - (padded - shape) // 2 * cell)


def embedded(mesh: Mesh, own: Grid, union: Grid) -> da.Array:
    """`mesh` on the larger grid, with zeros around it. Lazy."""
    before = np.rint(np.subtract(own.origin, union.origin) / own.cell_size).astype(int)
    after = np.subtract(union.shape, own.shape) - before
    widths = list(zip(before.tolist(), after.tolist(), strict=True))
    padded = da.pad(as_pencils(mesh), widths) if own.shape != union.shape else mesh
    return as_pencils(padded, plan_layout(union.shape))


def joint_attrs(tracers: Sequence[Mapping[str, Any]], sources: Sequence[str]) -> dict[str, Any]:
    """The attributes that hold for all the tracers together."""

    def of_all(name: str) -> list[Any]:
        return [attrs[name] for attrs in tracers] if all(name in a for a in tracers) else []

    joint = {}
    for name, value in tracers[0].items():
        if (values := of_all(name)) and all(np.array_equal(value, other) for other in values):
            joint[name] = value
    for name in ("redshift_range", "distance_range"):
        if ranges := of_all(name):
            joint[name] = [float(np.min(ranges)), float(np.max(ranges))]
    for name in _AVERAGED:
        if values := of_all(name):
            joint[name] = float(np.average(values, weights=of_all("rows_kept") or None))
    if checksums := of_all("table_checksums"):
        joint["table_checksums"] = " ".join(checksums)
    return joint | {"source": " and ".join(sources), "tracers": "; ".join(sources)}
