import json
import math

import dask.array as da
import numpy as np
import pytest
import small_job

import daskrecon as dr
from benchmarks.bench_scaling import bytes_between_workers, count_tasks, one_iteration
from daskrecon.engine import planning, runtime
from daskrecon.engine.runtime import Resources

GIB = 2**30


@pytest.mark.parametrize("split", [(1, 1), (6, 1), (4, 4), (5, 3), (2, 6)])
@pytest.mark.parametrize("workers", [0, 1, 2, 3, 8])
def test_tasks_and_traffic_are_those_of_the_graph(split, workers):
    resources = Resources(max(workers, 1), 1, GIB, distributed=workers > 0)
    plan = planning.plan((60, 60, 118), np.float32, split, resources)
    sums = one_iteration(plan)
    assert plan.tasks == count_tasks(sums)
    assert plan.bytes_moved == pytest.approx(bytes_between_workers(plan, sums), rel=1e-6, abs=8)


@pytest.mark.parametrize(("side", "workers"), [(2048, 8), (2048, 32), (2048, 128), (4096, 512)])
@pytest.mark.parametrize("tiles", ["auto", "off"])
def test_a_large_iteration_is_few_tasks_a_chunk(side, workers, tiles):
    resources = Resources(workers, 4, 16 * GIB, distributed=True)
    plan = planning.plan((side,) * 3, np.float32, None, resources, tiles=tiles)
    assert plan.tasks == count_tasks(one_iteration(plan)) <= 20 * plan.chunks


@pytest.mark.parametrize("side", [64, 512, 1000, 4096])
@pytest.mark.parametrize("cluster", [(2, 1, GIB), (8, 4, 16 * GIB), (512, 16, 64 * GIB)])
def test_the_planners_own_chunks_fit_a_worker(side, cluster):
    plan = planning.plan((side,) * 3, np.float32, None, Resources(*cluster, distributed=True))
    assert plan.least_memory < cluster[2]
    # Workers may be left idle, but not while others spill.
    assert plan.chunks >= cluster[0] or not plan.spill


def test_plan_describes_a_cluster_without_starting_it(cli):
    flags = ["--mesh", 512, "--workers", 2, "--threads", 1, "--memory-limit", "1.5GiB"]
    figures = json.loads(cli("plan", *flags, "--json").out)
    assert math.prod(figures["chunks"]) * figures["chunk_bytes"] == 4 * 512**3
    assert figures["memory_per_worker"] < 1.5 * GIB
    assert figures["spill_per_worker"] > GIB
    assert f"{figures['tasks_per_iteration']:,}" in cli("plan", *flags).out


def test_plan_counts_photometric_rows(cli):
    flags = ["--mesh", 64, "--job", "mean", "--workers", 2, "--tiles", "off", "--json"]
    none, few, many = (
        json.loads(cli("plan", *flags, *more).out)["working_set"]
        for more in ([], ["--photometric-rows", 1], ["--photometric-rows", 1001])
    )
    assert few - none > 3 * 4 * 64**3 and many - few == 1000 * 6 * 4
    assert "--job mean" in cli("plan", "--mesh", 64, "--photometric-rows", 1).err


def test_plan_tells_the_jobs_apart(cli):
    flags = ["--mesh", 1024, "--workers", 8, "--threads", 4, "--memory-limit", "16GiB", "--json"]
    swept, plain, coupled, chains = (
        json.loads(cli("plan", *flags, *more.split()).out)
        for more in ("", "--tiles off", "--job bias-table", "--job sample")
    )
    assert [job["tiles"] for job in (swept, plain, coupled, chains)] == [True, False, False, False]
    assert (
        swept["working_set"]
        < plain["working_set"]
        < min(coupled["working_set"], chains["working_set"])
    )
    times = [job["estimated_seconds"] for job in (swept, plain, coupled, chains)]
    assert times == sorted(times)


def test_plan_takes_a_file_and_asks_a_scheduler(cli, shared_client, tmp_path):
    dr.write_meshes(tmp_path / "m.h5", dr.Grid((4, 6, 8), 1.0), {"counts": np.ones((4, 6, 8))})
    run = cli("plan", tmp_path / "m.h5", "--json", "--scheduler", shared_client.scheduler.address)
    figures = json.loads(run.out)
    assert (figures["shape"], figures["workers"], figures["spill_per_worker"]) == ([4, 6, 8], 2, 0)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "name the mesh"),
        ("--mesh 8 8", "name the mesh"),
        ("--mesh 8 --threads 2", "--workers"),
        ("--mesh 30000", "--workers 2 --memory-limit"),
        ("--mesh 512 --workers 2 --threads 1 --memory-limit 1.5GiB --chunks 2 1", "--chunks 4 4"),
        ("--mesh 512 --workers 2 --memory-limit 200MiB", "raise --memory-limit"),
    ],
)
def test_plan_refuses(cli, flags, message):
    run = cli("plan", *flags.split())
    assert (run.status, run.out) == (2, "")
    assert message in run.err


def test_what_is_said_to_fit_does():
    machine = Resources(1, 2, 2 * GIB)
    with pytest.raises(dr.InputError, match="256³ would fit"):
        planning.refuse_unfit(planning.plan((384,) * 3, "f4", None, machine), None)
    planning.refuse_unfit(planning.plan((256,) * 3, "f4", None, machine), None)


def test_a_solve_too_large_is_refused_before_any_cell_is_made(scheduler):
    def never(block):
        raise AssertionError

    grid = dr.Grid(30000, 1e5)
    counts = da.zeros(grid.shape, chunks=(15000, 15000, -1)).map_blocks(never, meta=np.empty(0))
    with pytest.raises(dr.InputError, match="would spill" if scheduler else "memory_limit="):
        dr.reconstruct(counts, grid, small_job.problem()["power"])


def test_the_command_refuses_before_it_reads_the_catalogue(cli, tmp_path):
    (tmp_path / "galaxies.txt").write_text("x y z\n" + "1 2 3\n" * 50_000 + "not a row")
    flags = ["--mesh", 30000, "--box", 1e5, "--power", small_job.POWER_FILE]
    run = cli("reconstruct", tmp_path / "galaxies.txt", *flags, "-o", tmp_path / "out.h5")
    assert (run.status, "would fit" in run.err) == (2, True)


def test_limits_of_control_groups_are_looked_for_at_every_level(tmp_path):
    (tmp_path / "cgroup").write_text("4:cpu:/a\n3:memory:/slurm/job\n0::/pod\n")
    found = runtime._limit_files(tmp_path / "cgroup", tmp_path)
    assert [str(path.relative_to(tmp_path)) for path in found] == [
        "memory/slurm/job/memory.limit_in_bytes",
        "memory/slurm/memory.limit_in_bytes",
        "memory/memory.limit_in_bytes",
        "pod/memory.max",
        "memory.max",
    ]
