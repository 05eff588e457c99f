"""`daskrecon grid`."""

from pathlib import Path
from typing import Any

import click

from daskrecon.cli.input_flags import Inputs, input_options, load_meshes
from daskrecon.cli.options import HeadedCommand, Heading, grouped, smoothing_option, under
from daskrecon.cli.outputs import mesh_output_options
from daskrecon.cli.power_flags import SpectrumFlags, power_options
from daskrecon.cli.progress import stage
from daskrecon.cli.solving import BiasFlags, light_cone_option
from daskrecon.core.errors import InputError


@click.command("grid", cls=HeadedCommand, short_help="Put a snapshot or a catalogue on a mesh.")
@input_options
@under(Heading.MODEL, grouped("bias", BiasFlags), light_cone_option)
@under(Heading.POWER, power_options)
@click.option("--coarsen", type=click.IntRange(1), metavar="F", help="Merge F³ cells into one.")
@smoothing_option("Smooth with a Gaussian of this standard deviation, in Mpc/h.")
@mesh_output_options()
def command(
    inputs: Inputs,
    bias: BiasFlags,
    light_cone: bool,
    spectrum: SpectrumFlags,
    coarsen: int | None,
    smoothing: float | None,
    output: Path,
    overwrite: bool,
    chunks: Any,
) -> None:
    """Count the particles of a snapshot, or the galaxies of a catalogue, in the cells of a mesh.

    For a snapshot or a halo catalogue, INPUT is any one piece, a glob or the directory. It may also
    be a mesh file or a bare cube, to coarsen, smooth or convert.

    --real-space needs the bias. --bias-exponent auto measures it against the P(k), and stores it
    for `reconstruct --bias-exponent auto` to reuse.
    """
    from daskrecon.analysis.resampling import coarsen_meshes, smooth_meshes
    from daskrecon.assumptions.bias import AUTO, measure_bias, with_measurement
    from daskrecon.fourier.convolution import check_smoothing
    from daskrecon.gridding.coarsen import check_factor

    if coarsen and inputs.mesh:
        check_factor(inputs.mesh * (3 if len(inputs.mesh) == 1 else 1), coarsen)
    if smoothing is not None:
        check_smoothing(smoothing)
    if inputs.sky.redshift_error is not None:
        raise InputError(
            "a mesh file holds no rows, and --redshift-error needs every galaxy's line of sight "
            "throughout the solve; give the catalogue to `reconstruct`, with --estimate=mean"
        )
    given = bias.read()
    if isinstance(given, list):
        raise InputError("--bias-exponent takes one value here, since each tracer is gridded alone")
    if spectrum.given and given != AUTO:
        raise InputError(f"gridding uses {spectrum.given[0]} only with --bias-exponent=auto")
    for_flows = ["--light-cone"] if light_cone else [] if given == AUTO else bias.given
    if for_flows and not inputs.sky.real_space:
        raise InputError(
            f"gridding uses {for_flows[0]} only with --real-space; give it to `reconstruct`"
        )
    power = spectrum.read(required=given == AUTO)
    meshes = load_meshes(inputs, chunks, bias=given, power=power, light_cone=light_cone)
    if given == AUTO and not inputs.sky.real_space:
        meshes = with_measurement(meshes, measure_bias(meshes, power))
    if smoothing:
        meshes = smooth_meshes(meshes, smoothing)
    if coarsen:
        meshes = coarsen_meshes(meshes, coarsen)
    with stage("writing"):
        meshes.save(output, overwrite=overwrite)
    shape, box = (" × ".join(f"{x:.8g}" for x in xs) for xs in (meshes.grid.shape, meshes.grid.box))
    count = meshes.attrs.get("particles")
    particles = f", {count:,} particles" if isinstance(count, int) else ""
    click.echo(f"{output}: {shape} cells, box {box} Mpc/h{particles}")
