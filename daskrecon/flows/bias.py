"""The bias that matters to flows: that of the largest scales."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from daskrecon.core.errors import positive, warn
from daskrecon.models.bias import Bias, LinearBias, PowerLawBias, split_bias

# h/Mpc: where most of the flow's variance lies.
_FLOW_WAVENUMBER = 0.05
# A flow that is wrong by this share adds little to what linear theory misses.
_SLACK = 0.2


def large_scale_bias(bias: Bias) -> float:
    """dδ_galaxies/dδ at δ = 0, on the scale of flows. Raises InputError for what is no bias."""
    local, scale_dependent = split_bias(bias)
    if scale_dependent is not None:
        return float(scale_dependent(_FLOW_WAVENUMBER))
    if isinstance(local, LinearBias):
        return local.b
    if isinstance(local, PowerLawBias):
        return local.exponent
    return positive(np.mean(local.derivative(np.zeros(1))), "the bias's slope at δ = 0")


def doubt_bias(attrs: Mapping[str, Any], bias: Bias) -> None:
    """Warn if counts with these attributes were moved to real space under another bias."""
    if (used := attrs.get("real_space_bias")) and abs(
        (b := large_scale_bias(bias)) / used - 1
    ) > _SLACK:
        warn(
            f"these counts were moved to real space for a bias of {used:.3g}, but the filter's is "
            f"{b:.3g}; give the same --bias (bias=) to `grid` (grid_survey)"
        )
