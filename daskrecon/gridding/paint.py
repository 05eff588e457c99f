"""Particles onto a mesh, in two ways between which `strategy` chooses.

Folding, while the mesh fits a worker: each thread adds partitions to a mesh of its own.

Routing, for a mesh that fits no worker: batches are sorted into one piece for each chunk, and the
pieces are added to the chunks in rounds. A round waits for the one before, so the pieces in flight
never outgrow the mesh.
"""

import sys
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from daskrecon.core.catalog import Catalog, as_stored
from daskrecon.core.errors import DaskreconWarning, InputError, warn
from daskrecon.core.grid import MOST_CELLS, Grid, check_grid
from daskrecon.core.wording import for_caller
from daskrecon.engine import graph, runtime
from daskrecon.engine.chunks import Layout, Region, Split, even_sizes, plan_layout, regions, spans
from daskrecon.gridding import checks
from daskrecon.gridding.batches import Batch, after, make_batches
from daskrecon.gridding.kernels import Stencil, add_to_cells
from daskrecon.gridding.particles import Particles, as_cartesian, row_counts
from daskrecon.gridding.strategy import Plan, check_scheme, fits_cluster, plan_painting

_UNEQUAL_MASSES = 1.05
# In the header of rows that a grid was fitted around, and which may fill any part of it.
FITTED_GRID = "fitted_grid"
# Counts take half the memory and cache in 32 bits, so they are widened only if a cell needs it.
_LARGEST_NARROW_COUNT = 2**32 - 1
# Positions, or for NGP flat cell indices; then their weights, if any.
Piece = tuple[np.ndarray, np.ndarray | None]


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
    build = _by_routing if plan.routed else _by_folding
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


def _by_folding(
    batches: list[Any], plan: Plan, stencil: Stencil, layout: Layout, dtype: np.dtype
) -> tuple[graph.Field, list[graph.Node]]:
    """The chunks of the mesh, and the extent of each lane's particles."""
    lanes = []
    for i, span in enumerate(spans(even_sizes(len(batches), plan.lanes))):
        lane: Any = None
        for batch, inputs in batches[span]:
            lane = graph.Node(_fold, lane, batch, inputs, stencil, dtype, home=i / plan.lanes)
        lanes.append(lane)
    # A view would keep its whole mesh alive, unseen by a worker's memory manager.
    copy = runtime.resources().distributed
    places, mesh = regions(layout.chunks), []
    for i, region in enumerate(places):
        parts = [graph.Node(_cut, lane, region, copy, home=lane.home) for lane in lanes]
        mesh.append(graph.Node(_add_up, parts, dtype, home=i / len(places)))
    return graph.Field(mesh), [lane.item(1) for lane in lanes]


@dataclass
class _Accumulator:
    stencil: Stencil
    mesh: np.ndarray
    # No cell has more particles than this.
    bound: int

    def add(self, _: int, positions: np.ndarray, weights: np.ndarray | None) -> None:
        self.bound += len(positions)
        if self.mesh.dtype == np.uint32 and self.bound > _LARGEST_NARROW_COUNT:
            self.bound = int(self.mesh.max()) + len(positions)
            if self.bound > _LARGEST_NARROW_COUNT:
                self.mesh = self.mesh.astype(np.int64)
        self.stencil.scatter(self.mesh, self.stencil.whole, positions, weights)


def _fold(
    before: Any, batch: Batch, inputs: list[Any], stencil: Stencil, dtype: np.dtype
) -> tuple[np.ndarray, checks.Extent]:
    if before is None:
        mesh = np.zeros(stencil.grid.shape, np.uint32 if dtype.kind == "i" else dtype)
        extent = checks.Extent()
    else:
        mesh, extent = before[0].copy(), before[1]
    accumulator = _Accumulator(stencil, mesh, extent.rows)
    added = batch.visit(inputs, stencil, accumulator.add)
    return accumulator.mesh, checks.combine([extent, added])


def _cut(lane: tuple[np.ndarray, Any], region: Region, copy: bool) -> np.ndarray:
    return lane[0][region].copy() if copy else lane[0][region]


def _add_up(parts: list[np.ndarray], dtype: np.dtype) -> np.ndarray:
    if len(parts) == 1:
        return np.ascontiguousarray(parts[0], dtype)
    total = np.add(parts[0], parts[1], dtype=dtype)
    for part in parts[2:]:
        total += part
    return total


def _by_routing(
    batches: list[Any], plan: Plan, stencil: Stencil, layout: Layout, dtype: np.dtype
) -> tuple[graph.Field, list[graph.Node]]:
    """The chunks of the mesh, and the extent of each batch's particles."""
    places = regions(layout.chunks)
    mesh: list[Any] = [None] * len(places)
    extents: list[graph.Node] = []
    for start in range(0, len(batches), plan.batches_per_round):
        opening = None
        if start:
            opening = graph.Node(after, True, list(graph.each(after, True, graph.Field(mesh))))
        gates, sorted_batches = [opening] * plan.lanes, []
        for i, (batch, inputs) in enumerate(batches[start : start + plan.batches_per_round]):
            lane = i % plan.lanes
            arguments = (batch, inputs, stencil, layout, gates[lane])
            routed = graph.Node(_route, *arguments, home=lane / plan.lanes)
            pieces = [routed.item(chunk) for chunk in range(len(places))]
            # A lane takes a batch apart before it reads the next. Left whole and spilled, the batch
            # would be read back from disk once for every chunk.
            extents.append(graph.Node(after, routed.item(-1), pieces, home=routed.home))
            gates[lane] = extents[-1]
            sorted_batches.append(pieces)
        closing = graph.Node(after, True, extents[start:])
        arrivals = zip(mesh, zip(*sorted_batches, strict=True), places, strict=True)
        mesh = [
            graph.Node(
                _deposit, block, list(pieces), region, stencil, dtype, closing, home=i / len(places)
            )
            for i, (block, pieces, region) in enumerate(arrivals)
        ]
    return graph.Field(mesh), extents


def _route(batch: Batch, inputs: list[Any], stencil: Stencil, layout: Layout, _: Any) -> list[Any]:
    """A piece, or None, for each chunk, and last the batch's extent."""
    places = regions(layout.chunks)
    pieces: list[list[Piece]] = [[] for _ in places]

    def sort(_: int, positions: np.ndarray, weights: np.ndarray | None) -> None:
        for chunk, rows, where in stencil.by_chunk(layout.chunks, positions):
            if stencil.order == 1:
                where = stencil.cells(places[chunk], where)
            pieces[chunk].append((where, None if weights is None else weights[rows]))

    extent = batch.visit(inputs, stencil, sort)
    return [*(_joined(pieces.pop(0)) for _ in places), extent]


def _joined(pieces: list[Piece]) -> Piece | None:
    if not pieces:
        return None
    where, weights = zip(*pieces, strict=True)
    return np.concatenate(where), None if weights[0] is None else np.concatenate(weights)


def _deposit(
    before: np.ndarray | None,
    pieces: list[Piece | None],
    region: Region,
    stencil: Stencil,
    dtype: np.dtype,
    _: Any,
) -> np.ndarray:
    shape = tuple(part.stop - part.start for part in region)
    block = np.zeros(shape, dtype) if before is None else before.copy()
    for where, weights in filter(None, pieces):
        if stencil.order == 1:
            add_to_cells(block.reshape(-1), where, weights)
        else:
            stencil.scatter(block, region, where, weights)
    return block
