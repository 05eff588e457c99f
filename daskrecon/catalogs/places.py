"""Where a table's rows lie on a field's grid, and how well that is known."""

from dataclasses import dataclass, replace

import dask.array as da
import numpy as np

from daskrecon.catalogs.given import CatalogLike, open_catalog
from daskrecon.catalogs.placing import DISPERSION, Placed, place_rows
from daskrecon.catalogs.redshift_errors import RedshiftError
from daskrecon.catalogs.sharpening import Sightlines, sightlines_of
from daskrecon.core.catalog import Catalog
from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Meshes
from daskrecon.gridding.readout import readout
from daskrecon.gridding.rows import at_distance, held, length, rowwise
from daskrecon.sky.cmb import in_cmb_frame
from daskrecon.sky.coordinates import directions_and_redshifts, rotate, rotation
from daskrecon.sky.lookup import comoving_positions, is_inside, read_inside
from daskrecon.sky.survey import Survey


@dataclass(frozen=True)
class Places:
    """The rows of `catalog` on `grid`, as (n, 3) `positions` in Mpc/h. NaN is no place.

    `apparent` is where the table itself puts them, before the map has `placed` them.
    `distance_error` is the standard deviation along each line of sight, in Mpc/h: a column, one
    number for all, or None for exact positions. Rows whose redshifts have errors have `sightlines`.
    """

    catalog: Catalog
    grid: Grid
    survey: Survey | None
    apparent: da.Array
    positions: da.Array
    distance_error: da.Array | float | None = None
    placed: Placed | None = None
    sightlines: Sightlines | None = None

    @property
    def on_sky(self) -> bool:
        """Whether the table gives angles, with a redshift or a distance."""
        return self.catalog.coordinates != "xyz" or "frame" in self.catalog.header

    @property
    def redshifts(self) -> da.Array:
        """Those of a table that has them. Lazy."""
        catalog = self.catalog
        return rowwise(_redshifts, catalog.positions, catalog.coordinates, catalog.source)

    def read(self, mesh: da.Array, scheme: str) -> da.Array:
        """A mesh at each row. A box wraps, and off a survey's grid the value is NaN. Lazy."""
        if self.survey is None:
            return readout(mesh, self.grid, self.catalog, scheme=scheme)
        return read_inside(mesh, self.grid, self.positions, scheme)

    def shifted(self, deviations: float) -> "Places":
        """The rows moved outwards by so many of their `distance_error`. Lazy."""
        if self.distance_error is None:
            return self
        arguments = (self.positions, self.distance_error, float(deviations), self.grid)
        return replace(self, positions=rowwise(_shifted, *arguments, vector=True))

    def held(self) -> "Places":
        """These with their positions computed, for many passes."""
        (positions,) = held(self.positions)
        if self.survey is None:
            return replace(self, catalog=replace(self.catalog, positions=positions))
        return replace(self, positions=positions)


def places_of(
    meshes: Meshes,
    table: CatalogLike,
    to_cmb: bool,
    groups: str | None,
    redshift_error: RedshiftError | None = None,
) -> Places:
    """See `readout_catalog`. Lazy, except for distances that the map has to find."""
    survey = Survey.of(meshes.attrs)
    catalog = in_cmb_frame(open_catalog(table), to_cmb, expected=bool(survey and survey.to_cmb))
    places = Places(catalog, meshes.grid, survey, catalog.positions, catalog.positions)
    has_redshifts = catalog.coordinates != "xyz"
    moves = has_redshifts and survey is not None and survey.real_space is not None
    if groups is not None and not moves:
        raise InputError("--groups needs a sky table, and a field made with --real-space")
    if redshift_error is not None and (moves or not has_redshifts):
        raise InputError(
            "--redshift-error needs a table of redshifts, and a field made without --real-space"
        )
    if not places.on_sky:
        return places
    if survey is None or (has_redshifts and survey.cosmology is None):
        raise InputError(
            f"{catalog.source} holds sky positions, but {meshes.source} records no frame and "
            "cosmology to place them with; give x, y and z, or a field made from a survey "
            "(in Python, give reconstruct the whole of what grid_survey returns)"
        )
    if not has_redshifts:
        turn = rotation(catalog.header["frame"], survey.frame)
        turned = rowwise(rotate, catalog.positions, turn, vector=True)
        return replace(places, apparent=turned, positions=turned)
    assert survey.cosmology is not None
    apparent = comoving_positions(catalog, survey.frame, survey.cosmology.distances)
    places = replace(places, apparent=apparent, positions=apparent, distance_error=DISPERSION)
    if moves:
        placed = place_rows(meshes, catalog, apparent, groups)
    elif (lines := sightlines_of(meshes, catalog, apparent, redshift_error)) is not None:
        placed = lines.placed()
        error = rowwise(np.maximum, placed.error, DISPERSION)
        places = replace(places, distance_error=error, sightlines=lines)
    else:
        return places
    positions = rowwise(at_distance, apparent, placed.distance, vector=True)
    return replace(places, positions=positions, placed=placed).held()


def _redshifts(rows: np.ndarray, coordinates: str, source: str) -> np.ndarray:
    return directions_and_redshifts(rows, coordinates, source)[1]


def _shifted(
    positions: np.ndarray, error: np.ndarray | float, deviations: float, grid: Grid
) -> np.ndarray:
    moved = at_distance(positions, length(positions) + deviations * error)
    # No row leaves the grid, or enters it.
    stays = is_inside(moved, grid) & is_inside(positions, grid)
    return np.where(stays[:, None], moved, positions)
