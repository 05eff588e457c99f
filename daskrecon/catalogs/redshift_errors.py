"""The errors of a catalogue's redshifts: read, checked, and allowed for in its selection."""

import logging
import math
import re
from contextlib import suppress
from dataclasses import replace
from numbers import Real

import dask.array as da
import numpy as np

from daskrecon.core.catalog import Catalog
from daskrecon.core.errors import InputError, warn
from daskrecon.engine import graph
from daskrecon.gridding.rows import length, rowwise
from daskrecon.sky import scatter
from daskrecon.sky.caps import Cap, with_amplitudes
from daskrecon.sky.census import Census
from daskrecon.sky.cmb import redshift_column
from daskrecon.sky.coordinates import SPEED_OF_LIGHT, Distances
from daskrecon.sky.footprint import Footprint
from daskrecon.sky.scatter import Curve, Errors, Scatter
from daskrecon.sky.sightlines import CAP, ERROR, WEIGHT, as_rows

_log = logging.getLogger(__name__)

RedshiftError = float | str
_PHOTOMETRIC = re.compile(
    r"(?i)phot|(?<![a-z])(z_?ph?|pz|z_?b|z_?ml)(?![a-z])|annz|bpz|dnf|lephare"
)
_ERROR_NAMES = ("{}_err", "{}err", "{}_error", "e_{}", "{}_std", "{}_sigma", "sigma_{}", "d{}")
# Errors may change with distance, and are counted in this many shells at most.
_SHELLS, _ROWS_PER_SHELL = 16, 500
_STORED_NODES = 128


def check_errors(catalog: Catalog, given: object, real_space: bool) -> RedshiftError | None:
    """This argument of `grid_survey`, checked before any work. Raises InputError."""
    if given is None:
        return None
    if real_space:
        raise InputError(
            "--redshift-error takes each galaxy's error to be independent, but neighbours share "
            "those that --real-space deals with; give one or the other. Errors above about 500 "
            "km/s hide the flows anyway"
        )
    error_column(catalog, checked := checked_error(given), catalog.coordinates)
    return checked


def checked_error(given: object) -> RedshiftError:
    """A number, even if it came as text, or else a column. Raises InputError for anything else."""
    if isinstance(given, str):
        try:
            given = float(given)
        except ValueError:
            return str(given)
    if isinstance(given, bool) or not (isinstance(given, Real) and 0 <= float(given) < math.inf):
        raise InputError(
            "--redshift-error is a standard deviation in the redshifts' own unit: a number that "
            f"is 0 or more, or a column; got {given!r}"
        )
    return float(given)


def error_column(catalog: Catalog, given: RedshiftError, coordinates: str) -> da.Array:
    """The error of z for each row, where `coordinates` tell the unit of those `given`. Lazy."""
    unit = SPEED_OF_LIGHT if coordinates.endswith("cz") else 1.0
    if not isinstance(given, str):
        return rowwise(_for_all, catalog.positions, given / unit)
    if catalog.column is None:
        raise InputError(
            f"{catalog.source} has no named columns, so --redshift-error must be a number; "
            f"got {given!r}"
        )
    return rowwise(np.divide, catalog.column(given), unit)


def _for_all(rows: np.ndarray, value: float) -> np.ndarray:
    return np.full(len(rows), value)


def error_lengths(distance: np.ndarray, errors: np.ndarray, distances: Distances) -> np.ndarray:
    """Errors of z, in Mpc/h."""
    return errors / (distances.redshift(distance + 1) - distances.redshift(distance))


def _refuse_bad_errors(errors: np.ndarray, lengths: np.ndarray, depth: float, name: str) -> None:
    """Raise InputError for an error that is missing, negative, or longer than the `depth`."""
    if np.isnan(errors).any():
        raise InputError(
            f"--redshift-error {name} is missing for some rows; give those their error, or 0 if "
            "the redshift is exact, or cut them with --where"
        )
    if (errors < 0).any():
        raise InputError(
            f"--redshift-error {name} is negative for some rows, which often marks a failed "
            "estimate; mend them, or cut them with --where"
        )
    if (lengths > depth).any():
        raise InputError(
            f"--redshift-error {name} reaches {errors.max():.3g} in z, or {lengths.max():.3g} "
            f"Mpc/h, which is more than the survey's depth of {depth:.3g} Mpc/h; check that it is "
            "in the redshifts' own unit, or cut such rows with --where"
        )


def allow_for_errors(
    rows: Catalog,
    given: RedshiftError,
    caps: list[Cap],
    census: Census,
    selection: str | Curve,
) -> Scatter | None:
    """None if every error is 0. `selection` is "fit", "randoms" or one of true distances.

    Reads the kept `rows` once. Raises InputError for errors that cannot be used.
    """
    cuts = caps[0].cuts
    distances, deepest = cuts.distances, max(cap.selection.far for cap in caps)
    errors = error_column(rows, given, cuts.coordinates)
    footprints = graph.Node(tuple, tuple(cap.footprint for cap in caps[1:]))
    columns = (None if one is None else graph.from_dask(one) for one in (errors, rows.weights))
    checks = distances, deepest, str(given)
    lines = graph.each(_lines, graph.from_dask(rows.positions), *columns, footprints, *checks)
    count = int(np.clip(census.total // _ROWS_PER_SHELL, 1, _SHELLS))
    shells = census.radial.quantile(np.arange(1, count) / count)
    [sums] = graph.evaluate(graph.total(graph.each(_count_errors, lines, shells, len(caps))))
    if not sums[2].any():
        _log.info("every redshift error is 0, so the redshifts are taken as exact")
        return None

    selections, scattered = [], []
    for index, cap in enumerate(caps):
        own, seen = Errors.of(sums[:, index], distances), cap.selection
        if isinstance(selection, str):
            curve = scatter.deconvolved(
                seen, cap.census.radial if selection == "fit" else None, own
            )
        else:
            curve = selection
        true, inside = scatter.in_true_distance(curve, seen.near, seen.far, own)
        selections.append(true)
        scattered.append(replace(cap, cuts=replace(cap.cuts, selection=inside)))
    _, mean_distance, mean_error = sums.sum(axis=(1, 2, 3)) / sums[0].sum()
    typical = error_lengths(mean_distance, mean_error, distances)
    _log.info(f"redshift errors: {mean_error:.3g} in z on average, which is {typical:.3g} Mpc/h")
    nodes = np.linspace(0, max(true.far for true in selections), _STORED_NODES)
    attrs = {
        "redshift_error": given,
        "redshift_error_mean": float(mean_error),
        "true_distance_range": [min(true.near for true in selections), float(nodes[-1])],
        "true_selection": np.mean([true(nodes) for true in selections], axis=0).tolist(),
    }
    return Scatter(
        lines=graph.to_dask(lines, (rows.positions.chunks[0], (CAP + 1,)), np.float32),
        errors=Errors.of(sums.sum(axis=1), distances),
        caps=with_amplitudes(scattered),
        depth=scatter.depth_of(selections, distances),
        attrs=attrs,
    )


def _lines(
    positions: np.ndarray,
    errors: np.ndarray,
    weights: np.ndarray | None,
    later_caps: tuple[Footprint, ...],
    distances: Distances,
    deepest: float,
    name: str,
) -> np.ndarray:
    distance = length(positions)
    _refuse_bad_errors(errors, error_lengths(distance, errors, distances), deepest, name)
    lines = as_rows(positions, errors, 1 if weights is None else weights)
    for index, footprint in enumerate(later_caps, 1):
        lines[footprint(positions / distance[:, None]) > 0, CAP] = index
    return lines


def _count_errors(lines: np.ndarray, shells: np.ndarray, caps: int) -> np.ndarray:
    """By cap, shell and class of error: the weight, and it times the distance and the error."""
    distance, errors, weights = length(lines[:, :3]), lines[:, ERROR], lines[:, WEIGHT]
    shape = caps, len(shells) + 1, scatter.CLASSES
    places = lines[:, CAP].astype(np.intp), shells.searchsorted(distance)
    bins = np.ravel_multi_index((*places, scatter.error_classes(errors)), shape)
    sums = [np.bincount(bins, weights * one, math.prod(shape)) for one in (1, distance, errors)]
    return np.reshape(sums, (3, *shape))


def warn_if_photometric(
    catalog: Catalog, cell: float, census: Census, distances: Distances
) -> None:
    """Warn if redshifts that are taken as exact look photometric, by name or by their errors."""
    name = re.sub(r"\s*[\[(].*", "", redshift_column(catalog))
    reason = f"{name} is a photometric redshift, by its name" if _PHOTOMETRIC.search(name) else None
    candidates = [form.format(stem) for stem in (name, "z") for form in _ERROR_NAMES]
    found = "COLUMN"
    for candidate in dict.fromkeys(candidates if name.isidentifier() else ()):
        with suppress(InputError):
            # The first partition is enough to tell.
            blocks = graph.from_dask(error_column(catalog, candidate, catalog.coordinates))
            [errors] = graph.evaluate(blocks[0])
            lengths = error_lengths(census.radial.quantile(0.5), errors, distances)
            if np.count_nonzero(lengths > cell) > 0.1 * lengths.size:
                reason = f"{np.mean(lengths > cell):.0%} of {candidate} is larger than a cell"
                found = candidate
                break
    if reason:
        warn(
            f"{catalog.source}: {reason}, but the redshifts are taken as exact, so the map will be "
            f"blurred and its errors too small; give --redshift-error={found} and --estimate=mean"
        )
