"""The two ways to paint, between which `strategy` chooses.

Folding, while the mesh fits a worker: each thread adds partitions to a mesh of its own.

Routing, for a mesh that fits no worker: batches are sorted into one piece for each chunk, and the
pieces are added to the chunks in rounds. A round waits for the one before, so the pieces in flight
never outgrow the mesh.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon.engine import graph, runtime
from daskrecon.engine.chunks import Layout, Region, even_sizes, regions, spans
from daskrecon.gridding import checks
from daskrecon.gridding.batches import Batch, after
from daskrecon.gridding.kernels import Stencil, add_to_cells
from daskrecon.gridding.strategy import Plan

# Counts take half the memory and cache in 32 bits, so they are widened only if a cell needs it.
_LARGEST_NARROW_COUNT = 2**32 - 1
# Positions, or for NGP flat cell indices; then their weights, if any.
Piece = tuple[np.ndarray, np.ndarray | None]


def paint_by_folding(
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


def paint_by_routing(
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
