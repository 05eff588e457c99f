"""`daskrecon plot`."""

from pathlib import Path
from typing import Any

import click

from daskrecon.cli.cluster_flags import cluster_options
from daskrecon.cli.input_flags import Cube, cube_options
from daskrecon.cli.options import PathOrUrl, smoothing_option
from daskrecon.cli.outputs import output_options
from daskrecon.cli.progress import stage
from daskrecon.core.errors import InputError, naming
from daskrecon.plots import KINDS

_KINDS_HELP = "\b\nKinds:\n" + "\n".join(f"  {name:14}{kind.shows}" for name, kind in KINDS.items())


@click.command("plot", epilog=_KINDS_HELP)
@click.argument("files", nargs=-1, required=True, type=PathOrUrl())
@click.option(
    "--kind",
    type=click.Choice(list(KINDS)),
    metavar="KIND",
    help="What to draw: see below. By default the overview of one file, or slices of several.",
)
@click.option("--truth", type=PathOrUrl(), metavar="MESH", help="The true field.")
@click.option("--label", "labels", multiple=True, help="A file's name in the figure; one each.")
@click.option("--axis", type=click.Choice(["x", "y", "z"]), help="Look along this axis, not z.")
@click.option("--position", type=float, help="The middle of the slab along that axis, in Mpc/h.")
@click.option("--thickness", type=float, help="Of the slab, shell or fan, in Mpc/h.")
@smoothing_option("Smooth histograms on R Mpc/h. Repeat it for more panels.", multiple=True)
@click.option("--distance", type=float, help="Of a sky slice from the observer, in Mpc/h.")
@click.option("--latitude", type=float, help="Of a wedge, in degrees.")
@cube_options
@output_options("The picture: .png, .pdf, .svg or .jpg.")
@cluster_options
def command(
    files: tuple[Path, ...],
    kind: str | None,
    truth: Path | None,
    labels: tuple[str, ...],
    smoothing: tuple[float, ...],
    cube: Cube,
    output: Path,
    overwrite: bool,
    **view: Any,
) -> None:
    """Draw a figure of one or more mesh files."""
    from daskrecon.io.stores.mesh_files import is_mesh_file
    from daskrecon.plots.figures import check_figure_output, save_figure
    from daskrecon.plots.kinds import labelled, plot

    check_figure_output(output, overwrite)
    if labels and not len(labels) == len(set(labels)) == len(files):
        raise InputError(f"give a different --label for each of the {len(files)} files, or none")
    kind = kind or ("overview" if len(files) == 1 else "slices")
    meshes = [path for path in files if kind != "spectra" or is_mesh_file(path)]
    meshes += [truth] if truth else []
    opened = dict(zip(meshes, cube.open(*meshes), strict=True))
    given = [opened.get(path, path) for path in files]
    named = dict(zip(labels, given, strict=True)) if labels else given
    fields = labelled(named, tables=kind == "spectra")
    true_field = opened[truth] if truth else None
    names = ", ".join(str(path) for path in (*files, truth) if path)
    with stage("drawing"):
        with naming(f"cannot plot {names}"):
            figure = plot(fields, kind, truth=true_field, smoothing=smoothing or None, **view)
        save_figure(figure, output, overwrite)
    click.echo(output)
