"""Every use of a private name of dask or distributed. Each has a test that fails if it changes."""

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Client


def adaptive_maximum(client: "Client") -> int:
    """The most workers that the client's cluster adapts to; 0 if it does not, or has no bound."""
    adaptive = getattr(client.cluster, "_adaptive", None)
    adapting = adaptive is not None and adaptive.periodic_callback is not None
    return int(adaptive.maximum) if adapting and math.isfinite(adaptive.maximum) else 0
