"""Watching a real cluster from outside: what its scheduler and workers do during a solve."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil
from distributed import SchedulerPlugin


class _Tally(SchedulerPlugin):
    name = "tally"

    def __init__(self) -> None:
        self.finished = self.strays = self.deaths = 0

    def start(self, scheduler: Any) -> None:
        self._tasks = scheduler.tasks

    def transition(self, key: Any, start: str, finish: str, *_: Any, **details: Any) -> None:
        if (start, finish) == ("processing", "memory"):
            self.finished += 1
            home = self._tasks[key].worker_restrictions
            self.strays += bool(home) and details["worker"] not in home

    def remove_worker(self, *_: Any, **__: Any) -> None:
        self.deaths += 1


@dataclass
class Observed:
    """Peaks in bytes over any worker, and one entry of each list for every call of `mark`.

    `finished` and `sent` are running totals of tasks and of bytes between workers. `known` is the
    number of tasks that the scheduler remembers, and `own_memory` this process's resident size,
    which includes a local scheduler's. `strays` ran on another worker than their home.
    """

    client: Any
    memory: int = 0
    spill: int = 0
    managed: int = 0
    strays: int = 0
    deaths: int = 0
    finished: list[int] = field(default_factory=list)
    sent: list[int] = field(default_factory=list)
    known: list[int] = field(default_factory=list)
    own_memory: list[int] = field(default_factory=list)
    times: list[float] = field(default_factory=list)

    def mark(self, *_: Any) -> None:
        """Take the counts now. It can be a solve's `progress`."""
        scheduler = self.client.cluster.scheduler
        tally = scheduler.plugins["tally"]
        self.strays, self.deaths = tally.strays, tally.deaths
        self.finished.append(tally.finished)
        self.known.append(len(scheduler.tasks))
        sent = self.client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)
        self.sent.append(sum(sent.values()))
        self.own_memory.append(psutil.Process().memory_info().rss)
        self.times.append(time.perf_counter())


@contextmanager
def observe(client: Any) -> Iterator[Observed]:
    """Watch the LocalCluster of `client`."""
    scheduler, seen, done = client.cluster.scheduler, Observed(client), threading.Event()
    tally = _Tally()
    tally.start(scheduler)
    scheduler.add_plugin(tally)

    def watch() -> None:
        while not done.wait(0.1):
            for worker in list(scheduler.workers.values()):
                spilled = worker.metrics["spilled_bytes"]
                seen.spill = max(seen.spill, spilled["disk"])
                seen.managed = max(seen.managed, worker.nbytes)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield seen
        seen.mark()
        seen.memory = max(client.run(peak_resident).values())
    finally:
        done.set()
        watcher.join()
        scheduler.remove_plugin(tally.name)


def peak_resident() -> int:
    """This process's largest size so far. getrusage would count its parent's at the fork too."""
    with Path("/proc/self/status").open() as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024
