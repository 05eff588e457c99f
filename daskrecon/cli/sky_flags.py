"""The flags that describe a survey: its cuts, footprint, selection and cosmology."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from daskrecon.cli.options import FlagGroup, PathOrUrl, grouped, stack
from daskrecon.cli.progress import stage
from daskrecon.core.errors import InputError

if TYPE_CHECKING:
    from daskrecon.core.catalog import Catalog
    from daskrecon.core.meshes import Meshes
    from daskrecon.engine.chunks import Split

_FLAGS = stack(
    click.option("--cell", type=float, metavar="SIZE", help="Sky: the side of a cell, in Mpc/h."),
    click.option("--zmin", type=float, metavar="Z", help="Sky: drop galaxies below this redshift."),
    click.option("--zmax", type=float, metavar="Z", help="Sky: drop galaxies above this redshift."),
    click.option(
        "--mask",
        type=PathOrUrl(),
        metavar="HEALPIX",
        help="Sky: a map of the angular completeness.",
    ),
    click.option(
        "--mask-frame",
        type=click.Choice(["equatorial", "galactic", "ecliptic"]),
        help="The frame of the map.  [default: its header's, or the catalogue's]",
    ),
    click.option(
        "--randoms",
        type=PathOrUrl(),
        metavar="FILE",
        help="Sky: a random catalogue that traces the footprint and the selection.",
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
        help="Sky: nothing was observed closer than this to the galactic plane.",
    ),
    click.option("--full-sky", is_flag=True, help="Sky: every direction was observed alike."),
    click.option(
        "--selection",
        metavar="FILE|fit|randoms|flat",
        help="Sky: the radial selection, from a table, a smooth fit to the galaxies' n(z) or the "
        "randoms; or flat.  [default: randoms if given, else fit]",
    ),
    click.option(
        "--omega-m",
        type=float,
        help="Sky: Ω_m of the flat ΛCDM model that gives distances.  [default: 0.31]",
    ),
    click.option(
        "--padding",
        type=float,
        metavar="LENGTH",
        help="Sky: the least unobserved gap across the box's faces, in Mpc/h.  [default: 50]",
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
    randoms: Path | None = None
    randoms_columns: str | None = None
    randoms_coordinates: str | None = None
    min_latitude: float | None = None
    full_sky: bool = False
    selection: str | None = None
    omega_m: float | None = None
    padding: float | None = None


sky_options = grouped("sky", Sky, _FLAGS)


def survey_meshes(catalog: "Catalog", sky: Sky, mesh: Any, chunks: "Split") -> "Meshes":
    """The lazy counts and completeness of a sky catalogue. `mesh` is --mesh, or None."""
    from daskrecon.catalogs.surveys import grid_survey
    from daskrecon.io.catalog_files import read_catalog

    options = sky.used
    columns = options.pop("randoms_columns", None)
    coordinates = options.pop("randoms_coordinates", None)
    if sky.randoms:
        try:
            options["randoms"] = read_catalog(sky.randoms, columns=columns, coordinates=coordinates)
        except InputError as error:
            advice = str(error).replace("--columns", "--randoms-columns")
            raise InputError(advice.replace("--coordinates", "--randoms-coordinates")) from None
    elif columns or coordinates:
        raise InputError("--randoms-columns and --randoms-coordinates need --randoms FILE")
    with stage("fitting the survey", follow_tasks=False):
        return grid_survey(catalog, mesh=mesh, chunks=chunks, **options)
