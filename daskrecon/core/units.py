"""Units of length, and their conversion to Mpc/h."""

import math
import re
import unicodedata
from dataclasses import dataclass

from daskrecon.core.errors import InputError

MPC_IN_CM = 3.0856775814913673e24
_IN_MPC = {"Gpc": 1e3, "Mpc": 1.0, "kpc": 1e-3, "pc": 1e-6}
_IN_MPC |= {name: cm / MPC_IN_CM for name, cm in (("km", 1e5), ("m", 100.0), ("cm", 1.0))}
_PATTERN = re.compile(r"(?P<number>[\d.]+(e[+-]?\d+)?)?\*?c?(?P<name>[a-z]+)?(?P<h>/h)?")
_PER_H = re.compile(r"\*?(little)?h(\^|\*\*)?[({]?[-−]1[)}]?\*?|/littleh")


@dataclass(frozen=True)
class LengthUnit:
    """A comoving length of `megaparsecs` Mpc, or with `per_h` that many Mpc/h."""

    megaparsecs: float
    per_h: bool = True

    def __str__(self) -> str:
        names = {size: name for name, size in _IN_MPC.items()}
        name = names.get(self.megaparsecs, f"{self.megaparsecs:.7g} Mpc")
        return f"{name}/h" if self.per_h else name

    def in_mpc_h(self, hubble: float | None, source: str) -> float:
        """This length in Mpc/h. Raises InputError if that needs an h and there is none."""
        if self.per_h:
            return self.megaparsecs
        if hubble is None:
            raise InputError(f"{source}: lengths are in {self}, and Mpc/h needs h; give --hubble")
        return self.megaparsecs * hubble


MPC_H, KPC_H = LengthUnit(1.0), LengthUnit(1e-3)


def parse_length_unit(unit: str | float) -> LengthUnit:
    """A name such as "kpc/h", "Mpc", "h^-1 Mpc" or "100 kpc/h"; a bare number is that many Mpc/h.

    Raises InputError for anything else.
    """
    sizes = {name.lower(): size for name, size in _IN_MPC.items()}
    text = "".join(unicodedata.normalize("NFKC", str(unit)).lower().split())
    # yt's Mpccm is a comoving Mpc.
    text = text.replace("pccm", "pc")
    text, per_h = _PER_H.subn("", text)
    text += "/h" * per_h
    match = _PATTERN.fullmatch(text) if text else None
    if match:
        name = "cm" if text.endswith(("cm", "cm/h")) else match["name"]
        try:
            size = float(match["number"] or 1) * sizes[name or "mpc"]
        except (KeyError, ValueError):
            size = math.nan
        if 0 < size < math.inf:
            return LengthUnit(size, per_h=bool(match["h"]) or not name)
    raise InputError(
        f"unknown length unit {unit!r}: give one of {', '.join(_IN_MPC)}, with or without /h, "
        "or the unit's size in Mpc/h"
    )


def unit_from_cm(centimetres: float, per_h: bool) -> LengthUnit:
    """The unit of this size. Codes round the parsec, so one that is nearly named is taken as so."""
    size = centimetres / MPC_IN_CM
    named = (known for known in _IN_MPC.values() if math.isclose(size, known, rel_tol=3e-4))
    return LengthUnit(next(named, size), per_h)
