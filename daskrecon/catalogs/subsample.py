"""A seeded random part of a catalogue."""

from dataclasses import replace
from itertools import accumulate
from numbers import Real

import dask.array as da
import numpy as np

from daskrecon.catalogs.given import CatalogLike, open_catalog
from daskrecon.core.catalog import Catalog, with_each_column
from daskrecon.core.errors import InputError
from daskrecon.engine import random_draws
from daskrecon.gridding.particles import row_counts, with_rows

_STREAM = int.from_bytes(b"rows")


def subsample(catalog: CatalogLike, fraction: float, *, seed: int) -> Catalog:
    """A random part of a catalogue. Lazy, but one of unknown length is first read to count it.

    Parameters
    ----------
    catalog : Catalog, path, table or (n, 3) array
        The rows to draw from.
    fraction : float
        The probability that a row is kept. A smaller fraction keeps a subset of a larger one.
    seed : int
        Whether a row stays depends on this and its number alone, so not on partitions or workers.

    Returns
    -------
    Catalog
        Its weights are not rescaled.

    Raises
    ------
    InputError
        For a fraction outside (0, 1] or a bad seed.
    """
    if not isinstance(fraction, Real) or not 0 < float(fraction) <= 1:
        raise InputError(f"the fraction to keep must be above 0 and at most 1, got {fraction!r}")
    seed, catalog = random_draws.check_seed(seed), open_catalog(catalog)
    rows = row_counts(catalog.positions)
    starts = da.from_array(np.array(list(accumulate(rows[:-1], initial=0))), chunks=1)

    def thinned(column: da.Array) -> da.Array:
        axes = "ij"[: column.ndim]
        arguments = (column, axes, starts, "i", fraction, None, seed, None)
        meta = np.empty((0,) * column.ndim, column.dtype)
        kept = da.blockwise(_keep, axes, *arguments, align_arrays=False, meta=meta)
        return with_rows(kept, (np.nan,) * len(rows))

    header = {**catalog.header, "subsample": float(fraction), "subsample_seed": seed}
    return replace(with_each_column(catalog, thinned), header=header)


def _keep(block: np.ndarray, start: np.ndarray, fraction: float, seed: int) -> np.ndarray:
    draws = random_draws.uniform(int(start[0]), len(block), seed, _STREAM)
    return block.compress(draws < fraction, axis=0)
