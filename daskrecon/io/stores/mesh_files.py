"""Mesh files: named 3-D arrays on one grid, with attributes, in HDF5, Zarr, FITS and others."""

import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import numpy as np
from dask.utils import format_bytes
from numpy.typing import ArrayLike

from daskrecon.core.errors import InputError, naming, one_of, warn
from daskrecon.core.grid import Grid, check_shape
from daskrecon.core.meshes import Mesh, Meshes, for_netcdf
from daskrecon.core.version import __version__
from daskrecon.engine import graph
from daskrecon.engine.chunks import Layout, Split, as_pencils, plan_layout, regions
from daskrecon.engine.graph import Field
from daskrecon.io.locations.atomic import (
    atomic_output,
    check_finished,
    check_output,
    check_room,
    check_shared,
    check_visible,
    free_bytes,
    staged_output,
)
from daskrecon.io.locations.paths import Location, PathLike, locate, without_secrets
from daskrecon.io.locations.reading import Stamp, reading
from daskrecon.io.stores import (
    attribute_sums,
    cubes,
    fits_store,
    hdf5_store,
    npy_store,
    vtk_store,
    zarr_store,
)
from daskrecon.io.stores.lazy_chunks import LazyChunk, note_cells
from daskrecon.io.stores.stored_arrays import (
    AXES,
    INPUT_NAMES,
    KNOWN_NAMES,
    Header,
    StoredArray,
    coordinates,
)

FORMAT_VERSION = 1
_SUFFIXES = (".h5", ".hdf5", ".nc", ".zarr", ".fits", ".vti")
# These hold nothing but meshes, even without a box.
_CUBE_STORES = (fits_store, npy_store)
_KNOWN_ATTRIBUTES = ("box_size", "origin", "nbar")
# LZ4 cannot do better, even on a mesh of zeros.
_BEST_COMPRESSION = 255
_Item = TypeVar("_Item")


def is_mesh_file(path: PathLike) -> bool:
    """Whether `path` is an HDF5 file or Zarr store with a mesh file's attributes, or a cube.

    Raises InputError for one that is too damaged to tell.
    """
    store = _store_of(path := locate(path))
    if store is None and path.suffix == ".zarr":
        check_finished(path)
    if store is None or store in _CUBE_STORES:
        return store is not None
    return "box_size" in _read_header(store, path)[0]


def is_bare_cube(path: PathLike) -> bool:
    """Whether `path` is a .npy or FITS cube that does not say what it holds."""
    store = _store_of(path := locate(path))
    if store is None or store not in _CUBE_STORES:
        return False
    attrs, arrays = _read_header(store, path)
    return cubes.is_bare(arrays, attrs)


def read_meshes(
    path: PathLike,
    *,
    chunks: Split = None,
    as_: str | None = None,
    box: ArrayLike | None = None,
    origin: ArrayLike | None = None,
) -> Meshes:
    """Open a mesh file or a bare cube. Lazy: only its header is read here.

    Parameters
    ----------
    path : path or URL
        The file.
    chunks : (int, int), optional
        In place of the planner's choice.
    as_ : {"counts", "density", "delta"}, optional
        What its one array is, which a .npy or FITS cube does not say. The last two are read through
        once, and give the array `delta`.
    box, origin : float or three floats, optional
        In Mpc/h. They replace the file's.

    Returns
    -------
    Meshes

    Raises
    ------
    InputError
        For a file that is missing, damaged, not a mesh file, of a later format, or hidden from a
        cluster's workers.
    """
    path = locate(path)
    if as_ is not None:
        one_of(as_, cubes.MEANINGS, "as_")
    elif is_bare_cube(path):
        raise InputError(
            f"{path} is a bare cube; say what it holds with --as={'|'.join(cubes.MEANINGS)} "
            "beside --box. `daskrecon grid` then makes a mesh file of it"
        )
    grid, stored, attrs = read_description(path, box, origin)
    layout = plan_layout(grid.shape, split=chunks)
    check_visible(path)
    lazy = {
        name: graph.to_dask(read_field(path, array, layout), layout.chunks, array.dtype)
        for name, array in stored.items()
    }
    meshes = Meshes(grid, lazy, attrs, str(path))
    return cubes.interpreted(meshes, as_) if as_ else meshes


def read_description(
    path: Location, box: ArrayLike | None = None, origin: ArrayLike | None = None
) -> tuple[Grid, dict[str, StoredArray], dict[str, Any]]:
    """A mesh file's grid, how to read each array, and its attributes. Raises as `read_meshes`."""
    store = _store_of(path)
    if store is None and path.suffix == ".zarr":
        check_finished(path)
    if store is None and not path.exists():
        raise InputError(f"{path}: no such file")
    if path.suffix.lower() == ".vti":
        raise InputError(f"{path} is for VTK, and is not read back; save the field as .h5 too")
    if store is None:
        raise InputError(f"{path} is not a mesh file: it is neither HDF5 nor Zarr, nor a cube")
    attrs, headers = _read_header(store, path)
    _check_sums(path, attrs, headers)
    if box is not None or origin is not None or store in _CUBE_STORES:
        attrs = cubes.placement(path, attrs, box, origin)
    for name, (shape, *_) in headers.items():
        # Other arrays that are not 3-D are not our business, but to pass over these would mislead.
        if name.lower() in INPUT_NAMES and len(shape) != 3 and "box_size" in attrs:
            raise InputError(f"{path}: '{name}' has shape {shape}; give it a value in every cell")
    with naming(path):
        arrays = {n: StoredArray.of(n, one) for n, one in headers.items() if len(one.shape) == 3}

    grid = _take_grid(attrs, arrays, path)
    _check_directions(store, path, headers)
    return grid, _with_usual_names(arrays, KNOWN_NAMES, path), attrs


def read_field(path: Location, array: StoredArray, layout: Layout, same: bool = False) -> Field:
    """One array of a mesh file that `read_description` has accepted. Lazy.

    Each read raises InputError if the file has changed since. With `same`, as for a checkpoint,
    that is told by the id that the array was written with.
    """
    store, path = _store_of(path) or hdf5_store, path.absolute()
    # FITS has one sum for a whole array, so every chunk waits for a pass over it.
    after = [graph.Node(fits_store.check_array, path, array.name)] if store is fits_store else []
    stamp = None if same else Stamp(path / array.name if store is zarr_store else path)
    chunks = [
        LazyChunk(region, store.read_region, path, array, stamp)
        for region in regions(layout.chunks)
    ]
    return graph.generate(LazyChunk.read_block, chunks, *after)


def check_mesh_output(path: PathLike, overwrite: bool) -> Location:
    """Raise InputError now, before long work, if `write_meshes` would refuse `path`."""
    path = locate(path)
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: a mesh file's name must end in {', '.join(_SUFFIXES)}")
    check_output(path, overwrite)
    if overwrite and _holds_no_mesh(path):
        raise InputError(
            f"{path} is a catalogue or another file with no mesh, and a mesh replaces only a "
            "mesh; choose another name, or remove it first"
        )
    if path.suffix.lower() == ".zarr":
        check_shared(path.parent)
    return path


def check_spares_mesh(path: Location) -> None:
    """Raise InputError if `path`, where a table is to be written, is a mesh file."""
    try:
        is_mesh = is_mesh_file(path) and not _holds_no_mesh(path)
    except InputError:  # A file that is damaged may be replaced.
        return
    if is_mesh:
        raise InputError(
            f"{path} is a mesh file, which a table does not replace; choose another name, or "
            "remove it first"
        )


def check_mesh_room(path: Location, size: int) -> None:
    """Raise InputError if a mesh file whose arrays take `size` bytes cannot fit on its disk.

    Zarr is compressed, so it draws a warning unless no compression could make it fit.
    """
    if path.suffix.lower() != ".zarr":
        place = path if isinstance(path, Path) else Path(tempfile.gettempdir())
        check_room(place, size, path.name)
        return
    check_room(path, size / _BEST_COMPRESSION, path.name)
    if (free := free_bytes(path)) is not None and size > free:
        warn(f"{path} takes {format_bytes(size)} before compression, more than its disk has free")


def write_meshes(
    path: PathLike,
    grid: Meshes | Grid,
    arrays: Mapping[str, Mesh] | None = None,
    attrs: Mapping[str, Any] | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Compute and write a mesh file, chunk by chunk.

    The file appears whole or not at all, and with checksums unless it is VTK's.

    Parameters
    ----------
    path : path or URL
        The suffix picks HDF5 (.h5, .hdf5), NetCDF (.nc), FITS (.fits), VTK (.vti) or Zarr (.zarr),
        which workers write in parallel. For a URL, all but Zarr pass through the temporary folder.
    grid : Meshes or Grid
        Meshes bring their arrays and attributes.
    arrays : mapping, optional
        NumPy or dask arrays of the grid's shape, by name.
    attrs : mapping, optional
        Numbers, text and lists of those. A value of None is left out.
    overwrite : bool
        Replace an existing mesh file. Its lazy arrays in this process still work if the new file
        has the same cells under the same name.

    Raises
    ------
    InputError
        For a wrong shape, or a path that exists or cannot be written.
    """
    path = check_mesh_output(path, overwrite)
    if isinstance(grid, Meshes):
        arrays, attrs = {**grid.arrays, **(arrays or {})}, {**grid.attrs, **(attrs or {})}
        grid = grid.grid
    if not (isinstance(arrays, Mapping) and arrays):
        raise InputError("give one or more arrays by name, as in {'counts': mesh}")
    suffix, stored = path.suffix.lower(), root_attributes(grid, attrs or {})
    for name, array in arrays.items():
        check_shape(array, grid, name)
        if suffix not in (".fits", ".vti") and ("/" in name or name in ("", ".", "..")):
            raise InputError(f"{suffix} takes the array's name {name!r} for a path; rename it")
    pencils = {name: as_pencils(array) for name, array in arrays.items()}
    check_mesh_room(path, sum(array.nbytes for array in pencils.values()))
    if suffix in (".h5", ".hdf5"):
        stored = hdf5_store.storable(stored)
    if suffix in (".h5", ".hdf5", ".zarr"):
        stored = attribute_sums.with_sums(stored, grid.shape, text_only=suffix != ".zarr")
    if overwrite:
        note_cells(path, pencils, grid.shape)
    if suffix == ".zarr":
        with staged_output(path, overwrite) as staged:
            zarr_store.write(staged, pencils, stored, centres=coordinates(pencils, stored))
    else:
        store = {".fits": fits_store, ".vti": vtk_store}.get(suffix, hdf5_store)
        with atomic_output(path, overwrite) as temporary:
            store.write(temporary, pencils, for_netcdf(stored) if suffix == ".nc" else stored)


def root_attributes(grid: Grid, attrs: Mapping[str, Any]) -> dict[str, Any]:
    """What a mesh file stores of `grid` and `attrs`. No URL among them keeps its credentials."""
    given = {name: _public(_plain(value)) for name, value in attrs.items() if value is not None}
    return given | {
        "format_version": FORMAT_VERSION,
        "box_size": list(grid.box),
        "origin": list(grid.origin),
        "daskrecon_version": __version__,
    }


def _store_of(path: Location) -> ModuleType | None:
    # Behind a URL each look is a request, so the likely one comes first.
    first = (zarr_store, hdf5_store) if path.suffix == ".zarr" else (hdf5_store, zarr_store)
    return next((store for store in (*first, *_CUBE_STORES) if store.recognises(path)), None)


def _holds_no_mesh(path: Location) -> bool:
    """Whether this is sound FITS, HDF5 or Zarr with data in it, none of which is a mesh."""
    store = _store_of(path)
    with suppress(InputError), reading(path):
        if store in (hdf5_store, zarr_store):
            assert store is not None
            shapes = [header.shape for header in store.read_header(path)[1].values()]
            return store.has_members(path) and all(len(shape) != 3 for shape in shapes)
        return store is None and fits_store.has_table(path)
    return False


def _check_sums(path: Location, attrs: dict[str, Any], headers: dict[str, Header]) -> None:
    """Take the checksums out of `attrs`. In a checkpoint, which nobody edits, a fault raises."""
    shape = next((one.shape for one in headers.values() if len(one.shape) == 3), ())
    changed = ", ".join(attribute_sums.changed(attrs, shape))
    attrs.pop(attribute_sums.CHECKSUMS, None)
    if changed == "checkpoint_version":
        return  # The checkpoint is refused for that.
    if changed and "checkpoint_version" in attrs:
        raise InputError(f"{path} is damaged, in {changed}; remove the checkpoint to start afresh")
    if changed:
        warn(
            f"{path} has been edited or is damaged, in {changed}; after an edit, remove the "
            f"attribute {attribute_sums.CHECKSUMS}"
        )


def _read_header(store: ModuleType, path: Location) -> tuple[dict[str, Any], dict[str, Header]]:
    with reading(path):
        stored, arrays = store.read_header(path)
    attrs = {name: _plain(value) for name, value in stored.items()}
    # An `Origin` that is text says where the file came from.
    numbers = {name: value for name, value in attrs.items() if not isinstance(value, str)}
    return _with_usual_names(numbers, _KNOWN_ATTRIBUTES, path) | attrs, arrays


def _with_usual_names(
    items: dict[str, _Item], names: Sequence[str], path: Location
) -> dict[str, _Item]:
    """`items`, where `Completeness` answers to `completeness` too."""
    usual = {}
    for name in sorted({*names} - items.keys()):
        spellings = [other for other in items if other.lower() == name]
        if len(spellings) > 1:
            raise InputError(f"{path} has {' and '.join(spellings)}; name the right one {name}")
        if spellings:
            usual[name] = items[spellings[0]]
    return items | usual


def _check_directions(store: ModuleType, path: Location, headers: dict[str, Header]) -> None:
    used = {axis for header in headers.values() for axis in header.dimensions}
    for name, (shape, dtype, *_) in headers.items():
        if name in used and name.lower() in AXES and len(shape) == 1 and dtype.kind in "iuf":
            with reading(path, f"the coordinate {name}"):
                places = store.read_region(path, name, (slice(0, shape[0]),))[0]
            if (places[1:] < places[:-1]).any():
                raise InputError(f"{path}: the coordinate {name} must rise; sort the meshes by it")


def _take_grid(attrs: dict[str, Any], arrays: dict[str, StoredArray], path: Location) -> Grid:
    if "box_size" not in attrs or not arrays:
        raise InputError(f"{path} is not a mesh file: that needs a 3-D array and a box_size")
    version = attrs.get("format_version", FORMAT_VERSION)
    if version not in (FORMAT_VERSION, [FORMAT_VERSION]):
        raise InputError(
            f"{path} has format version {version}, and this daskrecon reads {FORMAT_VERSION}; "
            "upgrade daskrecon"
        )
    shapes = {name: array.shape for name, array in arrays.items()}
    if len(set(shapes.values())) > 1:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(f"{path}: the arrays must have one shape, but it holds {listed}")
    with naming(path):
        return Grid(next(iter(shapes.values())), attrs.pop("box_size"), attrs.pop("origin", 0.0))


def _public(value: object) -> object:
    if isinstance(value, list):
        return [_public(item) for item in value]
    if isinstance(value, dict):
        return {key: _public(item) for key, item in value.items()}
    return without_secrets(value) if isinstance(value, str) else value


def _plain(value: Any) -> Any:
    """An attribute as the Python numbers, text and lists that both formats store."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if not isinstance(value, bool | int | float | bytes | None):
        # A file name that is not UTF-8 comes with lone surrogates, which HDF5 refuses.
        value = str(value).encode(errors="replace")
    return value.decode(errors="replace") if isinstance(value, bytes) else value
