"""The flags that describe a survey: its cuts, footprint, selection and cosmology."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from daskrecon.cli.options import FlagGroup, PathOrUrl, grouped, stack
from daskrecon.cli.progress import stage

if TYPE_CHECKING:
    from daskrecon.core.catalog import Catalog
    from daskrecon.core.meshes import Meshes
    from daskrecon.engine.chunks import Split
    from daskrecon.models.bias import Bias

_FLAGS = stack(
    click.option("--cell", type=float, metavar="SIZE", help="The side of a cell, in Mpc/h."),
    click.option("--zmin", type=float, metavar="Z", help="Drop galaxies below this redshift."),
    click.option("--zmax", type=float, metavar="Z", help="Drop galaxies above this redshift."),
    click.option(
        "--mask",
        type=PathOrUrl(),
        metavar="HEALPIX",
        help="A map of the angular completeness.",
    ),
    click.option(
        "--mask-frame",
        type=click.Choice(["equatorial", "galactic", "ecliptic"]),
        help="The frame of the map.  [default: its header's, or the catalogue's]",
    ),
    click.option(
        "--randoms",
        type=PathOrUrl(),
        multiple=True,
        callback=lambda _context, _flag, paths: paths or None,
        metavar="FILE...",
        help="Random catalogues that trace the footprint and the selection.",
    ),
    *(
        click.option(
            f"--randoms-{name}",
            metavar="EXPR|none",
            help=f"As --{name}, for the randoms.  [default: its terms that they have]",
        )
        for name in ("weights", "where")
    ),
    click.option("--randoms-columns", metavar="A,B,C", help="As --columns, for the randoms."),
    click.option(
        "--randoms-coordinates",
        type=click.Choice(["radec-z", "radec-cz", "galactic-z", "galactic-cz"]),
        help="As --coordinates, for the randoms.",
    ),
    click.option(
        "--min-latitude",
        type=float,
        metavar="DEG",
        help="Nothing was observed closer than this to the galactic plane.",
    ),
    click.option("--full-sky", is_flag=True, help="Every direction was observed alike."),
    click.option(
        "--selection",
        metavar="FILE|fit|randoms|flat",
        help="The radial selection, from a table, a smooth fit to the galaxies' n(z) or the "
        "randoms; or flat.  [default: randoms if given, else fit]",
    ),
    click.option(
        "--one-cap",
        is_flag=True,
        help="Give files on separate parts of the sky one normalisation and one selection.",
    ),
    click.option("--to-cmb", is_flag=True, help="Move heliocentric redshifts to the CMB frame."),
    click.option(
        "--real-space", is_flag=True, help="Undo peculiar velocities: fingers of God, then flows."
    ),
    click.option(
        "--groups",
        metavar="find|none|COLUMN",
        help="The groups that --real-space collapses. In a column, 0, a negative or an empty cell "
        "means none.  [default: find]",
    ),
    click.option(
        "--growth-rate", type=float, metavar="F", help="f for --real-space.  [default: Ω_m(z)^0.55]"
    ),
    click.option(
        "--omega-m",
        type=float,
        help="Ω_m of the flat ΛCDM model that gives distances.  [default: 0.31]",
    ),
    click.option(
        "--padding",
        type=float,
        metavar="LENGTH",
        help="The least unobserved gap across the box's faces, in Mpc/h.  [default: 50]",
    ),
)


@dataclass(frozen=True)
class Sky(FlagGroup):
    """The values of the survey flags."""

    cell: float | None = None
    zmin: float | None = None
    zmax: float | None = None
    mask: Path | None = None
    mask_frame: str | None = None
    randoms: tuple[Path, ...] | None = None
    randoms_weights: str | None = None
    randoms_where: str | None = None
    randoms_columns: str | None = None
    randoms_coordinates: str | None = None
    min_latitude: float | None = None
    full_sky: bool = False
    selection: str | None = None
    one_cap: bool = False
    to_cmb: bool = False
    real_space: bool = False
    groups: str | None = None
    growth_rate: float | None = None
    omega_m: float | None = None
    padding: float | None = None


sky_options = grouped("sky", Sky, _FLAGS)


def survey_meshes(
    catalog: "Catalog", sky: Sky, mesh: Any, chunks: "Split", bias: "Bias"
) -> "Meshes":
    """The lazy counts and completeness of a sky catalogue. `mesh` is --mesh, or None."""
    from daskrecon.catalogs.surveys import grid_survey

    with stage("fitting the survey", follow_tasks=False):
        return grid_survey(
            catalog, mesh=mesh, chunks=chunks, bias=bias if sky.real_space else None, **sky.used
        )
