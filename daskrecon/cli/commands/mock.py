"""`daskrecon mock`."""

from pathlib import Path
from typing import Any

import click

import daskrecon as dr
from daskrecon.cli.input_flags import Cube, cube_options
from daskrecon.cli.options import PathOrUrl
from daskrecon.cli.outputs import mesh_output_options
from daskrecon.cli.progress import stage
from daskrecon.core.errors import naming, warn


@click.command("mock")
@click.argument("mesh", type=PathOrUrl())
@click.option(
    "--galaxies",
    type=float,
    required=True,
    metavar="G",
    help="The expected number of galaxies, before any selection.",
)
@click.option(
    "--radial-scale",
    type=float,
    metavar="R0",
    help="Select with w = exp(−(r/R0)²), r in Mpc/h from the box's centre.",
)
@click.option(
    "--bias-exponent",
    type=float,
    default=1.0,
    metavar="A",
    help="Draw in proportion to (1+δ)^A. The default is 1.",
)
@click.option("--seed", type=int, required=True, help="The same seed gives the same galaxies.")
@cube_options
@mesh_output_options("The mesh file of galaxy counts")
def command(mesh: Path, cube: Cube, output: Path, overwrite: bool, **options: Any) -> None:
    """Draw Poisson galaxies from the density in a mesh file.

    MESH holds particle counts, or a `delta`. The output stores the true mean count as `nbar`, and
    keeps the redshift of MESH.
    """
    from daskrecon.analysis.fields import density
    from daskrecon.analysis.reductions import total
    from daskrecon.assumptions.power import data_redshift

    [source] = cube.open(mesh)
    matter = density(source)
    with stage("drawing galaxies"):
        with naming(f"cannot draw from {mesh}"):
            drawn = dr.mock(matter, source.grid, **options)
        epoch = {"redshift": data_redshift(source.attrs), "omega_m": source.attrs.get("omega_m")}
        attrs = {**drawn.attrs, **epoch, "source": str(mesh)}
        drawn.save(output, attrs=attrs, overwrite=overwrite)
        count = total(dr.read_meshes(output, chunks=cube.chunks)["counts"])
    if not count:
        warn("the mock holds no galaxies; raise --galaxies or --radial-scale")
    click.echo(f"{output}: {count:,.0f} galaxies, nbar = {attrs['nbar']:.6g} a cell")
