"""`daskrecon sample`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

import daskrecon as dr
from daskrecon.cli.input_flags import input_options
from daskrecon.cli.options import HeadedCommand, Heading, choice_option, count_option, under
from daskrecon.cli.outputs import mesh_output_options
from daskrecon.cli.progress import Report, stage
from daskrecon.cli.solving import Problem, checkpoint_option, model_options
from daskrecon.engine.methods import Method


@click.command(
    "sample", cls=HeadedCommand, short_help="Give every cell a posterior mean and an error bar."
)
@input_options
@choice_option("--filter", ["lognormal", "wiener", "gaussian"])
@model_options()
@under(Heading.SOLVER, checkpoint_option)
@click.option("--seed", type=int, required=True, metavar="S", help="Fixes the random draws.")
@count_option("--samples", 4, 200, "Trajectories that count, in each chain.")
@count_option("--warmup", 1, 50, "Trajectories before those, which set the step size.")
@count_option("--chains", 1, 2, "Chains, whose agreement R-hat measures.")
@count_option("--keep-every", 1, None, "Also save every Nth sample of each chain whole.")
@mesh_output_options("The result")
def command(problem: Problem, output: Path, overwrite: bool, **options: Any) -> None:
    """Sample the matter overdensity behind INPUT: a mesh file, a catalogue or a snapshot.

    The result holds delta_mean and delta_std. It takes 50 to 100 times as long as `reconstruct`.
    With --checkpoint, the same command with more --samples extends a finished run.
    """
    from daskrecon.engine.random_draws import check_seed

    check_seed(options["seed"])
    meshes, model = problem.load(options, Method.SAMPLE)
    with stage("sampling", follow_tasks=False) as report:
        result = dr.sample(meshes, progress=partial(_show, report), **model, **options)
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
