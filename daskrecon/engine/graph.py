"""A light way to write task graphs over the chunks of a mesh.

`dask.delayed` copies its graph at every call, which is quadratic for the all-to-all exchange of an
FFT, and dask.array has no task with several outputs, which fused kernels need. So tasks are linked
here as plain nodes and handed to dask's own schedulers in one piece.
"""

import itertools
import os
import uuid
from collections.abc import Callable, Iterable, Sequence
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
from dask.callbacks import Callback
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Alias, DataNode, GraphNode, List, Task, TaskRef
from numpy.typing import DTypeLike

from daskrecon.engine import runtime

_process = uuid.uuid4().hex
_serial_numbers = itertools.count()


def _rename_process() -> None:
    """Forked processes that shared a name would share keys, and so results, on one cluster."""
    global _process
    _process = uuid.uuid4().hex


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_rename_process)


class Node:
    """A value to come: `func(*args)`, where an argument may be a node or a list of nodes.

    Once kept by `evaluate`, a node holds its value (on a cluster, a future) and forgets its
    arguments, so that meshes are freed as soon as nothing refers to them. `home`, from 0 to 1, says
    where among a cluster's workers the task belongs.
    """

    __slots__ = ("args", "func", "home", "key", "source", "value")

    def __init__(self, func: Callable[..., Any] | None, *args: Any, home: float | None = None):
        name = getattr(func, "__name__", "block").strip("_<>")
        self.key: Any = (f"{name}-{_process}", next(_serial_numbers))
        self.func = func
        self.args = args
        self.home = home
        self.value: Any = None
        self.source: da.Array | None = None

    def item(self, index: int) -> "Node":
        """One element of a node whose value is a tuple."""
        return Node(getitem, self, index, home=self.home)

    def task(self, *args: Any) -> Any:
        """The node as dask's task, given its arguments in dask's terms."""
        return Task(self.key, self.func, *args)


class Field(tuple[Node, ...]):
    """One node for each chunk of a mesh, in C order."""

    __slots__ = ()


def each(func: Callable[..., Any], *args: Any) -> Field:
    """`func` on every chunk. Fields give their own chunk; other arguments go to all."""
    count = next(len(arg) for arg in args if isinstance(arg, Field))
    return Field(
        Node(func, *(arg[i] if isinstance(arg, Field) else arg for arg in args), home=i / count)
        for i in range(count)
    )


def generate(func: Callable[..., Any], items: Sequence[Any], *args: Any) -> Field:
    """The field whose chunk i is `func(items[i], *args)`."""
    return Field(Node(func, item, *args, home=i / len(items)) for i, item in enumerate(items))


def in_one_chunk(block: np.ndarray) -> Field:
    """A small mesh as a held field, for graphs that run inside a task."""
    node = Node(None)
    node.value = block
    return Field([node])


def unzip(field: Field, outputs: int) -> tuple[Field, ...]:
    """A field of tuples as a tuple of fields."""
    return tuple(Field(node.item(i) for node in field) for i in range(outputs))


def total(field: Field) -> Node:
    """The sum of one number (or small array) per chunk, in float64 and in a fixed order."""
    return Node(_total, list(field))


def _total(parts: list[Any]) -> Any:
    return np.sum(np.asarray(parts, dtype=np.float64), axis=0)


def from_dask(array: da.Array) -> Field:
    """The chunks of a dask array. Lazy."""
    keys = list(flatten(array.__dask_keys__()))
    field = Field(Node(None, home=i / len(keys)) for i in range(len(keys)))
    top = array.dask.layers.get(array.name)
    for node, key in zip(field, keys, strict=True):
        # A second key for a future would have its worker count the chunk twice, and spill it twice.
        if isinstance(top, MaterializedLayer) and runtime.is_future(top.get(key)):
            node.value = top[key]
        else:
            node.key, node.source = key, array
    return field


def is_on_cluster(array: da.Array) -> bool:
    """Whether an array's chunks are held by a cluster's workers."""
    return any(runtime.is_future(node.value) for node in from_dask(array))


def to_dask(field: Field, chunks: Sequence[Sequence[int]], dtype: DTypeLike) -> da.Array:
    """A field as a dask array with these chunks. Lazy."""
    name = f"mesh-{uuid.uuid4().hex}"
    layer, _, sources = _collect(field)
    indices = itertools.product(*(range(len(sizes)) for sizes in chunks))
    for index, node in zip(indices, field, strict=True):
        key = (name, *index)
        held = isinstance(node.value, TaskRef)
        layer[key] = node.value if held else Alias(key, node.key)
    graph = HighLevelGraph.from_collections(name, layer, dependencies=sources)
    return da.Array(graph, name, tuple(map(tuple, chunks)), meta=np.empty((0, 0, 0), dtype))


def evaluate(*wanted: Node, keep: Iterable[Field | Node | None] = ()) -> list[Any]:
    """Run one graph. Returns the small values `wanted`, and leaves `keep` held where it ran.

    On a cluster only `wanted` is waited for. Any other node on the way is computed again if a later
    graph needs it.
    """
    groups = ([item] if isinstance(item, Node) else item for item in keep if item is not None)
    kept = [
        node for node in itertools.chain(wanted, *groups) if node.func or node.source is not None
    ]
    kept = list(dict.fromkeys(kept))
    client = runtime.current_client()
    with runtime.running():
        if kept:
            (_run_here if client is None else _submit)(kept)
        values = [node.value for node in wanted]
        return values if client is None else client.gather(values)


def hold_with_progress(watched: Field, done: Callable[[int], None], *others: Field | Node) -> None:
    """Hold all of these, and tell `done` how many of `watched` are ready as each becomes so."""
    count, keys = itertools.count(1), {node.key for node in watched}
    if runtime.current_client() is None:
        with Callback(posttask=lambda key, *_: done(next(count)) if key in keys else None):
            evaluate(keep=[watched, *others])
        return
    from distributed import as_completed

    evaluate(keep=[watched, *others])
    for _ in as_completed([node.value for node in watched], loop=runtime.current_client().loop):
        done(next(count))


def _run_here(kept: list[Node]) -> None:
    graph = _whole_graph(kept, boxed=True)[0]
    for node in kept:
        node.args = ()
    values = runtime.scheduler()(graph, [node.key for node in kept])
    _hold(kept, values)


def _submit(kept: list[Node]) -> None:
    from daskrecon.engine.plugins import submit

    graph, homes, sources = _whole_graph(kept)
    _pass_homes_down(graph, homes)
    keys = [node.key for node in kept]
    _hold(kept, submit(runtime.current_client(), graph, keys, homes, sources))


def _pass_homes_down(graph: dict[Any, Any], homes: dict[Any, float]) -> None:
    """Have a dask array's chunk made, or read, on the worker that wants it."""
    pending = list(homes)
    while pending:
        key = pending.pop()
        needs = graph[key].dependencies if isinstance(graph.get(key), GraphNode) else ()
        if len(needs) != 1 or (need := next(iter(needs))) not in graph or need in homes:
            continue
        # A home for P2P's barrier would be the home of all its pieces.
        if not (isinstance(graph[need], GraphNode) and graph[need].block_fusion):
            homes[need] = homes[key]
            pending.append(need)


def _hold(nodes: list[Node], values: Sequence[Any]) -> None:
    for node, value in zip(nodes, values, strict=True):
        node.value, node.func, node.args, node.source = value, None, (), None


def _whole_graph(
    targets: list[Node], boxed: bool = False
) -> tuple[dict[Any, Any], dict[Any, float], list[da.Array]]:
    graph, homes, sources = _collect(targets, boxed)
    for array in sources:
        graph = {**array.__dask_graph__(), **graph}
    return graph, homes, sources


def _collect(
    targets: Iterable[Node], boxed: bool = False
) -> tuple[dict[Any, Any], dict[Any, float], list[da.Array]]:
    """The tasks behind `targets`, their homes, and the dask arrays that they draw on.

    A graph holds its data to the end of the run. If `boxed`, each task has its own box for a held
    chunk and empties it, so an old chunk is freed after its last use. That graph runs only once.
    """
    graph: dict[Any, Any] = {}
    homes: dict[Any, float] = {}
    sources: dict[str, da.Array] = {}
    pending = list(targets)

    def refer(arg: Any) -> Any:
        if isinstance(arg, list) and arg and isinstance(arg[0], Node):
            return List(*map(refer, arg))
        if not isinstance(arg, Node):
            return arg
        if isinstance(arg.value, TaskRef):
            return arg.value
        if boxed and isinstance(arg.value, np.ndarray):
            return Task(None, [arg.value].pop)
        pending.append(arg)
        return TaskRef(arg.key)

    while pending:
        node = pending.pop()
        if node.key in graph or isinstance(node.value, TaskRef):
            continue
        if node.source is not None:
            sources[node.source.name] = node.source
        elif node.func is None:
            graph[node.key] = DataNode(node.key, node.value)
        else:
            graph[node.key] = node.task(*map(refer, node.args))
        if node.home is not None:
            homes[node.key] = node.home
    return graph, homes, list(sources.values())
