"""Painting a mesh that fits no worker: particles are sent to the chunks that they touch.

Batches are sorted into one piece for each chunk, and the pieces are added to the chunks in rounds.
A round waits for the one before, so the pieces in flight never outgrow the mesh.
"""

from typing import Any

import numpy as np

from daskrecon.engine import graph
from daskrecon.engine.chunks import Layout, Region, regions
from daskrecon.gridding import checks
from daskrecon.gridding.batches import Batch
from daskrecon.gridding.kernels import Stencil, add_to_cells
from daskrecon.gridding.strategy import Plan

# Positions, or for NGP flat cell indices; then their weights, if any.
Piece = tuple[np.ndarray, np.ndarray | None]


def paint_by_routing(
    batches: list[Any], plan: Plan, stencil: Stencil, layout: Layout, dtype: np.dtype
) -> tuple[graph.Field, list[graph.Node]]:
    """The chunks of the mesh, and the extent of each batch's particles."""
    places = regions(layout.chunks)
    mesh: list[Any] = [None] * len(places)
    extents: list[graph.Node] = []
    for start in range(0, len(batches), plan.batches_per_round):
        opening = graph.Node(_done, list(graph.each(_done, graph.Field(mesh)))) if start else None
        gates, sorted_batches = [opening] * plan.lanes, []
        for i, (batch, inputs) in enumerate(batches[start : start + plan.batches_per_round]):
            lane = i % plan.lanes
            arguments = (batch, inputs, stencil, layout, gates[lane])
            routed = graph.Node(_route, *arguments, home=lane / plan.lanes)
            pieces = [routed.item(chunk) for chunk in range(len(places))]
            # A lane takes a batch apart before it reads the next. Left whole and spilled, the batch
            # would be read back from disk once for every chunk.
            extents.append(graph.Node(_after, routed.item(-1), pieces, home=routed.home))
            gates[lane] = extents[-1]
            sorted_batches.append(pieces)
        closing = graph.Node(_done, extents[start:])
        arrivals = zip(mesh, zip(*sorted_batches, strict=True), places, strict=True)
        mesh = [
            graph.Node(
                _deposit, block, list(pieces), region, stencil, dtype, closing, home=i / len(places)
            )
            for i, (block, pieces, region) in enumerate(arrivals)
        ]
    return graph.Field(mesh), extents


def _done(_: Any) -> bool:
    return True


def _after(extent: checks.Extent, _: Any) -> checks.Extent:
    return extent


def _route(batch: Batch, inputs: list[Any], stencil: Stencil, layout: Layout, _: Any) -> list[Any]:
    """A piece, or None, for each chunk, and last the batch's extent."""
    places = regions(layout.chunks)
    pieces: list[list[Piece]] = [[] for _ in places]

    def sort(_: int, positions: np.ndarray, weights: np.ndarray | None) -> None:
        for chunk, rows in enumerate(stencil.rows_by_chunk(layout.chunks, positions)):
            if len(rows):
                where = positions.take(rows, axis=0)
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
