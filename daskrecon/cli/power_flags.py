"""The flags that give a command its P(k)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from daskrecon.cli.options import FlagGroup, PathOrUrl, grouped, stack
from daskrecon.cli.progress import stage
from daskrecon.core.errors import InputError

if TYPE_CHECKING:
    from daskrecon.spectra.power import PowerSpectrum

_PARAMETERS = ("omega_m", "omega_b", "h", "n_s", "sigma8", "m_nu")

_FLAGS = stack(
    click.option(
        "--power",
        type=PathOrUrl(),
        metavar="FILE",
        help="Table of k and P(k), as CAMB, CLASS or `daskrecon power` writes it.",
    ),
    click.option("--power-column", metavar="NAME", help="Its column of P, by name or from 0."),
    click.option(
        "--power-units",
        type=click.Choice(["h/Mpc", "1/Mpc", "h/kpc", "1/kpc"]),
        help="Its unit of k; P is in that length cubed.  [default: its header's, or h/Mpc]",
    ),
    click.option("--power-h", type=float, metavar="H", help="h, if its units have none."),
    click.option(
        "--power-log",
        type=click.Choice(["log10", "ln", "none"]),
        help="The logarithm that both its columns are in.",
    ),
    click.option("--power-sigma8", type=float, metavar="S", help="Rescale it to this σ8."),
    click.option("--power-any-sigma8", is_flag=True, help="Accept it whatever its σ8."),
    click.option(
        "--cosmology",
        metavar="NAME[,KEY=VALUE...]",
        help="Compute P(k) with CAMB, in place of --power: planck18, paper or millennium, with "
        f"any changes to {', '.join(_PARAMETERS)}.  [default: planck18]",
    ),
    click.option(
        "--redshift",
        type=float,
        metavar="Z",
        help="Redshift of CAMB's P(k).  [default: the data's]",
    ),
    click.option(
        "--halofit",
        type=click.Choice(["takahashi", "smith", "mead", "linear"]),
        help="CAMB's nonlinear correction; smith is the paper's.  [default: takahashi]",
    ),
)


@dataclass(frozen=True)
class SpectrumFlags(FlagGroup):
    """The values of the P(k) flags, for `load_power`."""

    power: Path | None = None
    power_column: str | None = None
    power_units: str | None = None
    power_h: float | None = None
    power_log: str | None = None
    power_sigma8: float | None = None
    power_any_sigma8: bool = False
    cosmology: str | None = None
    redshift: float | None = None
    halofit: str | None = None


power_options = grouped("spectrum", SpectrumFlags, _FLAGS)


def load_power(
    spectrum: SpectrumFlags, required: bool = True
) -> "Callable[[Mapping[str, Any]], PowerSpectrum | None]":
    """Check the flags and read any table now. What comes back gives the spectrum for the data.

    It takes their attributes, and gives None if the flags name none and it is not `required`.
    """
    if spectrum.power is not None and spectrum.cosmology is not None:
        raise InputError("--power and --cosmology each give the P(k); keep one of them")
    for flag in spectrum.given:
        if flag.startswith("--power") != (spectrum.power is not None):
            owner = "--power" if spectrum.power is None else "--cosmology, not with a table"
            raise InputError(f"{flag} applies only with {owner}; leave {flag} out")
    if spectrum.power is not None:
        from daskrecon.io.inputs.power_reading import read_power

        table = read_power(
            spectrum.power,
            column=spectrum.power_column,
            units=spectrum.power_units,
            h=spectrum.power_h,
            log=spectrum.power_log,
            sigma8=spectrum.power_sigma8,
            check_sigma8=not spectrum.power_any_sigma8,
        )
        return lambda _: table
    if not (required or spectrum.given):
        return lambda _: None
    from daskrecon.io.given_power import power_for
    from daskrecon.spectra.boltzmann import check_cosmology

    name, changes = _parse_cosmology(spectrum.cosmology or "")
    halofit, redshift = spectrum.halofit, spectrum.redshift
    check_cosmology(name or "planck18", halofit or "takahashi", changes | {"redshift": redshift})

    def computed(attrs: Mapping[str, Any]) -> "PowerSpectrum":
        with stage("running CAMB"):
            return power_for(attrs, name, redshift, halofit, **changes)

    return computed


def _parse_cosmology(text: str) -> tuple[str, dict[str, float]]:
    name, *items = (item.strip() for item in text.lower().split(","))
    changes = {}
    for item in items:
        key, _, value = (side.strip() for side in item.partition("="))
        try:
            changes[_PARAMETERS[_PARAMETERS.index(key)]] = float(value)
        except ValueError:
            raise InputError(
                f"--cosmology: cannot use {item!r}; write a name and then changes to "
                f"{', '.join(_PARAMETERS)}, as in planck18,sigma8=0.8"
            ) from None
    return name, changes
