"""Where graphs run: the user's scheduler or Client, or the calling thread inside a task."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import dask
import dask.local
import dask.threaded
import psutil
from dask.base import get_scheduler
from dask.system import CPU_COUNT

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
    return dask.local.get_sync if _serial.get() else get_scheduler() or dask.threaded.get


def current_client() -> Any:
    """The distributed Client that runs graphs now, or None."""
    owner = getattr(scheduler(), "__self__", None)
    distributed = sys.modules.get("distributed")
    return owner if distributed and isinstance(owner, distributed.Client) else None


def compute(*collections: Any) -> tuple[Any, ...]:
    """`dask.compute`, heeding `serial`."""
    return dask.compute(*collections, scheduler=scheduler())


def persist(*collections: Any) -> tuple[Any, ...]:
    """`dask.persist`, heeding `serial`."""
    return dask.persist(*collections, scheduler=scheduler())


def resources() -> Resources:
    """The resources of the current scheduler. For a cluster, those of its smallest worker."""
    memory = psutil.virtual_memory().total
    client = current_client()
    if client is None:
        if scheduler() is dask.local.get_sync:
            return Resources(1, 1, memory)
        return Resources(1, dask.config.get("num_workers", None) or CPU_COUNT, memory)
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    return Resources(
        workers=max(len(workers), 1),
        threads=min((worker["nthreads"] for worker in workers), default=1),
        memory=min((worker["memory_limit"] or memory for worker in workers), default=memory),
        distributed=True,
    )
