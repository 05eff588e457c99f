"""Tasks that see a chunk together with the cells around it, on a periodic mesh."""

import itertools
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from daskrecon.engine import runtime
from daskrecon.engine.buffers import empty
from daskrecon.engine.chunks import Layout, Region, Shape, regions
from daskrecon.engine.graph import Field, Node, hold_with_progress


class _Run(NamedTuple):
    """The `cells` of chunk number `chunk` along one axis, which begin at the mesh's cell `at`."""

    chunk: int
    cells: slice
    at: int


@dataclass(frozen=True)
class Surroundings:
    """What one task has of a mesh of `shape`: pieces of whole z lines, with their first x and y."""

    shape: Shape
    pieces: Sequence[tuple[int, int, np.ndarray]]

    def window(self, where: Region, dtype: np.dtype | None = None) -> np.ndarray:
        """A copy of these cells of the mesh. Bounds below 0 or past its end wrap around."""
        out = empty(tuple(s.stop - s.start for s in where), dtype or self.pieces[0][2].dtype)
        for x, y, piece in self.pieces:
            axes = map(_shared, where, (x, y, 0), piece.shape, self.shape)
            for parts in itertools.product(*axes):
                to, source = zip(*parts, strict=True)
                out[to] = piece[source]
        return out


def each_with_halo(
    func: Callable[..., Any], layout: Layout, halo: int, *args: Any, slow: bool = False
) -> Field:
    """`func(region, *args)` on every chunk, where `region` is the chunk's part of the mesh. Lazy.

    In place of a Field, `func` gets its Surroundings, which reach `halo` cells past the region.
    If `func` is `slow`, a cluster cuts the halos now: one that queued behind `func` on its own
    worker would leave the worker that needs it idle.
    """
    fields = [arg for arg in args if isinstance(arg, Field)]
    places = regions(layout.chunks)
    needs = [list(_needs(region, layout, halo)) for region in places]
    # On a cluster only the rim of a neighbour should travel.
    rims = _rims(needs, fields) if runtime.current_client() is not None else {}
    if slow and rims:
        hold_with_progress(Field(rims.values()), lambda _: None)
    slots = [i for i, arg in enumerate(args) if isinstance(arg, Field)]
    shared = [None if isinstance(arg, Field) else arg for arg in args]
    nodes = []
    for n, (region, wanted) in enumerate(zip(places, needs, strict=True)):
        sources, cuts = [], []
        for k, (chunk, cells, at) in enumerate(wanted):
            rim = rims.get((n, k))
            sources += [field[chunk] for field in fields] if rim is None else [rim]
            cuts.append((cells if rim is None else None, at))
        call = _Call(func, region, layout.shape, tuple(slots), tuple(cuts))
        nodes.append(Node(call.with_halo, sources, *shared, home=n / len(places)))
    return Field(nodes)


_Need = tuple[int, tuple[slice, slice], tuple[int, int]]


@dataclass(frozen=True)
class _Call:
    """Sorts a task's chunks and rims into the Surroundings of each field."""

    func: Callable[..., Any]
    region: Region
    shape: Shape
    slots: tuple[int, ...]
    cuts: tuple[tuple[tuple[slice, slice] | None, tuple[int, int]], ...]

    def with_halo(self, sources: list[Any], *shared: Any) -> Any:
        args, given = list(shared), iter(sources)
        rows = [
            (at, next(given) if cells is None else [next(given)[cells] for _ in self.slots])
            for cells, at in self.cuts
        ]
        for f, slot in enumerate(self.slots):
            args[slot] = Surroundings(self.shape, [(*at, pieces[f]) for at, pieces in rows])
        return self.func(self.region, *args)


def _needs(region: Region, layout: Layout, halo: int) -> Iterator[_Need]:
    along_x = _runs(region[0], halo, layout.x_sizes)
    along_y = _runs(region[1], halo, layout.y_sizes)
    for x, y in itertools.product(along_x, along_y):
        yield x.chunk * len(layout.y_sizes) + y.chunk, (x.cells, y.cells), (x.at, y.at)


def _runs(core: slice, halo: int, sizes: Sequence[int]) -> list[_Run]:
    edges = list(itertools.accumulate(sizes, initial=0))
    at, stop = core.start - halo, core.stop + halo
    if stop - at >= edges[-1]:
        at, stop = 0, edges[-1]
    runs = []
    while at < stop:
        cell = at % edges[-1]
        chunk = bisect_right(edges, cell) - 1
        length = min(edges[chunk + 1] - cell, stop - at)
        runs.append(_Run(chunk, slice(cell - edges[chunk], cell - edges[chunk] + length), cell))
        at += length
    return runs


def _rims(needs: list[list[_Need]], fields: list[Field]) -> dict[tuple[int, int], Node]:
    """Each chunk is read once, to cut all that its neighbours want of it."""
    asked = defaultdict(list)
    for n, wanted in enumerate(needs):
        for k, (chunk, cells, _) in enumerate(wanted):
            if chunk != n:
                asked[chunk].append(((n, k), cells))
    rims: dict[tuple[int, int], Node] = {}
    for chunk, requests in asked.items():
        blocks, cuts = [field[chunk] for field in fields], [cells for _, cells in requests]
        cut = Node(_cut_rims, blocks, tuple(cuts), home=chunk / len(needs))
        rims |= {asker: cut.item(i) for i, (asker, _) in enumerate(requests)}
    return rims


def _cut_rims(
    blocks: list[np.ndarray], cuts: Sequence[tuple[slice, slice]]
) -> tuple[list[np.ndarray], ...]:
    return tuple([block[cells].copy() for block in blocks] for cells in cuts)


def _shared(window: slice, at: int, size: int, period: int) -> list[tuple[slice, slice]]:
    """Where the periodic images of a piece meet a window, in the window's cells and in its own."""
    parts = []
    for start in range(at + (window.start - at) // period * period, window.stop, period):
        low, high = max(start, window.start), min(start + size, window.stop)
        if low < high:
            to = slice(low - window.start, high - window.start)
            parts.append((to, slice(low - start, high - start)))
    return parts
