"""Mesh files: named 3-D arrays on one grid, with attributes, in HDF5 or Zarr."""

from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import dask.array as da
import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid, check_shape
from daskrecon.core.meshes import Meshes
from daskrecon.core.version import __version__
from daskrecon.engine import graph
from daskrecon.engine.chunks import Layout, Region, Split, as_pencils, plan_layout, regions
from daskrecon.io import hdf5_store, zarr_store
from daskrecon.io.atomic import PathLike, atomic_output, check_output, check_shared, check_visible

FORMAT_VERSION = 1
# Another array that is not 3-D is none of our business, but to pass over these would mislead.
_INPUTS = ("counts", "completeness", "data", "mask", "noise")
_SUFFIXES = {".h5": hdf5_store, ".hdf5": hdf5_store, ".zarr": zarr_store}


def is_mesh_file(path: PathLike) -> bool:
    """Whether `path` is an HDF5 file or Zarr store with a mesh file's attributes.

    Raises InputError for one that is too damaged to tell.
    """
    store = _store_of(Path(path))
    return store is not None and "box_size" in _read_header(store, Path(path))[0]


def read_meshes(path: PathLike, *, chunks: Split = None) -> Meshes:
    """Open a mesh file. Lazy: only its header is read here.

    `chunks` is (p, q), or None for the planner's choice. Raises InputError for a file that is
    missing, damaged, not a mesh file, of a later format, or hidden from a cluster's workers.
    """
    path = Path(path)
    grid, types, attrs = read_description(path)
    check_visible(path)
    layout = plan_layout(grid.shape, split=chunks)
    lazy = {
        name: graph.to_dask(read_field(path, name, dtype, layout), layout.chunks, dtype)
        for name, dtype in types.items()
    }
    return Meshes(grid, lazy, attrs, str(path))


def read_description(path: Path) -> tuple[Grid, dict[str, np.dtype], dict[str, Any]]:
    """A mesh file's grid, the type of each array, and its attributes. Raises as `read_meshes`."""
    if not path.exists():
        raise InputError(f"{path}: no such file")
    store = _store_of(path)
    if store is None:
        raise InputError(f"{path} is not a mesh file: it is neither HDF5 nor Zarr")
    attrs, arrays = _read_header(store, path)
    for name, (shape, _) in arrays.items():
        if name in _INPUTS and len(shape or ()) != 3 and "box_size" in attrs:
            raise InputError(f"{path}: '{name}' has shape {shape}; give it a value in every cell")
    arrays = {name: entry for name, entry in arrays.items() if len(entry[0] or ()) == 3}
    types = {name: dtype.newbyteorder("=") for name, (_, dtype) in arrays.items()}
    return _take_grid(attrs, arrays, path), types, attrs


def read_field(path: Path, name: str, dtype: np.dtype, layout: Layout) -> graph.Field:
    """One array of a mesh file that `read_description` has accepted. Lazy."""
    read = (_store_of(path) or zarr_store).read_region
    return graph.generate(_read_block, regions(layout.chunks), read, path.absolute(), name, dtype)


def check_mesh_output(path: PathLike, overwrite: bool) -> Path:
    """Raise InputError now, before long work, if `write_meshes` would refuse `path`."""
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: a mesh file's name must end in {', '.join(_SUFFIXES)}")
    path = check_output(path, overwrite)
    if path.suffix.lower() == ".zarr":
        check_shared(path.parent)
    return path


def write_meshes(
    path: PathLike,
    grid: Grid,
    arrays: Mapping[str, Any],
    attrs: Mapping[str, Any] | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Compute `arrays` (NumPy or dask, of the grid's shape) and write them chunk by chunk.

    The suffix picks HDF5 (.h5, .hdf5) or Zarr (.zarr), which workers write in parallel. `attrs`
    holds numbers, text and lists of those; None is left out. The file appears whole or not at all.
    Raises InputError for a wrong shape, or a path that exists or cannot be written.
    """
    store = _SUFFIXES[check_mesh_output(path, overwrite).suffix.lower()]
    if not (isinstance(arrays, Mapping) and arrays):
        raise InputError("give one or more arrays by name, as in {'counts': mesh}")
    for name, array in arrays.items():
        check_shape(array, grid, name)
    with atomic_output(path, overwrite) as temporary:
        pencils = {name: as_pencils(array) for name, array in arrays.items()}
        store.write(temporary, pencils, _header(grid, attrs or {}))


def write_scratch(
    path: Path, grid: Grid, arrays: Mapping[str, da.Array], attrs: Mapping[str, Any]
) -> None:
    """`write_meshes` for a short-lived Zarr store: uncompressed, and `attrs` may hold any JSON."""
    with atomic_output(path, overwrite=False) as temporary:
        zarr_store.write(temporary, arrays, _header(grid, attrs), compress=False)


def _header(grid: Grid, attrs: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _plain(value) for name, value in attrs.items() if value is not None} | {
        "format_version": FORMAT_VERSION,
        "box_size": list(grid.box),
        "origin": list(grid.origin),
        "daskrecon_version": __version__,
    }


def _store_of(path: Path) -> ModuleType | None:
    return next((store for store in (hdf5_store, zarr_store) if store.recognises(path)), None)


def _read_header(store: ModuleType, path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    try:
        attrs, arrays = store.read_header(path)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}); copy it again") from error
    return {name: _plain(value) for name, value in attrs.items()}, arrays


def _take_grid(attrs: dict[str, Any], arrays: dict[str, Any], path: Path) -> Grid:
    if "box_size" not in attrs or not arrays:
        raise InputError(f"{path} is not a mesh file: that needs a 3-D array and a box_size")
    version = attrs.get("format_version", FORMAT_VERSION)
    if version not in (FORMAT_VERSION, [FORMAT_VERSION]):
        raise InputError(
            f"{path} has format version {version}, and this daskrecon reads {FORMAT_VERSION}; "
            "upgrade daskrecon"
        )
    shapes = {name: shape for name, (shape, _) in arrays.items()}
    if len(set(shapes.values())) > 1:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(f"{path}: the arrays must have one shape, but it holds {listed}")
    try:
        return Grid(next(iter(shapes.values())), attrs.pop("box_size"), attrs.pop("origin", 0.0))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_block(region: Region, read: Any, path: Path, name: str, dtype: np.dtype) -> np.ndarray:
    try:
        return np.ascontiguousarray(read(path, name, region), dtype=dtype)
    except Exception as error:  # Each codec has its own type of error.
        if isinstance(error, MemoryError):
            raise
        raise InputError(
            f"{path}: cannot read '{name}' ({error}); it is missing or damaged"
        ) from error


def _plain(value: Any) -> Any:
    """An attribute as the Python numbers, text and lists that both formats store."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if not isinstance(value, bool | int | float | bytes | Mapping | None):
        # A file name that is not UTF-8 comes with lone surrogates, which HDF5 refuses.
        value = str(value).encode(errors="replace")
    return value.decode(errors="replace") if isinstance(value, bytes) else value
