"""Handing graphs to a cluster: where their tasks run, and the plugins that serve them.

The plugins touch only our tasks, and leave with our Client.
"""

import asyncio
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from typing import Any

import dask
import dask.array as da
import psutil
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.typing import Key
from distributed import Client, Future, Scheduler, SchedulerPlugin, Worker, WorkerPlugin
from tornado.ioloop import PeriodicCallback

from daskrecon.engine import buffers
from daskrecon.engine.buffers import keeping_temporaries, mallopt_is_allowed

# The annotation of our tasks. It is true if we chose the task's worker.
MARK = "daskrecon"
_POLL_MILLISECONDS = 200
_POLLS_UNTIL_IDLE = 25
# Well below the 0.6 of its limit at which a worker spills.
_MOST_MEMORY_SHARE = 0.4
_equipped: weakref.WeakSet[Client] = weakref.WeakSet()
_RESTRICTIONS = {"workers", "resources"}


def submit(
    client: Client,
    graph: dict[Key, Any],
    keys: list[Key],
    homes: Mapping[Key, float],
    sources: Iterable[da.Array],
) -> list[Future]:
    """Start `graph`, which holds the tasks of `sources`, and return futures for `keys`.

    A home, from 0 to 1, picks a worker. `dask.annotate` comes first, be it on a source's layers or
    around this call.
    """
    _install_plugins(client)
    annotated = _with_annotations(graph, sources)
    ours: dict[str, Any] = {MARK: False}
    if not _RESTRICTIONS & dask.get_annotations().keys():
        workers = sorted(client.nthreads())
        placed = {k: [workers[int(home * len(workers))]] for k, home in homes.items() if workers}
        # A preference only: the chunks of a lost worker go to the others.
        ours = {MARK: True, "workers": defaultdict(list, placed).__getitem__}
        ours["allow_other_workers"] = True
    with dask.annotate(**ours):
        return client.get(annotated, keys, sync=False)


class _Rehoming(SchedulerPlugin):
    """Frees a task from its home once it has had to wait for a worker.

    dask wakes such a task only for a worker that it names, even if that is a mere preference. After
    the loss of all workers, it would never run on those that replace them.

    It also removes both plugins when their client goes, which a client that is killed cannot do.
    """

    def __init__(self, client: str) -> None:
        self.name, self._client = f"daskrecon-{client}", client

    def start(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler

    def transition(self, key: Key, start: str, finish: str, *_: object, **__: object) -> None:
        if finish == "no-worker":
            task = self._scheduler.tasks[key]
            if (task.annotations or {}).get(MARK):
                task.worker_restrictions = None
                # P2P pins a task to the worker that has its pieces only once, unless this goes.
                task.annotations.pop("shuffle_original_restrictions", None)

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        if client == self._client:
            scheduler.remove_plugin(self.name)
            self._leaving = asyncio.ensure_future(self._leave_workers())

    async def _leave_workers(self) -> None:
        # The whole cluster may be closing.
        with suppress(Exception):
            await self._scheduler.unregister_worker_plugin(None, self.name)


class Recycler:
    """Recycles chunks while a worker runs our tasks and has memory to spare.

    Idle chunks are memory that a worker can neither see nor spill. So each decides for itself,
    several times a second. Small temporaries take little room, so they are kept in any case.
    """

    def __init__(self, worker: Worker) -> None:
        self._worker, self._idle_polls = worker, _POLLS_UNTIL_IDLE
        self._entered: dict[Callable[[], Any], ExitStack] = {}
        self._timer = PeriodicCallback(self._poll, _POLL_MILLISECONDS)
        self._timer.start()

    def notice(self, key: Key) -> None:
        """Hear of a task that is running."""
        if MARK in (self._worker.state.tasks[key].annotations or {}):
            self._idle_polls = 0

    def stop(self) -> None:
        self._timer.stop()
        self._switch(buffers.recycling, False)
        self._switch(keeping_temporaries, False)

    def _poll(self) -> None:
        self._idle_polls += 1
        for task in self._worker.state.executing:
            self.notice(task.key)
        limit = self._worker.memory_manager.memory_limit
        roomy = bool(limit) and psutil.Process().memory_info().rss < _MOST_MEMORY_SHARE * limit
        busy = self._idle_polls < _POLLS_UNTIL_IDLE
        self._switch(keeping_temporaries, busy)
        self._switch(buffers.recycling, busy and roomy)

    def _switch(self, context: Callable[[], Any], on: bool) -> None:
        if on and context not in self._entered:
            self._entered[context] = ExitStack()
            self._entered[context].enter_context(context())
        elif not on and context in self._entered:
            self._entered.pop(context).close()


def _with_annotations(
    graph: dict[Key, Any], sources: Iterable[da.Array]
) -> dict[Key, Any] | HighLevelGraph:
    """The graph with a layer for each annotated one of the sources, as only layers carry them."""
    found = {n: one for a in sources for n, one in a.dask.layers.items() if one.annotations}
    if not found:
        return graph
    rest, layers = dict(graph), {}
    for name, layer in found.items():
        annotations = dict(layer.annotations)
        if _RESTRICTIONS & annotations.keys():
            annotations = {MARK: False, "workers": [], "allow_other_workers": False} | annotations
        layers[name] = MaterializedLayer({k: rest.pop(k) for k in layer if k in rest}, annotations)
    layers["daskrecon"] = MaterializedLayer(rest)
    return HighLevelGraph(layers, {name: set() for name in layers})


def _install_plugins(client: Client) -> None:
    """Equip the cluster of `client`, and the workers that join it, for as long as it is there."""
    if client in _equipped:
        return
    rehoming = _Rehoming(client.id)
    client.register_plugin(rehoming)
    _equipped.add(client)
    if mallopt_is_allowed():
        # It only saves time, so a worker that dies just now must not end the run.
        with suppress(OSError):
            client.register_plugin(_recycling_plugin(), name=rehoming.name)


def _recycling_plugin() -> WorkerPlugin:
    # A local class is pickled whole, so a worker with no daskrecon can load it, and join.
    class Recycling(WorkerPlugin):
        recycler = None

        def setup(self, worker: Worker) -> None:
            with suppress(ImportError):
                from daskrecon.engine.plugins import Recycler

                self.recycler = Recycler(worker)

        def transition(self, key: Key, start: str, finish: str, **_: object) -> None:
            if self.recycler and finish == "executing":
                self.recycler.notice(key)

        def teardown(self, worker: Worker) -> None:
            if self.recycler:
                self.recycler.stop()

    return Recycling()
