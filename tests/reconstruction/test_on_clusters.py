"""Solves on worker processes that spill, die, leave and join."""

import os
import signal
import subprocess
import threading
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster
from small_job import assert_same_answer, problem, uninterrupted

import daskrecon as dr
from benchmarks.cluster_probe import observe
from daskrecon.engine import graph, planning, runtime
from daskrecon.io.stores import checkpoints

pytestmark = pytest.mark.slow

SIDE = 48
MESH_BYTES = 4 * SIDE**3


@pytest.fixture(scope="module")
def tight():
    """Two workers that each keep at most two meshes of the test in memory."""
    limit = 2**30
    settings = {
        "distributed.worker.memory.target": 2 * MESH_BYTES / limit,
        "distributed.scheduler.work-stealing": False,
        "distributed.deploy.lost-worker-timeout": "1h",
    }
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        dask.config.set(settings),
        LocalCluster(n_workers=2, memory_limit=limit, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def cluster(tight):
    tight.wait_for_workers(2, timeout=120)
    # New workers inherit dask's configuration, which therefore cannot hold the Client itself.
    with tight.as_current():
        yield tight


def test_rounds_send_what_was_planned_and_keep_the_scheduler_flat(cluster, tmp_path):
    options = {"chunks": (4, 1), "tiles": "off", "checkpoint": tmp_path}
    with observe(cluster) as seen:
        result = dr.reconstruct(**problem(SIDE), **options, progress=seen.mark)
        assert_same_answer(result.delta, SIDE)
    assert seen.deaths == seen.strays == 0
    plan = planning.plan((SIDE,) * 3, np.float32, (4, 1), runtime.resources())
    a_round = result.history[2].convolutions - result.history[1].convolutions
    # The coarse meshes and the table of eigenvalues come on top.
    assert 1 <= np.median(np.diff(seen.sent)) / (a_round * plan.bytes_moved) < 1.3
    assert max(seen.known) < seen.finished[-1] / 2


def test_a_solve_that_spills_stays_in_place_and_flat_as_planned(cluster, tmp_path):
    """A linear bias takes Newton's method, whose iterations hold the most and are the plan's."""
    meshes = {name: problem(SIDE)[name] for name in ("counts", "completeness")}
    dr.write_meshes(tmp_path / "in.h5", problem(SIDE)["grid"], meshes)
    given = problem(SIDE) | dict(dr.read_meshes(tmp_path / "in.h5", chunks=(4, 1)).arrays)
    given |= {"bias": 0.95, "tiles": "off"}
    with observe(cluster) as seen:
        result = dr.reconstruct(**given, checkpoint=tmp_path / "kept", progress=seen.mark)
        result.save(tmp_path / "out.zarr")
    with runtime.serial():
        expected = np.asarray(dr.reconstruct(**problem(SIDE), bias=0.95).delta)
    difference = np.asarray(dr.read_meshes(tmp_path / "out.zarr")["delta"]) - expected
    assert np.linalg.norm(difference) < 1e-4 * np.linalg.norm(expected)
    assert seen.spill > 3 * MESH_BYTES
    assert seen.deaths == seen.strays == 0

    plan = planning.plan((SIDE,) * 3, np.float32, (4, 1), runtime.resources())
    assert np.median(np.diff(seen.finished)) == pytest.approx(plan.tasks, rel=0.05)
    assert np.median(np.diff(seen.sent)) == pytest.approx(plan.bytes_moved, rel=0.05)
    # The scheduler knows the set-up and one Newton step, not the steps before it.
    longest_step = np.diff([step.convolutions for step in result.history]).max()
    assert max(seen.known) < seen.known[0] + (longest_step + 1) * plan.tasks < seen.finished[-1]


def test_a_killed_worker_costs_at_most_a_round(cluster, tmp_path):
    history, reports = uninterrupted()[1], []
    victim = min(cluster.run(os.getpid).values())

    def progress(step):
        if step.convolutions >= history[-2].convolutions and not seen.finished:
            seen.mark()
            os.kill(victim, signal.SIGKILL)
        reports.append(step)

    with observe(cluster) as seen:
        result = dr.reconstruct(**problem(), chunks=(2, 1), checkpoint=tmp_path, progress=progress)
        assert_same_answer(result.delta)
    assert seen.deaths == 1
    assert len(result.history) == len(history)
    # With all the steps before it replayed, more would run after the kill than before.
    assert seen.finished[-1] - seen.finished[0] < 0.8 * seen.finished[0]


def test_a_solve_outlives_all_its_workers(cluster, tmp_path):
    victims = list(cluster.run(os.getpid).values())

    def progress(_):
        while victims and (tmp_path / "step-000001.zarr").exists():
            os.kill(victims.pop(), signal.SIGKILL)

    # Should the solve wait for ever, this ends it.
    alarm = threading.Timer(180, cluster.close)
    alarm.start()
    try:
        result = dr.reconstruct(**problem(), chunks=(2, 1), checkpoint=tmp_path, progress=progress)
    finally:
        alarm.cancel()
    assert not victims
    assert_same_answer(result.delta)


def test_workers_leave_and_join_with_no_checkpoint_named(cluster, monkeypatch):
    monkeypatch.setattr(checkpoints, "_SECONDS_BETWEEN_CUTS", 0)
    first, reports, holders = set(cluster.nthreads()), [], set()

    def progress(step):
        reports.append(step)
        if len(reports) == 1:
            cluster.cluster.scale(1)
            cluster.cluster.sync(cluster.cluster._correct_state)
            assert len(cluster.nthreads()) == 1
        if len(reports) == 2:
            cluster.cluster.scale(2)
            cluster.wait_for_workers(2, timeout=120)
        holders.update(worker for worker, keys in cluster.has_what().items() if keys)

    result = dr.reconstruct(**problem(), chunks=(2, 1), progress=progress)
    assert_same_answer(result.delta)
    assert len(holders - first) == 1


def test_a_task_that_solves_does_not_wait_for_its_own_cluster(cluster):
    def job(arguments):
        return np.asarray(dr.reconstruct(**arguments).delta)

    tasks = [cluster.submit(job, problem(), workers=[w], pure=False) for w in cluster.nthreads()]
    for task in tasks:
        assert_same_answer(task.result(timeout=120))


def test_workers_recycle_chunks_only_with_memory_to_spare(cluster):
    def recycles(spare, dask_worker):
        from daskrecon.engine import buffers, plugins

        plugin = next(p for n, p in dask_worker.plugins.items() if "daskrecon" in n).recycler
        usual = plugins._MOST_MEMORY_SHARE
        plugins._MOST_MEMORY_SHARE, plugin._idle_polls = spare, 0
        plugin._poll()
        plugins._MOST_MEMORY_SHARE = usual
        return buffers.empty((2**18,), np.float32).base is not None

    graph.evaluate(graph.Node(int))
    assert all(cluster.run(recycles, 1.0).values())
    assert not any(cluster.run(recycles, 0.01).values())


def can_make_namespaces():
    probe = "command -v ip ss openssl && unshare --net --mount true"
    return subprocess.run(probe, shell=True, capture_output=True).returncode == 0


@pytest.mark.skipif(
    not (os.environ.get("DASKRECON_TEST_DEPLOY") and can_make_namespaces()),
    reason="needs root, and DASKRECON_TEST_DEPLOY=1",
)
def test_the_plain_hosts_recipe_across_namespaces():
    script = Path(__file__).parents[2] / "deploy/checks/namespaces.sh"
    run = subprocess.run([script, "64"], capture_output=True, text=True, timeout=900)
    assert run.returncode == 0, run.stdout + run.stderr
    assert "scheduler: 10.77.0.1:8786 speaks TLS" in run.stdout
