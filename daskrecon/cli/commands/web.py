"""`daskrecon web`."""

from pathlib import Path

import click

from daskrecon.cli.input_flags import Cube, cube_options
from daskrecon.cli.options import PathOrUrl, smoothing_option
from daskrecon.cli.outputs import mesh_output_options
from daskrecon.cli.progress import stage


@click.command("web", short_help="Class each cell as void, sheet, filament or knot.")
@click.argument("field", type=PathOrUrl())
@smoothing_option("σ of a Gaussian, in Mpc/h.", default=4.0)
@click.option(
    "--threshold",
    type=float,
    default=0.0,
    show_default=True,
    metavar="T",
    help="An eigenvalue counts above this. The three add up to the smoothed δ.",
)
@cube_options
@mesh_output_options()
def command(
    field: Path,
    smoothing: float,
    threshold: float,
    cube: Cube,
    output: Path,
    overwrite: bool,
) -> None:
    """Write FIELD again with web_class: 0 void, 1 sheet, 2 filament or 3 knot.

    The class is the number of eigenvalues of the tidal tensor above the threshold. With draws or
    samples in FIELD, web_probability is the share of them that agree. `readout` gives both at each
    row of a table, and `plot` draws them.
    """
    from daskrecon.analysis.web import volume_shares, web

    with stage("classing the web"):
        [meshes] = cube.open(field)
        found = web(meshes, smoothing=smoothing, threshold=threshold)
        # First, since the output may replace the field.
        shares = ", ".join(f"{share:.1%} {name}" for name, share in volume_shares(found).items())
        found.save(output, overwrite=overwrite)
    click.echo(f"{output}: on {smoothing:g} Mpc/h the observed volume is {shares}")
