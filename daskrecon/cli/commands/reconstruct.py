"""`daskrecon reconstruct`."""

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import click

import daskrecon as dr
from daskrecon.cli.input_flags import input_options
from daskrecon.cli.options import (
    HeadedCommand,
    Heading,
    PathOrUrl,
    choice_option,
    count_option,
    smoothing_option,
    under,
)
from daskrecon.cli.outputs import mesh_output_options
from daskrecon.cli.progress import stage
from daskrecon.cli.solving import (
    AnyBiasFlags,
    Problem,
    checkpoint_option,
    estimate_option,
    light_cone_option,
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
@choice_option(
    "--filter",
    _FOR_COUNTS + _FOR_FIELDS,
    "The first four are for counts, the rest for a mesh file's measured field `data`.",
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
    count_option("--max-convolutions", 1, 5000, "Give up after this many."),
    tiles_option,
)
@smoothing_option("Smooth the result, with σ in Mpc/h.")
@click.option("--plot", type=PathOrUrl(), metavar="PNG", help="Draw the result too.")
@mesh_output_options("The result")
def command(
    problem: Problem,
    estimate: str,
    draws: int | None,
    seed: int | None,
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
    from daskrecon.reconstruction.draws import check_draws
    from daskrecon.reconstruction.model import Model
    from daskrecon.reconstruction.solving import check_options

    if plot is not None:
        from daskrecon.plots.figures import check_figure_output

        check_figure_output(plot, overwrite)
    name = options["filter"]
    # The filter would refuse these only after a catalogue has been painted.
    check_draws(draws, seed, estimate)
    if nbar is not None:
        positive(nbar, "nbar")
    check_options(options["tol"], options["max_convolutions"], options["smoothing"])
    if name in _FOR_COUNTS:
        if noise is not None or beam is not None:
            raise InputError(f"--noise and --beam are for the filters {', '.join(_FOR_FIELDS)}")
        method = Model(None, name, problem.bias, True, estimate, options["light_cone"]).method
        solve = partial(dr.reconstruct, nbar=nbar, estimate=estimate, draws=draws, seed=seed)
    else:
        _check_for_fields(problem, name, nbar, estimate, options.pop("light_cone"))
        coupled = problem.bias_flags.given_among("bias_table", "tracer_power")
        method = method_for(coupled=bool(coupled))
        solve = partial(dr.reconstruct_field, noise=noise, beam=beam)
    has_prior = name not in ("inverse-weighting", "flat")
    meshes, model = problem.load(options, method if has_prior else None, has_prior)
    try:
        result = solve_and_save(partial(solve, meshes), options | model, output, overwrite)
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


def _check_for_fields(
    problem: Problem, name: str, nbar: float | None, estimate: str, light_cone: bool
) -> None:
    """Refuse what only counts can have."""
    from daskrecon.io.stores.mesh_files import is_mesh_file

    inputs, bias, first = problem.inputs, problem.bias, problem.inputs.paths[0]
    if nbar is not None:
        raise InputError(f"--nbar is for counts, and the filter {name} takes a measured field")
    if first.exists() and not (inputs.as_ or is_mesh_file(first)):
        raise InputError(
            f"the filter {name} takes a mesh file with a measured field 'data', which {first} is "
            f"not; a catalogue needs one of {', '.join(_FOR_COUNTS)}"
        )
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
    from daskrecon.plots.figures import save_figure

    with stage("drawing"):
        save_figure(dr.plot(dr.read_meshes(result)), picture, overwrite)
    click.echo(f"{picture}: its picture")
