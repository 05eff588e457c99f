"""Dealing the galaxies of a mesh of counts into folds at random.

Each fold is then an independent Poisson sample of the same field. A galaxy's fold depends on the
seed and its cell alone, so not on chunks, nor on the order of the file that it came from.
"""

from collections.abc import Collection
from typing import Any

import dask.array as da
import numpy as np

from daskrecon.engine import graph, random_draws
from daskrecon.engine.chunks import Region, as_pencils, layout_of, regions
from daskrecon.engine.compiling import jit

_STREAM = int.from_bytes(b"fold")
# Knuth's linear congruential generator, whose top bits deal the galaxies of one cell.
_MULTIPLIER, _INCREMENT = np.uint64(6364136223846793005), np.uint64(1442695040888963407)


def thinned(counts: Any, chosen: Collection[int], folds: int, seed: int) -> da.Array:
    """The whole-number `counts` that fall in the `chosen` of `folds` equal folds. Lazy."""
    layout, wanted = layout_of(counts), np.isin(np.arange(folds), list(chosen))
    places = graph.generate(tuple, regions(layout.chunks))
    blocks = graph.from_dask(as_pencils(counts, layout))
    dealt = graph.each(_thin, blocks, places, counts.shape, wanted, seed)
    return graph.to_dask(dealt, layout.chunks, counts.dtype)


def _thin(
    block: np.ndarray, region: Region, shape: tuple[int, ...], wanted: np.ndarray, seed: int
) -> np.ndarray:
    kept = np.empty(block.shape, block.dtype)
    for i, plane in enumerate(block):
        first = ((region[0].start + i) * shape[1] + region[1].start) * shape[2]
        draws = random_draws.uniform(first, plane.size, seed, _STREAM)
        kept[i] = _deal(plane.astype(np.int64).ravel(), draws, wanted).reshape(plane.shape)
    return kept


@jit()
def _deal(counts: np.ndarray, draws: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    kept, half = np.zeros_like(counts), np.uint64(32)
    for cell in range(counts.size):
        state = np.uint64(draws[cell] * 2.0**53)
        for _ in range(counts[cell]):
            state = state * _MULTIPLIER + _INCREMENT
            kept[cell] += wanted[(state >> half) * np.uint64(wanted.size) >> half]
    return kept
