"""Opening and thinning a catalogue, or a survey's galaxies and randoms, and the record of that."""

import logging
import os
from dataclasses import dataclass, replace
from itertools import accumulate
from numbers import Real
from typing import Any

import dask.array as da
import numpy as np

from daskrecon.core.catalog import Catalog, CatalogSource, with_each_column
from daskrecon.core.errors import InputError, warn
from daskrecon.core.wording import for_caller
from daskrecon.engine import random_draws
from daskrecon.gridding.particles import as_catalog, labels_of, row_counts, with_rows
from daskrecon.io.catalog_files import read_catalog
from daskrecon.io.tables.catalog import open_tables, read_table_catalog
from daskrecon.io.tables.columns import ColumnNames
from daskrecon.io.tables.formulas import shared_terms

CatalogLike = Catalog | CatalogSource
_STREAM = int.from_bytes(b"rows")
_log = logging.getLogger(__name__)


def open_catalog(catalog: CatalogLike, hubble: float | None = None) -> Catalog:
    """Whatever `read_catalog` or `paint` takes, as a `Catalog`. Lazy."""
    several = isinstance(catalog, list | tuple) and catalog
    first = several[0] if several else catalog
    is_sky_coord = hasattr(first, "transform_to")
    if isinstance(first, str | os.PathLike) or is_sky_coord or labels_of(first) is not None:
        assert not isinstance(catalog, Catalog)
        return as_catalog(read_catalog(catalog, hubble=hubble))
    if hubble is not None:
        raise InputError("--hubble is for a table or a SkyCoord; these positions are in Mpc/h")
    return as_catalog(catalog)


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


def provenance(catalog: Catalog) -> dict[str, Any]:
    """The attributes that say how the rows were cut, thinned and weighted."""
    header = catalog.header
    names = ("where", "subsample", "subsample_seed")
    attrs = {name: header[name] for name in names if name in header}
    if catalog.weights is not None:
        attrs["weights"] = header.get("weights", "the weights given")
    return attrs


def name_unused_weights(catalog: Catalog, flag: str) -> None:
    """A warning if the catalogue has columns of weights and uses none; a note if it uses some."""
    if not (names := catalog.header.get("unused_weights")):
        return
    if catalog.weights is None:
        warn(f"{catalog.source} has weights that go unused: {names}; {flag} EXPR applies them")
    else:
        _log.info(f"{catalog.source}: not using {names}")


@dataclass(frozen=True)
class Reading:
    """The arguments of `read_catalog` that a table of the sky takes."""

    columns: ColumnNames | None = None
    coordinates: str | None = None
    weights: str | int | None = None
    where: str | None = None


def open_galaxies(given: Catalog | CatalogSource, reading: Reading) -> Catalog:
    """Lazy. Raises InputError unless it is a catalogue of the sky."""
    if isinstance(given, Catalog):
        return _on_the_sky(_already_open(given, reading, ""))
    return _on_the_sky(read_catalog(given, **vars(reading)))


def open_randoms(given: Catalog | CatalogSource, reading: Reading, galaxies: Catalog) -> Catalog:
    """Lazy. With no weights or cut of their own, they take the galaxies', as far as they can."""
    own = {name: getattr(reading, name) for name in ("weights", "where")}
    # Nobody means the second column by a weight of 1.
    reading = replace(reading, **{k: None for k in own if str(own[k]).lower() in ("none", "1")})
    if isinstance(given, Catalog):
        return _on_the_sky(_already_open(given, reading, "randoms_"))
    if inherited := [name for name in own if own[name] is None and name in galaxies.header]:
        tables, source = open_tables(given)
    for name in inherited:
        terms = shared_terms(tables, galaxies.header[name], f"--{name}")
        reading = replace(reading, **{name: terms})
        if terms != galaxies.header[name]:
            taken = f"only {terms} of" if terms else "none of the columns in"
            _log.info(for_caller(f"{source}: the randoms have {taken} --{name} (--randoms-{name})"))
    try:
        randoms = read_table_catalog(given, **vars(reading), angles_suffice=True)
    except InputError as error:
        message = error.args[0]
        for name in vars(reading):
            message = message.replace(f"--{name}", f"--randoms-{name}")
        raise InputError(message) from None
    return _on_the_sky(randoms)


def at_one_redshift(randoms: Catalog, redshift: float) -> Catalog:
    """Randoms that have directions alone, placed so that they pass the cuts in redshift."""
    positions = randoms.positions.map_blocks(_placed, redshift, meta=np.empty((0, 3)))
    return replace(randoms, positions=positions)


def _placed(rows: np.ndarray, redshift: float) -> np.ndarray:
    return np.column_stack([rows[:, :2], np.full(len(rows), redshift)])


def _already_open(catalog: Catalog, reading: Reading, prefix: str) -> Catalog:
    if reading.weights is not None and catalog.column is not None:
        header = {**catalog.header, "weights": str(reading.weights), "unused_weights": ""}
        catalog = replace(catalog, weights=catalog.column(header["weights"]), header=header)
        reading = replace(reading, weights=None)
    for name, value in vars(reading).items():
        if value is not None:
            raise InputError(
                f"{catalog.source} is already a Catalog, so {prefix}{name}= comes too late; "
                f"give {name}= to read_catalog, or give the table itself"
            )
    return catalog


def _on_the_sky(catalog: Catalog) -> Catalog:
    if catalog.coordinates == "xyz":
        raise InputError(
            f"{catalog.source} holds x, y and z, but a survey needs sky positions and redshifts; "
            "if it has those, name them with --columns and --coordinates"
        )
    return as_catalog(catalog)


def _keep(block: np.ndarray, start: np.ndarray, fraction: float, seed: int) -> np.ndarray:
    draws = random_draws.uniform(int(start[0]), len(block), seed, _STREAM)
    return block.compress(draws < fraction, axis=0)
