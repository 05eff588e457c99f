"""A catalogue's weights: those that go unused, and the noise of the others in a box."""

import logging

import numpy as np

from daskrecon.core.catalog import Catalog
from daskrecon.core.errors import warn
from daskrecon.engine import runtime

_log = logging.getLogger(__name__)


def name_unused_weights(catalog: Catalog, flag: str) -> None:
    """A warning if the catalogue has columns of weights and uses none; a note if it uses some."""
    if not (names := catalog.header.get("unused_weights")):
        return
    if catalog.weights is None:
        warn(f"{catalog.source} has weights that go unused: {names}; {flag} EXPR applies them")
    else:
        _log.info(f"{catalog.source}: not using {names}")


def noise_attrs(catalog: Catalog) -> dict[str, float]:
    """`weight_unit`, which is ⟨w²⟩/⟨w⟩, if there are weights. It reads them."""
    if catalog.weights is None:
        return {}
    weights = catalog.weights.astype(np.float64)
    total, squares = runtime.compute(weights.sum(), (weights**2).sum())
    return {"weight_unit": float(squares / total)} if total > 0 else {}
