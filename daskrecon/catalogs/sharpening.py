"""The distances of a table's rows whose redshifts have errors, sharpened by a mean field."""

import itertools
import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from scipy.special import ndtr, ndtri

from daskrecon.analysis.arrays import Spread, log_density
from daskrecon.catalogs.own_table import own_rows
from daskrecon.catalogs.placing import DISPERSION, Placed, in_range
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
from daskrecon.engine.chunks import as_pencils
from daskrecon.fourier.convolution import smooth
from daskrecon.gridding.rows import as_column, held, length, rowwise
from daskrecon.gridding.windows import Window, about_rows
from daskrecon.sky.coordinates import Distances
from daskrecon.sky.lookup import is_inside
from daskrecon.sky.radial import Selection
from daskrecon.sky.scatter import depth_of
from daskrecon.sky.sightlines import (
    OWN_EFFECT,
    REACH,
    Box,
    Depth,
    Lines,
    as_rows,
    distances_along,
)
from daskrecon.sky.survey import Survey

# An interval comes from so many equally likely distances, and as many values at each. The third
# of 16 is one standard deviation out, so with no error of distance it is the field's own.
_NORMALS = ndtri((np.arange(16) + 0.5) / 16).astype(np.float32)
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sightlines:
    """Rows at their redshifts' `positions`, with the `errors` and `weights` of their lines.

    `fields` are λ and κ of `sky.sightlines`, and `reach` is half the longest line, in Mpc/h.
    """

    positions: da.Array
    errors: da.Array
    weights: da.Array
    fields: tuple[da.Array, da.Array]
    grid: Grid
    depth: Depth
    reach: float
    exponent: float

    def placed(self) -> Placed:
        """Each row's distance and its error; NaN off the grid. Computes."""
        distance, error = self._columns(partial(_distances, self.depth))
        return Placed(distance, error, None)

    def interval(self, samples: Iterable[da.Array], radius: float, scheme: str) -> list[da.Array]:
        """The 16th and 84th percentiles of δ at each row, from samples smoothed on `radius`.

        Computes, one sample at a time. The values along a line are skewed, since a row is most
        likely near a peak, so they are not summed up by a mean and a standard deviation.
        """
        spreads = Spread(), Spread(), Spread()
        for sample in map(as_pencils, samples):
            both = sample, smooth(sample, self.grid, radius).rechunk(sample.chunks)
            logs = graph.unzip(graph.each(_logarithms, *map(graph.from_dask, both)), 3)
            added = [spread.add(log) for spread, log in zip(spreads, logs, strict=True)]
            graph.evaluate(keep=itertools.chain(*added))
        lift = graph.each(_lift, self.exponent, *(spread.std for spread in spreads))
        fields = spreads[1].mean, spreads[1].std, lift
        meshes = (graph.to_dask(field, sample.chunks, np.float32) for field in fields)
        width = math.hypot(radius, min(self.grid.cell_size) / 2)
        return self._columns(partial(_interval, self.depth, width, scheme), *meshes)

    def _columns(self, kernel: Any, *meshes: da.Array) -> list[da.Array]:
        fields = [(mesh, self.grid) for mesh in (*self.fields, *meshes)]
        reach = self.reach + REACH * DISPERSION
        rows = self.errors, self.weights
        return list(held(*about_rows(kernel, 2, self.positions, fields, reach, *rows)))


def sightlines_of(
    meshes: Meshes, catalog: Catalog, apparent: da.Array, given: RedshiftError | None
) -> Sightlines | None:
    """Those of the rows that redshifts put at `apparent`. Computes.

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
    passed = False if own is None else own
    weights = rowwise(in_range, positions, passed, *survey.distance_range, dtype=bool)
    exponent = _exponent(attrs)
    variance = (exponent * meshes["s_std"]) ** 2
    rate = da.exp(exponent * meshes["s_mean"] + variance / 2)
    fields, tables = (rate, OWN_EFFECT * variance), depth_of([_selection(attrs, corner)], distances)
    return Sightlines(positions, errors, weights, fields, grid, tables, REACH * longest, exponent)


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


def _lines(depth: Depth, windows: list[Window], *columns: np.ndarray) -> Lines:
    rate, own_effect = windows[:2]
    box = Box.of(rate.grid, rate.region)
    return Lines.of(as_rows(*columns), depth, box, rate.values, own_effect.values)


def _distances(depth: Depth, windows: list[Window], *columns: np.ndarray) -> Sequence[np.ndarray]:
    return distances_along(_lines(depth, windows, *columns))[:2]


def _logarithms(delta: np.ndarray, smoothed: np.ndarray) -> tuple[np.ndarray, ...]:
    """ln(1+δ) as it is and smoothed, and their sum."""
    plain, smooth = (log_density(one).astype(np.float32) for one in (delta, smoothed))
    return plain, smooth, plain + smooth


def _lift(exponent: float, plain: np.ndarray, smooth: np.ndarray, both: np.ndarray) -> np.ndarray:
    """α·Cov of those two logarithms, from the three standard deviations.

    To know that a galaxy is in a cell raises the mean of the smoothed one there by this much.
    """
    return exponent / 2 * (both**2 - plain**2 - smooth**2)


def _interval(
    depth: Depth,
    width: float,
    scheme: str,
    windows: list[Window],
    positions: np.ndarray,
    errors: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """The last `windows` hold the mean, σ and lift of ln(1+δ), smoothed on `width` Mpc/h."""
    lines = _lines(depth, windows, positions, errors, weights)
    *_, likely = distances_along(lines, _NORMALS.size)
    placed = np.isfinite(likely[:, 0])
    likely, towards = likely[placed], (positions / length(positions)[:, None])[placed]
    # The map's own rows have given some of the lift already, from all their likely distances.
    scaled = (likely / width).astype(np.float32)
    given = np.exp(-0.5 * (scaled[:, :, None] - scaled[:, None]) ** 2).mean(axis=2)
    # Even an exact redshift holds a peculiar velocity.
    likely += np.outer(np.maximum(DISPERSION - likely.std(axis=1), 0), _NORMALS)
    places = likely[:, :, None] * towards[:, None]
    mean, std, lift = (window.read(places, scheme) for window in windows[2:])
    mean += lift * (1 - weights[placed, None] * given)
    values = np.sort((mean[:, :, None] + std[:, :, None] * _NORMALS).reshape(-1, _NORMALS.size**2))
    tail, ends = int(ndtr(-1) * _NORMALS.size**2), np.full((2, len(positions)), np.nan)
    ends[:, placed] = np.expm1(values[:, [tail, -1 - tail]].T)
    return ends
