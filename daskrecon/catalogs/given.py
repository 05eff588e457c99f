"""The forms in which a caller may give a catalogue, and what its meshes record of it."""

import logging
import os
from typing import Any

from daskrecon.core.catalog import Catalog, CatalogSource
from daskrecon.core.errors import InputError, warn
from daskrecon.gridding.particles import as_catalog, labels_of
from daskrecon.io.catalog_files import read_catalog

CatalogLike = Catalog | CatalogSource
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
