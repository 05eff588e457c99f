"""`daskrecon reconstruct`."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from daskrecon.cli.cluster_flags import cluster_options
from daskrecon.cli.headings import HeadedCommand, Heading, under
from daskrecon.cli.input_flags import Inputs, input_options, load_meshes
from daskrecon.cli.options import PathOrUrl, output_options
from daskrecon.cli.power_flags import SpectrumFlags, load_power, power_options
from daskrecon.cli.progress import stage
from daskrecon.cli.solving import local_bias, model_options, solve_and_save, tiles_option
from daskrecon.core.errors import InputError, NotConvergedError, positive
from daskrecon.io.locations.paths import lies_in, locate

if TYPE_CHECKING:
    from daskrecon.models.bias import Bias
    from daskrecon.spectra.power import PowerSpectrum

_FOR_COUNTS = ["lognormal", "wiener", "gaussian", "inverse-weighting"]
_FOR_FIELDS = ["lognormal-additive", "log-wiener", "flat"]


@click.command(
    "reconstruct",
    cls=HeadedCommand,
    short_help="Recover the matter density from counts or a catalogue.",
)
@input_options
@under(Heading.POWER, power_options)
@click.option(
    "--filter",
    type=click.Choice(_FOR_COUNTS + _FOR_FIELDS),
    default="lognormal",
    show_default=True,
    help="The first four are for counts, the rest for a mesh file's measured field `data`.",
)
@click.option(
    "--estimate",
    type=click.Choice(["mode", "mean"]),
    default="mode",
    show_default=True,
    help="The most probable field, or the posterior mean with each cell's errors.",
)
@model_options
@under(
    Heading.MODEL,
    click.option("--bias-table", metavar="FILE", help="A bias b(k): columns k in h/Mpc, and b."),
    click.option("--tracer-power", metavar="FILE", help="The tracers' P(k), for b(k) = √(P_g/P)."),
    click.option("--noise", type=float, metavar="SIGMA", help="Fields: the noise, if not a mesh."),
    click.option("--beam", type=float, metavar="R", help="Fields: σ of a Gaussian beam, in Mpc/h."),
)
@under(
    Heading.SOLVER,
    click.option(
        "--tol",
        type=float,
        default=1e-4,
        show_default=True,
        help="Stop when the gradient is this share of the first.",
    ),
    click.option(
        "--max-convolutions",
        type=click.IntRange(1),
        default=5000,
        show_default=True,
        help="Give up after this many.",
    ),
    tiles_option,
)
@click.option("--smoothing", type=float, metavar="R", help="Smooth the result, with σ in Mpc/h.")
@click.option("--plot", type=PathOrUrl(), metavar="PNG", help="Draw the result too.")
@output_options("The result: a mesh file (.h5 or .zarr).")
@under(Heading.CLUSTER, cluster_options)
def command(
    inputs: Inputs,
    spectrum: SpectrumFlags,
    estimate: str,
    bias: float | None,
    bias_exponent: float | None,
    bias_table: str | None,
    tracer_power: str | None,
    nbar: float | None,
    noise: float | None,
    beam: float | None,
    bare_power: bool,
    plot: Path | None,
    output: Path,
    overwrite: bool,
    **options: Any,
) -> None:
    """Recover the matter overdensity behind INPUT: a mesh file, a catalogue or a snapshot."""
    from daskrecon.engine.methods import method_for
    from daskrecon.engine.planning import check_cells
    from daskrecon.io.stores.mesh_files import check_mesh_output
    from daskrecon.reconstruction.counts import reconstruct
    from daskrecon.reconstruction.fields import reconstruct_field
    from daskrecon.reconstruction.mean import check_estimate

    check_mesh_output(output, overwrite)
    if options["checkpoint"] and lies_in(options["checkpoint"], output):
        raise InputError(f"{output} cannot hold both the result and --checkpoint; name them apart")
    if plot is not None:
        from daskrecon.plots.figures import check_figure_output

        check_figure_output(plot, overwrite)
    name = options["filter"]
    _check_flags(inputs, nbar, noise, beam, options)
    power_for = load_power(spectrum, required=name not in ("inverse-weighting", "flat"))
    bias_for = _bias(local_bias(bias, bias_exponent), bias_table, tracer_power)
    if not tracer_power or spectrum.power or spectrum.redshift is not None:
        options["bias"] = bias_for(power_for({}) if tracer_power else None)
    elif inputs.sky.real_space:
        raise InputError("--real-space needs b(k) before the data are read; give --redshift too")
    else:
        options["bias"] = None
    check_estimate(estimate, name, options["bias"])
    if inputs.mesh and name not in ("inverse-weighting", "flat"):
        method = method_for(estimate, coupled=bool(bias_table or tracer_power))
        check_cells(inputs.mesh, options["dtype"], options["chunks"], method, options["tiles"])
    meshes = load_meshes(inputs, options["chunks"], options["bias"])
    power = power_for(meshes.attrs)
    options["bias"] = bias_for(power)
    options["cell_average"] = not bare_power
    if name in _FOR_COUNTS:
        solve = partial(reconstruct, meshes, power=power, nbar=nbar, estimate=estimate)
    else:
        solve = partial(reconstruct_field, meshes, power=power, noise=noise, beam=beam)
    try:
        result = solve_and_save(solve, options, output, overwrite)
    except NotConvergedError:
        if plot is not None:
            # A field that cannot be drawn must not hide why the solve ended.
            with suppress(InputError):
                _draw(output, plot, overwrite)
        raise
    what = f"{name} filter" + ("'s posterior mean" if estimate == "mean" else "")
    click.echo(f"{output}: {what}, converged in {result.convolutions} convolutions")
    if plot is not None:
        _draw(output, plot, overwrite)


def _check_flags(
    inputs: Inputs,
    nbar: float | None,
    noise: float | None,
    beam: float | None,
    options: dict[str, Any],
) -> None:
    """What the filter would refuse only after a catalogue has been painted."""
    from daskrecon.fourier.convolution import gaussian_kernel
    from daskrecon.io.stores.mesh_files import is_mesh_file
    from daskrecon.reconstruction.solving import Stopping

    name, first = options["filter"], inputs.paths[0]
    if name in _FOR_COUNTS and (noise is not None or beam is not None):
        raise InputError(f"--noise and --beam are for the filters {', '.join(_FOR_FIELDS)}")
    if name in _FOR_FIELDS and nbar is not None:
        raise InputError(f"--nbar is for counts, and the filter {name} takes a measured field")
    if name in _FOR_FIELDS and first.exists() and not (inputs.as_ or is_mesh_file(first)):
        raise InputError(
            f"the filter {name} takes a mesh file with a measured field 'data', which {first} is "
            f"not; a catalogue needs one of {', '.join(_FOR_COUNTS)}"
        )
    if nbar is not None:
        positive(nbar, "nbar")
    Stopping(options["tol"], options["max_convolutions"])
    gaussian_kernel(options["smoothing"] or 0)


def _bias(
    local: "Bias", table: str | None, tracer_power: str | None
) -> "Callable[[PowerSpectrum | None], Bias]":
    """Read any table now. What comes back gives the bias, once the matter spectrum is known."""
    from daskrecon.io.inputs.bias import read_bias
    from daskrecon.io.inputs.power_reading import PowerOptionError, read_power
    from daskrecon.models.bias import ScaleDependentBias

    if sum(given is not None for given in (local, table, tracer_power)) > 1:
        raise InputError("give one of --bias, --bias-exponent, --bias-table and --tracer-power")
    if table is not None:
        local = ScaleDependentBias(*read_bias(table), source=str(locate(table)))
    if tracer_power is None:
        return lambda _: local
    try:
        tracers = read_power(tracer_power)
    except PowerOptionError as error:
        raise InputError(
            f"{error}. But the --power-… flags do not reach --tracer-power, so save its table as "
            "two columns, k in h/Mpc and P in (Mpc/h)³"
        ) from None

    def relative_to(power: "PowerSpectrum | None") -> "Bias":
        if power is None:
            raise InputError("--tracer-power needs the matter spectrum too; give --power")
        return ScaleDependentBias.from_spectra(tracers, power)

    return relative_to


def _draw(result: Path, picture: Path, overwrite: bool) -> None:
    from daskrecon.io.stores.mesh_files import read_meshes
    from daskrecon.plots.figures import save_figure
    from daskrecon.plots.kinds import plot as draw

    with stage("drawing"):
        save_figure(draw(read_meshes(result)), picture, overwrite)
    click.echo(f"{picture}: its picture")
