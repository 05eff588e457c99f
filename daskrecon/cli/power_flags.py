"""The flags that give a command its P(k)."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import daskrecon as dr
from daskrecon.cli.options import FlagGroup, PathOrUrl, flag, grouped, switch
from daskrecon.core.errors import InputError

if TYPE_CHECKING:
    from daskrecon.assumptions.power import CambPower

_PARAMETERS = ("omega_m", "omega_b", "h", "n_s", "sigma8", "m_nu")


@dataclass(frozen=True)
class SpectrumFlags(FlagGroup):
    """The prior's P(k): a table, or a cosmology."""

    power: Path | None = flag(
        "Table of k and P(k), as CAMB, CLASS or `daskrecon power` writes it.", PathOrUrl(), "FILE"
    )
    power_column: str | None = flag("Its column of P, by name or from 0.", metavar="NAME")
    power_units: str | None = flag(
        "Its unit of k; P is in that length cubed.  [default: its header's, or h/Mpc]",
        ["h/Mpc", "1/Mpc", "h/kpc", "1/kpc"],
    )
    power_h: float | None = flag("h, if its units have none.", float, "H")
    power_log: str | None = flag(
        "The logarithm that both its columns are in.", ["log10", "ln", "none"]
    )
    power_sigma8: float | None = flag("Rescale it to this σ8.", float, "S")
    power_any_sigma8: bool = switch("Accept it whatever its σ8.")
    cosmology: str | None = flag(
        "Compute P(k) with CAMB, in place of --power: planck18, paper or millennium, with "
        f"any changes to {', '.join(_PARAMETERS)}.  [default: planck18]",
        metavar="NAME[,KEY=VALUE...]",
    )
    redshift: float | None = flag("Redshift of CAMB's P(k).  [default: the data's]", float, "Z")
    halofit: str | None = flag(
        "CAMB's nonlinear correction; smith is the paper's.  [default: takahashi]",
        ["takahashi", "smith", "mead", "linear"],
    )

    def read(self, required: bool = True) -> "dr.PowerSpectrum | CambPower | None":
        """The `power` argument, checked. It is None if no flag names one and none is `required`."""
        from daskrecon.assumptions.power import CambPower

        if self.power is not None and self.cosmology is not None:
            raise InputError("--power and --cosmology each give the P(k); keep one of them")
        for name in self.given:
            if name.startswith("--power") != (self.power is not None):
                owner = "--power" if self.power is None else "--cosmology, not with a table"
                raise InputError(f"{name} applies only with {owner}; leave {name} out")
        if self.power is not None:
            return dr.read_power(
                self.power,
                column=self.power_column,
                units=self.power_units,
                h=self.power_h,
                log=self.power_log,
                sigma8=self.power_sigma8,
                check_sigma8=not self.power_any_sigma8,
            )
        if not (required or self.given):
            return None
        name, changes = _parse_cosmology(self.cosmology or "")
        return CambPower(name, self.redshift, self.halofit or "takahashi", changes)


power_options = grouped("spectrum", SpectrumFlags)


def _parse_cosmology(text: str) -> tuple[str, dict[str, float]]:
    name, *items = (item.strip() for item in text.lower().split(","))
    changes = {}
    for item in items:
        key, _, value = (side.strip() for side in item.partition("="))
        try:
            number = float(value)
        except ValueError:
            number = None
        if key not in _PARAMETERS or number is None:
            raise InputError(
                f"--cosmology: cannot use {item!r}; write a name and then changes to "
                f"{', '.join(_PARAMETERS)}, as in planck18,sigma8=0.8"
            )
        changes[key] = number
    return name, changes
