"""The forms in which a caller may give a spectrum."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from daskrecon.core.errors import warn
from daskrecon.core.wording import for_caller
from daskrecon.io.inputs.power_reading import read_power
from daskrecon.io.locations.paths import PathLike
from daskrecon.spectra.boltzmann import camb_power, check_cosmology
from daskrecon.spectra.covariance import Power
from daskrecon.spectra.power import PowerSpectrum

if TYPE_CHECKING:
    from astropy.cosmology import FLRW

_log = logging.getLogger(__name__)

# This share of 1 + z changes P(k) by 10 to 20%.
_FAR_OFF = 0.1


@dataclass(frozen=True)
class CambPower:
    """The arguments of `camb_power`, checked now and used once the data's redshift is known.

    With no `cosmology` it is Planck 2018, and with no `redshift` the data's.
    """

    cosmology: "str | FLRW | None" = None
    redshift: float | None = None
    halofit: str = "takahashi"
    changes: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        values = {**self.changes, "redshift": self.redshift}
        check_cosmology(self.cosmology or "planck18", self.halofit, values)

    def for_data(self, attrs: Mapping[str, Any]) -> PowerSpectrum:
        """The spectrum for data with these attributes. Takes seconds."""
        redshift, reason = self.redshift, "as given"
        if redshift is None:
            redshift, reason = data_redshift(attrs), "the data's redshift"
        if redshift is None:
            redshift, reason = 0.0, "as the data state no redshift (--redshift)"
        name = self.cosmology or "Planck 2018, as no P(k) was given (--power, --cosmology),"
        _log.info(for_caller(f"prior: {name} at z = {redshift:.3g}, {reason}"))
        cosmology = self.cosmology or "planck18"
        return camb_power(cosmology, redshift=redshift, halofit=self.halofit, **self.changes)


TableLike = PowerSpectrum | PathLike | tuple[ArrayLike, ArrayLike]
PowerLike = Power | TableLike


def as_table(power: TableLike) -> PowerSpectrum:
    """A table's path, or a pair (k, P), as a PowerSpectrum. Raises InputError for other things."""
    if isinstance(power, tuple) and len(power) == 2:
        return PowerSpectrum(*power)
    return power if isinstance(power, PowerSpectrum) else read_power(power)


def as_power(power: PowerLike | None) -> Power | None:
    """`as_table`, but a function of k, or None, comes back as it is."""
    return power if power is None or callable(power) else as_table(power)


def prior_power(
    power: PowerLike | CambPower | None,
    attrs: Mapping[str, Any] | None,
    *,
    needed: bool = True,
    light_cone: bool = False,
) -> Power | None:
    """The prior for data with these attributes, which bare arrays do not have.

    If one is `needed` and none is given, it is Planck 2018. One of astropy's cosmologies gives its
    own spectrum. Warns of one at another redshift, unless a `light_cone` allows for that.
    """
    if hasattr(power, "efunc"):
        power = CambPower(power)
    power = power.for_data(attrs or {}) if isinstance(power, CambPower) else as_power(power)
    if attrs is None:
        return power
    if power is None:
        return CambPower().for_data(attrs) if needed else None
    ours, theirs = getattr(power, "redshift", None), data_redshift(attrs)
    if light_cone or ours is None or theirs is None:
        return power
    if abs(ours - theirs) > _FAR_OFF * (1 + theirs):
        warn(
            f"the P(k) is for z = {ours:.3g} but the data are at z = {theirs:.3g}, so the prior is "
            f"too {'wide' if ours < theirs else 'narrow'}; give a spectrum of that redshift, or "
            "none, and no --redshift, to have it computed"
        )
    return power


def data_redshift(attrs: Mapping[str, Any]) -> float | None:
    """A snapshot's redshift, or a survey's median one, or else the middle of a survey's range."""
    stated = np.ravel(attrs.get("redshift", attrs.get("redshift_range", [])))
    if stated.dtype.kind not in "iuf" or not stated.size or not np.isfinite(stated).all():
        return None
    # A last snapshot may be a rounding error past z = 0.
    return max(round(float(stated.mean()), 6), 0.0)


def prior_redshift(power: Power, attrs: Mapping[str, Any]) -> float:
    """The epoch of a spectrum. One that states none is taken to be at the data's redshift.

    For one of several tracers that is the redshift of them all, which `attrs` then has apart.
    """
    stated = getattr(power, "redshift", None)
    stated = attrs.get("joint_redshift") if stated is None else stated
    return (data_redshift(attrs) or 0.0) if stated is None else stated
