"""`daskrecon sample`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from daskrecon.cli.cluster_flags import cluster_options
from daskrecon.cli.headings import HeadedCommand, Heading, under
from daskrecon.cli.input_flags import Inputs, input_options
from daskrecon.cli.options import output_options
from daskrecon.cli.power_flags import SpectrumFlags
from daskrecon.cli.progress import Report, long_stage, stage
from daskrecon.cli.solving import BiasFlags, checkpoint_option, load_problem, model_options


def _count(flag: str, least: int, default: int | None, text: str) -> Any:
    kind = click.IntRange(least)
    return click.option(flag, type=kind, default=default, show_default=True, metavar="N", help=text)


@click.command(
    "sample", cls=HeadedCommand, short_help="Give every cell a posterior mean and an error bar."
)
@input_options
@click.option(
    "--filter",
    type=click.Choice(["lognormal", "wiener", "gaussian"]),
    default="lognormal",
    show_default=True,
)
@model_options()
@under(Heading.SOLVER, checkpoint_option)
@click.option("--seed", type=int, required=True, metavar="S", help="Fixes the random draws.")
@_count("--samples", 4, 200, "Trajectories that count, in each chain.")
@_count("--warmup", 1, 50, "Trajectories before those, which set the step size.")
@_count("--chains", 1, 2, "Chains, whose agreement R-hat measures.")
@_count("--keep-every", 1, None, "Also save every Nth sample of each chain whole.")
@output_options("The result: a mesh file (.h5 or .zarr).")
@under(Heading.CLUSTER, cluster_options)
def command(
    inputs: Inputs,
    spectrum: SpectrumFlags,
    bias: BiasFlags,
    output: Path,
    overwrite: bool,
    **options: Any,
) -> None:
    """Sample the matter overdensity behind INPUT: a mesh file, a catalogue or a snapshot.

    The result holds delta_mean and delta_std. It takes 50 to 100 times as long as `reconstruct`.
    With --checkpoint, the same command with more --samples extends a finished run.
    """
    from daskrecon.engine.methods import Method
    from daskrecon.engine.random_draws import check_seed
    from daskrecon.io.stores.mesh_files import check_mesh_output
    from daskrecon.sampling.sample import sample

    check_mesh_output(output, overwrite)
    check_seed(options["seed"])
    meshes, model = load_problem(inputs, spectrum.read(), bias.read(), options, Method.SAMPLE)
    with long_stage("sampling") as report:
        result = sample(meshes, progress=partial(_show, report), **model, **options)
    with stage("saving"):
        result.save(output, overwrite=overwrite)
    click.echo(
        f"{output}: {options['chains']} × {options['samples']} samples in "
        f"{result.convolutions} convolutions, {'mixed' if result.mixed else 'NOT MIXED'}\n"
        f"acceptance         {result.acceptance:.2f}, with steps of {result.step_size:.3g}\n"
        f"divergences        {result.divergences}\n"
        f"effective samples  {result.effective_samples:.0f} in a typical cell, "
        f"{result.least_effective_samples:.0f} at worst\n"
        f"R-hat              {result.r_hat:.3f} at worst"
    )


def _show(report: Report, news: Any) -> None:
    note = f"trajectory {news.done} of {news.total}"
    report(news.done / news.total, f"{note}, warming up" if news.warming_up else note)
