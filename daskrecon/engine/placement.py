"""Handing a graph to a cluster: where its tasks should run, unless the user has said otherwise."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import dask
import dask.array as da
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.typing import Key
from distributed import Client, Future

from daskrecon.engine.plugins import MARK, install_plugins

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
    install_plugins(client)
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
