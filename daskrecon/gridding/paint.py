"""Particles onto a mesh."""

import sys

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from daskrecon.core.catalog import Catalog, as_stored
from daskrecon.core.errors import DaskreconWarning, InputError, warn
from daskrecon.core.grid import MOST_CELLS, Grid, check_grid
from daskrecon.core.wording import for_caller
from daskrecon.engine import graph
from daskrecon.engine.chunks import Layout, Split, plan_layout
from daskrecon.gridding import checks
from daskrecon.gridding.batches import after, make_batches
from daskrecon.gridding.deposit import paint_by_folding, paint_by_routing
from daskrecon.gridding.kernels import Stencil
from daskrecon.gridding.particles import Particles, as_cartesian, row_counts
from daskrecon.gridding.strategy import check_scheme, fits_cluster, plan_painting

_UNEQUAL_MASSES = 1.05
# In the header of rows that a grid was fitted around, and which may fill any part of it.
FITTED_GRID = "fitted_grid"


def paint(
    catalog: Particles,
    grid: Grid,
    *,
    scheme: str = "ngp",
    weights: ArrayLike | None = None,
    chunks: Split = None,
) -> da.Array:
    """The number of particles, or their summed weight, in each cell of a periodic grid. Lazy.

    Memory depends on the mesh and not on the number of rows, and a NumPy input is not copied.

    Parameters
    ----------
    catalog : Catalog, table or (n, 3) array
        x, y and z, in Mpc/h. Positions up to a quarter of the box outside it wrap.
    grid : Grid
        The cells.
    scheme : {"ngp", "cic", "tsc", "pcs"}
        The mass assignment. Each has its mesh points at the cell centres.
    weights : (n,) array, optional
        In place of the catalogue's own.
    chunks : (int, int), optional
        In place of the planner's choice.

    Returns
    -------
    dask array
        Exact int64 counts for unweighted NGP, and float64 otherwise.

    Raises
    ------
    InputError
        When computed: for positions that are farther out or NaN, and for negative weights.

    Warns
    -----
    DaskreconWarning
        When computed, if the positions fill only a corner of the box.
    """
    catalog = as_cartesian(catalog, weights)
    mesh, extents, layout, dtype = _painting(catalog, grid, scheme, chunks)
    if FITTED_GRID in catalog.header:
        return graph.to_dask(mesh, layout.chunks, dtype)
    reviewed = graph.Node(_review, extents, grid, catalog.source)
    return graph.to_dask(graph.each(after, mesh, reviewed), layout.chunks, dtype)


def paint_and_count(
    catalog: Catalog, grid: Grid, *, scheme: str = "ngp", chunks: Split = None
) -> tuple[da.Array, int]:
    """`paint`, and the number of rows. A mesh that fits in memory is computed now and kept."""
    catalog = as_cartesian(catalog)
    if not fits_cluster(grid):
        lazy = paint(catalog, grid, scheme=scheme, chunks=chunks)
        return lazy, sum(row_counts(catalog.positions))
    mesh, extents, layout, dtype = _painting(catalog, grid, scheme, chunks)
    (extent,) = graph.evaluate(graph.Node(checks.combine, extents), keep=[mesh])
    if warning := checks.box_warning(extent, grid, catalog.source):
        warn(warning)
    return graph.to_dask(mesh, layout.chunks, dtype), extent.rows


def _painting(
    catalog: Catalog, grid: Grid, scheme: str, chunks: Split
) -> tuple[graph.Field, list[graph.Node], Layout, np.dtype]:
    check_grid(grid)
    if grid.size > MOST_CELLS:
        raise InputError(
            f"a mesh of {' × '.join(map(str, grid.shape))} cells is too large to paint; "
            "--mesh is the number of cells along each side"
        )
    scheme = check_scheme(scheme)
    if catalog.weights is None and (ratio := catalog.header.get("mass_ratio", 1)) > _UNEQUAL_MASSES:
        warn(
            f"the particles of {catalog.source} differ in mass by a factor of {ratio:.3g} or more, "
            "but each counts as one; give --weights=mass for the mass density"
        )
    layout = plan_layout(grid.shape, split=chunks)
    dtype = np.dtype(np.int64 if scheme == "ngp" and catalog.weights is None else np.float64)
    catalog, scale = as_stored(catalog)
    plan = plan_painting(catalog, grid, scheme)
    build = paint_by_routing if plan.routed else paint_by_folding
    mesh, extents = build(
        make_batches(catalog, plan.runs), plan, Stencil(grid, scheme, scale), layout, dtype
    )
    return mesh, extents, layout, dtype


def _review(extents: list[checks.Extent], grid: Grid, source: str) -> bool:
    if warning := checks.box_warning(checks.combine(extents), grid, source):
        # On a worker, distributed's `warn` passes the warning on to the clients.
        if distributed := sys.modules.get("distributed"):
            distributed.warn(for_caller(warning), DaskreconWarning)
        else:
            warn(warning)
    return True
