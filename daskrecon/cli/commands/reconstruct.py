"""`daskrecon reconstruct`."""

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import click

from daskrecon.cli.cluster_flags import cluster_options
from daskrecon.cli.headings import HeadedCommand, Heading, under
from daskrecon.cli.input_flags import Inputs, input_options
from daskrecon.cli.options import PathOrUrl, output_options
from daskrecon.cli.power_flags import SpectrumFlags
from daskrecon.cli.progress import stage
from daskrecon.cli.solving import (
    AnyBiasFlags,
    BiasFlags,
    checkpoint_option,
    estimate_option,
    light_cone_option,
    load_problem,
    model_options,
    solve_and_save,
    tiles_option,
    tol_option,
)
from daskrecon.core.errors import InputError, NotConvergedError, positive

_FOR_COUNTS = ["lognormal", "wiener", "gaussian", "inverse-weighting"]
_FOR_FIELDS = ["lognormal-additive", "log-wiener", "flat"]


@click.command(
    "reconstruct",
    cls=HeadedCommand,
    short_help="Recover the matter density from counts or a catalogue.",
)
@input_options
@click.option(
    "--filter",
    type=click.Choice(_FOR_COUNTS + _FOR_FIELDS),
    default="lognormal",
    show_default=True,
    help="The first four are for counts, the rest for a mesh file's measured field `data`.",
)
@estimate_option
@click.option(
    "--draws",
    type=int,
    metavar="N",
    help="With --estimate mean, also draw N fields from its Gaussian, such as 24. They give errors "
    "to --smoothing, `readout`, `web` and `velocity`.",
)
@click.option("--seed", type=int, metavar="S", help="The seed of --draws.  [default: 0]")
@model_options(AnyBiasFlags)
@under(
    Heading.MODEL,
    light_cone_option,
    click.option("--noise", type=float, metavar="SIGMA", help="Fields: the noise, if not a mesh."),
    click.option("--beam", type=float, metavar="R", help="Fields: σ of a Gaussian beam, in Mpc/h."),
)
@under(
    Heading.SOLVER,
    checkpoint_option,
    tol_option,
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
    draws: int | None,
    seed: int | None,
    bias: BiasFlags,
    nbar: float | None,
    noise: float | None,
    beam: float | None,
    plot: Path | None,
    output: Path,
    overwrite: bool,
    **options: Any,
) -> None:
    """Recover the matter overdensity behind INPUT: a mesh file, a catalogue or a snapshot.

    Several mesh files of one cell size are tracers of one field, and are mapped together.
    """
    from daskrecon.engine.methods import method_for
    from daskrecon.io.stores.mesh_files import check_mesh_output
    from daskrecon.reconstruction.counts import reconstruct
    from daskrecon.reconstruction.draws import check_draws
    from daskrecon.reconstruction.fields import reconstruct_field
    from daskrecon.reconstruction.model import Model

    check_mesh_output(output, overwrite)
    if plot is not None:
        from daskrecon.plots.figures import check_figure_output

        check_figure_output(plot, overwrite)
    name = options["filter"]
    check_draws(draws, seed, estimate)
    _check_flags(inputs, nbar, noise, beam, options)
    given_bias, has_prior = bias.read(), name not in ("inverse-weighting", "flat")
    power = spectrum.read(required=has_prior or given_bias == "auto")
    method = method_for(coupled=bool(bias.given_among("bias_table", "tracer_power")))
    if name in _FOR_COUNTS:
        method = Model(None, name, given_bias, True, estimate, options["light_cone"]).method
    else:
        _check_for_fields(inputs, estimate, given_bias, options.pop("light_cone"), name)
    meshes, model = load_problem(inputs, power, given_bias, options, method if has_prior else None)
    if name in _FOR_COUNTS:
        solve = partial(
            reconstruct, meshes, nbar=nbar, estimate=estimate, draws=draws, seed=seed, **model
        )
    else:
        solve = partial(reconstruct_field, meshes, noise=noise, beam=beam, **model)
    try:
        result = solve_and_save(solve, options, output, overwrite)
    except NotConvergedError:
        if plot is not None:
            # A field that cannot be drawn must not hide why the solve ended.
            with suppress(InputError):
                _draw(output, plot, overwrite)
        raise
    what = f"{name} filter" + ("'s posterior mean" if estimate == "mean" else "")
    if draws:
        what += f" with {draws} draws"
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
    from daskrecon.io.stores.mesh_files import is_mesh_file
    from daskrecon.reconstruction.solving import check_options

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
    check_options(options["tol"], options["max_convolutions"], options["smoothing"])


def _check_for_fields(
    inputs: Inputs, estimate: str, bias: Any, light_cone: bool, name: str
) -> None:
    """Refuse what only counts can have."""
    for_counts = {
        "--estimate=mean and `daskrecon sample` are for counts": estimate == "mean",
        "--light-cone is for the lognormal filter": light_cone,
        "--bias-exponent=auto is for counts": bias == "auto",
        "a bias by redshift is for the lognormal filter": getattr(bias, "by_redshift", ()),
        "several tracers are for counts": len(inputs.paths) > 1,
    }
    for what, is_given in for_counts.items():
        if is_given:
            raise InputError(f"{what}, not {name}, which takes one measured field")


def _draw(result: Path, picture: Path, overwrite: bool) -> None:
    from daskrecon.io.stores.mesh_files import read_meshes
    from daskrecon.plots.figures import save_figure
    from daskrecon.plots.kinds import plot as draw

    with stage("drawing"):
        save_figure(draw(read_meshes(result)), picture, overwrite)
    click.echo(f"{picture}: its picture")
