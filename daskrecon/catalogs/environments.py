"""The density, the web or the flow around each galaxy of a catalogue."""

import math
import re
from collections.abc import Sequence
from functools import partial

import dask.array as da
import numpy as np
from scipy.special import ndtri

from daskrecon.analysis.arrays import (
    WEB_VOTES,
    Kind,
    Spread,
    has_logarithm,
    log_density,
    samples_of,
)
from daskrecon.analysis.extent import edge_distance
from daskrecon.analysis.fields import overdensity, warn_of_false_void
from daskrecon.analysis.reductions import finite
from daskrecon.analysis.resampling import further_smoothing
from daskrecon.catalogs.given import CatalogLike, open_catalog
from daskrecon.catalogs.places import Places, places_of
from daskrecon.catalogs.row_velocities import VELOCITY_ARRAYS, velocity_columns
from daskrecon.core.errors import InputError, warn
from daskrecon.core.meshes import DIMENSIONS, Meshes, warn_if_partial
from daskrecon.engine import graph, runtime
from daskrecon.fourier.convolution import smooth
from daskrecon.gridding.rows import as_column, held, length, rowwise
from daskrecon.gridding.strategy import check_scheme
from daskrecon.gridding.windows import Window, about_rows
from daskrecon.results import MeshesLike, require_meshes

Columns = dict[str, da.Array]
_DENSITY = ("delta", "delta_mean", "delta_std", "s_mean", "s_std")
# Every output format can hold such a name as it is.
COLUMN_NAME = re.compile(r"[\w.-]*", re.ASCII)
# The web's votes are averaged over so many equally likely distances.
_WEB_DISTANCES = 16


def readout_catalog(
    meshes: MeshesLike,
    catalog: CatalogLike,
    *,
    scheme: str = "ngp",
    to_cmb: bool = False,
    groups: str | None = None,
    redshift_error: float | str | None = None,
    smoothing: float | Sequence[float] | None = None,
    geometry: bool = False,
    corrected_redshift: bool = False,
    hubble: float | None = None,
) -> Columns:
    """A field's values at each row of a catalogue.

    Parameters
    ----------
    meshes : Meshes, result or path
        A density, or what `web` or `velocity` made of one.
    catalog : Catalog, path, table, SkyCoord or (n, 3) array
        Sky coordinates are placed with the field's frame and cosmology. In a real-space field a
        redshift stands for the mean of the distances that fit it, weighted by the density there.
    scheme : {"ngp", "cic", "tsc", "pcs"}
        How cells are interpolated. Velocities always are, and classes and whole numbers never.
    to_cmb : bool
        Whether the redshifts are heliocentric.
    groups : str, optional
        As in `grid_survey`. The default is the field's own for a table that it was made from, and
        "none" for any other.
    redshift_error : float or str, optional
        The standard deviation of each redshift in its own unit, or their column. Rows are then
        read at their mean `distance`, which is added with `distance_std`. The default is the
        field's own for a table that it was made from.
    smoothing : float or sequence of float, optional
        Standard deviations of Gaussians, in Mpc/h. 4 adds `delta_4`. With draws or samples it also
        adds the 68% interval `delta_4_low` to `delta_4_high`, which includes the error of a
        distance that comes from a redshift.
    geometry : bool
        Add `pos_x`, `pos_y`, `pos_z` and `edge_distance`, in Mpc/h.
    corrected_redshift : bool
        Add `z_cosmological`, the redshift without the peculiar velocity.
    hubble : float, optional
        h, for a table or a SkyCoord whose lengths are in Mpc.

    Returns
    -------
    dict of dask arrays
        One value for each row, in order: the field's arrays other than its inputs and samples,
        `completeness`, and for a real-space field `distance`, in Mpc/h. A velocity gives, in place
        of δ, `radial_velocity` for the sky and `vx`, `vy` and `vz` for x, y and z, in km/s. On a
        survey's grid a row that is outside it, has z ≤ 0 or lacks a value gets NaN; in a periodic
        box positions wrap. Real-space distances and whatever needs a transform are computed now,
        and the rest is lazy.

    Raises
    ------
    InputError
        For meshes with nothing to read, a sky catalogue and meshes of no survey, or an option that
        the field or the table cannot serve.
    """
    meshes, scheme = require_meshes(meshes, "readout_catalog"), check_scheme(scheme)
    names, radii = _readable(meshes), _radii(meshes, smoothing)
    if corrected_redshift and "vx" not in meshes:
        raise InputError(
            f"--corrected-redshift needs a flow, and {meshes.source} has none; `velocity` makes one"
        )
    warn_if_partial(meshes)
    places = places_of(meshes, open_catalog(catalog, hubble), to_cmb, groups, redshift_error)

    found = velocity_columns(meshes, places, scheme, corrected_redshift) if "vx" in meshes else {}
    for name in names:
        is_label = name not in _DENSITY and meshes[name].dtype.kind != "f"
        found[name] = places.read(meshes[name], "ngp" if is_label else scheme)
    everywhere = da.ones_like(next(iter(meshes.arrays.values())), dtype=np.float32)
    completeness = meshes.arrays.get("completeness", everywhere)
    found["completeness"] = places.read(completeness, scheme)
    if places.placed is not None:
        found["distance"] = places.placed.distance
        if places.sightlines is not None:
            found["distance_std"] = places.placed.error
    if radii:
        found |= _smoothed_columns(meshes, places.held(), radii, scheme)
    if "web_class" in meshes:
        found |= _web_columns(meshes, places)
    if geometry:
        found |= _geometry_columns(da.asarray(completeness), places)
    return found


def tally_rows(completeness: da.Array) -> tuple[int, int, int]:
    """How many rows lie in observed cells, in unobserved ones, and off the grid. Computes."""
    kinds = completeness > 0, completeness == 0, da.isnan(completeness)
    observed, unobserved, off_grid = map(int, runtime.compute(*(rows.sum() for rows in kinds)))
    return observed, unobserved, off_grid


def _readable(meshes: Meshes) -> list[str]:
    """The arrays that become columns as they are: the density's, and then the user's own."""
    own = [
        name
        for name in meshes.arrays
        if Kind.of(name) in (Kind.FIELD, Kind.ERROR)
        and name not in (*_DENSITY, *VELOCITY_ARRAYS, "noise")
    ]
    if unusable := [name for name in own if not COLUMN_NAME.fullmatch(name)]:
        warn(f"leaving out {unusable}: a column's name holds letters, digits, '_', '-' and '.'")
    names = [name for name in _DENSITY if name in meshes and "vx" not in meshes]
    names += [name for name in own if name not in unusable]
    if not (names or "vx" in meshes or "web_class" in meshes):
        raise InputError(
            f"{meshes.source} holds {', '.join(meshes.arrays)}, but no density field; "
            "make one with reconstruct or sample"
        )
    return names


def _radii(meshes: Meshes, smoothing: float | Sequence[float] | None) -> dict[str, float]:
    """The smoothing that each column still needs, by its name."""
    radii = {}
    for radius in [] if smoothing is None else np.ravel(smoothing).tolist():
        further = further_smoothing(meshes, radius)
        radii[f"delta_{radius:g}"] = further
    return radii


def _smoothed_columns(
    meshes: Meshes, places: Places, radii: dict[str, float], scheme: str
) -> Columns:
    """δ on each scale, with its interval. Computes, one draw or sample at a time."""

    def on_each_scale(delta: da.Array, where: Places) -> list[da.Array]:
        delta = finite(delta, meshes.source)
        return [where.read(smooth(delta, meshes.grid, r), scheme) for r in radii.values()]

    warn_of_false_void(meshes)
    central = held(*on_each_scale(overdensity(meshes), places))
    samples, spreads = samples_of(meshes), [Spread() for _ in radii]
    found: Columns = {}
    if samples and places.sightlines is not None:
        for (name, radius), column in zip(radii.items(), central, strict=True):
            checked = (finite(sample, meshes.source) for sample in samples)
            low, high = places.sightlines.interval(checked, radius, scheme)
            found |= {name: column, f"{name}_low": low, f"{name}_high": high}
        return found
    # δ is very skewed, and its logarithm nearly Gaussian.
    forward, back = (log_density, np.expm1) if has_logarithm(meshes) else (np.asarray, np.asarray)
    for sample, deviations in zip(samples, _distance_deviations(len(samples)), strict=True):
        kept = []
        columns = on_each_scale(sample, places.shifted(deviations))
        for spread, column in zip(spreads, columns, strict=True):
            kept += spread.add(graph.each(forward, graph.from_dask(column)))
        graph.evaluate(keep=kept)
    for name, column, spread in zip(radii, central, spreads, strict=True):
        found[name] = column
        for end, step in (("low", np.subtract), ("high", np.add)) if samples else ():
            blocks = graph.each(back, graph.each(step, spread.mean, spread.std))
            found[f"{name}_{end}"] = as_column(blocks, column, dtype=column.dtype)
    return found


def _quantiles(count: int) -> np.ndarray:
    """Equally likely values of a standard normal, with exactly its variance."""
    values = ndtri((np.arange(count) + 0.5) / count)
    return values / values.std()


def _distance_deviations(samples: int) -> np.ndarray:
    """By how many standard deviations the distances are off in each sample.

    They are not random, so a row's interval does not depend on the other rows. Draws come in
    opposite pairs, and a pair shares one, so that the two kinds of error are uncorrelated.
    """
    if samples <= 2:
        return np.array([-1.0, 1.0])[:samples]
    return np.repeat(_quantiles(math.ceil(samples / 2)), 2)[:samples]


def _web_columns(meshes: Meshes, places: Places) -> Columns:
    classes = places.read(meshes["web_class"].astype(np.float32), "ngp")
    if "web_probability" not in meshes:
        return {"web_class": classes}
    if places.distance_error is None:
        chance = places.read(meshes["web_probability"], "ngp")
    else:
        (classes,) = held(classes)
        errors = classes * 0 + places.distance_error
        largest = graph.each(partial(np.nanmax, initial=0), graph.from_dask(errors))
        votes = [(meshes[name], meshes.grid) for name in WEB_VOTES]
        reach = float(max(graph.evaluate(*largest))) * _quantiles(_WEB_DISTANCES)[-1]
        [chance] = about_rows(_web_chance, 1, places.positions, votes, reach, classes, errors)
    return {"web_class": classes, "web_probability": chance}


def _web_chance(
    votes: list[Window], positions: np.ndarray, classes: np.ndarray, errors: np.ndarray
) -> list[np.ndarray]:
    """The share of votes for each row's class, over the distances that the row may have."""
    stretch = 1 + (errors / length(positions))[:, None] * _quantiles(_WEB_DISTANCES)
    chance = np.full(len(positions), np.nan)
    for number, window in enumerate(votes):
        rows = classes == number
        sightlines = stretch[rows, :, None] * positions[rows, None]
        chance[rows] = window.read(sightlines, "ngp").mean(axis=1)
    return [chance]


def _geometry_columns(completeness: da.Array, places: Places) -> Columns:
    grid, periodic, positions = places.grid, places.survey is None, places.positions
    if periodic:
        positions = rowwise(_wrapped, positions, grid.origin, grid.box, vector=True)
    found = {
        f"pos_{name}": rowwise(np.take, positions, axis, 1, dtype=positions.dtype)
        for axis, name in enumerate(DIMENSIONS)
    }
    depth = edge_distance(completeness > 0, grid, periodic=periodic)
    # Interpolation would make NaN of the infinite distances where there is no edge.
    endless = 4 * sum(grid.box)
    depth = places.read(da.clip(depth, -endless, endless), "cic")
    (found["edge_distance"],) = held(da.where(depth > endless / 2, np.inf, da.maximum(depth, 0)))
    return found


def _wrapped(positions: np.ndarray, origin: tuple, box: tuple) -> np.ndarray:
    return origin + (positions - origin) % box
