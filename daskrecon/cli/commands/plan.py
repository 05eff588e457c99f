"""`daskrecon plan`."""

import json
from contextlib import nullcontext
from typing import Any

import click

from daskrecon.cli.cluster_flags import Cluster, cluster_flags
from daskrecon.cli.options import Numbers
from daskrecon.core.errors import InputError


@click.command("plan", short_help="Say what a solve will need, and whether it fits.")
@click.argument("file", required=False)
@click.option(
    "--mesh",
    type=Numbers(click.IntRange(1)),
    metavar="N",
    help="Cells along each side: one number or three.",
)
@click.option(
    "--dtype", type=click.Choice(["float32", "float64"]), default="float32", show_default=True
)
@click.option("--threads", type=click.IntRange(1), help="Threads of each of the --workers.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with sizes in bytes.")
@cluster_flags
def command(
    file: str | None,
    mesh: tuple[int, ...] | None,
    dtype: str,
    threads: int | None,
    as_json: bool,
    cluster: Cluster,
    chunks: tuple[int, int] | None,
) -> None:
    """The chunks, memory, disk space and tasks of a lognormal solve of FILE's mesh, or --mesh.

    --workers and --memory-limit describe a cluster, here or elsewhere, without starting it.
    --scheduler asks a running one. The exit status is 2 if the solve cannot fit.
    """
    from daskrecon.core.grid import Grid
    from daskrecon.engine import planning, runtime
    from daskrecon.io.mesh_files import read_meshes

    if (file is None) == (not mesh) or (mesh and len(mesh) not in (1, 3)):
        raise InputError("name the mesh in one way: a mesh file, --mesh N or --mesh NX NY NZ")
    if threads and not cluster.workers:
        raise InputError("--threads describes each of the --workers; give that too")
    shape = Grid(mesh, 1.0).shape if mesh else read_meshes(str(file)).grid.shape
    with nullcontext() if cluster.workers else cluster.running():
        resources, room = runtime.resources(), planning.spill_room()
    if cluster.workers:
        resources = planning.imagined(cluster.workers, threads, cluster.memory)
    job = planning.plan(shape, dtype, chunks, resources)
    planning.refuse_unfit(job, room)
    click.echo(json.dumps(_figures(job), indent=2) if as_json else _table(job))


def _figures(job: Any) -> dict[str, Any]:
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
    }


def _table(job: Any) -> str:
    from dask.utils import format_bytes as size

    resources, (p, q) = job.resources, job.layout.split
    where = f"{resources.threads} thread{'s' * (resources.threads > 1)}, {size(resources.memory)}"
    rows = {
        "mesh": f"{' × '.join(map(str, job.layout.shape))}, {size(job.mesh_bytes)}",
        "runs on": f"{resources.workers} × ({where})" if resources.distributed else where,
        "chunks": f"{p} × {q}, of {size(job.chunk_bytes)}",
        "working set": size(job.working_set),
    }
    if resources.distributed:
        rows["memory per worker"] = size(job.memory)
        rows["spill per worker"] = size(job.spill) if job.spill else "none"
        rows["sent per convolution"] = size(job.bytes_moved)
    else:
        rows["memory"] = size(job.memory)
    rows["checkpoint"] = size(job.checkpoint_bytes)
    rows["tasks per iteration"] = f"{job.tasks:,}"
    return "\n".join(f"{name:<22}{value}" for name, value in rows.items())
