"""The forms in which a caller may give a catalogue, and what its meshes record of it."""

import os
from typing import Any

from daskrecon.core.catalog import Catalog, CatalogSource
from daskrecon.gridding.particles import as_catalog, labels_of
from daskrecon.io.catalog_files import read_catalog

CatalogLike = Catalog | CatalogSource


def open_catalog(catalog: CatalogLike) -> Catalog:
    """Whatever `read_catalog` or `paint` takes, as a `Catalog`. Lazy."""
    several = isinstance(catalog, list | tuple) and catalog
    first = several[0] if several else catalog
    if isinstance(first, str | os.PathLike) or labels_of(first) is not None:
        assert not isinstance(catalog, Catalog)
        return as_catalog(read_catalog(catalog))
    return as_catalog(catalog)


def provenance(catalog: Catalog) -> dict[str, Any]:
    """The attributes that say how the rows were cut, thinned and weighted."""
    header = catalog.header
    names = ("where", "subsample", "subsample_seed")
    attrs = {name: header[name] for name in names if name in header}
    if catalog.weights is not None:
        attrs["weights"] = header.get("weights", "the weights given")
    return attrs
