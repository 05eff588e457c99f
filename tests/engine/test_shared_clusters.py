"""daskrecon as a guest on a cluster that others use too."""

import logging
import multiprocessing
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import pytest
import yaml
from distributed import Client, LocalCluster, get_worker

import daskrecon as dr
from daskrecon.engine import graph, planning, runtime
from daskrecon.engine.cluster import watch

pytestmark = pytest.mark.slow

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
ONES = np.ones((4, 2, 2))


def cluster_of(workers, **options):
    return LocalCluster(n_workers=workers, processes=False, protocol="tcp", **LOOPBACK, **options)


def eventually(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def blocks_of(array):
    return graph.evaluate(*graph.each(np.copy, graph.from_dask(array)))


@pytest.fixture(scope="module")
def pair():
    with cluster_of(2) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_forked_processes_share_no_task_key():
    context = multiprocessing.get_context("fork")
    keys = context.SimpleQueue()
    children = [context.Process(target=lambda: keys.put(graph.Node(int).key)) for _ in range(2)]
    for child in children:
        child.start()
    for child in children:
        child.join()
    assert len({keys.get(), keys.get(), graph.Node(int).key}) == 3


def test_retries_on_an_input_hold(pair, tmp_path):
    def flaky(block):
        if not (tmp_path / "tried").exists():
            (tmp_path / "tried").touch()
            raise ConnectionError
        return block

    with dask.annotate(retries=1):
        source = da.from_array(ONES).map_blocks(flaky, meta=ONES[:0])
    with pair.as_current():
        np.testing.assert_array_equal(blocks_of(source + 1)[0], 2)


def worker_name(block):
    return np.full(block.shape, get_worker().name)


@pytest.mark.parametrize("name", [0, 1])
def test_workers_named_on_an_input_or_around_a_call_hold(pair, name):
    def source():
        return da.from_array(ONES, (1, 2, 2), name=False).map_blocks(worker_name, dtype=int)

    with dask.annotate(workers=[name]):
        pinned = source()
    free = source()
    with pair.as_current():
        assert np.unique(blocks_of(pinned)).tolist() == [name]
        assert np.unique(blocks_of(source())).tolist() == [0, 1]
        with dask.annotate(workers=[name]):
            assert np.unique(blocks_of(free)).tolist() == [name]


def test_plugins_spare_other_tasks_and_leave_with_their_client():
    with cluster_of(1) as cluster, Client(cluster, set_as_default=False) as other:
        scheduler, worker = cluster.scheduler, cluster.workers[0]

        def plugins():
            return {*scheduler.plugins, *scheduler.worker_plugins, *worker.plugins}

        before = plugins()
        with Client(cluster):
            graph.evaluate(graph.Node(int))
            [name] = plugins() - before
            # What a joining worker is sent must load where daskrecon is not installed.
            joining = (
                "import sys, pickle; sys.modules['daskrecon'] = None; "
                "pickle.loads(sys.stdin.buffer.read()).setup(None)"
            )
            sent = scheduler.worker_plugins[name]
            subprocess.run([sys.executable, "-c", joining], input=sent, check=True)

            address = worker.address
            cluster.sync(scheduler.remove_worker, address, stimulus_id="lost", close=False)
            worker.batched_stream.abort()
            theirs = other.submit(abs, -1, workers=[address], allow_other_workers=True)
            eventually(lambda: scheduler.unrunnable)
            assert scheduler.tasks[theirs.key].worker_restrictions == {address}
        eventually(lambda: name not in {*scheduler.plugins, *scheduler.worker_plugins})
        del theirs

        cluster.scale(2)
        other.wait_for_workers(1)
        worker = cluster.workers[1]
        with Client(cluster):
            graph.evaluate(graph.Node(int))
            assert set(worker.plugins) - before
        eventually(lambda: plugins() == before)


def test_an_adaptive_cluster_is_woken_and_planned_from_its_own_workers():
    with cluster_of(0, memory_limit="3GiB") as cluster, Client(cluster):
        adaptive = cluster.adapt(minimum=0, maximum=3, interval="50ms", wait_count=1000)
        assert runtime.resources() == runtime.Resources(3, 1, 3 * 2**30, distributed=True)
        adaptive.stop()
        assert runtime.resources().workers == 1


def test_what_is_spilled_already_counts_as_room(monkeypatch):
    monkeypatch.setattr(planning.shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
    with cluster_of(1, memory_limit="3GiB") as cluster, Client(cluster) as client:
        held = client.scatter(np.random.default_rng(0).random(1000))
        assert planning.spill_room()[0] == 0
        cluster.workers[0].data.evict()
        assert planning.spill_room()[0] >= held.result().nbytes


def test_a_worker_that_others_have_filled_does_not_end_our_command(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "daskrecon")
    monkeypatch.setattr(watch, "_POLL_SECONDS", 0.02)
    monkeypatch.setattr(watch, "_SECONDS_STUCK", 0.05)
    with (
        cluster_of(1, memory_limit="10MB") as cluster,
        Client(cluster) as other,
        Client(cluster) as client,
    ):
        theirs = other.submit(abs, -1)
        eventually(lambda: theirs.key in cluster.scheduler.tasks)
        with watch.watched(client):
            eventually(lambda: caplog.text.count("is paused, and not by this run") > 1)


def test_computing_what_was_just_saved_redefines_no_task(pair, tmp_path):
    scheduler, grid = pair.cluster.scheduler, dr.Grid(ONES.shape, 1.0)
    with pair.as_current():
        for number in range(5):
            mesh = (da.from_array(ONES, (2, 2, 2)) + number)[::-1].map_blocks(np.copy)
            dr.write_meshes(tmp_path / "m.h5", grid, {"counts": mesh}, overwrite=True)
            assert not pair.futures
            np.testing.assert_array_equal(mesh.compute(), 1 + number)
    graphs = [event for _, event in scheduler.get_events("scheduler") if "metrics" in event]
    assert {event["metrics"]["key_collisions"] for event in graphs} == {0}


def test_a_failed_kubernetes_job_ends_so_that_the_operator_frees_its_workers():
    recipe = yaml.safe_load((Path(__file__).parents[2] / "deploy/kubernetes/job.yaml").read_text())
    assert recipe["spec"]["job"]["spec"]["restartPolicy"] == "Never"
