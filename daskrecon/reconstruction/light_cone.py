"""The light cone, on which a distant cell is seen at an earlier epoch, when it had grown less.

The unknown x has the prior's epoch everywhere. A cell whose growth factor is g times the prior's
has s = g·x + g²μ, which keeps its mean density at 1. That is exact where cells are nearly linear.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon.assumptions.power import prior_redshift
from daskrecon.core.errors import InputError, warn
from daskrecon.engine.graph import Field, each
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.sky.shells import Shells
from daskrecon.sky.survey import Cosmology, Survey
from daskrecon.spectra.covariance import Power

_MOST_GROWTH = 1.15
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class LightCone:
    """`growth` is g in each of the `shells`, and `mu` the prior's mean of s."""

    shells: Shells
    growth: np.ndarray
    mu: float

    @classmethod
    def of(cls, space: Workspace, attrs: Mapping[str, Any], power: Power, mu: float) -> "LightCone":
        """That of a survey with these attributes, under a prior of this spectrum."""
        cosmology, epoch = Cosmology.of(attrs), prior_redshift(power, attrs)
        stated = getattr(power, "redshift", None) is not None
        reason = "" if stated else ", the data's, as it states none (a header `# z = 1` would)"
        _log.info(f"light cone: the prior's P(k) is taken to be of z = {epoch:.3g}{reason}")
        shells = Shells(space.grid, space.layout.chunks)
        redshifts = cosmology.distances.redshift(shells.distances)
        return cls(shells, cosmology.growth(redshifts) / cosmology.growth(epoch), mu)

    def unknown(self, x: Field) -> Field:
        """s − μ at each cell's own epoch. Lazy."""
        shift = self.shells.times(each(np.ones_like, x), (self.growth**2 - 1) * self.mu)
        return each(np.add, self.shells.times(x, self.growth), shift)

    def variance(self, variance: Field) -> Field:
        """That of s, from that of x. Lazy."""
        return self.shells.times(variance, self.growth**2)


def check_light_cone(light_cone: bool, attrs: Mapping[str, Any], source: str) -> None:
    """Raise InputError for a light cone of a box, and warn of a deep survey without one."""
    survey = Survey.of(attrs)
    if light_cone and (survey is None or survey.cosmology is None):
        raise InputError(
            f"--light-cone needs a sky survey with its observer and cosmology, as `daskrecon grid` "
            f"(grid_survey) records them, but {source} is a box at one epoch"
        )
    if light_cone or survey is None or survey.cosmology is None or survey.redshift_range is None:
        return
    near, far = survey.cosmology.growth(survey.redshift_range)
    if near > _MOST_GROWTH * far:
        low, high = survey.redshift_range
        warn(
            f"structure grows by {near / far - 1:.0%} from z = {high:.3g} to {low:.3g}, but the "
            "prior is of one epoch, so the map will be too smooth nearby and too noisy far away; "
            "reconstruct it with --light-cone"
        )
