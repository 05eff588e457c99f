"""`daskrecon readout`."""

from pathlib import Path
from typing import Any

import click

import daskrecon as dr
from daskrecon.cli.cluster_flags import cluster_options
from daskrecon.cli.input_flags import TableFlags
from daskrecon.cli.options import Numbers, PathOrUrl, grouped, stack
from daskrecon.cli.outputs import output_options
from daskrecon.cli.progress import say, stage
from daskrecon.core.errors import ColumnTakenError, InputError, warn

placing_options = stack(
    click.option("--to-cmb", is_flag=True, help="TABLE's redshifts are heliocentric."),
    click.option(
        "--groups",
        metavar="find|none|COLUMN",
        help="Rows that share a real-space distance.  [default: as in FIELD if it was made from "
        "TABLE, else none]",
    ),
)

_ALWAYS_ADDED = ("delta", "delta_std", "completeness", "vx", "vy", "vz", "web_class")


@click.command("readout", short_help="Add the density, web or flow at each galaxy to its table.")
@click.argument("field", type=PathOrUrl())
@click.argument("table", type=PathOrUrl())
@grouped("reading", TableFlags)
@click.option(
    "--scheme",
    type=click.Choice(["ngp", "cic", "tsc", "pcs"], case_sensitive=False),
    default="ngp",
    show_default=True,
    help="ngp gives the value of the galaxy's own cell; the others interpolate, as a "
    "velocity always does.",
)
@placing_options
@click.option(
    "--redshift-error",
    metavar="COLUMN|NUMBER",
    help="The standard deviation of each redshift, in its own unit. Adds distance and "
    "distance_std.  [default: as in FIELD if it was made from TABLE]",
)
@click.option(
    "--smoothing",
    type=Numbers(click.FLOAT),
    metavar="R,...",
    help="Add delta_R, smoothed by a Gaussian of σ = R Mpc/h. With draws or samples, also its 68% "
    "interval, delta_R_low and delta_R_high.",
)
@click.option(
    "--geometry",
    is_flag=True,
    help="Add pos_x, pos_y and pos_z on FIELD's grid, and edge_distance from the survey's edge.",
)
@click.option(
    "--corrected-redshift",
    is_flag=True,
    help="Add z_cosmological, with the peculiar velocity of a velocity file taken out.",
)
@click.option("--prefix", default="", help="Start the new columns' names with this.")
@output_options("The table to write; its suffix picks the format.")
@cluster_options
def command(
    field: Path,
    table: Path,
    reading: TableFlags,
    prefix: str,
    output: Path,
    overwrite: bool,
    chunks: Any,
    **options: Any,
) -> None:
    """Write TABLE again, with FIELD's delta and completeness at each row.

    FIELD's errors and any arrays of your own are added too. A FIELD from `web` adds web_class, and
    one from `velocity` gives radial_velocity (or vx, vy and vz) in km/s. With draws or samples they
    also give web_probability and radial_velocity_std.

    Sky positions are placed with the frame and cosmology that FIELD records; if it is in real
    space, at the `distance` that is added, in Mpc/h. Rows outside a survey's grid, or with z ≤ 0,
    get NaN. Beyond the survey a velocity is the bulk flow if FIELD has one, and otherwise NaN.
    """
    from daskrecon.catalogs.environments import COLUMN_NAME, tally_rows
    from daskrecon.io.stores.mesh_files import is_mesh_file
    from daskrecon.io.tables.writing import check_table_output, write_with_columns

    if not COLUMN_NAME.fullmatch(prefix):
        raise InputError(f"--prefix may hold letters, digits, '_', '-' and '.'; got {prefix!r}")
    if is_mesh_file(table):
        raise InputError(f"{table} is a mesh file; give the field first, and then the table")
    meshes = dr.read_meshes(field, chunks=chunks)
    catalog = dr.read_catalog(table, whole_set=False, **reading.used)
    if "types" in catalog.header:
        raise InputError(
            f"{table} is a snapshot, to which no column can be added; give a table, or use "
            "daskrecon.readout_catalog in Python"
        )
    check_table_output(table, output, [], overwrite)
    with stage("placing the rows", follow_tasks=False):
        values = dr.readout_catalog(meshes, catalog, **options)
    new = {prefix + name: column for name, column in values.items()}
    for name in [name for name in values if name in meshes and name not in _ALWAYS_ADDED]:
        try:
            check_table_output(table, output, [prefix + name], overwrite)
        except ColumnTakenError:
            warn(f"leaving out the array {name}, as {table} has such a column; --prefix adds it")
            del new[prefix + name]
    try:
        check_table_output(table, output, new, overwrite)
    except ColumnTakenError as error:
        raise InputError(f"{error}; or pass --prefix") from None
    naming = {"columns": reading.columns, "coordinates": reading.coordinates}
    if columns := catalog.header.get("position_columns"):
        naming = {"columns": columns, "coordinates": "xyz"}
    with stage("reading out"):
        if "completeness" in meshes:
            _report(table, *tally_rows(values["completeness"]), "vx" in meshes)
        rows = write_with_columns(table, output, new, overwrite=overwrite, **naming)
    click.echo(f"{output}: {rows:,} rows, with {', '.join(new)}")


def _report(table: Path, observed: int, unobserved: int, off_grid: int, is_flow: bool) -> None:
    if not observed:
        warn(f"no row of {table} lies in an observed cell; check --columns and --coordinates")
    if is_flow:
        return
    if unobserved:
        say(f"{unobserved:,} rows lie in unobserved cells, where δ rests on the prior")
    if off_grid:
        say(f"{off_grid:,} rows lie outside the grid or have no distance, and get NaN")
