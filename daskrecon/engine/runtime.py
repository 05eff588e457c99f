"""Where graphs run: the user's scheduler or Client, or the calling thread inside a task."""

import asyncio
import functools
import logging
import math
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import dask.local
import dask.threaded
import psutil
from dask.base import get_scheduler
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

from daskrecon.core.errors import InputError
from daskrecon.engine.switches import Switch

# What a process takes once it has loaded our libraries, before any chunk.
PROCESS_BYTES = 240 * 2**20
# Shares of its limit. dask holds a spilling worker between 0.6 and 0.7, and pauses it at 0.8.
SPILL, PAUSE = 0.62, 0.8

_LOST_CHUNKS = ("Missing dependency", "lost dependencies", "created by another client")

_log = logging.getLogger(__name__)
_serial = ContextVar("serial", default=False)


@dataclass(frozen=True)
class Resources:
    """What a computation may use: processes, and the threads and bytes of each."""

    workers: int
    threads: int
    memory: int
    distributed: bool = False


@contextmanager
def serial() -> Iterator[None]:
    """Run daskrecon's graphs in the calling thread alone.

    This is for work inside a task, which must neither wait for its own cluster nor take more than
    its one thread. dask's configuration would not do, as all threads share it.
    """
    token = _serial.set(True)
    try:
        yield
    finally:
        _serial.reset(token)


def scheduler() -> Callable[..., Any]:
    """The `get` function that runs graphs now."""
    if _serial.get() or _on_a_worker():
        return dask.local.get_sync
    if "distributed" not in sys.modules and dask.config.get("scheduler", None) is None:
        # dask would import distributed only to find that there is no Client.
        return dask.threaded.get
    return get_scheduler() or dask.threaded.get


def _on_a_worker() -> bool:
    """Whether this is a cluster's task, which would wait for ever on the thread that it holds."""
    try:
        return sys.modules["distributed"].get_worker() is not None
    except (KeyError, AttributeError, ValueError):
        return False


def current_client() -> Any:
    """The distributed Client that runs graphs now, or None."""
    owner = getattr(scheduler(), "__self__", None)
    distributed = sys.modules.get("distributed")
    return owner if distributed and isinstance(owner, distributed.Client) else None


def is_future(value: object) -> bool:
    """Whether this is a cluster's future. It does not import distributed, which is slow."""
    return "distributed" in sys.modules and isinstance(value, sys.modules["distributed"].Future)


@contextmanager
def running() -> Iterator[None]:
    """Around the running of a graph. Raises InputError for chunks that another cluster held."""
    threaded = scheduler() is dask.threaded.get
    try:
        with _one_blas_thread() if threaded else nullcontext():
            yield
    except (ValueError, CancelledError) as error:
        # dask tells these from other errors only in words.
        if not any(words in str(error) for words in _LOST_CHUNKS):
            raise
        raise InputError(
            "this array's cells are held by a cluster that has closed, or is not the one in use; "
            "save or compute a result while its Client is open, and read that file later"
        ) from error


@Switch
def _one_blas_thread() -> AbstractContextManager[object]:
    """BLAS's own threads spin after each product, on the cores that dask's need."""
    return _thread_pools().limit(limits=1, user_api="blas")


_thread_pools = functools.cache(ThreadpoolController)


def compute(*collections: Any) -> tuple[Any, ...]:
    """`dask.compute`, heeding `serial`."""
    with running():
        return dask.compute(*collections, scheduler=scheduler())


def resources() -> Resources:
    """The resources of the current scheduler. For a cluster, those of its smallest worker.

    A cluster with no worker is waited for. One that adapts counts with all that it may start.
    """
    here, client = local_resources(), current_client()
    if client is None:
        return Resources(1, 1, here.memory) if scheduler() is dask.local.get_sync else here
    while not (workers := client.scheduler_info(n_workers=-1)["workers"].values()):
        _log.warning("the cluster has no worker; waiting for one to join")
        await_workers(client)
    return Resources(
        workers=max(len(workers), _adaptive_maximum(client)),
        threads=min(worker["nthreads"] for worker in workers),
        memory=min(worker["memory_limit"] or here.memory for worker in workers),
        distributed=True,
    )


def _adaptive_maximum(client: Any) -> int:
    """The most workers that the client's cluster adapts to; 0 if it does not, or has no bound."""
    # The name is private. A test fails if dask changes it.
    adaptive = getattr(client.cluster, "_adaptive", None)
    if adaptive is None or adaptive.periodic_callback is None:
        return 0
    return int(adaptive.maximum) if math.isfinite(adaptive.maximum) else 0


def await_workers(client: Any, count: int = 1, timeout: float | None = None) -> None:
    """Wait until the cluster has this many workers. Raises TimeoutError after `timeout` seconds."""
    # An adaptive cluster starts no worker until it has a task.
    empty_task = None if client.nthreads() else client.submit(int, pure=False)
    try:
        client.wait_for_workers(count, timeout=timeout)
    finally:
        if empty_task is not None:
            empty_task.release()


def settle() -> None:
    """Have the futures that were just dropped released before the next graph is sent.

    dask lets that graph overtake them. If it holds the same chunks, fused in another way, the
    scheduler then warns of a different `run_spec`, although the values are the same.
    """
    if (client := current_client()) is not None:
        client.sync(asyncio.sleep, 0)


def local_resources() -> Resources:
    """The threads and memory that this process may use."""
    return Resources(1, dask.config.get("num_workers", None) or CPU_COUNT, _memory_here())


@functools.cache
def _memory_here() -> int:
    """The machine's memory, or less under a batch job's or a container's control group."""
    # distributed.system knows this too, but importing it would slow every command on threads.
    limits = [psutil.virtual_memory().total]
    for file in _limit_files():
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files(
    membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> Iterator[Path]:
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents):
            if not controllers:
                yield root / level / "memory.max"
            elif "memory" in controllers.split(","):
                yield root / "memory" / level / "memory.limit_in_bytes"
