"""The flags that describe a survey: its cuts, footprint, selection and cosmology."""

from dataclasses import dataclass
from pathlib import Path

from daskrecon.cli.options import FlagGroup, PathOrUrl, flag, switch

SKY_COORDINATES = ["radec-z", "radec-cz", "galactic-z", "galactic-cz"]
_AS_FOR_GALAXIES = "As {}, for the randoms.  [default: its terms that they have]"


@dataclass(frozen=True)
class Sky(FlagGroup):
    """Each is the argument of `grid_survey` of the same name."""

    cell: float | None = flag("The side of a cell, in Mpc/h.", float, "SIZE")
    zmin: float | None = flag("Drop galaxies below this redshift.", float, "Z")
    zmax: float | None = flag("Drop galaxies above this redshift.", float, "Z")
    mask: Path | None = flag(
        "The angular completeness: a HEALPix map or table, a MOC or a healsparse map.",
        PathOrUrl(),
        "FILE",
    )
    mask_column: str | None = flag(
        'The column of the mask to use, or a condition, as in "FLAGS == 0".', metavar="NAME"
    )
    mask_frame: str | None = flag(
        "The frame of the map.  [default: its header's, or the catalogue's]",
        ["equatorial", "galactic", "ecliptic"],
    )
    mask_from_galaxies: bool = switch("Take the footprint to be where the galaxies are.")
    save_mask: Path | None = flag(
        "Write the footprint as a HEALPix map, in FITS.", PathOrUrl(readable=False), "FILE"
    )
    randoms: tuple[Path, ...] | None = flag(
        "Random catalogues that trace the footprint and the selection.",
        PathOrUrl(),
        "FILE...",
        multiple=True,
        callback=lambda _context, _flag, paths: paths or None,
    )
    randoms_weights: str | None = flag(_AS_FOR_GALAXIES.format("--weights"), str, "EXPR|none")
    randoms_where: str | None = flag(_AS_FOR_GALAXIES.format("--where"), str, "EXPR|none")
    randoms_columns: str | None = flag("As --columns, for the randoms.", str, "A,B,C")
    randoms_coordinates: str | None = flag("As --coordinates, for the randoms.", SKY_COORDINATES)
    min_latitude: float | None = flag(
        "Nothing was observed closer than this to the galactic plane.", float, "DEG"
    )
    full_sky: bool = switch("Every direction was observed alike.")
    selection: str | None = flag(
        "The radial selection, from a table, a smooth fit to the galaxies' n(z) or the "
        "randoms; or flat.  [default: randoms if given, else fit]",
        metavar="FILE|fit|randoms|flat",
    )
    one_cap: bool = switch(
        "Give files on separate parts of the sky one normalisation and one selection."
    )
    to_cmb: bool = switch("Move heliocentric redshifts to the CMB frame.")
    redshift_error: str | None = flag(
        "The standard deviation of each redshift, in its own unit, where 0 is exact. It needs "
        "`reconstruct --estimate mean`.",
        metavar="COLUMN|NUMBER",
    )
    real_space: bool = switch("Undo peculiar velocities: fingers of God, then flows.")
    groups: str | None = flag(
        "The groups that --real-space collapses. In a column, 0, a negative or an empty cell "
        "means none.  [default: find]",
        metavar="find|none|COLUMN",
    )
    growth_rate: float | None = flag("f for --real-space.  [default: Ω_m(z)^0.55]", float, "F")
    omega_m: float | None = flag(
        "Ω_m of the flat ΛCDM model that gives distances.  [default: 0.31]", float
    )
    padding: float | None = flag(
        "The least unobserved gap across the box's faces, in Mpc/h.  [default: 50]", float, "LENGTH"
    )
