"""The distances of a table's rows whose redshifts have errors, sharpened by a mean field."""

import logging
from collections.abc import Mapping
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from daskrecon.catalogs.own_table import own_rows
from daskrecon.catalogs.placing import Placed
from daskrecon.catalogs.redshift_errors import (
    RedshiftError,
    checked_error,
    error_column,
    error_lengths,
)
from daskrecon.core.catalog import Catalog
from daskrecon.core.errors import InputError, warn
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Meshes
from daskrecon.engine import graph
from daskrecon.flows.rows import as_column, held, length, rowwise
from daskrecon.gridding.windows import Window, about_rows
from daskrecon.sky.coordinates import Distances
from daskrecon.sky.lookup import is_inside
from daskrecon.sky.radial import Selection
from daskrecon.sky.scatter import depth_of
from daskrecon.sky.sightlines import (
    CAP,
    ERROR,
    OWN_EFFECT,
    REACH,
    WEIGHT,
    Box,
    Depth,
    distances_along,
)
from daskrecon.sky.survey import Survey

_log = logging.getLogger(__name__)


def sharpen_rows(
    meshes: Meshes, catalog: Catalog, apparent: da.Array, given: RedshiftError | None
) -> Placed | None:
    """The distances of rows that redshifts put at `apparent`; NaN off the grid. Computes.

    The errors are by default the map's own, for a table that it was made from. With none the
    result is None. Raises InputError for a field that is no posterior mean.
    """
    attrs, grid, survey = meshes.attrs, meshes.grid, Survey.of(meshes.attrs)
    assert survey is not None and survey.cosmology is not None
    own = own_rows(attrs, catalog) if "table_checksums" in attrs else None
    is_mean = "s_mean" in meshes and "s_std" in meshes
    if given is None and (own is None or survey.redshift_error is None or not is_mean):
        if survey.redshift_error is not None:
            _log.info(
                f"the redshifts of {catalog.source} are taken as exact, since "
                + ("the map was not made from it" if is_mean else "the field has no s_mean")
            )
        return None
    given = checked_error(survey.redshift_error if given is None else given)
    if not is_mean:
        raise InputError(
            f"redshift errors need the s_mean and s_std of a posterior mean, and {meshes.source} "
            "has none; give the field that `reconstruct` wrote with --estimate=mean and no "
            "--smoothing"
        )
    distances = survey.cosmology.distances
    corner = float(np.linalg.norm(np.abs(grid.origin) + grid.box))
    depth = min(survey.distance_range[1], corner)
    errors = error_column(catalog, given, catalog.coordinates)
    columns = map(graph.from_dask, (apparent, errors))
    usable, lengths, losses = graph.unzip(graph.each(_usable, *columns, grid, distances, depth), 3)
    longest, lost = graph.evaluate(
        graph.Node(max, list(lengths)), graph.total(losses), keep=[usable]
    )
    if lost:
        warn(
            f"{lost:,.0f} rows of {catalog.source} get NaN, as their --redshift-error is missing, "
            f"negative or more than the survey's depth of {depth:.3g} Mpc/h"
        )
    positions = as_column(usable, apparent, vector=True)
    # A galaxy of the map has raised the density along its own line, which is taken out again.
    weights = rowwise(_weights, positions, False if own is None else own, *survey.distance_range)
    exponent = _exponent(attrs)
    variance = (exponent * meshes["s_std"]) ** 2
    rate = da.exp(exponent * meshes["s_mean"] + variance / 2)
    kernel = partial(_distances, depth_of([_selection(attrs, corner)], distances))
    fields, reach = [(rate, grid), (OWN_EFFECT * variance, grid)], REACH * longest
    distance, error = held(*about_rows(kernel, 2, positions, fields, reach, errors, weights))
    return Placed(distance, error, None)


def _exponent(attrs: Mapping[str, Any]) -> float:
    """That of the map's tracers, or their mean if there are several."""
    return float(np.mean(attrs.get("bias_exponent", 1.0)))


def _selection(attrs: Mapping[str, Any], far: float) -> Selection:
    """The map's selection in true distance, which stays level past its ends. Flat if unknown."""
    nodes = np.linspace(0, far, 1024)
    if "true_selection" not in attrs:
        return Selection(nodes, np.ones_like(nodes))
    values = np.array(attrs["true_selection"], np.float64)
    stored = np.linspace(0, attrs["true_distance_range"][1], values.size)
    return Selection(nodes, np.interp(nodes, stored[values > 0], values[values > 0]))


def _usable(
    positions: np.ndarray, errors: np.ndarray, grid: Grid, distances: Distances, depth: float
) -> tuple[np.ndarray, float, int]:
    """The positions, or NaN; the longest usable error in Mpc/h; and how many are unusable."""
    inside, lengths = (
        is_inside(positions, grid),
        error_lengths(length(positions), errors, distances),
    )
    usable = inside & (lengths >= 0) & (lengths <= depth)
    longest, lost = lengths.max(initial=0, where=usable), np.count_nonzero(inside & ~usable)
    return np.where(usable[:, None], positions, np.nan), float(longest), int(lost)


def _weights(positions: np.ndarray, passed: Any, near: float, far: float) -> np.ndarray:
    distance = length(positions)
    return (passed & (distance >= near) & (distance <= far)).astype(np.float64)


def _distances(
    depth: Depth,
    windows: list[Window],
    positions: np.ndarray,
    errors: np.ndarray,
    weights: np.ndarray,
) -> list[np.ndarray]:
    rows = np.zeros((len(positions), CAP + 1), np.float32)
    rows[:, :3], rows[:, ERROR], rows[:, WEIGHT] = positions, errors, weights
    rate, own_effect = (window.values.reshape(-1) for window in windows)
    box = Box.of(windows[0].grid, windows[0].region)
    return list(distances_along(rows, depth, box, rate, own_effect))
