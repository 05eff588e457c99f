"""Passes over a sky catalogue, block by block."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from daskrecon.core.catalog import Catalog, with_each_column
from daskrecon.engine import graph
from daskrecon.engine.chunks import spans
from daskrecon.gridding.batches import after
from daskrecon.sky import census as kernels
from daskrecon.sky.census import SAMPLE_ROWS, SKY_ORDER, Census, Cuts
from daskrecon.sky.coordinates import frame_of
from daskrecon.sky.randoms import denoised_map, resolving_order
from daskrecon.sky.skymap import SkyMap
from daskrecon.sky.weights import WeightScale, radial_scale, sum_pixels, with_angular_part

_FAN_IN = 8


def take_census(catalog: Catalog, cuts: Cuts, sampled: int = SAMPLE_ROWS) -> Census:
    """Read the catalogue once. The census keeps a sample of up to `sampled` rows."""
    blocks = _over_blocks(kernels.count_block, catalog, cuts, sampled)
    return graph.evaluate(_reduced(kernels.add_censuses, blocks))[0]


def file_censuses(catalog: Catalog, cuts: Cuts) -> list[Census]:
    """Read the catalogue once, for a census of each of its files."""
    blocks = _over_blocks(kernels.count_block, catalog, cuts, SAMPLE_ROWS)
    files = [blocks[span] for span in spans([count for _, count in catalog.files])]
    return graph.evaluate(*(_reduced(kernels.add_censuses, file) for file in files))


def of_files(catalog: Catalog, files: list[int]) -> Catalog:
    """The rows of some of a catalogue's files, by number. Lazy."""
    owners = np.repeat(np.arange(len(catalog.files)), [count for _, count in catalog.files])
    blocks = np.flatnonzero(np.isin(owners, files)).tolist()
    return replace(with_each_column(catalog, lambda column: column.blocks[blocks]), files=())


def split_files(catalog: Catalog, chosen: da.Array, labels: tuple[str, str]) -> Catalog:
    """The catalogue with each file as two: its rows where the column `chosen` is 1, and the rest.

    Lazy. The `labels` go into their names.
    """
    flags = graph.from_dask(chosen)

    def halves(column: da.Array) -> da.Array:
        blocks = graph.from_dask(column)
        first, second = (graph.each(_rows_if, blocks, flags, wanted) for wanted in (True, False))
        both = first + second
        chunks: Any = ((math.nan,) * len(both), *column.chunks[1:])
        return graph.to_dask(graph.Field(both), chunks, column.dtype)

    files = catalog.files or ((catalog.source, len(flags)),)
    named = tuple((f"{name} ({label})", count) for label in labels for name, count in files)
    return replace(with_each_column(catalog, halves), files=named)


def _rows_if(block: np.ndarray, flags: np.ndarray, wanted: bool) -> np.ndarray:
    return block[(flags == 1) == wanted]


def map_randoms(randoms: Catalog, cuts: Cuts, census: Census, frame: str) -> SkyMap:
    """Read the randoms again, for the angular completeness that they trace."""
    order = resolving_order(census.sky, SKY_ORDER)
    blocks = _over_blocks(kernels.count_pixels, randoms, cuts, order)
    [(pixels, weights)] = graph.evaluate(_reduced(kernels.add_pixel_counts, blocks))
    return denoised_map(order, pixels, weights / census.typical_weight, frame)


def weight_scale(galaxies: Catalog, cuts: Cuts, census: Census) -> WeightScale:
    """Read weighted galaxies again, for how their noise changes over the sky."""
    scale = radial_scale(census)
    [sums] = graph.evaluate(_reduced(sum, _over_blocks(sum_pixels, galaxies, cuts, scale)))
    return with_angular_part(scale, sums, frame_of(galaxies.coordinates))


def _over_blocks(
    kernel: Callable[..., Any], catalog: Catalog, cuts: Cuts, *args: Any
) -> graph.Field:
    weights = None if catalog.weights is None else graph.from_dask(catalog.weights)
    # As a node of its own, a large mask is sent once and not with every task.
    shared = graph.Node(after, cuts)
    return graph.each(kernel, graph.from_dask(catalog.positions), weights, shared, *args)


def _reduced(add: Callable[[list[Any]], Any], blocks: Sequence[graph.Node]) -> graph.Node:
    nodes = list(blocks)
    while len(nodes) > 1:
        nodes = [graph.Node(add, nodes[i : i + _FAN_IN]) for i in range(0, len(nodes), _FAN_IN)]
    return nodes[0]
