"""What daskrecon adds to a cluster's scheduler and workers, once for each Client."""

import weakref
from contextlib import ExitStack, suppress
from typing import Any

import psutil
from distributed import SchedulerPlugin, WorkerPlugin
from tornado.ioloop import PeriodicCallback

from daskrecon.engine import buffers

_MILLISECONDS_BETWEEN_LOOKS = 200
_LOOKS_UNTIL_IDLE = 25
# Well below the 0.6 of its limit at which a worker spills.
_SPARE = 0.4
_served: weakref.WeakSet[Any] = weakref.WeakSet()


class _Rehoming(SchedulerPlugin):
    """Frees a task from its home once it has had to wait for a worker.

    dask wakes such a task only for a worker that it names, even if that is a mere preference. After
    the loss of all workers, it would never run on those that replace them.
    """

    name = "daskrecon-rehoming"
    idempotent = True

    def start(self, scheduler: Any) -> None:
        self._scheduler = scheduler

    def transition(self, key: Any, start: str, finish: str, *_: Any, **__: Any) -> None:
        if finish == "no-worker" and (task := self._scheduler.tasks[key]).loose_restrictions:
            task.worker_restrictions = None


class _Recycling(WorkerPlugin):
    """Recycles chunks while the worker is busy and has memory to spare.

    Idle chunks are memory that a worker can neither see nor spill. So each decides for itself,
    several times a second, and a client that dies leaves no memory behind.
    """

    name = "daskrecon-recycling"
    idempotent = True

    def setup(self, worker: Any) -> None:
        self._worker, self._quiet_looks, self._tasks_done = worker, 0, 0
        self._recycling: ExitStack | None = None
        self._timer = PeriodicCallback(self._look, _MILLISECONDS_BETWEEN_LOOKS)
        self._timer.start()

    def teardown(self, worker: Any) -> None:
        self._timer.stop()
        self._switch(False)

    def _look(self) -> None:
        state, limit = self._worker.state, self._worker.memory_manager.memory_limit
        busy = state.executing_count or state.executed_count != self._tasks_done
        self._tasks_done = state.executed_count
        self._quiet_looks = 0 if busy else self._quiet_looks + 1
        roomy = bool(limit) and psutil.Process().memory_info().rss < _SPARE * limit
        self._switch(roomy and self._quiet_looks < _LOOKS_UNTIL_IDLE)

    def _switch(self, on: bool) -> None:
        if on and self._recycling is None:
            self._recycling = ExitStack()
            self._recycling.enter_context(buffers.recycling())
        elif not on and self._recycling is not None:
            self._recycling.close()
            self._recycling = None


def install_plugins(client: Any) -> None:
    """Equip the cluster of `client`, and the workers that join it later."""
    if client not in _served:
        client.register_plugin(_Rehoming())
        _served.add(client)
        # It only saves time, so a worker that dies just now must not end the run.
        with suppress(OSError):
            client.register_plugin(_Recycling())
