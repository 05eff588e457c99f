"""`daskrecon tune`."""

import json
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import click

import daskrecon as dr
from daskrecon.cli.input_flags import input_options
from daskrecon.cli.options import HeadedCommand, count_option
from daskrecon.cli.outputs import mesh_output_options
from daskrecon.cli.progress import stage
from daskrecon.cli.solving import (
    Problem,
    estimate_option,
    model_options,
    solve_and_save,
    tol_option,
)
from daskrecon.engine.methods import method_for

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
@count_option("--folds", 2, 5, "Deal the galaxies at random into this many shares.")
@count_option("--rounds", 1, None, "Hold out only this many in turn.  [default: all]")
@click.option("--seed", type=int, default=0, show_default=True, help="Fixes the deal.")
@estimate_option
@model_options()
@tol_option
@click.option("--json", "as_json", is_flag=True, help='Print JSON: "best" and "candidates".')
@mesh_output_options("Also map all the galaxies with the best settings", required=False)
def command(
    problem: Problem,
    as_json: bool,
    output: Path | None,
    overwrite: bool,
    **options: Any,
) -> None:
    """Rank settings by how well they predict galaxies held out of INPUT.

    The score is the Poisson log-likelihood per held-out galaxy, above that of a uniform field.
    """
    search = {name: options.pop(name) for name in _OF_THE_SEARCH}
    has_prior = set(search["filters"]) != {"inverse-weighting"}
    method = method_for(search["estimate"], coupled=False)
    meshes, model = problem.load(options, method, has_prior)
    options |= model
    with stage("tuning", follow_tasks=False) as report:
        search["progress"] = lambda done, total: report(done / total, f"{done} of {total} fits")
        result = dr.tune(meshes, **search, **options)
    rows = [asdict(candidate) for candidate in result.candidates]
    click.echo(json.dumps({"best": rows[0], "candidates": rows}) if as_json else result)
    if output is not None:
        solve_and_save(partial(result.reconstruct, meshes), options, output, overwrite)
        click.echo(f"{output}: the field with the best settings", err=as_json)
