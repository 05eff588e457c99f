"""`daskrecon tune`."""

import json
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import click

from daskrecon.cli.cluster_flags import cluster_options
from daskrecon.cli.headings import HeadedCommand, Heading, under
from daskrecon.cli.input_flags import Inputs, input_options
from daskrecon.cli.options import output_options
from daskrecon.cli.power_flags import SpectrumFlags
from daskrecon.cli.progress import stage
from daskrecon.cli.solving import (
    BiasFlags,
    estimate_option,
    load_problem,
    model_options,
    solve_and_save,
    tol_option,
)
from daskrecon.engine.methods import Method

_OF_THE_SEARCH = ("filters", "amplitudes", "smoothings", "folds", "rounds", "seed", "estimate")


def _list_option(flag: str, kind: type, default: str, text: str) -> Any:
    def split(context: click.Context, option: click.Parameter, value: str) -> list[Any]:
        try:
            return [kind(item.strip()) for item in value.split(",")]
        except ValueError:
            raise click.BadParameter(f"give numbers between commas, not {value!r}") from None

    return click.option(
        flag, default=default, show_default=True, callback=split, metavar="A,B,...", help=text
    )


@click.command(
    "tune",
    cls=HeadedCommand,
    short_help="Choose the filter and its settings, with no truth at hand.",
)
@input_options
@_list_option(
    "--filters", str, "lognormal,wiener", "Any of lognormal, wiener, gaussian, inverse-weighting."
)
@_list_option("--amplitudes", float, "0.25,0.5,1,2,4", "Factors on P(k).")
@_list_option("--smoothings", float, "0", "σ of a Gaussian on the result, in Mpc/h.")
@click.option(
    "--folds",
    type=click.IntRange(2),
    default=5,
    show_default=True,
    help="Deal the galaxies at random into this many shares.",
)
@click.option(
    "--rounds", type=click.IntRange(1), help="Hold out only this many in turn.  [default: all]"
)
@click.option("--seed", type=int, default=0, show_default=True, help="Fixes the deal.")
@estimate_option
@model_options()
@tol_option
@click.option("--json", "as_json", is_flag=True, help='Print JSON: "best" and "candidates".')
@output_options("Also reconstruct from all the galaxies with the best settings.", required=False)
@under(Heading.CLUSTER, cluster_options)
def command(
    inputs: Inputs,
    spectrum: SpectrumFlags,
    bias: BiasFlags,
    as_json: bool,
    output: Path | None,
    overwrite: bool,
    **options: Any,
) -> None:
    """Rank settings by how well they predict galaxies held out of INPUT.

    The score is the Poisson log-likelihood per held-out galaxy, above that of a uniform field.
    """
    from daskrecon.io.stores.mesh_files import check_mesh_output
    from daskrecon.tuning.search import tune

    if output is not None:
        check_mesh_output(output, overwrite)
    search = {name: options.pop(name) for name in _OF_THE_SEARCH}
    given_bias, has_prior = bias.read(), set(search["filters"]) != {"inverse-weighting"}
    power = spectrum.read(required=has_prior or given_bias == "auto")
    meshes, model = load_problem(inputs, power, given_bias, options, Method.MODE)
    options |= model
    with stage("tuning", follow_tasks=False) as report:
        search["progress"] = lambda done, total: report(done / total, f"{done} of {total} fits")
        result = tune(meshes, **search, **options)
    rows = [asdict(candidate) for candidate in result.candidates]
    click.echo(json.dumps({"best": rows[0], "candidates": rows}) if as_json else result)
    if output is not None:
        solve_and_save(partial(result.reconstruct, meshes), options, output, overwrite)
        click.echo(f"{output}: the field with the best settings", err=as_json)
