"""What a mesh's attributes say of the survey and the universe behind it, as types."""

import functools
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from daskrecon.core.errors import InputError
from daskrecon.sky.coordinates import DEFAULT_OMEGA_M, FRAMES, LARGEST_REDSHIFT, Distances

_GROWTH_INDEX = 0.55


@dataclass(frozen=True)
class Cosmology:
    """A flat universe: ΛCDM with no radiation, unless it has further `parameters`.

    Those are the other arguments of astropy's Flatw0waCDM, as JSON.
    """

    omega_m: float = DEFAULT_OMEGA_M
    parameters: str | None = None

    @classmethod
    def of(cls, attrs: Mapping[str, Any]) -> "Cosmology":
        """That of a survey or a box, or else the default. Raises InputError for an absurd Ω_m."""
        omega_m = stored_number(attrs, "omega_m", DEFAULT_OMEGA_M, 1e-3, 1)
        parameters = attrs.get("cosmology_parameters")
        return cls(omega_m, None if parameters is None else str(parameters))

    @classmethod
    def given(cls, value: Any) -> "Cosmology":
        """From Ω_m, or one of astropy's cosmologies. Raises InputError if it cannot be used."""
        if np.ndim(value) == 0 and isinstance(value, Real | np.ndarray):
            if not 0 < float(value) <= 1:
                raise InputError(f"--omega-m must be above 0 and at most 1, got {value}")
            return cls(float(value))
        if not hasattr(value, "efunc"):
            raise InputError(f"give Ω_m, or one of astropy's cosmologies; got {value!r}")
        if abs(value.Ok0) > 1e-4:
            raise InputError(f"a mesh is flat, and this cosmology has Ω_k = {value.Ok0:.3g}")
        others = {"w0": float(value.w(0)), "wa": 2 * float(value.w(1) - value.w(0))}
        if value.Tcmb0.value:
            others |= {"H0": value.H0.value, "Tcmb0": value.Tcmb0.value, "Neff": value.Neff}
            others["m_nu"] = value.m_nu.value.tolist() if value.has_massive_nu else 0.0
        plain = others == {"w0": -1, "wa": 0}
        ours = cls(cls.given(value.Om0).omega_m, None if plain else json.dumps(others))
        redshifts = np.array([0.1, 0.5, 3])
        if not np.allclose(ours._model.efunc(redshifts), value.efunc(redshifts), rtol=1e-3):
            raise InputError(
                f"a {type(value).__name__} cannot be recorded in a mesh file; give a cosmology "
                "whose dark energy has w = w0 + wa·z/(1+z)"
            )
        return ours

    @property
    def attrs(self) -> dict[str, Any]:
        """What a mesh records of it, and `of` reads. None stands for no attribute."""
        name = f"flat ΛCDM, Ω_m = {self.omega_m:g}"
        if self.parameters is not None:
            model = self._model
            if (model.w0, model.wa) != (-1, 0):
                name = f"{name.replace('Λ', 'w')}, w0 = {model.w0:g}, wa = {model.wa:g}"
            name += ", with radiation" if model.Tcmb0.value else ""
        return {"cosmology": name, "omega_m": self.omega_m, "cosmology_parameters": self.parameters}

    @property
    def distances(self) -> Distances:
        """Comoving distance against redshift."""
        return _distances(self)

    def growth(self, redshift: ArrayLike) -> np.ndarray:
        """The linear growth factor D(z), which is 1 today."""
        from scipy.integrate import cumulative_trapezoid
        from scipy.special import hyp2f1

        a, ratio = 1 / (1 + np.asarray(redshift, np.float64)), 1 - 1 / self.omega_m
        if self.parameters is None:
            return a * hyp2f1(1 / 3, 1, 11 / 6, ratio * a**3) / hyp2f1(1 / 3, 1, 11 / 6, ratio)
        # ln D is the integral of f over ln a.
        steps = np.linspace(0, -np.log(a.min()), 512)
        rates = self._model.Om(np.expm1(steps)) ** _GROWTH_INDEX
        return np.exp(-np.interp(-np.log(a), steps, cumulative_trapezoid(rates, steps, initial=0)))

    def growth_rate(self, redshift: float) -> float:
        """f = d ln D / d ln a, as Ω_m(z)^0.55."""
        return (self.omega_m * (1 + redshift) ** 3 / self._hubble(redshift) ** 2) ** _GROWTH_INDEX

    def expansion_rate(self, redshift: float) -> float:
        """aH, in km/s per comoving Mpc/h. Times f, it turns a displacement into a velocity."""
        return 100 * self._hubble(redshift) / (1 + redshift)

    def _hubble(self, redshift: float) -> float:
        """H(z)/H0."""
        if self.parameters is None:
            return math.sqrt(self.omega_m * (1 + redshift) ** 3 + 1 - self.omega_m)
        return float(self._model.efunc(redshift))

    @functools.cached_property
    def _model(self) -> Any:
        from astropy.cosmology import FlatLambdaCDM, Flatw0waCDM

        if self.parameters is None:
            return FlatLambdaCDM(H0=100, Om0=self.omega_m)
        try:
            return Flatw0waCDM(Om0=self.omega_m, **{"H0": 100} | json.loads(self.parameters))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"the field's attribute cosmology_parameters cannot be used ({error}); mend it"
            ) from None


@functools.lru_cache(maxsize=8)
def _distances(cosmology: Cosmology) -> Distances:
    model = cosmology._model
    redshifts = np.expm1(np.linspace(1e-6, np.log1p(LARGEST_REDSHIFT), 4096))
    distances = model.comoving_distance(redshifts).to_value("Mpc") * model.h
    return Distances(redshifts, distances / redshifts)


@dataclass(frozen=True)
class RealSpace:
    """How the galaxies were moved: their `groups`, their large-scale `bias`, and `beta` = f/b."""

    groups: str
    bias: float | None
    beta: float | None

    @classmethod
    def of(cls, attrs: Mapping[str, Any]) -> "RealSpace | None":
        """None for meshes whose galaxies were not moved."""
        if not attrs.get("real_space"):
            return None
        groups = attrs.get("real_space_groups", "none")
        return cls(groups, attrs.get("real_space_bias"), attrs.get("real_space_beta"))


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
    redshift_error: float | str | None

    @classmethod
    def of(cls, attrs: Mapping[str, Any]) -> "Survey | None":
        """None for a periodic box, whose own `frame` might be "comoving"."""
        frame = attrs.get("frame")
        if not isinstance(frame, str) or frame not in FRAMES:
            return None
        return cls(
            frame=frame,
            cosmology=Cosmology.of(attrs) if "omega_m" in attrs else None,
            redshift_range=attrs.get("redshift_range"),
            distance_range=attrs.get("distance_range", (0, math.inf)),
            min_latitude=attrs.get("min_latitude", 0),
            to_cmb="to_cmb" in attrs,
            real_space=RealSpace.of(attrs),
            redshift_error=attrs.get("redshift_error"),
        )


def stored_number(
    attrs: Mapping[str, Any], name: str, default: float, low: float, high: float
) -> float:
    """An attribute, or its default. Raises InputError unless it is a number in this range."""
    value = attrs.get(name, default)
    if not (isinstance(value, Real) and low <= float(value) <= high):
        raise InputError(f"the field has the attribute {name} = {value!r}; mend or remove it")
    return float(value)
