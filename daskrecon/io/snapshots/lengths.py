"""The length unit of a snapshot, which many do not state."""

from daskrecon.core.errors import warn
from daskrecon.core.grid import Triple
from daskrecon.core.units import KPC_H, MPC_H, LengthUnit
from daskrecon.io.snapshots.piece import Piece
from daskrecon.io.snapshots.sets import explain_damage

# In Gadget's mass unit of 1e10 Msun/h, per (Mpc/h)³.
_CRITICAL_DENSITY = 27.7537
# The two units differ by 1e9 in density, so even a sparse subsample tells them apart.
_LEAST_MASS_FRACTION = 1e-5
# Hardly any box is above 10 Gpc/h, or below 2 Mpc/h.
_SURELY_KPC, _LIKELY_MPC = 10_000, 2_000


def settle_unit(pieces: list[Piece], box: Triple | None) -> tuple[LengthUnit, str]:
    """The header's unit, or else that of `infer_unit`, and the reason."""
    stated = next((piece.unit for piece in pieces if any(piece.counts)), None)
    return (stated, "from the header") if stated else infer_unit(pieces, box)


def infer_unit(pieces: list[Piece], box: Triple | None) -> tuple[LengthUnit, str]:
    """kpc/h or Mpc/h, and the reason. `box` is the user's, in Mpc/h. Warns if it is a guess."""
    first = pieces[0]
    if first.box is None:
        if box is not None and 0.25 < _reach(pieces) / max(box) < 2:
            if max(box) > _SURELY_KPC:
                warn(f"{first.path}: the box given is {max(box):g} Mpc/h; was kpc/h meant?")
            return MPC_H, "as the positions fit the box given"
        return KPC_H, "Gadget's default"
    mass = sum(n * m for piece in pieces for n, m in zip(piece.counts, piece.masses, strict=True))
    density = mass / first.box[0] / first.box[1] / first.box[2]
    for unit in (MPC_H, KPC_H):
        fraction = density / unit.megaparsecs**3 / _CRITICAL_DENSITY / (first.omega_m or 0.3)
        plausible = unit is KPC_H or max(first.box) < _SURELY_KPC
        if (plausible and _LEAST_MASS_FRACTION < fraction < 3) or abs(fraction - 1) < 0.3:
            return unit, "from the particle mass and the box"
    unit = MPC_H if max(first.box) <= _LIKELY_MPC else KPC_H
    if max(first.box) < _SURELY_KPC:
        warn(
            f"{first.path} states no length unit, and its masses do not settle it: taking its box "
            f"of {max(first.box):g} as {unit}; if that is wrong, give --length-unit"
        )
    return unit, "from the size of the box"


def _reach(pieces: list[Piece]) -> float:
    """The largest coordinate among the first rows of each type in a few pieces."""
    reach = 0.0
    for piece in pieces[:: max(len(pieces) // 8, 1)]:
        for kind in (kind for kind, count in enumerate(piece.counts) if count):
            with explain_damage(piece.path):
                sample = piece.read_positions(kind, slice(0, min(piece.counts[kind], 2**16)))
            reach = max(reach, float(sample.max()))
    return reach
