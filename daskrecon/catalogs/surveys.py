"""From a sky catalogue and its footprint to counts and completeness on a fitted grid."""

import logging
import math
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from daskrecon.assumptions.bias import BiasLike, as_bias, settled_bias, with_measurement
from daskrecon.assumptions.power import PowerLike
from daskrecon.catalogs.coverage import Coverage, fit_caps
from daskrecon.catalogs.footprints import GivenFootprint
from daskrecon.catalogs.given import (
    Reading,
    name_unused_weights,
    open_galaxies,
    open_randoms,
    provenance,
)
from daskrecon.catalogs.own_table import checksums
from daskrecon.catalogs.redshift_errors import allow_for_errors, check_errors, warn_if_photometric
from daskrecon.catalogs.undoing_flows import (
    check_real_space,
    check_room,
    undo_flows,
    with_beta_by_distance,
)
from daskrecon.core.catalog import Catalog, CatalogSource
from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid, refuse_unit
from daskrecon.core.meshes import Meshes
from daskrecon.core.wording import for_caller
from daskrecon.engine import graph
from daskrecon.engine.chunks import Split, chunk_regions
from daskrecon.flows.linear import large_scale_bias
from daskrecon.gridding.batches import after
from daskrecon.gridding.paint import FITTED_GRID, paint
from daskrecon.gridding.rows import in_fewer_parts
from daskrecon.io.inputs.curves import read_selection
from daskrecon.io.locations.paths import PathLike, locate
from daskrecon.io.tables.columns import ColumnNames
from daskrecon.sky import checks
from daskrecon.sky.box import DEFAULT_PADDING, check_resolution, fit_grid
from daskrecon.sky.caps import Cap, Reach, weight_unit
from daskrecon.sky.census import Census, Cuts, place_block
from daskrecon.sky.cmb import in_cmb_frame
from daskrecon.sky.completeness import SurveyAverager
from daskrecon.sky.coordinates import (
    DEFAULT_OMEGA_M,
    LARGEST_REDSHIFT,
    SPEED_OF_LIGHT,
    Distances,
)
from daskrecon.sky.scatter import Curve, ScatteredRows
from daskrecon.sky.survey import Cosmology

if TYPE_CHECKING:
    from astropy.cosmology import FLRW

_log = logging.getLogger(__name__)

SelectionSource = PathLike | Callable[[np.ndarray], ArrayLike]
_NAMED_SELECTIONS = ("fit", "flat", "randoms")


def grid_survey(
    catalog: Catalog | CatalogSource,
    *,
    cell: float | None = None,
    mesh: ArrayLike | None = None,
    weights: str | int | None = None,
    where: str | None = None,
    zmin: float | None = None,
    zmax: float | None = None,
    mask: PathLike | np.ndarray | None = None,
    mask_frame: str | None = None,
    mask_column: str | None = None,
    mask_from_galaxies: bool = False,
    save_mask: PathLike | None = None,
    overwrite: bool = False,
    randoms: Catalog | CatalogSource | None = None,
    randoms_columns: ColumnNames | None = None,
    randoms_coordinates: str | None = None,
    randoms_weights: str | int | None = None,
    randoms_where: str | None = None,
    min_latitude: float | None = None,
    full_sky: bool = False,
    selection: SelectionSource | None = None,
    one_cap: bool = False,
    to_cmb: bool = False,
    redshift_error: float | str | None = None,
    real_space: bool = False,
    groups: str | None = None,
    bias: BiasLike = None,
    power: PowerLike | None = None,
    light_cone: bool = False,
    growth_rate: float | None = None,
    omega_m: "float | FLRW" = DEFAULT_OMEGA_M,
    cosmology: "FLRW | None" = None,
    padding: float = DEFAULT_PADDING,
    chunks: Split = None,
    checkpoint: PathLike | None = None,
    check_grid: Callable[[Grid], None] | None = None,
) -> Meshes:
    """The `counts` and `completeness` of a sky catalogue, on a grid fitted around it.

    The observer is at (0, 0, 0), and the axes are those of the catalogue's frame. The tables are
    read a few times now, and the meshes are lazy unless they are in real space.

    Parameters
    ----------
    catalog : Catalog, path, list of paths or table
        The galaxies, as `read_catalog` takes them.
    cell : float, optional
        The side of a cubic cell, in Mpc/h.
    mesh : int or three ints, optional
        In place of `cell`: the cells along the longest side, or along each.
    weights, where : str, optional
        As in `read_catalog`.
    zmin, zmax : float, optional
        The cuts in redshift.
    mask : path or array, optional
        The footprint: a HEALPix map or table, a MOC or a healsparse file; or a RING array.
    mask_frame : {"equatorial", "galactic", "ecliptic"}, optional
        By default that of the mask's header, or else the catalogue's.
    mask_column : str, optional
        The column of the mask to use, or an expression in its columns, such as "FLAGS == 0".
    mask_from_galaxies : bool
        Take the footprint to be where the galaxies are, at whatever redshift.
    save_mask : path, optional
        Write the footprint now, however it was given, as a HEALPix map in FITS.
    overwrite : bool
        Let `save_mask` replace another mask.
    randoms : Catalog, path, list of paths or table, optional
        Random points that trace the footprint, and the selection if they have redshifts.
    randoms_columns, randoms_coordinates : optional
        As `columns` and `coordinates` in `read_catalog`.
    randoms_weights, randoms_where : str, optional
        By default as much of `weights` and `where` as the randoms have columns for. Or "none".
    min_latitude : float, optional
        Takes the galactic plane out of any footprint, up to this many degrees.
    full_sky : bool
        Every direction was observed alike.
    selection : {"randoms", "fit", "flat"}, path or function, optional
        The radial selection. A function takes comoving distances in Mpc/h. The default is
        "randoms" if they have redshifts, and else "fit". With `mask_from_galaxies` it is "flat" if
        clustering explains all change of the density with distance.
    one_cap : bool
        Files that cover separate parts of the sky share one normalisation and selection.
    to_cmb : bool
        Move heliocentric redshifts to the CMB frame, before any cut.
    redshift_error : float or str, optional
        The standard deviation of each redshift in its own unit, or their column, where 0 is exact.
        Give the result itself to `reconstruct`, with `estimate="mean"`: it needs the `rows`.
    real_space : bool
        Undo peculiar velocities.
    groups : str, optional
        For `real_space`: "find" (the default), "none" or a column, where 0 or less means no group.
    bias : optional
        For `real_space`: the bias that the filter will be given. "auto" measures it now, with or
        without `real_space`, and records it in `attrs` for `reconstruct` to reuse.
    power : optional
        For `bias="auto"`: the matter's P(k), as in `reconstruct`.
    light_cone : bool
        For `real_space`: let the growth rate change with distance.
    growth_rate : float, optional
        For `real_space`: f, by default Ω_m(z)^0.55.
    omega_m : float
        Ω_m of the flat ΛCDM model that gives distances.
    cosmology : astropy cosmology, optional
        In place of `omega_m`, which takes one too. It must be flat. Lengths stay in Mpc/h.
    padding : float
        The least unobserved gap across the box's faces, in Mpc/h.
    chunks : (int, int), optional
        In place of the planner's choice.
    checkpoint : path, optional
        The directory that the solve will be given. Real-space meshes are kept in it, and a later
        call reads them back.
    check_grid : function, optional
        Called with the grid before any mesh is made, so that it can refuse one by raising.

    Returns
    -------
    Meshes
        Every cell with counts has completeness above 0. `rows` holds the kept galaxies, and
        `attrs` counts those dropped. Weighted counts are sums of weights, whose noise is told by
        `relative_weight` and the attribute `weight_unit`, so give a filter these Meshes whole.

    Raises
    ------
    InputError
        For options that clash, unusable files, or cuts that leave nothing.
    NotConvergedError
        If the galaxies do not come to rest in real space. It carries the meshes.
    """
    catalog = in_cmb_frame(open_galaxies(catalog, Reading(weights=weights, where=where)), to_cmb)
    given_bias = as_bias(bias)
    check_real_space(catalog, real_space, groups, given_bias, growth_rate, light_cone)
    redshift_error = check_errors(catalog, redshift_error, real_space)
    for name, value in (("cell", cell), ("padding", padding), ("min_latitude", min_latitude)):
        refuse_unit(value, name)
    footprint = GivenFootprint(
        mask=mask,
        mask_frame=mask_frame,
        mask_column=mask_column,
        mask_from_galaxies=mask_from_galaxies,
        min_latitude=min_latitude,
        full_sky=full_sky,
        save_mask=save_mask,
        overwrite=overwrite,
    )
    footprint.check(catalog, has_randoms=randoms is not None)
    check_resolution(cell, mesh, padding)
    if cosmology is not None and omega_m != DEFAULT_OMEGA_M:
        raise InputError("give cosmology= or omega_m=, but not both")
    universe = Cosmology.given(omega_m if cosmology is None else cosmology)
    distances = universe.distances
    cuts = Cuts(catalog.coordinates, catalog.source, distances, *_redshift_range(zmin, zmax))
    reading = Reading(randoms_columns, randoms_coordinates, randoms_weights, randoms_where)
    if randoms is not None:
        randoms = open_randoms(randoms, reading, catalog)
        if to_cmb and not randoms.header.get("angles_only"):
            randoms = in_cmb_frame(randoms, True)
        name_unused_weights(randoms, "--randoms-weights")
    elif unused := [name for name, value in vars(reading).items() if value is not None]:
        raise InputError(f"--randoms-{unused[0]} needs --randoms FILE")
    name_unused_weights(catalog, "--weights")
    may_be_flat = mask_from_galaxies and selection is None
    selection = _settled(selection, randoms, footprint.has_map)
    radial: Any = selection
    if not (callable(selection) or selection in _NAMED_SELECTIONS):
        radial = read_selection(selection, distances, *cuts.limits)
    sky_map = footprint.sky_map(catalog, cuts)
    coverage = Coverage(cuts, radial, footprint, sky_map, may_be_flat, one_cap)
    caps, census = fit_caps(catalog, randoms, coverage)
    _log.info(f"{catalog.source}: {census}")
    if may_be_flat and all(np.ptp(cap.selection.values) == 0 for cap in caps):
        selection = "flat"
    traced = selection == "randoms" and randoms is not None and randoms.weights is not None
    _check_caps(caps, census, catalog, knows_weights=traced or selection == "fit")
    footprint.save([cap.footprint for cap in caps])

    rows, scatter = _kept_rows(catalog, caps, census), None
    if redshift_error is not None:
        scatter = allow_for_errors(rows, redshift_error, caps, census, _true(selection, distances))
    covered = caps if scatter is None else scatter.caps
    grid = fit_grid([(cap.footprint, cap.selection) for cap in covered], cell, mesh, padding)
    if redshift_error is None:
        warn_if_photometric(catalog, grid.cell_size[0], census, distances)
    if check_grid is not None:
        check_grid(grid)
    if real_space:
        check_room(grid, checkpoint)
    attrs = _describe(caps, census) | universe.attrs | provenance(catalog)
    attrs |= {
        "mask": "from the galaxies" if mask_from_galaxies else _name_of(mask),
        "mask_column": mask_column,
        "randoms": None if randoms is None else randoms.source,
        "randoms_weights": None if randoms is None else provenance(randoms).get("weights"),
        "min_latitude": min_latitude,
        "to_cmb": to_cmb or None,
        "selection": _name_of(selection),
    }
    attrs = {name: value for name, value in attrs.items() if value is not None}
    _report(grid, caps, attrs)
    counts = paint(rows, grid, chunks=chunks)
    arrays = {"counts": counts, **_completeness(counts, grid, caps, attrs.get("weight_unit"))}
    if scatter is not None:
        true = _completeness(counts, grid, scatter.caps, attrs.get("weight_unit"))
        rows = ScatteredRows(**vars(rows), scatter=scatter, meshes=true)
        attrs |= scatter.attrs | {"table_checksums": checksums(catalog)}
    # These are in redshift space, where a bias can be measured before any flow needs it.
    meshes = Meshes(grid, arrays, attrs, catalog.source, rows)
    settled = settled_bias(given_bias, meshes, power)
    meshes = with_measurement(meshes, settled)
    if not real_space:
        return meshes
    meshes = with_beta_by_distance(meshes, settled, growth_rate, light_cone)
    b = large_scale_bias(settled)
    return undo_flows(meshes, catalog, Reach(caps), groups or "find", b, growth_rate, checkpoint)


def _kept_rows(catalog: Catalog, caps: list[Cap], census: Census) -> Catalog:
    """The rows that pass the cuts, as x, y and z. Lazy."""
    shared = graph.Node(after, tuple(cap.cuts for cap in caps))
    placed = graph.each(place_block, graph.from_dask(catalog.positions), shared)
    indices, positions = graph.unzip(placed, 2)

    def kept(values: da.Array) -> da.Array:
        blocks = graph.each(np.take, graph.from_dask(values), indices)
        return in_fewer_parts(graph.to_dask(blocks, (census.kept,), values.dtype))

    column = catalog.column
    return Catalog(
        positions=in_fewer_parts(graph.to_dask(positions, (census.kept, (3,)), np.float64)),
        weights=None if catalog.weights is None else kept(catalog.weights),
        source=catalog.source,
        column=column and (lambda name: kept(column(name))),
        header={FITTED_GRID: True},
    )


def _true(selection: SelectionSource, distances: Distances) -> str | Curve:
    """A selection that the user gave is one of true distances, and so goes on past the cuts."""
    if selection == "flat":
        return np.ones_like
    if callable(selection):
        return selection
    return (
        str(selection) if selection in _NAMED_SELECTIONS else read_selection(selection, distances)
    )


def _completeness(
    counts: da.Array, grid: Grid, caps: list[Cap], unit: float | None
) -> dict[str, da.Array]:
    """The lazy completeness; and if there is a `unit` of weight, ⟨w²⟩/⟨w⟩ in it."""
    averager = graph.Node(SurveyAverager, grid, tuple(caps), unit)
    places = chunk_regions(counts.chunks)
    blocks = graph.each(SurveyAverager.blocks, averager, places, graph.from_dask(counts))
    names = ["completeness"] if unit is None else ["completeness", "relative_weight"]
    fields = zip(names, graph.unzip(blocks, len(names)), strict=True)
    return {name: graph.to_dask(field, counts.chunks, np.float32) for name, field in fields}


def _redshift_range(zmin: float | None, zmax: float | None) -> tuple[float, float]:
    for name, limit in (("zmin", zmin), ("zmax", zmax)):
        if limit is not None and not 0 <= limit <= LARGEST_REDSHIFT:
            hint = f"; cz = {limit:g} km/s is z = {limit / SPEED_OF_LIGHT:.5g}" if limit > 0 else ""
            raise InputError(
                f"--{name} is a redshift from 0 to {LARGEST_REDSHIFT:g}, got {limit:g}{hint}"
            )
    low, high = zmin or 0.0, math.inf if zmax is None else zmax
    if low >= high:
        raise InputError(f"--zmax ({high:g}) must be above --zmin ({low:g})")
    return low, high


def _settled(
    selection: SelectionSource | None, randoms: Catalog | None, masked: bool
) -> SelectionSource:
    has_redshifts = randoms is not None and not randoms.header.get("angles_only")
    if selection is None:
        selection = "randoms" if has_redshifts else "fit"
    if not (isinstance(selection, str | os.PathLike) or callable(selection)):
        raise InputError(
            "selection must be 'fit', 'randoms', 'flat', a table's path or a function of distance; "
            f"got a {type(selection).__name__}"
        )
    if selection == "randoms" and not has_redshifts:
        raise InputError("--selection=randoms needs --randoms FILE, with redshifts")
    if masked and randoms is not None and selection != "randoms":
        raise InputError("--mask and --selection leave nothing for --randoms to tell; drop one")
    return selection


def _check_caps(caps: list[Cap], census: Census, galaxies: Catalog, knows_weights: bool) -> None:
    checks.check_repeats(census, galaxies.source)
    for cap in caps:
        source = f"the cap of {cap.name}" if caps[1:] else galaxies.source
        checks.check_footprint(cap.census, cap.footprint, source)
        checks.check_selection(cap.census, cap.selection, source)
        if not knows_weights:
            checks.check_radial_weights(cap.census, source)
    deepest = max(caps, key=lambda cap: cap.selection.far)
    checks.check_depth(deepest.census, deepest.selection, deepest.cuts.distances)


def _describe(caps: list[Cap], census: Census) -> dict[str, Any]:
    distances = caps[0].cuts.distances
    reach = [min(cap.selection.near for cap in caps), max(cap.selection.far for cap in caps)]
    return {
        "source": caps[0].cuts.source,
        "scheme": "ngp",
        "frame": caps[0].footprint.frame,
        "redshift": float(f"{distances.redshift(census.radial.quantile(0.5)):.3g}"),
        "redshift_range": distances.redshift(reach).tolist(),
        "distance_range": reach,
        "caps": "; ".join(cap.name for cap in caps) if caps[1:] else None,
        "weight_unit": weight_unit(caps) if caps[0].scale else None,
        "rows_kept": census.total,
        "rows_dropped": int(census.dropped.sum()),
        **{f"dropped_{reason}": rows for reason, rows in census.losses.items() if rows},
    }


def _name_of(given: SelectionSource | np.ndarray | None) -> str | None:
    if isinstance(given, str | os.PathLike):
        return str(locate(given))
    return None if given is None else "a function" if callable(given) else "an array"


def _report(grid: Grid, caps: list[Cap], attrs: dict[str, Any]) -> None:
    if caps[1:]:
        own = " and n(z)" if attrs["selection"] in ("fit", "randoms") else ""
        _log.info(
            for_caller(
                f"the files cover {len(caps)} separate parts of the sky, and each cap gets its own "
                f"normalisation{own} (--one-cap shares them):"
            )
        )
        for cap in caps:
            _log.info(f"  {cap.name}: {cap.census.total:,} galaxies, density {cap.amplitude:.3f}")
    (low, high), (near, far) = attrs["redshift_range"], attrs["distance_range"]
    _log.info(
        f"selection: {attrs['selection']}, from z = {low:.4g} to {high:.4g}, "
        f"which is {near:.4g} to {far:.4g} Mpc/h in {attrs['cosmology']}"
    )
    _log.info(
        f"grid: {' × '.join(map(str, grid.shape))} cells of {grid.cell_size[0]:.4g} Mpc/h, "
        f"on {attrs['frame']} axes, from ({', '.join(f'{x:.4g}' for x in grid.origin)})"
    )
