"""The real-space distances of a table's rows, in a map that is in real space."""

import logging
from pathlib import PurePath

import dask.array as da
import numpy as np

from daskrecon.core.catalog import Catalog
from daskrecon.core.errors import InputError, positive, warn
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Meshes
from daskrecon.flows.distances import settle_in
from daskrecon.flows.linear import COMPONENTS
from daskrecon.flows.real_space import Groups, group_centres
from daskrecon.flows.rows import held, rowwise
from daskrecon.flows.tracers import Tracers
from daskrecon.gridding.coarsen import coarsen
from daskrecon.sky.lookup import is_inside

_log = logging.getLogger(__name__)


def real_distances(
    meshes: Meshes, catalog: Catalog, positions: da.Array, groups: str | None
) -> da.Array:
    """The distance in Mpc/h of each row, whose redshift puts it at `positions`; NaN off the grid.

    A velocity file gives the flow itself. For a density it is the flow of the stored counts, which
    is what moved them. `groups` is by default the map's own for the table that it was made from,
    and otherwise "none". Computes, and holds the result.
    """
    attrs, grid = meshes.attrs, meshes.grid
    if groups is None:
        own = PurePath(catalog.source).name == PurePath(str(attrs.get("source"))).name
        groups = attrs.get("real_space_groups", "none") if own else "none"
    grouping = Groups.of(catalog, groups)
    beta = positive(attrs.get("real_space_beta"), f"{meshes.source}: real_space_beta")
    (positions,) = held(rowwise(_on_grid, positions, grid, vector=True))
    if "vx" in meshes and groups != "find":
        tracers = None
    elif "counts" in meshes:
        tracers = Tracers(meshes, beta)
    else:
        raise InputError(f"{meshes.source} has lost the counts that give distances in real space")
    anchors = group_centres(positions, grouping, tracers)
    if tracers is None or "vx" in meshes:
        expansion = positive(attrs.get("expansion_rate"), f"{meshes.source}: expansion_rate")
        flow = tuple(meshes[name] / expansion for name in COMPONENTS)
    else:
        flow, grid = tracers.flow(coarsen(meshes["counts"], tracers.factor)), tracers.grid
    settled = settle_in(flow, grid, anchors)
    _log.info(f"real space, with --groups {groups}: {settled}")
    if not settled.converged:
        warn(
            f"some distances did not settle: {settled}. Those rows lie where streams cross; a "
            "velocity with more --smoothing has fewer such places"
        )
    return settled.distance


def _on_grid(positions: np.ndarray, grid: Grid) -> np.ndarray:
    return np.where(is_inside(positions, grid)[:, None], positions, np.nan)
