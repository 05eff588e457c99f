"""Runs of a catalogue's partitions that one task reads in turn.

Given a task for each partition, a scheduler reads ahead of the painting, and the mesh has to be
copied at each step, since no task may change its input. So the tasks that make a run of partitions
move inside the one task that uses them, which holds one partition at a time. What several runs
share, and data that is already in memory, stays in the outer graph.
"""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import dask.array as da
import dask.local
import numpy as np
from dask.core import flatten, get_dependencies, istask
from dask.task_spec import DataNode, GraphNode, Task, TaskRef

from daskrecon.core.catalog import Catalog
from daskrecon.core.errors import InputError
from daskrecon.engine import graph
from daskrecon.gridding import checks
from daskrecon.gridding.kernels import Stencil

Visitor = Callable[[int, np.ndarray, np.ndarray | None], None]
# The keys that each task of a graph takes. A future's key need not be in the graph.
Needs = dict[Any, set[Any]]


@dataclass(frozen=True)
class Batch:
    """The tasks that make some partitions, and the keys of what they need from outside."""

    tasks: dict[Any, Any]
    inputs: list[Any]
    # The number of each partition's first row, then the keys of its positions and any weights.
    partitions: list[tuple[Any, ...]]
    source: str

    def visit(self, inputs: Sequence[Any], stencil: Stencil, visitor: Visitor) -> checks.Extent:
        """Call `visitor(index in the batch, positions, weights)` on each checked partition."""

        def use(index: int, first_row: float, positions: Any, weights: Any = None) -> checks.Extent:
            if positions.shape[1:] != (3,):
                raise InputError(
                    f"{self.source}: a block has shape {positions.shape}, though its dask array "
                    "declares three columns; give map_blocks its true chunks="
                )
            exact = np.float32 if positions.dtype == np.float32 else np.float64
            positions = np.ascontiguousarray(positions, exact)
            extent = checks.measure(positions, stencil.scale, stencil.grid, self.source, first_row)
            if weights is not None:
                weights = np.ascontiguousarray(weights, np.float64)
                if weights.shape != positions.shape[:1]:
                    raise InputError(f"{self.source}: weights and positions are chunked unalike")
                checks.check_weights(weights, self.source, first_row)
            visitor(index, positions, weights)
            return extent

        given = {key: DataNode(key, value) for key, value in zip(self.inputs, inputs, strict=True)}
        uses = {
            ("visit", i): Task(("visit", i), use, i, first_row, *map(TaskRef, keys))
            for i, (first_row, *keys) in enumerate(self.partitions)
        }
        return checks.combine(
            dask.local.get_sync(self.tasks | given | uses, list(uses), callbacks=[])
        )


def make_batches(catalog: Catalog, runs: Sequence[slice]) -> list[tuple[Batch, list[graph.Node]]]:
    """For each run of partitions, its batch and the nodes to pass to `Batch.visit`."""
    columns = [column for column in (catalog.positions, catalog.weights) if column is not None]
    tasks = {key: task for column in columns for key, task in column.__dask_graph__().items()}
    needs = {key: get_dependencies(tasks, key) | _references(task) for key, task in tasks.items()}
    first_rows = accumulate(catalog.positions.chunks[0], initial=0)
    keys = (flatten(column.__dask_keys__()) for column in columns)
    partitions = list(zip(first_rows, *keys, strict=False))
    targets = [[key for _, *keys in partitions[run] for key in keys] for run in runs]

    outside = _ancestors(needs, _immovable(tasks, needs, targets))
    holder = _as_collection({key: tasks[key] for key in outside if key in tasks})
    batches = []
    for run, wanted in zip(runs, targets, strict=True):
        reached = _ancestors(needs, wanted, stop=outside)
        inputs = [key for key in reached if key in outside]
        inner = {key: tasks[key] for key in reached if key not in outside}
        nodes = [graph.Node(None) for _ in inputs]
        for node, key in zip(nodes, inputs, strict=True):
            node.key, node.source = key, holder
        batches.append((Batch(inner, inputs, partitions[run], catalog.source), nodes))
    return batches


def after(value: Any, *_awaited: Any) -> Any:
    """`value`. As a task, it waits for the others."""
    return value


def _references(task: Any) -> set[Any]:
    """The keys that a task refers to outright. `get_dependencies` leaves out those of futures."""
    if isinstance(task, GraphNode):
        return set(task.dependencies)
    if isinstance(task, TaskRef):
        return {task.key}
    if isinstance(task, dict):
        task = list(task.values())
    return set().union(*map(_references, task)) if isinstance(task, list | tuple) else set()


def _immovable(tasks: dict[Any, Any], needs: Needs, targets: list[list[Any]]) -> list[Any]:
    """Data, futures, what several batches need, and the ends of a cluster's own shuffles."""
    owners: dict[Any, int] = {}
    return [
        key
        for batch, wanted in enumerate(targets)
        for key in _ancestors(needs, wanted, stop=owners)
        if owners.setdefault(key, batch) != batch
        or key not in tasks
        or isinstance(tasks[key], TaskRef)
        or not (istask(tasks[key]) or needs[key])
        or any(str(need).startswith("shuffle-barrier") for need in needs[key])
    ]


def _ancestors(needs: Needs, keys: list[Any], stop: Any = ()) -> dict[Any, None]:
    """`keys` and all that they need, not looking behind those in `stop`."""
    found: dict[Any, None] = {}
    pending = list(keys)
    while pending:
        key = pending.pop()
        if key not in found:
            found[key] = None
            if key not in stop:
                pending.extend(needs.get(key, ()))
    return found


def _as_collection(tasks: dict[Any, Any]) -> da.Array:
    """Tasks as one plain layer, in which no optimiser fuses away the keys that batches need."""
    name = f"shared-{uuid.uuid4().hex}"
    return da.Array({**tasks, (name, 0): np.empty(0)}, name, ((0,),), dtype=float)
