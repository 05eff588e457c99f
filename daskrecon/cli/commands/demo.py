"""`daskrecon demo`."""

from pathlib import Path

import click

from daskrecon.cli.cluster_flags import cluster_options
from daskrecon.cli.options import PathOrUrl
from daskrecon.cli.progress import say, stage

# The paper's density of galaxies, a million in a 500 Mpc/h box, in the demo's 250 Mpc/h.
_GALAXIES = 125_971
_SEED = 1


@click.command("demo")
@click.option(
    "-o",
    "--output",
    type=PathOrUrl(),
    default="daskrecon-demo",
    show_default=True,
    metavar="DIR",
    help="The directory for field.h5 and demo.png.",
)
@click.option("--overwrite", is_flag=True, help="Replace the files of an earlier run.")
@cluster_options
def command(output: Path, overwrite: bool, chunks: tuple[int, int] | None) -> None:
    """Draw galaxies from a bundled N-body field, and recover the field from them.

    It needs no input and no network.
    """
    from daskrecon.analysis.mocks import mock
    from daskrecon.analysis.scores import compare
    from daskrecon.cli.solving import solve_progress
    from daskrecon.io.inputs.demo import demo_data
    from daskrecon.io.inputs.power_reading import read_power
    from daskrecon.io.locations.atomic import explain_os_errors
    from daskrecon.io.stores.mesh_files import check_mesh_output, read_meshes
    from daskrecon.plots.figures import check_figure_output, save_figure
    from daskrecon.plots.kinds import plot
    from daskrecon.reconstruction.counts import reconstruct

    with explain_os_errors(output):
        output.mkdir(parents=True, exist_ok=True)
    field_path = check_mesh_output(output / "field.h5", overwrite)
    picture_path = check_figure_output(output / "demo.png", overwrite)

    data = demo_data()
    truth, power = read_meshes(data.field, chunks=chunks), read_power(data.power)
    grid = truth.grid
    say(f"About {_GALAXIES:,} galaxies, on {grid.shape[0]}³ cells in a {grid.box[0]:g} Mpc/h box")
    galaxies = mock(truth["counts"], grid, _GALAXIES, seed=_SEED)
    with solve_progress("Reconstructing") as progress:
        options = {"nbar": galaxies.attrs["nbar"], "chunks": chunks, "progress": progress}
        result = reconstruct(galaxies["counts"], grid, power, **options)
    with stage("scoring and drawing"):
        result.save(field_path, overwrite=overwrite)
        field = read_meshes(field_path, chunks=chunks)
        scores, raw = compare(field, truth), compare(galaxies, truth)
        save_figure(plot(field, truth=truth), picture_path, overwrite)
    click.echo(f"lognormal filter:  r = {scores.r:.3f}  D_Euc = {scores.d_euc:.2f}")
    click.echo(f"galaxies alone:    r = {raw.r:.3f}  D_Euc = {raw.d_euc:.2f}")
    click.echo(f"wrote {field_path} and {picture_path}")
