"""The length unit and the box of a simulation's files, which many do not state."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from daskrecon.core.catalog import Catalog, rescaled
from daskrecon.core.errors import InputError, warn
from daskrecon.core.grid import Triple, warn_of_other_box
from daskrecon.core.units import KPC_H, MPC_H, LengthUnit
from daskrecon.core.wording import for_caller
from daskrecon.io.snapshots.piece import Header

# In Gadget's mass unit of 1e10 Msun/h, per (Mpc/h)³.
_CRITICAL_DENSITY = 27.7537
# The two units differ by 1e9 in density, so even a sparse subsample tells them apart.
_LEAST_MASS_FRACTION = 1e-5
# Hardly any box is above 10 Gpc/h, or below 2 Mpc/h.
_SURELY_KPC, _LIKELY_MPC = 10_000, 2_000
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Given:
    """What the user says in place of the header. The box is in Mpc/h."""

    box: Triple | None = None
    unit: LengthUnit | None = None
    hubble: float | None = None


def in_mpc_h(catalog: Catalog, header: Header, given: Given, unit: LengthUnit, why: str) -> Catalog:
    """A catalogue whose positions are in `unit`, converted, with its box and its cosmology."""
    header = replace(header, hubble=given.hubble or header.hubble)
    factor = unit.in_mpc_h(header.hubble, str(header.path))
    box = _settle_box(header, factor, given.box)
    sides = f"; box {' × '.join(f'{side:.8g}' for side in box)} Mpc/h" if box else ""
    _log.info(for_caller(f"lengths in {unit} ({why}){sides}"))
    if header.cosmology:
        _log.info(", ".join(f"{name} {value:.6g}" for name, value in header.cosmology.items()))
    facts = {**catalog.header, "length_unit": str(unit), **header.cosmology}
    return rescaled(replace(catalog, box=box, header=facts), factor)


def settle_unit(
    pieces: Sequence[Header], given: Given, reach: Callable[[], float] | None = None
) -> tuple[LengthUnit, str]:
    """The unit and the reason for it. Warns if it is a guess.

    `reach` gives the largest of a sample of coordinates, which is asked for if no box is stated.
    """
    first = pieces[0]
    if given.unit:
        return given.unit, "as given"
    if stated := next((piece.unit for piece in pieces if any(piece.counts)), None):
        return stated, "from the header"
    if first.box is None:
        if given.box and reach and reach() < 2 * max(given.box):
            if max(given.box) > _SURELY_KPC:
                warn(f"{first.path}: the box given is {max(given.box):g} Mpc/h; was kpc/h meant?")
            return MPC_H, "as the positions fit the box given"
        return KPC_H, "the format's default"
    mass = sum(n * m for piece in pieces for n, m in zip(piece.counts, piece.masses, strict=False))
    density = mass / first.box[0] / first.box[1] / first.box[2]
    for unit in (MPC_H, KPC_H):
        fraction = density / unit.megaparsecs**3 / _CRITICAL_DENSITY / (first.omega_m or 0.3)
        plausible = unit is KPC_H or max(first.box) < _SURELY_KPC
        if (plausible and _LEAST_MASS_FRACTION < fraction < 3) or abs(fraction - 1) < 0.3:
            return unit, "from the particle mass and the box"
    unit = MPC_H if max(first.box) <= _LIKELY_MPC else KPC_H
    if max(first.box) < _SURELY_KPC:
        warn(
            f"{first.path} states no length unit, and no particle mass settles it: taking its box "
            f"of {max(first.box):g} as {unit}; if that is wrong, give --length-unit"
        )
    return unit, "from the size of the box"


def require_box(header: Header, given: Given) -> None:
    """Raise InputError if neither the file nor the user gives the box."""
    if given.box is None and header.box is None:
        raise InputError(f"{header.path}: the header gives no box size; give --box in Mpc/h")


def _settle_box(header: Header, factor: float, given: Triple | None) -> Triple | None:
    if header.box is None:
        return given
    # Rounded, so that 300 kpc/h is the 0.3 Mpc/h that a user would type.
    x, y, z = (float(f"{side * factor:.15g}") if factor != 1 else side for side in header.box)
    longest = max(x, y, z)
    if given is not None:
        warn_of_other_box(header.path, given, (x, y, z))
    elif longest < 1e-6:
        warn(
            f"{header.path} is no cosmological box: it is {longest:.4g} Mpc/h wide; "
            "--length-unit=Mpc/h keeps its lengths as they are stored"
        )
    elif longest > 2 * _SURELY_KPC:
        warn(f"{header.path}: its box is {longest:g} Mpc/h wide; is --length-unit=kpc/h meant?")
    return given or (x, y, z)
