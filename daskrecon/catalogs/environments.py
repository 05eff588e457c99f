"""The density around each galaxy of a catalogue."""

import dask.array as da

from daskrecon.catalogs.given import CatalogLike, open_catalog
from daskrecon.core.errors import InputError
from daskrecon.core.meshes import Meshes
from daskrecon.engine import runtime
from daskrecon.gridding.readout import readout
from daskrecon.io.attributes import sky_frame
from daskrecon.io.results import MeshesLike, as_meshes
from daskrecon.sky.coordinates import flat_distances
from daskrecon.sky.lookup import comoving_positions, read_inside

_FIELDS = ("delta", "delta_mean", "delta_std")


def readout_catalog(
    meshes: MeshesLike, catalog: CatalogLike, *, scheme: str = "ngp"
) -> dict[str, da.Array]:
    """`delta`, `delta_mean` and `delta_std`, where the meshes have them, and `completeness`.

    Each is lazy, with one value for each row of the catalogue, in order. `meshes` is `Meshes`, a
    result or a mesh file's path. Sky coordinates are placed with the frame and cosmology
    in `meshes.attrs`. On a survey's grid a row that is outside it, has z ≤ 0 or lacks a value gets
    NaN; in a periodic box positions wrap. Raises InputError for meshes with no density field, or a
    sky catalogue and meshes that are no survey's.
    """
    meshes = as_meshes(meshes)
    if not isinstance(meshes, Meshes):
        raise InputError(
            f"readout_catalog takes Meshes or a result, got a {type(meshes).__name__}; "
            "open a file with read_meshes, or give one array to readout"
        )
    catalog = open_catalog(catalog)
    arrays = {name: meshes[name] for name in _FIELDS if name in meshes}
    if not arrays:
        raise InputError(
            f"{meshes.source} holds {', '.join(meshes.arrays)}, but no density field; "
            "make one with reconstruct or sample"
        )
    arrays["completeness"] = meshes.arrays.get("completeness")
    if arrays["completeness"] is None:
        arrays["completeness"] = da.ones_like(next(iter(arrays.values())))

    frame, positions = sky_frame(meshes), catalog.positions
    if catalog.coordinates != "xyz":
        if frame is None or "omega_m" not in meshes.attrs:
            raise InputError(
                f"{catalog.source} holds sky positions, but {meshes.source} records no frame and "
                "cosmology to place them with; give x, y and z, or a field made from a survey "
                "(in Python, give reconstruct the whole of what grid_survey returns)"
            )
        positions = comoving_positions(catalog, frame, flat_distances(meshes.attrs["omega_m"]))
    if frame is None:
        return {name: readout(a, meshes.grid, catalog, scheme=scheme) for name, a in arrays.items()}
    return {name: read_inside(a, meshes.grid, positions, scheme) for name, a in arrays.items()}


def tally_rows(completeness: da.Array) -> tuple[int, int, int]:
    """How many rows lie in observed cells, in unobserved ones, and off the grid. Computes."""
    kinds = completeness > 0, completeness == 0, da.isnan(completeness)
    observed, unobserved, off_grid = map(int, runtime.compute(*(rows.sum() for rows in kinds)))
    return observed, unobserved, off_grid
