"""Painting while the mesh fits a worker: each thread folds partitions into a mesh of its own."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon.engine import graph, runtime
from daskrecon.engine.chunks import Layout, Region, even_sizes, regions, spans
from daskrecon.gridding import checks
from daskrecon.gridding.batches import Batch
from daskrecon.gridding.kernels import Stencil
from daskrecon.gridding.strategy import Plan

# Counts take half the memory and cache in 32 bits, so they are widened only if a cell needs it.
_LARGEST_NARROW_COUNT = 2**32 - 1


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
        whole = tuple(slice(0, n) for n in self.mesh.shape)
        self.stencil.scatter(self.mesh, whole, positions, weights)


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
