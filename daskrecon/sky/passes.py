"""Passes over a sky catalogue, block by block."""

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np

from daskrecon.core.catalog import Catalog
from daskrecon.core.errors import InputError
from daskrecon.engine import graph
from daskrecon.sky import census as kernels
from daskrecon.sky.census import SKY_ORDER, Census
from daskrecon.sky.cuts import Cuts, place_block
from daskrecon.sky.randoms import denoised_map, resolving_order
from daskrecon.sky.skymap import SkyMap

_FAN_IN = 8


def take_census(catalog: Catalog, cuts: Cuts) -> Census:
    """Read the catalogue once. Raises InputError if nothing in it passes the cuts."""
    census = _reduce(kernels.add_censuses, _over_blocks(kernels.count_block, catalog, cuts))
    if not census.total:
        raise InputError(
            f"{catalog.source}: {census}. Nothing is left, so check the cuts, the footprint, and "
            f"that the columns are {catalog.coordinates} (--columns, --coordinates)"
        )
    if not census.shells.any():
        raise InputError(f"{catalog.source}: every kept row has weight 0; check the weights")
    return census


def map_randoms(randoms: Catalog, cuts: Cuts, census: Census, frame: str) -> SkyMap:
    """Read the randoms again, for the angular completeness that they trace."""
    order = resolving_order(census.sky, SKY_ORDER)
    blocks = _over_blocks(kernels.count_pixels, randoms, cuts, order)
    pixels, weights = _reduce(kernels.add_pixel_counts, blocks)
    return denoised_map(order, pixels, weights * (census.total / weights.sum()), frame)


def kept_rows(catalog: Catalog, cuts: Cuts, census: Census) -> Catalog:
    """The rows that pass the cuts, at their comoving positions. Lazy."""
    positions, weights = graph.unzip(_over_blocks(place_block, catalog, cuts), 2)
    lazy_weights: da.Array | None = None
    if catalog.weights is not None:
        lazy_weights = graph.to_dask(weights, (census.kept,), catalog.weights.dtype)
    return Catalog(
        positions=graph.to_dask(positions, (census.kept, (3,)), np.float64),
        weights=lazy_weights,
        source=catalog.source,
    )


def _over_blocks(
    kernel: Callable[..., Any], catalog: Catalog, cuts: Cuts, *args: Any
) -> graph.Field:
    weights = None if catalog.weights is None else graph.from_dask(catalog.weights)
    # As a node of its own, a large mask is sent once and not with every task.
    shared = graph.Node(_share, cuts)
    return graph.each(kernel, graph.from_dask(catalog.positions), weights, shared, *args)


def _share(cuts: Cuts) -> Cuts:
    return cuts


def _reduce(add: Callable[[list[Any]], Any], field: graph.Field) -> Any:
    nodes = list(field)
    while len(nodes) > 1:
        nodes = [graph.Node(add, nodes[i : i + _FAN_IN]) for i in range(0, len(nodes), _FAN_IN)]
    return graph.evaluate(nodes[0])[0]
