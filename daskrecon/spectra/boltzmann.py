"""P(k) from a cosmology, through CAMB."""

import functools
import logging
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.spectra.power import PowerSpectrum

if TYPE_CHECKING:
    from astropy.cosmology import FLRW

_log = logging.getLogger(__name__)

# Flat ΛCDM. The paper gives neither σ8 nor Ω_b: those are the Millennium run's, which it uses.
_PARAMETERS = ("omega_m", "omega_b", "h", "n_s", "sigma8", "m_nu")
_COSMOLOGIES = {
    "planck18": (0.3153, 0.0493, 0.6736, 0.9649, 0.8111, 0.06),
    "paper": (0.24, 0.045, 0.73, 1.0, 0.9, 0.0),
    "millennium": (0.25, 0.045, 0.73, 1.0, 0.9, 0.0),
}
_RANGES = {
    "omega_m": (0.05, 1.0),
    "omega_b": (0.005, 0.2),
    "h": (0.3, 1.2),
    "n_s": (0.5, 1.5),
    "sigma8": (0.1, 2.0),
    "m_nu": (0.0, 2.0),
    "redshift": (0.0, 200.0),
}
# Our names for the nonlinear corrections, and CAMB's.
_HALOFITS = {"takahashi": "takahashi", "smith": "original", "mead": "mead2020", "linear": None}
_EV_PER_OMEGA_H2 = 93.14
_K_RANGE, _ROWS = (1e-4, 50.0), 600


def camb_power(
    cosmology: "str | FLRW" = "planck18",
    *,
    redshift: float = 0.0,
    halofit: str = "takahashi",
    omega_m: float | None = None,
    omega_b: float | None = None,
    h: float | None = None,
    n_s: float | None = None,
    sigma8: float | None = None,
    m_nu: float | None = None,
) -> PowerSpectrum:
    """The matter spectrum of a flat ΛCDM cosmology, from k = 1e-4 to 50 h/Mpc. Takes seconds.

    Parameters
    ----------
    cosmology : {"planck18", "millennium", "paper"} or astropy cosmology
        "paper" is that of Kitaura, Jasche & Metcalf (2010), with the σ8 = 0.9 and Ω_b = 0.045 of
        the Millennium run. What an astropy cosmology does not state is Planck 2018's.
    redshift : float
        The epoch of the spectrum.
    halofit : {"takahashi", "smith", "mead", "linear"}
        The nonlinear correction. "smith" is the paper's, and "mead" is HMcode 2020.
    omega_m, omega_b, h, n_s : float, optional
        In place of the cosmology's values.
    sigma8 : float, optional
        The linear σ8 at z = 0.
    m_nu : float, optional
        The sum of the neutrino masses, in eV.

    Returns
    -------
    PowerSpectrum

    Raises
    ------
    InputError
        For an unknown name or an unlikely value.
    """
    given = {"omega_m": omega_m, "omega_b": omega_b, "h": h, "n_s": n_s, "sigma8": sigma8}
    values = check_cosmology(cosmology, halofit, given | {"m_nu": m_nu, "redshift": redshift})
    settings = ", ".join(f"{name}={value:g}" for name, value in values.items())
    source = f"CAMB ({halofit}; {settings})"
    k, power = _run_camb(tuple(values.items()), _HALOFITS[halofit], source)
    _log.info("P(k) from %s", source)
    return PowerSpectrum(k, power, source=source, redshift=values["redshift"])


def check_cosmology(
    cosmology: "str | FLRW", halofit: str, changes: Mapping[str, float | None]
) -> dict[str, float]:
    """The parameters, with any redshift. Raises InputError as `camb_power` does, but at once."""
    if hasattr(cosmology, "efunc"):
        given = {name: value for name, value in changes.items() if value is not None}
        return check_cosmology("planck18", halofit, _of_astropy(cosmology) | given)
    for what, name, known in (
        ("cosmology", cosmology, _COSMOLOGIES),
        ("halofit", halofit, _HALOFITS),
    ):
        if name not in known:
            raise InputError(f"unknown {what} {name!r}; choose {', '.join(known)}")
    values = dict(zip(_PARAMETERS, _COSMOLOGIES[cosmology], strict=True)) | {"redshift": 0.0}
    values |= {name: float(value) for name, value in changes.items() if value is not None}
    for name, (low, high) in _RANGES.items():
        if not low <= values[name] <= high:
            raise InputError(f"{name} must be between {low:g} and {high:g}, not {values[name]:g}")
    if _cold_matter(values) <= 0:
        raise InputError(f"{cosmology}: baryons and neutrinos leave no dark matter; raise omega_m")
    return values


def _of_astropy(model: "FLRW") -> dict[str, float | None]:
    if abs(model.Ok0) > 1e-4 or model.w(0) != -1 or model.w(1) != -1:
        raise InputError(f"P(k) is computed for flat ΛCDM alone; give a table for {model}")
    masses = float(model.m_nu.value.sum()) if model.has_massive_nu else 0.0
    return {
        # astropy counts massive neutrinos apart from matter.
        "omega_m": model.Om0 + masses / _EV_PER_OMEGA_H2 / model.h**2,
        "omega_b": model.Ob0 or None,
        "h": model.h,
        "n_s": model.meta.get("n"),
        "sigma8": model.meta.get("sigma8"),
        "m_nu": masses,
    }


def _cold_matter(values: Mapping[str, float]) -> float:
    neutrinos = values["m_nu"] / _EV_PER_OMEGA_H2
    return (values["omega_m"] - values["omega_b"]) * values["h"] ** 2 - neutrinos


@functools.lru_cache(maxsize=8)
def _run_camb(
    parameters: tuple[tuple[str, float], ...], halofit: str | None, source: str
) -> tuple[np.ndarray, np.ndarray]:
    try:
        import camb
    except ImportError as error:
        raise InputError(
            "P(k) from a cosmology needs CAMB, which cannot be imported; run "
            "`pip install 'daskrecon[camb]'`, or give a table with --power FILE"
        ) from error

    values = dict(parameters)
    h, cold, amplitude = values["h"], _cold_matter(values), 2e-9
    redshifts = sorted({values["redshift"], 0.0}, reverse=True)
    try:
        settings = camb.CAMBparams(WantCls=False, DoLensing=False)
        settings.set_cosmology(
            H0=100 * h, ombh2=values["omega_b"] * h**2, omch2=cold, mnu=values["m_nu"]
        )
        settings.InitPower.set_params(As=amplitude, ns=values["n_s"])
        settings.set_matter_power(redshifts, kmax=1.1 * _K_RANGE[1] * h, silent=True)
        results = camb.get_results(settings)
        # Halofit depends on the amplitude, so σ8 is set before it; the transfer functions stay.
        amplitude *= (values["sigma8"] / results.get_sigma8_0()) ** 2
        results.Params.InitPower.set_params(As=amplitude, ns=values["n_s"])
        if halofit:
            results.Params.NonLinear = camb.model.NonLinear_pk
            results.Params.NonLinearModel.set_params(halofit_version=halofit)
        results.calc_power_spectra()
        k, _, power = results.get_matter_power_spectrum(*_K_RANGE, npoints=_ROWS)
    except (camb.CAMBError, camb.CAMBValueError, camb.baseconfig.CAMBFortranError) as error:
        raise InputError(f"{source} failed: {error}; check the parameters") from error
    # CAMB returns the redshifts in rising order.
    return k, power[-1]
