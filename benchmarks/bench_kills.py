"""Whether a run that is killed at any moment ends at the same field.

Each job is one command, in a forked process, which spares it the imports. A first job, left alone,
shows how long the command is. Each later one gets SIGKILL at a random point of that length, and is
then run again on other chunks.

Most jobs compute in their own process, and the point is a share of their processor time. The rest
have a scheduler and two worker processes, and lose one worker or all their processes as a random
task starts. A job that loses only a worker must finish by itself.
"""

import asyncio
import json
import logging
import multiprocessing
import os
import signal
import sys
import tempfile
import time
import traceback
from collections.abc import Iterator
from contextlib import chdir, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np
import psutil
from astropy.table import Table
from dask.utils import key_split
from distributed import Client, LocalCluster, SchedulerPlugin, Worker

import daskrecon as dr
from benchmarks.harness import Row
from daskrecon.cli.main import run

_FORK = multiprocessing.get_context("fork")
_LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
_SETTINGS = {
    "distributed.scheduler.work-stealing": False,
    "distributed.worker.profile.enabled": False,
    # How long a worker goes on asking a dead one for its chunks.
    "distributed.comm.timeouts.connect": "5s",
}
_TOL = 1e-4
_SECONDS_FOR_A_JOB = 600
_CHUNKS = [(1, 1), (2, 1), (3, 1), (2, 2), (1, 3)]
_SURVEY = "galaxies.fits --full-sky --selection flat --cell 25"
_COMMANDS = {
    "the mean": "counts.zarr --estimate mean",
    "draws": "counts.zarr --estimate mean --draws 3 --seed 1",
    "a measured bias": f"{_SURVEY} --estimate mean --bias-exponent auto",
    "real space": f"{_SURVEY} --estimate mean --real-space",
}
# For each command: the kills in one process, and those on workers.
_ALONE, _ON_WORKERS = 23, 2


class Kill(NamedTuple):
    """Strike `delay` seconds after task number `task` is sent to its worker."""

    task: int
    delay: float
    whole_job: bool


class _Striker(SchedulerPlugin):
    """Lists the tasks as they start, and strikes."""

    def __init__(self, kill: Kill | None, folder: Path) -> None:
        self.names: list[str] = []
        # Held here, so that it stays open.
        self.client: Client | None = None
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


def _job(folder: Path, words: list[str], on_workers: bool, kill: Kill | None) -> None:
    os.setsid()
    os.chdir(folder.parent)
    try:
        with (folder / "log").open("a", buffering=1) as log, redirect_stderr(log):
            striker = _start_cluster(folder, kill) if on_workers else None
            with dask.config.set({} if on_workers else {"scheduler": "sync"}), redirect_stdout(log):
                status = run(words)
        length = len(striker.names) if striker else time.process_time()
        (folder / "ended.json").write_text(json.dumps([status, length]))
    except Exception:
        traceback.print_exc()
    finally:
        os.killpg(0, signal.SIGKILL)


def _start_cluster(folder: Path, kill: Kill | None) -> _Striker:
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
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
    striker.client = Client(cluster)
    striker.client.wait_for_workers(2)
    return striker


def _words(command: str, folder: Path, chunks: tuple[int, int]) -> list[str]:
    places = ["--checkpoint", folder / "checkpoint", "-o", folder / "field.zarr", "--overwrite"]
    more = ["--power", dr.demo_data().power, "--tol", _TOL, "--chunks", *chunks, *places]
    return ["reconstruct", *command.split(), *map(str, more)]


def _run(
    folder: Path, words: list[str], on_workers: bool, kill: Kill | float | None = None
) -> float | None:
    """Run a job to its end, and give its length, or to its death. Nothing of it is left running.

    A `kill` that is a number is the processor time at which to strike.
    """
    folder.mkdir(exist_ok=True)
    by_task = kill if isinstance(kill, Kill) else None
    job = _FORK.Process(target=_job, args=(folder, words, on_workers, by_task))
    job.start()
    process, deadline = psutil.Process(job.pid), time.monotonic() + _SECONDS_FOR_A_JOB
    try:
        # `join` would wait for the workers too, which inherit the pipe that it watches.
        while job.is_alive() and time.monotonic() < deadline:
            if isinstance(kill, float) and sum(process.cpu_times()[:2]) >= kill:
                (folder / "struck").touch()
                job.kill()
                break
            time.sleep(0.01)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(job.pid, signal.SIGKILL)
    job.join()
    if not (folder / "ended.json").exists():
        return None
    status, length = json.loads((folder / "ended.json").read_text())
    return length if status == 0 else None


def _gap(folder: Path, expected: Path) -> float:
    """The largest relative rms difference of any array."""
    with dask.config.set(scheduler="sync"):
        ours, theirs = (dr.read_meshes(one / "field.zarr").arrays for one in (folder, expected))
        pairs = [(np.asarray(ours[name], float), np.asarray(theirs[name])) for name in theirs]
    return max(float(np.linalg.norm(a - b) / np.linalg.norm(b)) for a, b in pairs)


def _write_inputs(root: Path) -> None:
    """Galaxies out to 200 Mpc/h in eight copies of the demo's box, as a table and on a mesh."""
    random, field = np.random.default_rng(0), dr.read_meshes(dr.demo_data().field)
    matter = np.tile(dr.coarsen(field["counts"], 4).compute(), (2, 2, 2)).astype(float)
    cells = random.choice(matter.size, 30_000, p=matter.ravel() / matter.sum())
    corners = np.transpose(np.unravel_index(cells, matter.shape))
    points = ((corners + random.random(corners.shape)) / len(matter) * 2 - 1) * field.grid.box
    x, y, z = points[np.linalg.norm(points, axis=1) < 200].T
    ra, dec = np.degrees([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))])
    redshift = np.sqrt(x**2 + y**2 + z**2) / 2998
    Table({"ra": ra, "dec": dec, "z": redshift}).write(root / "galaxies.fits")
    survey = dr.grid_survey(root / "galaxies.fits", full_sky=True, selection="flat", cell=25)
    dr.write_meshes(root / "counts.zarr", survey)


def _trial(
    folder: Path, command: str, kill: Kill | float, expected: Path, random: np.random.Generator
) -> float | None:
    """The gap to the unharmed run in `expected`. None if the job ended before its kill."""
    on_workers = isinstance(kill, Kill)
    first, second = (_CHUNKS[i] for i in random.choice(len(_CHUNKS), 2, replace=False))
    if on_workers:
        # The tasks were counted on these chunks.
        first, second = _CHUNKS[1], _CHUNKS[2]
    done = _run(folder, _words(command, folder, first), on_workers, kill)
    if not (folder / "struck").exists() and done:
        return None
    # What a killed job has left of its result must be absent or right.
    left = _gap(folder, expected) if (folder / "field.zarr").exists() else 0.0
    if not on_workers or kill.whole_job:
        done = _run(folder, _words(command, folder, second), on_workers=False)
    gap = max(left, _gap(folder, expected)) if done else np.inf
    if list(folder.rglob(".partial-*")):
        gap = np.inf
    if not gap < _TOL:
        log = (folder / "log").read_text()
        print(f"{command}, {kill}, {first} to {second}: gap {gap:.2g}\n{log}", file=sys.stderr)
    return gap


def kills(quick: bool = False) -> Iterator[Row]:
    """A hundred kills, over the mean, draws, a measured bias and real space."""
    random, gaps, resumed = np.random.default_rng(0), [], 0
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        # No threads, so that forks are safe.
        with dask.config.set(scheduler="sync"):
            _write_inputs(root)
        for title, command in _COMMANDS.items():
            expected, own = root / title, []
            expected.mkdir()
            # In this process, which so loads the kernels once for all its forks.
            with dask.config.set(scheduler="sync"), chdir(root), redirect_stdout(sys.stderr):
                if run(_words(command, expected, _CHUNKS[0])):
                    raise RuntimeError(f"{title} fails even when it is left alone")
            for on_workers, count in ((False, _ALONE), (True, _ON_WORKERS)):
                spared = root / f"{title}-{on_workers}"
                length = _run(spared, _words(command, spared, _CHUNKS[1]), on_workers)
                if length is None:
                    raise RuntimeError((spared / "log").read_text())
                wanted = len(own) + (1 if quick else count)
                while len(own) < wanted:
                    folder, kill = Path(tempfile.mkdtemp(dir=root)), random.uniform(0, length)
                    if on_workers:
                        whole_job = bool((len(gaps) + len(own)) % 2)
                        kill = Kill(int(kill), random.uniform(0, 0.01), whole_job)
                    if (gap := _trial(folder, command, kill, expected, random)) is not None:
                        own.append(gap)
                        resumed += "resuming from" in (folder / "log").read_text()
            yield Row(f"largest relative difference after a kill, {title}", max(own), at_most=_TOL)
            gaps += own
    yield Row("kills that end at the same field", sum(g < _TOL for g in gaps), at_least=len(gaps))
    yield Row("kills that were resumed from a stored state", resumed)


BENCHMARKS = [kills]
