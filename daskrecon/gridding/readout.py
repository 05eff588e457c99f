"""A mesh's values at positions: the adjoint of painting."""

import dataclasses
from typing import Any

import dask.array as da
import numpy as np

from daskrecon.core.catalog import as_stored
from daskrecon.core.grid import Grid, check_shape
from daskrecon.core.meshes import Mesh
from daskrecon.engine import graph
from daskrecon.engine.chunks import Layout, Region, as_pencils, layout_of, regions
from daskrecon.gridding.batches import Batch, make_batches
from daskrecon.gridding.kernels import Stencil
from daskrecon.gridding.particles import Particles, as_cartesian
from daskrecon.gridding.strategy import check_scheme, plan_readout


def readout(mesh: Mesh, grid: Grid, positions: Particles, *, scheme: str = "ngp") -> da.Array:
    """A mesh interpolated at each position, with the weights that `paint` uses. Lazy.

    So Σ mesh · paint(x, weights=w) = Σ w · readout(mesh, x).

    Parameters
    ----------
    mesh : array
        A NumPy or dask array, which need not fit on one worker.
    grid : Grid
        That of `mesh`.
    positions : Catalog, table or (n, 3) array
        In Mpc/h. They wrap as in `paint`.
    scheme : {"ngp", "cic", "tsc", "pcs"}
        The interpolation.

    Returns
    -------
    (n,) dask array
        In the same order and row chunks. It is float32 for a float32 mesh, and float64 otherwise.

    Raises
    ------
    InputError
        For a wrong shape and, when computed, for positions that `paint` refuses.
    """
    check_shape(mesh, grid, "the mesh")
    catalog = dataclasses.replace(as_cartesian(positions), weights=None)
    rows = catalog.positions.chunks[:1]
    catalog, scale = as_stored(catalog)
    stencil, layout = Stencil(grid, check_scheme(scheme), scale), layout_of(mesh)
    dtype = np.dtype(np.float32 if mesh.dtype == np.float32 else np.float64)
    mesh = as_pencils(mesh, layout).astype(dtype)
    plan = plan_readout(catalog, grid.size * dtype.itemsize)
    blocks, places = graph.from_dask(mesh), regions(layout.chunks)
    [whole] = graph.each(np.ascontiguousarray, graph.from_dask(mesh.rechunk(-1, method="tasks")))
    values = []
    for batch, inputs in make_batches(catalog, plan.runs):
        if plan.routed:
            routed = graph.Node(_route, batch, inputs, stencil, layout)
            shares = [
                graph.Node(_share, block, routed.item(i), region, stencil, home=block.home)
                for i, (block, region) in enumerate(zip(blocks, places, strict=True))
            ]
            found = graph.Node(_add_shares, shares, routed.item(-1), dtype)
        else:
            found = graph.Node(_read_whole, whole, batch, inputs, stencil)
        values += [found.item(i) for i in range(len(batch.partitions))]
    return graph.to_dask(graph.Field(values), rows, dtype)


def _read_whole(mesh: np.ndarray, batch: Batch, inputs: list[Any], stencil: Stencil) -> Any:
    values = {}

    def read(index: int, positions: np.ndarray, _: Any) -> None:
        found = stencil.gather(mesh, stencil.whole, positions)
        values[index] = found.astype(mesh.dtype, copy=False)

    batch.visit(inputs, stencil, read)
    return values


def _route(batch: Batch, inputs: list[Any], stencil: Stencil, layout: Layout) -> list[Any]:
    """For each chunk, (partition, rows, positions) of those that touch it. Last, the lengths."""
    pieces: list[list[Any]] = [[] for _ in regions(layout.chunks)]
    lengths = {}

    def sort(index: int, positions: np.ndarray, _: Any) -> None:
        lengths[index] = len(positions)
        for chunk, rows, where in stencil.by_chunk(layout.chunks, positions):
            pieces[chunk].append((index, rows.copy(), where))

    batch.visit(inputs, stencil, sort)
    return [*pieces, lengths]


def _share(block: np.ndarray, piece: list[Any], region: Region, stencil: Stencil) -> list[Any]:
    block = np.ascontiguousarray(block)
    return [(index, rows, stencil.gather(block, region, where)) for index, rows, where in piece]


def _add_shares(shares: list[list[Any]], lengths: dict[int, int], dtype: np.dtype) -> Any:
    values = {index: np.zeros(length) for index, length in lengths.items()}
    for share in shares:
        for index, rows, part in share:
            values[index][rows] += part
    return {index: total.astype(dtype, copy=False) for index, total in values.items()}
