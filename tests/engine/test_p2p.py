import os
import sys
import time
from pathlib import Path

import dask
import numpy as np
import pytest
import small_job
from distributed import Client, LocalCluster, Status, get_task_stream, wait

import daskrecon as dr
from daskrecon.engine import graph, planning
from daskrecon.engine.chunks import as_pencils, plan_layout
from daskrecon.engine.methods import Exchange
from daskrecon.fourier.pencils import PencilFFT

P2P = [Exchange.P2P_IN_MEMORY, Exchange.P2P_ON_DISK]
MESH = np.random.default_rng(0).standard_normal((17, 18, 19))


def held(layout):
    return graph.from_dask(as_pencils(MESH, layout))


def gathered(field, chunks, dtype):
    graph.evaluate(keep=[field])
    return np.asarray(graph.to_dask(field, chunks, dtype))


@pytest.mark.parametrize("exchange", P2P)
@pytest.mark.parametrize("split", [(8, 8), (3, 1), ((1, 9, 7), (17, 1))])
def test_transforms_are_numpys(client, split, exchange):
    layout = plan_layout(MESH.shape, split=split)
    fft = PencilFFT(layout, exchange=exchange)
    modes = fft.forward(held(layout))
    found = gathered(modes, layout.spectral_chunks, complex)
    np.testing.assert_allclose(found, np.fft.rfftn(MESH), atol=1e-10)
    np.testing.assert_allclose(gathered(fft.inverse(modes), layout.chunks, float), MESH, atol=1e-12)


def test_pieces_that_were_read_once_are_sent_again(client):
    layout = plan_layout(MESH.shape, split=(2, 1))
    modes = PencilFFT(layout, exchange=Exchange.P2P_IN_MEMORY).forward(held(layout))
    barrier = modes[0].args[0].args[2]
    [first] = graph.evaluate(graph.Node(np.sum, modes[0]), keep=[barrier])
    while any("receive" in key[0] for key in client.who_has()):
        time.sleep(0.01)
    assert graph.evaluate(graph.Node(np.sum, modes[0])) == [first]


def test_a_solve_takes_p2p_where_pieces_are_many(client, monkeypatch):
    monkeypatch.setattr(planning, "_PIECES_FOR_P2P", 0)
    monkeypatch.setattr(planning, "_PIECES_A_CHUNK", 0)
    with get_task_stream(client) as stream:
        result = dr.reconstruct(**small_job.problem(), chunks=(2, 2), tiles="on", tol=1e-5)
    small_job.assert_same_answer(result.delta)
    assert any("shuffle-barrier" in str(task["key"]) for task in stream.data)


@pytest.mark.parametrize("change", ["a module is gone", "a function takes more"])
def test_a_solve_takes_tasks_where_dask_has_changed_p2p(client, monkeypatch, change):
    monkeypatch.setattr(planning, "_PIECES_FOR_P2P", 0)
    monkeypatch.setattr(planning, "_PIECES_A_CHUNK", 0)
    if change == "a module is gone":
        monkeypatch.delitem(sys.modules, "daskrecon.engine.p2p", raising=False)
        monkeypatch.setitem(sys.modules, "distributed.shuffle._exceptions", None)
    else:
        monkeypatch.setattr("daskrecon.engine.p2p.rechunk_unpack", lambda a, b, c, d: None)
    with pytest.warns(dr.DaskreconWarning, match="P2P"), get_task_stream(client) as stream:
        result = dr.reconstruct(**small_job.problem(), chunks=(2, 1), tol=1e-5)
    small_job.assert_same_answer(result.delta)
    assert not any("shuffle-barrier" in str(task["key"]) for task in stream.data)


@pytest.mark.slow
@pytest.mark.timeout(120)
def test_an_exchange_goes_on_after_all_workers_were_paused():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with Client(
        n_workers=2, threads_per_worker=1, processes=False, memory_limit=0, **options
    ) as own:
        scheduler, (first, second) = own.cluster.scheduler, sorted(own.nthreads())

        def turn(address, status):
            own.run(lambda dask_worker: setattr(dask_worker, "status", status), workers=[address])
            while scheduler.workers[address].status != status:
                time.sleep(0.01)

        layout = plan_layout(MESH.shape, split=(2, 1))
        modes = PencilFFT(layout, exchange=Exchange.P2P_ON_DISK).forward(held(layout))
        turn(second, Status.paused)
        graph.evaluate(keep=[modes])
        wait(modes[0].value)
        tasks = list(scheduler.tasks.values())
        while not any("shuffle_original_restrictions" in (t.annotations or {}) for t in tasks):
            time.sleep(0.01)
        turn(first, Status.paused)
        time.sleep(0.3)
        turn(first, Status.running)
        turn(second, Status.running)
        wait([node.value for node in modes], timeout=60)
        found = gathered(modes, layout.spectral_chunks, complex)
    np.testing.assert_allclose(found, np.fft.rfftn(MESH), atol=1e-10)


def die_once(modes, witness):
    if not Path(witness).exists():
        Path(witness).touch()
        os._exit(1)


@pytest.mark.slow
def test_an_exchange_outlives_a_worker(tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    # On a busy machine dask would close a worker for good that takes 15 s to start again.
    patient = dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})
    with patient, LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
        layout = plan_layout(MESH.shape, split=(3, 3))
        for exchange in P2P:
            witness = str(tmp_path / exchange.name)
            same = PencilFFT(layout, exchange=exchange).convolve(held(layout), die_once, witness)
            np.testing.assert_allclose(gathered(same, layout.chunks, float), MESH, atol=1e-12)
            assert Path(witness).exists()
