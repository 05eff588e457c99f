"""The density, or the flow, around each galaxy of a catalogue."""

import dask.array as da

from daskrecon.catalogs.given import CatalogLike, open_catalog
from daskrecon.catalogs.placing import place_rows
from daskrecon.core.catalog import Catalog
from daskrecon.core.errors import InputError
from daskrecon.core.meshes import Meshes, warn_if_partial
from daskrecon.engine import runtime
from daskrecon.flows.linear import COMPONENTS
from daskrecon.flows.rows import along, at_distance, rowwise
from daskrecon.gridding.readout import readout
from daskrecon.gridding.strategy import check_scheme
from daskrecon.results import MeshesLike, as_meshes
from daskrecon.sky.cmb import in_cmb_frame
from daskrecon.sky.lookup import comoving_positions, read_inside
from daskrecon.sky.survey import Survey

_FIELDS = ("delta", "delta_mean", "delta_std")


def readout_catalog(
    meshes: MeshesLike,
    catalog: CatalogLike,
    *,
    scheme: str = "ngp",
    to_cmb: bool = False,
    groups: str | None = None,
) -> dict[str, da.Array]:
    """`delta`, `delta_mean` and `delta_std`, where the meshes have them, and `completeness`.

    A reconstruction with `estimate="mean"` gives `s_mean` and `s_std` too.

    Each is lazy, with one value for each row of the catalogue, in order. `meshes` is `Meshes`, a
    result or a mesh file's path. Sky coordinates are placed with the frame and cosmology
    in `meshes.attrs`, and `to_cmb` says that their redshifts are heliocentric. On a survey's grid a
    row that is outside it, has z ≤ 0 or lacks a value gets NaN; in a periodic box positions wrap.

    A velocity gives, in place of δ, `radial_velocity` for the sky and `vx`, `vy`, `vz` for x, y, z,
    in km/s and always interpolated. A real-space field is read at each row's real-space `distance`
    (Mpc/h), which is computed now: the mean of those that fit its redshift, weighted by the density
    there. `radial_velocity` is then the same mean. `groups` is as in `grid_survey`: by default the
    field's own for a table that it was made from, and "none" for any other.

    Raises InputError for meshes with no such field, or a sky catalogue and meshes of no survey.
    """
    meshes = as_meshes(meshes)
    if not isinstance(meshes, Meshes):
        raise InputError(
            f"readout_catalog takes Meshes or a result, got a {type(meshes).__name__}; "
            "open a file with read_meshes, or give one array to readout"
        )
    names = COMPONENTS if "vx" in meshes else [name for name in _FIELDS if name in meshes]
    if not names:
        raise InputError(
            f"{meshes.source} holds {', '.join(meshes.arrays)}, but no density field; "
            "make one with reconstruct or sample"
        )
    if "delta" in names:
        names = [*names, *(name for name in ("s_mean", "s_std") if name in meshes)]
    warn_if_partial(meshes)
    survey = Survey.of(meshes.attrs)
    catalog = in_cmb_frame(open_catalog(catalog), to_cmb, expected=bool(survey and survey.to_cmb))
    positions, values = _places(meshes, survey, catalog, groups)

    def read(mesh: da.Array, scheme: str) -> da.Array:
        if survey is None:
            return readout(mesh, meshes.grid, catalog, scheme=scheme)
        return read_inside(mesh, meshes.grid, positions, scheme)

    smoothly = "cic" if "vx" in meshes and check_scheme(scheme) == "ngp" else scheme
    found = {name: read(meshes[name], smoothly) for name in names}
    if "vx" in meshes and catalog.coordinates != "xyz":
        found = {"radial_velocity": rowwise(along, positions, *found.values())}
    completeness = meshes.arrays.get("completeness", da.ones_like(meshes[names[0]]))
    return found | {"completeness": read(completeness, scheme)} | values


def _places(
    meshes: Meshes, survey: Survey | None, catalog: Catalog, groups: str | None
) -> tuple[da.Array, dict[str, da.Array]]:
    """Each row's x, y and z; and what `place_rows` gives, if the field is in real space."""
    on_sky = catalog.coordinates != "xyz"
    moves = on_sky and survey is not None and survey.real_space is not None
    if groups is not None and not moves:
        raise InputError("--groups (groups) needs a sky table, and a field made with --real-space")
    if not on_sky:
        return catalog.positions, {}
    if survey is None or survey.cosmology is None:
        raise InputError(
            f"{catalog.source} holds sky positions, but {meshes.source} records no frame and "
            "cosmology to place them with; give x, y and z, or a field made from a survey "
            "(in Python, give reconstruct the whole of what grid_survey returns)"
        )
    positions = comoving_positions(catalog, survey.frame, survey.cosmology.distances)
    if not moves:
        return positions, {}
    placed = place_rows(meshes, catalog, positions, groups)
    return rowwise(at_distance, positions, placed["distance"], vector=True), placed


def tally_rows(completeness: da.Array) -> tuple[int, int, int]:
    """How many rows lie in observed cells, in unobserved ones, and off the grid. Computes."""
    kinds = completeness > 0, completeness == 0, da.isnan(completeness)
    observed, unobserved, off_grid = map(int, runtime.compute(*(rows.sum() for rows in kinds)))
    return observed, unobserved, off_grid
