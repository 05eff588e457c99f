"""`daskrecon demo`."""

from pathlib import Path

import click

import daskrecon as dr
from daskrecon.cli.cluster_flags import cluster_options
from daskrecon.cli.options import PathOrUrl
from daskrecon.cli.progress import say, stage
from daskrecon.cli.solving import solve_progress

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
    help="The directory for field.h5 and demo.png, or for the survey.",
)
@click.option(
    "--survey",
    is_flag=True,
    help="Write the tutorial's mock survey instead: tables of RA, Dec and z, and their P(k).",
)
@click.option("--overwrite", is_flag=True, help="Replace the files of an earlier run.")
@cluster_options
def command(output: Path, survey: bool, overwrite: bool, chunks: tuple[int, int] | None) -> None:
    """Draw galaxies from a bundled N-body field, and recover the field from them.

    It needs no input and no network.
    """
    from daskrecon.io.locations.atomic import explain_os_errors

    with explain_os_errors(output):
        output.mkdir(parents=True, exist_ok=True)
    (_write_survey if survey else _recover_box)(output, overwrite, chunks)


def _write_survey(output: Path, overwrite: bool, chunks: tuple[int, int] | None) -> None:
    import pandas as pd

    from daskrecon.catalogs.mock_survey import TABLES, mock_survey
    from daskrecon.io.locations.atomic import atomic_output, check_output

    for name in ("pk.txt", *TABLES):
        check_output(output / name, overwrite)
    data = dr.demo_data()
    for name, columns in mock_survey(dr.read_meshes(data.field, chunks=chunks)).items():
        table = pd.DataFrame(columns)
        with atomic_output(output / name, overwrite) as path:
            table.to_csv(path, index=False)
        click.echo(f"wrote {output / name}: {len(table):,} rows of {', '.join(columns)}")
    with atomic_output(output / "pk.txt", overwrite) as path:
        path.write_bytes(data.power.read_bytes())
    click.echo(f"wrote {output / 'pk.txt'}: the matter's P(k)")


def _recover_box(output: Path, overwrite: bool, chunks: tuple[int, int] | None) -> None:
    from daskrecon.io.stores.mesh_files import check_mesh_output
    from daskrecon.plots.figures import check_figure_output, save_figure

    field_path = check_mesh_output(output / "field.h5", overwrite)
    picture_path = check_figure_output(output / "demo.png", overwrite)

    data = dr.demo_data()
    truth, power = dr.read_meshes(data.field, chunks=chunks), dr.read_power(data.power)
    grid = truth.grid
    say(f"About {_GALAXIES:,} galaxies, on {grid.shape[0]}³ cells in a {grid.box[0]:g} Mpc/h box")
    galaxies = dr.mock(truth["counts"], grid, _GALAXIES, seed=_SEED)
    with solve_progress("Reconstructing") as progress:
        options = {"nbar": galaxies.attrs["nbar"], "chunks": chunks, "progress": progress}
        result = dr.reconstruct(galaxies["counts"], grid, power, **options)
    with stage("scoring and drawing"):
        result.save(field_path, overwrite=overwrite)
        field = dr.read_meshes(field_path, chunks=chunks)
        scores, raw = dr.compare(field, truth), dr.compare(galaxies, truth)
        save_figure(dr.plot(field, truth=truth), picture_path, overwrite)
    click.echo(f"lognormal filter:  r = {scores.r:.3f}  D_Euc = {scores.d_euc:.2f}")
    click.echo(f"galaxies alone:    r = {raw.r:.3f}  D_Euc = {raw.d_euc:.2f}")
    click.echo(f"wrote {field_path} and {picture_path}")
