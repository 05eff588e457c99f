"""From a sky catalogue and its footprint to counts and completeness on a fitted grid."""

import logging
import math
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from daskrecon.catalogs.given import provenance
from daskrecon.core.catalog import Catalog
from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid, refuse_unit
from daskrecon.core.meshes import Meshes
from daskrecon.engine import graph
from daskrecon.engine.chunks import Split, regions
from daskrecon.gridding.paint import paint
from daskrecon.gridding.particles import as_catalog
from daskrecon.io.atomic import PathLike
from daskrecon.io.catalog_files import read_catalog
from daskrecon.io.masks import read_mask
from daskrecon.io.selections import read_selection
from daskrecon.sky import checks, radial
from daskrecon.sky.box import DEFAULT_PADDING, check_resolution, fit_grid
from daskrecon.sky.census import Census
from daskrecon.sky.completeness import CellAverager, completeness_block
from daskrecon.sky.coordinates import (
    DEFAULT_OMEGA_M,
    FRAMES,
    LARGEST_REDSHIFT,
    SPEED_OF_LIGHT,
    flat_distances,
    frame_of,
)
from daskrecon.sky.cuts import Cuts
from daskrecon.sky.footprint import Footprint
from daskrecon.sky.passes import kept_rows, map_randoms, take_census
from daskrecon.sky.radial import Selection
from daskrecon.sky.skymap import SkyMap, from_healpix

_log = logging.getLogger(__name__)

SelectionSource = PathLike | Callable[[np.ndarray], ArrayLike]


def grid_survey(
    catalog: Catalog | PathLike,
    *,
    cell: float | None = None,
    mesh: ArrayLike | None = None,
    zmin: float | None = None,
    zmax: float | None = None,
    mask: PathLike | np.ndarray | None = None,
    mask_frame: str | None = None,
    randoms: Catalog | PathLike | None = None,
    min_latitude: float | None = None,
    full_sky: bool = False,
    selection: SelectionSource | None = None,
    omega_m: float = DEFAULT_OMEGA_M,
    padding: float = DEFAULT_PADDING,
    chunks: Split = None,
) -> Meshes:
    """The `counts` and `completeness` of a sky catalogue, on a grid fitted around it.

    Cells are cubes of side `cell` (Mpc/h), or `mesh` of them span the longest side. At least
    `padding` Mpc/h are left unobserved across the box's faces. The observer is at (0, 0, 0), the
    axes are those of the catalogue's frame, and distances are flat ΛCDM's with `omega_m`.

    The footprint is a `mask` (a HEALPix file, or a RING array, in `mask_frame`), that of the
    `randoms`, or the `full_sky`; `min_latitude` (degrees) takes the galactic plane out of any.
    `selection` is "randoms" (the default if there are any), "fit" (else), "flat", a table's path,
    or a function of the comoving distance in Mpc/h.

    This reads the catalogue once and the randoms up to twice; the meshes are lazy. Rows outside the
    cuts are dropped, and counted in `attrs`. Every cell with a kept row has completeness above 0.
    Raises InputError for options that clash, unusable files, or cuts that leave nothing.
    """
    catalog = _sky_catalog(catalog)
    for name, value in (("cell", cell), ("padding", padding), ("min_latitude", min_latitude)):
        refuse_unit(value, name)
    _check_footprint(catalog, mask, mask_frame, randoms, min_latitude, full_sky)
    check_resolution(cell, mesh, padding)
    frame, distances = frame_of(catalog.coordinates), flat_distances(omega_m)
    cuts = Cuts(catalog.coordinates, catalog.source, distances, *_redshift_range(zmin, zmax))
    if selection is None:
        selection = "fit" if randoms is None else "randoms"
    if not (isinstance(selection, str | os.PathLike) or callable(selection)):
        raise InputError(
            "selection must be 'fit', 'randoms', 'flat', a table's path or a function of distance; "
            f"got a {type(selection).__name__}"
        )
    if selection == "randoms" and randoms is None:
        raise InputError("--selection randoms needs --randoms FILE (randoms=)")

    sky_map = None if mask is None else _load_mask(mask, mask_frame, frame)
    if selection not in ("fit", "flat", "randoms") and not callable(selection):
        cuts = replace(cuts, selection=_table_selection(selection, cuts))
    if randoms is not None:
        randoms = _sky_catalog(randoms)
        sky_map, cuts = _learn_from_randoms(randoms, sky_map, cuts, selection == "randoms")
    footprint = Footprint(frame, sky_map, min_latitude or 0)
    cuts, census = _count_galaxies(catalog, replace(cuts, footprint=footprint), selection)
    assert cuts.selection is not None

    _log.info(f"{catalog.source}: {census}")
    checks.check_footprint(census, footprint, catalog.source)
    checks.check_selection(census, cuts.selection, catalog.source)
    checks.check_depth(census, cuts.selection, distances)
    grid = fit_grid(footprint, cuts.selection, cell, mesh, padding)
    reach = [cuts.selection.near, cuts.selection.far]
    attrs = {
        "source": catalog.source,
        "scheme": "ngp",
        "frame": frame,
        "cosmology": str(distances),
        "omega_m": distances.omega_m,
        "redshift_range": distances.redshift(reach).tolist(),
        "distance_range": reach,
        "mask": _name_of(mask),
        "randoms": None if randoms is None else randoms.source,
        "min_latitude": min_latitude,
        "selection": _name_of(selection),
        "rows_kept": census.total,
        "rows_dropped": int(census.dropped.sum()),
        **{f"dropped_{reason}": rows for reason, rows in census.losses.items() if rows},
    }
    attrs |= provenance(catalog)
    _report(grid, attrs)
    counts = paint(kept_rows(catalog, cuts, census), grid, chunks=chunks)
    arrays = {"counts": counts, "completeness": _completeness(counts, grid, cuts)}
    return Meshes(grid, arrays, {k: v for k, v in attrs.items() if v is not None}, catalog.source)


def _sky_catalog(catalog: Catalog | PathLike) -> Catalog:
    if not isinstance(catalog, Catalog):
        catalog = read_catalog(catalog)
    if catalog.coordinates == "xyz":
        raise InputError(
            f"{catalog.source} holds x, y and z, but a survey needs sky positions and redshifts; "
            "if it has those, name them with --columns and --coordinates"
        )
    return as_catalog(catalog)


def _check_footprint(
    catalog: Catalog,
    mask: Any,
    mask_frame: str | None,
    randoms: Any,
    min_latitude: float | None,
    full_sky: bool,
) -> None:
    if mask is None and randoms is None and min_latitude is None and not full_sky:
        raise InputError(
            f"{catalog.source} is a sky catalogue, so say which part of the sky was observed: "
            "--mask HEALPIX (mask=), --randoms FILE (randoms=), --min-latitude DEG "
            "(min_latitude=) or --full-sky (full_sky=True)"
        )
    if full_sky and (mask is not None or randoms is not None):
        raise InputError("--full-sky contradicts --mask and --randoms; give one or the other")
    if min_latitude is not None and not 0 <= min_latitude < 89:
        raise InputError(f"--min-latitude must be from 0 to below 89 degrees, got {min_latitude}")
    if mask_frame is not None and mask is None:
        raise InputError("--mask-frame (mask_frame) needs --mask (mask)")
    if mask_frame is not None and mask_frame not in FRAMES:
        raise InputError(f"mask_frame must be one of {', '.join(FRAMES)}, got {mask_frame!r}")


def _redshift_range(zmin: float | None, zmax: float | None) -> tuple[float, float]:
    for name, limit in (("zmin", zmin), ("zmax", zmax)):
        if limit is not None and not 0 <= limit <= LARGEST_REDSHIFT:
            hint = f"; cz = {limit:g} km/s is z = {limit / SPEED_OF_LIGHT:.5g}" * (limit > 0)
            raise InputError(
                f"--{name} is a redshift from 0 to {LARGEST_REDSHIFT:g}, got {limit:g}{hint}"
            )
    low, high = zmin or 0.0, math.inf if zmax is None else zmax
    if low >= high:
        raise InputError(f"--zmax ({high:g}) must be above --zmin ({low:g})")
    return low, high


def _load_mask(mask: PathLike | np.ndarray, mask_frame: str | None, frame: str) -> SkyMap:
    if isinstance(mask, str | os.PathLike):
        return read_mask(mask, mask_frame, frame)
    return from_healpix(np.asanyarray(mask), mask_frame or frame, "the mask")


def _distance_limits(cuts: Cuts) -> tuple[float, float]:
    near, far = cuts.distances([cuts.zmin, cuts.zmax]).tolist()
    return near, far


def _table_selection(path: Any, cuts: Cuts) -> Selection:
    table = read_selection(path, cuts.distances)
    near, far = _distance_limits(cuts)
    if near >= table.far or far <= table.near:
        raise InputError(
            f"{path} covers {table.near:.4g} to {table.far:.4g} Mpc/h, which is all outside "
            "--zmin and --zmax; check them, and the name of its first column"
        )
    return radial.tabulate(table, max(near, table.near), min(far, table.far))


def _learn_from_randoms(
    randoms: Catalog, mask: SkyMap | None, cuts: Cuts, give_selection: bool
) -> tuple[SkyMap, Cuts]:
    """The angular map, which is the `mask` if there is one, and the cuts with any new selection."""
    if mask is not None and not give_selection:
        raise InputError("--mask and --selection leave nothing for --randoms to tell; drop one")
    own = replace(cuts, coordinates=randoms.coordinates, source=randoms.source, selection=None)
    census = take_census(randoms, own)
    _log.info(f"{randoms.source}: {census}")
    checks.check_randoms(census, randoms.source)
    if give_selection:
        limits = census.radial.extent(*_distance_limits(cuts))
        cuts = replace(cuts, selection=radial.fit_randoms(census.radial, *limits))
    return mask or map_randoms(randoms, own, census, frame_of(randoms.coordinates)), cuts


def _count_galaxies(catalog: Catalog, cuts: Cuts, selection: Any) -> tuple[Cuts, Census]:
    """The census, and the cuts with the selection that had to wait for it."""
    census = take_census(catalog, cuts)
    checks.check_redshifts(census, cuts)
    if cuts.selection is not None:
        return cuts, census
    given = _distance_limits(cuts)
    near, far = census.radial.extent(*given)
    if selection != "fit":
        near, far = given[0] or near, given[1] if given[1] < math.inf else far
    if far <= near * (1 + 1e-3):
        raise InputError(
            f"{catalog.source}: all {census.total:,} kept rows lie at {far:.4g} Mpc/h; check the "
            "redshift column, or give --zmin, --zmax and --selection"
        )
    if selection == "fit":
        return replace(cuts, selection=radial.fit_galaxies(census.radial, near, far)), census
    table = radial.tabulate(np.ones_like if selection == "flat" else selection, near, far)
    cuts = replace(cuts, selection=table)
    return cuts, census if table.values.all() else take_census(catalog, cuts)


def _completeness(counts: da.Array, grid: Grid, cuts: Cuts) -> da.Array:
    averager = graph.Node(CellAverager, grid, cuts.footprint, cuts.selection)
    corners = [tuple(span.start for span in region) for region in regions(counts.chunks)]
    blocks = graph.Field(
        graph.Node(completeness_block, block, corner, averager, home=block.home)
        for block, corner in zip(graph.from_dask(counts), corners, strict=True)
    )
    return graph.to_dask(blocks, counts.chunks, np.float32)


def _name_of(given: Any) -> str | None:
    if given is None or isinstance(given, str | os.PathLike):
        return None if given is None else str(given)
    return "a function" if callable(given) else "an array"


def _report(grid: Grid, attrs: dict[str, Any]) -> None:
    (low, high), (near, far) = attrs["redshift_range"], attrs["distance_range"]
    _log.info(
        f"selection: {attrs['selection']}, from z = {low:.4g} to {high:.4g}, "
        f"which is {near:.4g} to {far:.4g} Mpc/h in {attrs['cosmology']}"
    )
    _log.info(
        f"grid: {' × '.join(map(str, grid.shape))} cells of {grid.cell_size[0]:.4g} Mpc/h, "
        f"on {attrs['frame']} axes, from ({', '.join(f'{x:.4g}' for x in grid.origin)})"
    )
