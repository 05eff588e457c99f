"""Whether a solve that is killed at any moment ends at the same field.

A job is a scheduler, its client and two worker processes. A first job, left alone, lists its tasks.
Each later one loses a worker or all its processes to SIGKILL, as a random one of those starts.
A job that was killed whole is run again. Jobs are forked, which spares each its imports.
"""

import asyncio
import json
import logging
import multiprocessing
import os
import signal
import tempfile
import time
import traceback
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.utils import key_split
from distributed import Client, LocalCluster, SchedulerPlugin, Worker

import daskrecon as dr
from benchmarks import cases
from benchmarks.harness import Row

_FORK = multiprocessing.get_context("fork")
_PHASES = ("sweeps", "global iterations", "checkpoint writes", "the result's write")
_LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
_SETTINGS = {
    "distributed.scheduler.work-stealing": False,
    "distributed.worker.profile.enabled": False,
    # How long a worker goes on asking a dead one for its chunks.
    "distributed.comm.timeouts.connect": "5s",
}
_TOL, _SLABS = 1e-4, 3
_SECONDS_FOR_A_JOB = 300


class Kill(NamedTuple):
    """Strike `delay` seconds after task number `task` is sent to its worker."""

    task: int
    delay: float
    whole_job: bool


class _Striker(SchedulerPlugin):
    """Lists the tasks as they start, and strikes."""

    def __init__(self, kill: Kill | None, folder: Path) -> None:
        self.names: list[str] = []
        self._kill, self._folder = kill, folder

    def start(self, scheduler: Any) -> None:
        self._scheduler = scheduler

    def transition(self, key: Any, start: str, finish: str, *_: Any, **__: Any) -> None:
        if finish != "processing":
            return
        if self._kill and len(self.names) == self._kill.task:
            # Each worker is named for its process, and 0 stands for the job's group.
            victim = 0 if self._kill.whole_job else self._scheduler.tasks[key].processing_on.name
            asyncio.get_running_loop().call_later(self._kill.delay, self._strike, victim)
        self.names.append(key_split(key))

    def _strike(self, victim: int) -> None:
        (self._folder / "struck").touch()
        os.kill(victim, signal.SIGKILL)


def _work(addresses: Any, folder: Path) -> None:
    async def serve() -> None:
        options = {"nthreads": 1, "name": os.getpid(), "local_directory": folder / "spill"}
        async with Worker(addresses.get(), **options, **_LOOPBACK) as worker:
            await worker.finished()

    asyncio.run(serve())


def _job(folder: Path, kill: Kill | None) -> None:
    os.setsid()
    try:
        _serve_and_solve(folder, kill)
    except Exception:
        traceback.print_exc()
    finally:
        os.killpg(0, signal.SIGKILL)


def _serve_and_solve(folder: Path, kill: Kill | None) -> None:
    logging.disable(logging.CRITICAL)
    dask.config.set(_SETTINGS)
    addresses = _FORK.SimpleQueue()
    for _ in range(2):
        _FORK.Process(target=_work, args=(addresses, folder)).start()
    striker = _Striker(kill, folder)
    options = {"protocol": "tcp", "scheduler_kwargs": {"dashboard": False}}
    cluster = LocalCluster(n_workers=0, **options, **_LOOPBACK)
    striker.start(cluster.scheduler)
    cluster.scheduler.add_plugin(striker)
    for _ in range(2):
        addresses.put(cluster.scheduler_address)
    Client(cluster).wait_for_workers(2)
    result = _solve(folder.parent / "counts.zarr", folder / "checkpoint")
    solving = len(striker.names)
    result.save(folder / "field.zarr", overwrite=True)
    (folder / "tasks.json").write_text(json.dumps([striker.names, solving]))


def _solve(counts: Path, checkpoint: Path | None) -> dr.Reconstruction:
    options = {"tiles": "on", "chunks": (_SLABS, 1), "tol": _TOL, "checkpoint": checkpoint}
    return dr.reconstruct(counts, power=dr.demo_data().power, **options)


def _finished(folder: Path, kill: Kill | None) -> bool:
    """Run a job to its end, or to its death. Nothing of it is left running."""
    folder.mkdir(exist_ok=True)
    job, started = _FORK.Process(target=_job, args=(folder, kill)), time.monotonic()
    job.start()
    try:
        # `join` would wait for the workers too, which inherit the pipe that it watches.
        while job.is_alive() and time.monotonic() < started + _SECONDS_FOR_A_JOB:
            time.sleep(0.05)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(job.pid, signal.SIGKILL)
    job.join()
    return (folder / "tasks.json").exists()


def _moments(names: list[str], solving: int) -> list[np.ndarray]:
    """The numbers of the tasks in each phase."""
    tasks, number = np.array(names), np.arange(len(names))
    writes = tasks == "write_region"
    first, last = number[tasks == "with_halo"][0], number[tasks == "assess"][-1]
    # One convolution only checks the sweeps' answer.
    if names[last:].count("forward_real") < 2 * _SLABS:
        raise RuntimeError("the sweeps leave no global iteration to strike")
    return [
        number[~writes & (first <= number) & (number <= last)],
        number[~writes & (last < number) & (number < number[writes & (number < solving)][-_SLABS])],
        number[writes & (number < solving)],
        number[writes & (number >= solving)],
    ]


def _field(folder: Path) -> np.ndarray:
    return dr.read_meshes(folder / "field.zarr")["delta"].compute(scheduler="sync")


def kills(quick: bool = False) -> Iterator[Row]:
    """Thirty kills of a 64 × 32 × 32 solve, spread over its phases. Half end the whole job."""
    trials, random = 4 if quick else 30, np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        # No threads, so that forks are safe. This also loads the kernels, once for all.
        with dask.config.set(scheduler="sync"):
            given = cases.mock(64, "steep", per_cell=10)
            # The middle of the box in y and z. Tiles need only be narrower than it along x.
            grid = dr.Grid((64, 32, 32), np.multiply(given["grid"].box, (1, 0.5, 0.5)))
            meshes = {name: given[name][:, 16:48, 16:48] for name in ("counts", "completeness")}
            dr.write_meshes(root / "counts.zarr", grid, meshes, {"nbar": given["nbar"]})
            _solve(root / "counts.zarr", None)
        if not _finished(root / "unharmed", None):
            raise RuntimeError("the job fails even when it is left alone")
        expected = _field(root / "unharmed")
        moments = _moments(*json.loads((root / "unharmed/tasks.json").read_text()))
        struck, gaps = Counter[str](), []
        for trial in range(trials):
            phase, folder = trial % len(_PHASES), root / f"trial-{trial}"
            whole_job = bool((trial + trial // len(_PHASES)) % 2)
            kill = Kill(int(random.choice(moments[phase])), random.uniform(0, 0.01), whole_job)
            done = _finished(folder, kill)
            if whole_job and not done:
                # What a killed job has left of its result must be absent or right.
                if (folder / "field.zarr").exists():
                    np.testing.assert_allclose(_field(folder), expected, atol=1e-3)
                done = _finished(folder, None)
            if (folder / "struck").exists():
                struck.update([f"in {_PHASES[phase]}", "of the whole job"][: 1 + whole_job])
                gap = np.linalg.norm(_field(folder) - expected) if done else np.inf
                gaps.append(gap / np.linalg.norm(expected))
    for what, count in sorted(struck.items()):
        yield Row(f"kills {what}", count)
    yield Row("kills that end at the same field", sum(gap < _TOL for gap in gaps), at_least=trials)
    yield Row("kills that end at it to the last bit", gaps.count(0))
    yield Row("largest relative difference after a kill", max(gaps), at_most=_TOL)


BENCHMARKS = [kills]
