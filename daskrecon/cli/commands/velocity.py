"""`daskrecon velocity`."""

from pathlib import Path

import click

from daskrecon.cli.cluster_flags import cluster_options
from daskrecon.cli.cube_flags import Cube, cube_options, open_fields
from daskrecon.cli.options import PathOrUrl, output_options
from daskrecon.cli.progress import stage


@click.command("velocity", short_help="The peculiar velocities that a density field drives.")
@click.argument("field", type=PathOrUrl())
@click.option(
    "--smoothing",
    type=float,
    default=4.0,
    show_default=True,
    metavar="R",
    help="σ of a Gaussian, in Mpc/h. Linear theory fails on smaller scales.",
)
@click.option(
    "--growth-rate",
    type=float,
    metavar="F",
    help="f = d ln D / d ln a.  [default: Ω_m^0.55, at FIELD's Ω_m and redshift]",
)
@cube_options
@output_options("The mesh file to write: .h5, .hdf5, .zarr or .fits.")
@cluster_options
def command(
    field: Path,
    smoothing: float,
    growth_rate: float | None,
    cube: Cube,
    output: Path,
    overwrite: bool,
    chunks: tuple[int, int] | None,
) -> None:
    """Write the linear flow of FIELD: vx, vy and vz in km/s, beside FIELD's own meshes.

    For a survey, FIELD should come from `reconstruct --estimate mean --real-space`. `readout` gives
    the flow at each row of a table, and `plot` draws it.
    """
    from daskrecon.catalogs.velocity import velocity
    from daskrecon.io.stores.mesh_files import check_mesh_output, write_meshes

    check_mesh_output(output, overwrite)
    with stage("finding the flow"):
        [meshes] = open_fields([field], cube, chunks)
        flow = velocity(meshes, smoothing=smoothing, growth_rate=growth_rate)
        write_meshes(output, flow, overwrite=overwrite)
    click.echo(f"{output}: vx, vy and vz in km/s, smoothed on {smoothing:g} Mpc/h")
