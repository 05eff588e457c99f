"""`daskrecon readout`."""

import re
from pathlib import Path
from typing import Any

import click

from daskrecon.cli.cluster_flags import cluster_options
from daskrecon.cli.input_flags import table_options
from daskrecon.cli.options import PathOrUrl, output_options
from daskrecon.cli.progress import say, stage
from daskrecon.core.errors import ColumnTakenError, InputError, warn


@click.command("readout", short_help="Add the density or the flow at each galaxy to its table.")
@click.argument("field", type=PathOrUrl())
@click.argument("table", type=PathOrUrl())
@table_options
@click.option(
    "--scheme",
    type=click.Choice(["ngp", "cic", "tsc", "pcs"], case_sensitive=False),
    default="ngp",
    show_default=True,
    help="ngp gives the value of the galaxy's own cell; the others interpolate, as a "
    "velocity always does.",
)
@click.option("--to-cmb", is_flag=True, help="TABLE's redshifts are heliocentric.")
@click.option(
    "--groups",
    metavar="find|none|COLUMN",
    help="Rows that share a real-space distance.  [default: as in FIELD if it was made from "
    "TABLE, else none]",
)
@click.option("--prefix", default="", help="Start the new columns' names with this.")
@output_options("The table to write; its suffix picks the format.")
@cluster_options
def command(
    field: Path,
    table: Path,
    scheme: str,
    to_cmb: bool,
    groups: str | None,
    prefix: str,
    output: Path,
    overwrite: bool,
    chunks: Any,
    **reading: Any,
) -> None:
    """Write TABLE again, with FIELD's delta and completeness at each row.

    A FIELD from `--estimate mean` adds delta_std, s_mean and s_std. One from `sample` gives
    delta_mean and delta_std, and one from `velocity` radial_velocity (or vx, vy and vz) in km/s.
    Sky positions are placed with the frame and cosmology that FIELD records; if it is in real
    space, at the `distance` that is added, in Mpc/h. Rows outside a survey's grid, or with z ≤ 0,
    get NaN.
    """
    from daskrecon.catalogs.environments import readout_catalog, tally_rows
    from daskrecon.io.catalog_files import read_catalog
    from daskrecon.io.stores.mesh_files import is_mesh_file, read_meshes
    from daskrecon.io.tables.writing import check_table_output, write_with_columns

    # Every output format can hold such a name as it is.
    if not re.fullmatch(r"[\w.-]*", prefix, re.ASCII):
        raise InputError(f"--prefix may hold letters, digits, '_', '-' and '.'; got {prefix!r}")
    if is_mesh_file(table):
        raise InputError(f"{table} is a mesh file; give the field first, and then the table")
    meshes = read_meshes(field, chunks=chunks)
    catalog = read_catalog(table, whole_set=False, **reading)
    if "types" in catalog.header:
        raise InputError(
            f"{table} is a snapshot, to which no column can be added; give a table, or use "
            "daskrecon.readout_catalog in Python"
        )
    with stage("placing the rows", follow_tasks=False):
        values = readout_catalog(meshes, catalog, scheme=scheme, to_cmb=to_cmb, groups=groups)
    new = {prefix + name: column for name, column in values.items()}
    try:
        check_table_output(table, output, new, overwrite)
    except ColumnTakenError as error:
        raise InputError(f"{error}; or pass --prefix") from None
    naming = {name: reading[name] for name in ("columns", "coordinates")}
    if columns := catalog.header.get("position_columns"):
        naming = {"columns": columns, "coordinates": "xyz"}
    with stage("reading out"):
        if "completeness" in meshes:
            _report(table, *tally_rows(values["completeness"]))
        rows = write_with_columns(table, output, new, overwrite=overwrite, **naming)
    click.echo(f"{output}: {rows:,} rows, with {', '.join(new)}")


def _report(table: Path, observed: int, unobserved: int, off_grid: int) -> None:
    if not observed:
        warn(f"no row of {table} lies in an observed cell; check --columns and --coordinates")
    if unobserved:
        say(f"{unobserved:,} rows lie in unobserved cells, where δ rests on the prior")
    if off_grid:
        say(f"{off_grid:,} rows lie outside the grid or have no distance, and get NaN")
