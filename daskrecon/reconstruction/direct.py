"""With a flat prior and no convolution, each cell has its own answer, and no solver is needed."""

from typing import Any

import numpy as np

from daskrecon.engine.graph import Field, each
from daskrecon.engine.linalg import cellwise
from daskrecon.models.bias import Local
from daskrecon.models.likelihoods import Data
from daskrecon.models.priors import Link
from daskrecon.models.response import Response


def ratio(data: Data) -> Field:
    """The overdensity of tracers, observed/expected − 1; 0 where nothing is expected. Lazy."""
    return each(cellwise, _ratio, *data)


def invert_bias(overdensity: Field, bias: Local, weight: Field | float = 1.0) -> Field:
    """The δ of matter behind an overdensity of tracers; 0 where `weight` is 0. Lazy."""
    return each(cellwise, _matter, overdensity, Response(Link(exponential=False), bias), weight)


def _ratio(observed: Any, weight: Any, scale: float) -> Any:
    return np.where(weight > 0, observed / weight / scale - 1, 0)


def _matter(overdensity: Any, response: Response, weight: Any) -> Any:
    return np.where(weight > 0, response.unknown(1 + overdensity), 0)
