"""`daskrecon compare`."""

import json
from pathlib import Path
from typing import Any

import click

import daskrecon as dr
from daskrecon.cli.cluster_flags import cluster_options
from daskrecon.cli.input_flags import Cube, cube_options
from daskrecon.cli.options import PathOrUrl, for_json
from daskrecon.cli.progress import stage
from daskrecon.core.errors import naming


@click.command("compare")
@click.argument("result", type=PathOrUrl())
@click.option(
    "--truth",
    type=PathOrUrl(),
    required=True,
    metavar="MESH",
    help="The true field: a mesh file or cube of the same box, as fine or finer by a whole factor.",
)
@click.option(
    "--shells",
    type=click.IntRange(1, 10_000),
    metavar="N",
    help="Also score N shells about the observer (in a box, its centre).",
)
@click.option("--json", "as_json", is_flag=True, help='Print JSON, with the keys "r" and "d_euc".')
@cube_options
@cluster_options
def command(result: Path, truth: Path, shells: int | None, as_json: bool, cube: Cube) -> None:
    """Score a reconstruction against the true field.

    r is the correlation of the two overdensities, and D_Euc their rms difference. A file stands
    for its `delta`, its `delta_mean`, or counts/mean − 1.
    """
    from daskrecon.core.meshes import warn_if_partial

    ours, theirs = cube.open(result, truth)
    warn_if_partial(ours)
    with stage("comparing"):
        with naming(f"cannot compare {result} with {truth}"):
            scores = dr.compare(ours, theirs)
        rows = []
        if shells:
            by = dr.compare_by_distance(ours, theirs, bins=shells)
            columns = (by.edges[:-1], by.edges[1:], by.cells, by.r, by.d_euc)
            rows = list(zip(*(column.tolist() for column in columns), strict=True))

    if as_json:
        report: dict[str, Any] = {"r": scores.r, "d_euc": scores.d_euc}
        if rows:
            keys = ("from", "to", "cells", "r", "d_euc")
            report["shells"] = [dict(zip(keys, row, strict=True)) for row in rows]
        click.echo(json.dumps(for_json(report)))
        return
    click.echo(f"r      {scores.r:.4f}\nD_Euc  {scores.d_euc:.4f}")
    if rows:
        click.echo("\nfrom [Mpc/h]  to [Mpc/h]         cells        r      D_Euc")
    for row in rows:
        click.echo("{:12.1f}{:12.1f}{:14,}{:9.4f}{:11.4f}".format(*row))
