"""`daskrecon plan`."""

import json
from contextlib import nullcontext
from typing import TYPE_CHECKING

import click

import daskrecon as dr
from daskrecon.cli.cluster_flags import Cluster, cluster_flags
from daskrecon.cli.options import Numbers, choice_option
from daskrecon.cli.solving import dtype_option, tiles_option
from daskrecon.core.errors import InputError
from daskrecon.engine.methods import Method, Tiles

if TYPE_CHECKING:
    from daskrecon.engine.planning import Plan

_METHODS = {
    "mode": Method.MODE,
    "mean": Method.MEAN,
    "bias-table": Method.COUPLED,
    "sample": Method.SAMPLE,
}


@click.command("plan", short_help="Say what a solve will need, and whether it fits.")
@click.argument("file", required=False)
@click.option(
    "--mesh",
    type=Numbers(click.IntRange(1)),
    metavar="N",
    help="Cells along each side: one number or three.",
)
@dtype_option
@choice_option(
    "--job",
    list(_METHODS),
    "`reconstruct` with this --estimate or with a b(k), or `sample` with its defaults.",
)
@click.option(
    "--photometric-rows",
    type=click.IntRange(1),
    metavar="N",
    help="For --job mean: the galaxies of a catalogue that is given --redshift-error.",
)
@tiles_option
@click.option("--threads", type=click.IntRange(1), help="Threads of each of the --workers.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with sizes in bytes.")
@cluster_flags
def command(
    file: str | None,
    mesh: tuple[int, ...] | None,
    dtype: str,
    job: str,
    photometric_rows: int | None,
    tiles: Tiles,
    threads: int | None,
    as_json: bool,
    cluster: Cluster,
    chunks: tuple[int, int] | None,
) -> None:
    """The chunks, memory, disk space, tasks and time of a solve of FILE's mesh, or of --mesh.

    --workers and --memory-limit describe a cluster, here or elsewhere, without starting it.
    --scheduler asks a running one. The exit status is 2 if the solve cannot fit.
    """
    from daskrecon.engine import planning, runtime

    if (file is None) == (not mesh) or (mesh and len(mesh) not in (1, 3)):
        raise InputError("name the mesh in one way: a mesh file, --mesh N or --mesh NX NY NZ")
    if photometric_rows and job != "mean":
        raise InputError("--photometric-rows is for --job mean, which alone takes --redshift-error")
    if threads and not cluster.workers:
        raise InputError("--threads describes each of the --workers; give that too")
    shape = dr.Grid(mesh, 1.0).shape if mesh else dr.read_meshes(str(file)).grid.shape
    with nullcontext() if cluster.workers else cluster.running():
        resources, room = runtime.resources(), planning.spill_room()
    if cluster.workers:
        resources = planning.imagined(cluster.workers, threads, cluster.memory)
    rows = (photometric_rows,) if photometric_rows else ()
    planned = planning.plan(shape, dtype, chunks, resources, _METHODS[job], tiles, rows)
    planning.refuse_unfit(planned, room)
    seconds = planning.estimated_seconds(planned)
    if as_json:
        click.echo(json.dumps(_figures(planned, seconds), indent=2))
    else:
        click.echo(_table(planned, seconds))


def _figures(job: "Plan", seconds: float) -> dict[str, object]:

    return {
        "shape": job.layout.shape,
        "workers": job.resources.workers,
        "threads_per_worker": job.resources.threads,
        "memory_limit": job.resources.memory,
        "chunks": job.layout.split,
        "chunk_bytes": job.chunk_bytes,
        "working_set": job.working_set,
        "memory_per_worker": job.memory,
        "spill_per_worker": job.spill,
        "checkpoint_bytes": job.checkpoint_bytes,
        "tasks_per_iteration": job.tasks,
        "bytes_moved_per_convolution": job.bytes_moved,
        "tiles": job.method.sweeps,
        "exchange": job.exchange.name.lower(),
        "global_convolutions": job.method.value.convolutions,
        "estimated_seconds": round(seconds, 1),
    }


def _table(job: "Plan", seconds: float) -> str:
    from dask.utils import format_bytes as size

    resources, (p, q) = job.resources, job.layout.split
    threads = "1 thread" if resources.threads == 1 else f"{resources.threads} threads"
    where = f"{threads}, {size(resources.memory)}"
    rows = {
        "mesh": f"{' × '.join(map(str, job.layout.shape))}, {size(job.mesh_bytes)}",
        "runs on": f"{resources.workers} × ({where})" if resources.distributed else where,
        "chunks": f"{p} × {q}, of {size(job.chunk_bytes)}",
        "tiles": f"on, {job.tiling.overlap - 1:.0%} more cells" if job.method.sweeps else "off",
        "working set": size(job.working_set),
    }
    if resources.distributed:
        rows["memory per worker"] = size(job.memory)
        rows["spill per worker"] = size(job.spill) if job.spill else "none"
        rows["sent per convolution"] = f"{size(job.bytes_moved)} ({job.exchange.value})"
    else:
        rows["memory"] = size(job.memory)
    rows["checkpoint"] = size(job.checkpoint_bytes)
    rows["tasks per iteration"] = f"{job.tasks:,}"
    rows["global convolutions"] = f"about {job.method.value.convolutions:,}"
    rows["time"] = f"roughly {_duration(seconds)}, for sparse data on 2 Mpc/h cells"
    if job.shared_rows:
        rows["time"] += " with exact redshifts; errors take several times as long"
    return "\n".join(f"{name:<22}{value}" for name, value in rows.items())


def _duration(seconds: float) -> str:
    for unit, length in (("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
