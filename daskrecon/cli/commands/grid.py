"""`daskrecon grid`."""

from pathlib import Path
from typing import Any

import click

from daskrecon.cli.cluster_flags import cluster_options
from daskrecon.cli.headings import HeadedCommand, Heading, under
from daskrecon.cli.input_flags import Inputs, input_options, load_meshes
from daskrecon.cli.options import output_options
from daskrecon.cli.progress import stage
from daskrecon.core.errors import InputError


@click.command("grid", cls=HeadedCommand, short_help="Put a snapshot or a catalogue on a mesh.")
@input_options
@under(
    Heading.SKY,
    click.option(
        "--bias",
        type=float,
        metavar="B",
        help="The galaxies' bias, for --real-space.  [default: 1]",
    ),
)
@click.option("--coarsen", type=click.IntRange(1), metavar="F", help="Merge F³ cells into one.")
@click.option(
    "--smoothing",
    type=float,
    metavar="R",
    help="Smooth with a Gaussian of this standard deviation, in Mpc/h.",
)
@output_options("The mesh file to write: .h5, .hdf5, .zarr or .fits.")
@under(Heading.CLUSTER, cluster_options)
def command(
    inputs: Inputs,
    bias: float | None,
    coarsen: int | None,
    smoothing: float | None,
    output: Path,
    overwrite: bool,
    chunks: Any,
) -> None:
    """Count the particles of a snapshot, or the galaxies of a catalogue, in the cells of a mesh.

    For a snapshot or a halo catalogue, INPUT is any one piece, a glob or the directory. It may also
    be a mesh file or a bare cube, to coarsen, smooth or convert.
    """
    from daskrecon.analysis.resampling import coarsen_meshes, smooth_meshes
    from daskrecon.fourier.convolution import gaussian_kernel
    from daskrecon.gridding.coarsen import check_factor
    from daskrecon.io.stores.mesh_files import check_mesh_output, write_meshes

    check_mesh_output(output, overwrite)
    if coarsen and inputs.mesh:
        check_factor(inputs.mesh * (3 if len(inputs.mesh) == 1 else 1), coarsen)
    if smoothing is not None:
        gaussian_kernel(smoothing)
    if bias is not None and not inputs.sky.real_space:
        raise InputError("gridding uses --bias only with --real-space; give it to `reconstruct`")
    meshes = load_meshes(inputs, chunks, bias=bias)
    if smoothing:
        meshes = smooth_meshes(meshes, smoothing)
    if coarsen:
        meshes = coarsen_meshes(meshes, coarsen)
    with stage("writing"):
        write_meshes(output, meshes, overwrite=overwrite)
    shape, box = (" × ".join(f"{x:.8g}" for x in xs) for xs in (meshes.grid.shape, meshes.grid.box))
    count = meshes.attrs.get("particles")
    particles = f", {count:,} particles" if isinstance(count, int) else ""
    click.echo(f"{output}: {shape} cells, box {box} Mpc/h{particles}")
