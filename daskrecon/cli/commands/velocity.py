"""`daskrecon velocity`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

import daskrecon as dr
from daskrecon.cli.commands.readout import placing_options
from daskrecon.cli.input_flags import Cube, cube_options
from daskrecon.cli.options import Numbers, PathOrUrl, smoothing_option
from daskrecon.cli.outputs import mesh_output_options
from daskrecon.cli.progress import stage
from daskrecon.cli.sky_flags import SKY_COORDINATES


@click.command("velocity", short_help="The peculiar velocities that a density field drives.")
@click.argument("field", type=PathOrUrl())
@smoothing_option("σ of a Gaussian, in Mpc/h. Linear theory fails on smaller scales.", default=4.0)
@click.option(
    "--growth-rate",
    type=float,
    metavar="F",
    help="f = d ln D / d ln a.  [default: Ω_m^0.55, at FIELD's Ω_m and redshift]",
)
@click.option(
    "--distances",
    type=PathOrUrl(),
    metavar="TABLE",
    help="Fit a scale, a bulk flow and a zero point to this table's distance moduli.",
)
@click.option("--modulus", metavar="COLUMN,ERROR", help="The table's moduli and their errors.")
@click.option(
    "--cz-range",
    type=Numbers(click.FLOAT),
    metavar="LOW,HIGH",
    help="Fit the rows in this range, in km/s.  [default: 1500,10000]",
)
@click.option(
    "--dispersion",
    type=float,
    metavar="V",
    help="Add this to the errors, in km/s, for what linear theory misses.  [default: 250]",
)
@click.option("--columns", metavar="A,B,C", help="TABLE's two angles and redshift.")
@click.option(
    "--coordinates",
    type=click.Choice(SKY_COORDINATES),
    help="What those columns are, longitude first.",
)
@placing_options
@click.option("--scale", type=float, metavar="S", help="Multiply the flow by a known scale.")
@click.option(
    "--bulk-flow",
    type=Numbers(click.FLOAT),
    metavar="VX,VY,VZ",
    help="Add a known bulk flow, in km/s along FIELD's axes.",
)
@cube_options
@mesh_output_options()
def command(
    field: Path,
    smoothing: float,
    cube: Cube,
    output: Path,
    overwrite: bool,
    **options: Any,
) -> None:
    """Write the linear flow of FIELD: vx, vy and vz in km/s, beside FIELD's own meshes.

    For a survey, FIELD should come from `reconstruct --estimate mean --real-space`. `readout` gives
    the flow at each row of a table, and `plot` draws it. With draws or samples in FIELD, the flow
    gets errors.
    """
    with stage("finding the flow"):
        [meshes] = cube.open(field)
        flow = dr.velocity(meshes, smoothing=smoothing, **options)
        flow.save(output, overwrite=overwrite)
    click.echo(f"{output}: vx, vy and vz in km/s, smoothed on {smoothing:g} Mpc/h")
    if options["distances"]:
        _report_fit(flow.attrs)


def _report_fit(attrs: Mapping[str, Any]) -> None:
    def measured(name: str, digits: int) -> str:
        return f"{attrs[name]:.{digits}f} ± {attrs[f'{name}_error']:.{digits}f}"

    bulk = zip(attrs["bulk_flow"], attrs["bulk_flow_error"], strict=True)
    chi2, fall = attrs["fit_chi2"], attrs["fit_chi2_without_flow"] - attrs["fit_chi2"]
    click.echo(f"scale       {measured('scale', 3)}")
    if "beta" in attrs:
        click.echo(f"beta        {measured('beta', 3)}")
    parts = ", ".join(f"{value:.0f} ± {error:.0f}" for value, error in bulk)
    click.echo(f"bulk flow   ({parts}) km/s, in {attrs['frame']} axes")
    click.echo(f"zero point  {measured('zero_point', 3)} mag")
    click.echo(
        f"χ²          {chi2:.0f} for {attrs['fit_rows']:,} rows; the flow lowers it by {fall:.0f}"
    )
