"""Named meshes on one grid, with attributes: what flows from file to picture."""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias

import dask.array as da
import numpy as np

import daskrecon
from daskrecon.core.catalog import Catalog
from daskrecon.core.errors import InputError, positive, warn
from daskrecon.core.grid import Grid

if TYPE_CHECKING:
    import xarray

# One value for each cell of a grid.
Mesh: TypeAlias = np.ndarray | da.Array
DIMENSIONS = ("x", "y", "z")
LENGTH_UNIT = "Mpc/h"
# In a file these stand among the attributes, and in a result beside its arrays.
_OUTCOME = ("filter", "converged", "convolutions", "nbar")
_VELOCITY = re.compile(r"v[xyz](_\w+)?")
_PURE_NUMBER = re.compile(r"(delta|counts|completeness|relative_weight|s|sample|web)(_\w+)?|mask")


def plain_unit(name: str) -> str:
    """The unit of the array of this name, or "" if it has none or is not one of ours."""
    return "km/s" if _VELOCITY.fullmatch(name) else ""


def units_of(name: str) -> dict[str, str]:
    """CF's attribute `units` for an array of ours: "1" for a pure number. Empty for other names."""
    if unit := plain_unit(name):
        return {"units": unit}
    return {"units": "1"} if _PURE_NUMBER.fullmatch(name) else {}


class NamedArrays:
    """What `Meshes` and results share: `x["delta"]` and `x.delta` are the same lazy array."""

    grid: Grid
    arrays: Mapping[str, da.Array]
    attrs: Mapping[str, Any]
    source: str

    def __getitem__(self, name: str) -> da.Array:
        """The array `name`. Raises InputError if there is none."""
        if name not in self.arrays:
            raise InputError(f"{self.source} has no '{name}'; it holds {', '.join(self.arrays)}")
        return self.arrays[name]

    def __contains__(self, name: str) -> bool:
        return name in self.arrays

    @property
    def completeness(self) -> da.Array | None:
        """The completeness of each cell; None means 1."""
        return self.arrays.get("completeness")

    def to_xarray(self) -> "xarray.Dataset":
        """A lazy Dataset, whose coordinates x, y and z are the cell centres in Mpc/h.

        Its attributes are of the kinds that NetCDF stores, so true and false are 1 and 0.
        Raises ImportError if xarray is not installed.
        """
        try:
            import xarray
        except ImportError as error:
            raise ImportError("to_xarray needs xarray: pip install 'daskrecon[xarray]'") from error
        grid = self.grid
        attrs = {**self.attrs, "box_size": list(grid.box), "origin": list(grid.origin)}
        return xarray.Dataset(
            {name: (DIMENSIONS, array, units_of(name)) for name, array in self.arrays.items()},
            {
                name: (name, grid.centres(i), {"units": LENGTH_UNIT})
                for i, name in enumerate(DIMENSIONS)
            },
            for_netcdf(attrs),
        )


@dataclass(frozen=True)
class Meshes(NamedArrays):
    """The content of a mesh file. An array is `meshes["delta"]`, or `meshes.delta`.

    Parameters
    ----------
    grid : Grid
        The geometry of every array.
    arrays : mapping
        Lazy arrays by name, indexed [x, y, z].
    attrs : mapping, optional
        The other attributes, such as a survey's frame and cosmology.
    source : str
        Names them in messages.
    rows : Catalog, optional
        From `grid_survey`: the galaxies that passed its cuts, lazily, at the x, y and z that their
        redshifts give. A mesh file does not store them.
    """

    grid: Grid
    arrays: Mapping[str, da.Array]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    source: str = "the meshes"
    rows: Catalog | None = field(default=None, repr=False, compare=False)

    def __getattr__(self, name: str) -> Any:
        """An array by its name, or how the solve ended, as a result has them."""
        # While it is being unpickled, it has no fields yet.
        arrays, attrs = vars(self).get("arrays", {}), vars(self).get("attrs", {})
        if name in arrays:
            return arrays[name]
        if name in _OUTCOME and name in attrs:
            return attrs[name]
        raise AttributeError(f"Meshes has no attribute {name!r}; it holds {', '.join(arrays)}")

    def save(
        self,
        path: "str | os.PathLike[str]",
        *,
        overwrite: bool = False,
        attrs: Mapping[str, Any] | None = None,
    ) -> None:
        """Write a mesh file, with further `attrs` if given, as `write_meshes` does."""
        # The package's lazy name, since this layer lies below the formats.
        daskrecon.write_meshes(path, self, attrs=attrs, overwrite=overwrite)


def for_netcdf(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Attributes as numbers, text, and lists of either. Anything else becomes JSON."""
    return {name: _netcdf_value(value) for name, value in attrs.items() if value is not None}


def _netcdf_value(value: Any) -> Any:
    items = list(value) if isinstance(value, list | tuple) else [value]
    if all(isinstance(item, str) for item in items) and items:
        return value
    if all(isinstance(item, Real | np.generic | np.ndarray) for item in items):
        kind = np.asarray(value).dtype.kind
        if kind == "b":
            return np.asarray(value, np.int8).tolist()
        if kind in "iuf":
            return value
    return json.dumps(value, default=str)


def stored_nbar(meshes: Meshes) -> float | None:
    """The attribute `nbar`, if there is one. Raises InputError unless it is a positive number."""
    if (stored := meshes.attrs.get("nbar")) is None:
        return None
    # Fortran, IDL and MATLAB store a scalar as an array of one.
    stored = stored[0] if isinstance(stored, list) and len(stored) == 1 else stored
    try:
        return positive(stored, "the attribute nbar")
    except InputError as error:
        raise InputError(f"{meshes.source}: {error}; mend it or remove it") from None


def warn_if_partial(meshes: Meshes) -> None:
    """Warn if the solve, the chains or the move to real space behind a field stopped short."""
    attrs, source = meshes.attrs, meshes.source
    if not (attrs.get("converged", True) and attrs.get("real_space_converged", True)):
        warn(f"{source} did not converge, so these values are those of a partial result")
    if not attrs.get("mixed", True):
        warn(f"the chains of {source} have not mixed, so do not trust these values yet")
