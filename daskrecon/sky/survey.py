"""What a mesh's attributes say of the survey and the universe behind it, as types."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from daskrecon.core.errors import InputError
from daskrecon.sky.coordinates import DEFAULT_OMEGA_M, FRAMES, Distances, flat_distances

_GROWTH_INDEX = 0.55


@dataclass(frozen=True)
class Cosmology:
    """Flat ΛCDM with no radiation."""

    omega_m: float = DEFAULT_OMEGA_M

    @classmethod
    def of(cls, attrs: Mapping[str, Any]) -> "Cosmology":
        """That of a survey or a box, or else the default. Raises InputError for an absurd Ω_m."""
        return cls(stored_number(attrs, "omega_m", DEFAULT_OMEGA_M, 1e-3, 1))

    @property
    def distances(self) -> Distances:
        """Comoving distance against redshift."""
        return flat_distances(self.omega_m)

    def growth(self, redshift: ArrayLike) -> np.ndarray:
        """The linear growth factor D(z), which is 1 today."""
        from scipy.special import hyp2f1

        a, ratio = 1 / (1 + np.asarray(redshift, np.float64)), 1 - 1 / self.omega_m
        return a * hyp2f1(1 / 3, 1, 11 / 6, ratio * a**3) / hyp2f1(1 / 3, 1, 11 / 6, ratio)

    def growth_rate(self, redshift: float) -> float:
        """f = d ln D / d ln a, as Ω_m(z)^0.55."""
        matter = self.omega_m * (1 + redshift) ** 3
        return (matter / (matter + 1 - self.omega_m)) ** _GROWTH_INDEX

    def expansion_rate(self, redshift: float) -> float:
        """aH, in km/s per comoving Mpc/h. Times f, it turns a displacement into a velocity."""
        matter = self.omega_m * (1 + redshift) ** 3
        return 100 * math.sqrt(matter + 1 - self.omega_m) / (1 + redshift)


@dataclass(frozen=True)
class RealSpace:
    """How the galaxies were moved: their `groups`, their large-scale `bias`, and `beta` = f/b."""

    groups: str
    bias: float | None
    beta: float | None


@dataclass(frozen=True)
class Survey:
    """A mesh about an observer at (0, 0, 0), with the axes of `frame`.

    `cosmology` turns its redshifts into distances; another program's file may record none.
    `distance_range` is in Mpc/h and `min_latitude` in degrees from the galactic plane.
    """

    frame: str
    cosmology: Cosmology | None
    redshift_range: tuple[float, float] | None
    distance_range: tuple[float, float]
    min_latitude: float
    to_cmb: bool
    real_space: RealSpace | None

    @classmethod
    def of(cls, attrs: Mapping[str, Any]) -> "Survey | None":
        """None for a periodic box, whose own `frame` might be "comoving"."""
        frame = attrs.get("frame")
        if not isinstance(frame, str) or frame not in FRAMES:
            return None
        real_space = RealSpace(
            groups=attrs.get("real_space_groups", "none"),
            bias=attrs.get("real_space_bias"),
            beta=attrs.get("real_space_beta"),
        )
        return cls(
            frame=frame,
            cosmology=Cosmology.of(attrs) if "omega_m" in attrs else None,
            redshift_range=attrs.get("redshift_range"),
            distance_range=attrs.get("distance_range", (0, math.inf)),
            min_latitude=attrs.get("min_latitude", 0),
            to_cmb="to_cmb" in attrs,
            real_space=real_space if attrs.get("real_space") else None,
        )


def stored_number(
    attrs: Mapping[str, Any], name: str, default: float, low: float, high: float
) -> float:
    """An attribute, or its default. Raises InputError unless it is a number in this range."""
    value = attrs.get(name, default)
    if not (isinstance(value, Real) and low <= float(value) <= high):
        raise InputError(f"the field has the attribute {name} = {value!r}; mend or remove it")
    return float(value)
