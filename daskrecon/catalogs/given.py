"""The forms in which a caller may give a catalogue, and what its meshes record of it."""

import os
from typing import Any

from daskrecon.core.catalog import Catalog
from daskrecon.gridding.particles import as_catalog
from daskrecon.io.atomic import PathLike
from daskrecon.io.catalog_files import read_catalog

CatalogLike = Catalog | PathLike


def open_catalog(catalog: CatalogLike) -> Catalog:
    """A path, or whatever else stands for a catalogue, as a `Catalog`. Lazy."""
    return as_catalog(read_catalog(catalog) if isinstance(catalog, str | os.PathLike) else catalog)


def provenance(catalog: Catalog) -> dict[str, Any]:
    """The attributes that say how the rows were thinned and weighted."""
    header = catalog.header
    attrs = {name: header[name] for name in ("subsample", "subsample_seed") if name in header}
    if catalog.weights is not None:
        attrs["weights"] = header.get("weights", "the weights given")
    return attrs
