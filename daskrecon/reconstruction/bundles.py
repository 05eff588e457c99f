"""Lines of sight in bundles of neighbours, each of which meets only its own window of the mesh."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import dask.array as da
import numpy as np

from daskrecon.core.grid import Grid
from daskrecon.engine import graph
from daskrecon.engine.chunks import Layout, Region, regions, within
from daskrecon.engine.graph import Field, Node
from daskrecon.gridding.rows import at_distance, length, rows_by_key
from daskrecon.sky.sightlines import ERROR, Box, Depth, Lines, half_lengths

Painter = Callable[..., np.ndarray]
_BUNDLE_ROWS = 2**19
# Rows are sorted into blocks of this many cells a side, whose lines then stay in the cache.
_BLOCK = 8


@dataclass(frozen=True)
class Bundles:
    """For each chunk with rows: its held blocks of `lines`, and the window that they cross."""

    lines: list[Field]
    windows: list[Region]
    depth: Depth
    grid: Grid
    layout: Layout

    @classmethod
    def of(cls, lines: da.Array, depth: Depth, grid: Grid, layout: Layout) -> "Bundles":
        """Send each row to the chunk that its redshift puts it in. Computes."""
        chunks = math.prod(layout.split)
        routed = graph.each(_by_chunk, graph.from_dask(lines), grid, layout)
        pieces = graph.unzip(routed, chunks)
        sizes = np.array(graph.evaluate(*graph.each(_lengths, routed), keep=pieces))
        bundles = [
            Field(
                Node(_sorted, [pieces[chunk][part] for part in run], grid, home=chunk / chunks)
                for run in _runs(sizes[:, chunk])
            )
            for chunk in range(chunks)
            if sizes[:, chunk].any()
        ]
        del pieces, routed
        corners = (
            [Node(_corners, one, depth, grid, home=one.home) for one in own] for own in bundles
        )
        windows = graph.evaluate(*(Node(_window, own, grid) for own in corners), keep=bundles)
        return cls(bundles, windows, depth, grid, layout)

    def paint(self, kernel: Painter, outputs: int, *meshes: Field) -> tuple[Field, ...]:
        """The sum over the bundles of `kernel(lines, *others)`. Lazy.

        The first two `meshes` go into its `Lines`. It is given the window of each other one flat
        and in float32, and returns (cells, `outputs`).
        """
        places, depth = regions(self.layout.chunks), Node(Depth, *self.depth)
        received: list[list[Node]] = [[] for _ in places]
        for bundles, window in zip(self.lines, self.windows, strict=True):
            parts = {n: part for n, one in enumerate(places) if (part := _overlap(window, one))}
            in_chunks = {n: within(part, places[n]) for n, part in parts.items()}
            cuts = [
                Node(_cut, where, *(mesh[n] for mesh in meshes), home=n / len(places))
                for n, where in in_chunks.items()
            ]
            box, home = Box.of(self.grid, window), bundles[0].home
            spans = tuple(within(part, window) for part in parts.values())
            field = Node(_joined, box, cuts, spans, home=home)
            painted = (Node(_painted, kernel, one, depth, box, field, home=home) for one in bundles)
            # They are added as they come, so that few windows are alive at once.
            summed = reduce(partial(Node, np.add, home=home), painted)
            shared = Node(_split, summed, spans, tuple(in_chunks.values()), home=home)
            for index, n in enumerate(parts):
                received[n].append(shared.item(index))
        sums = Field(
            Node(_added, block, outputs, *pieces, home=block.home)
            for block, pieces in zip(meshes[0], received, strict=True)
        )
        return graph.unzip(sums, outputs)


def _cells(positions: np.ndarray, grid: Grid) -> np.ndarray:
    origin, cell = np.array([grid.origin, grid.cell_size], np.float32)
    cells = ((positions - origin) / cell).astype(np.int32)
    return np.clip(cells, 0, np.subtract(grid.shape, 1, dtype=np.int32))


def _by_chunk(lines: np.ndarray, grid: Grid, layout: Layout) -> list[np.ndarray]:
    x, y, _ = _cells(lines[:, :3], grid).T
    rows = np.cumsum(layout.x_sizes).searchsorted(x, side="right")
    columns = np.cumsum(layout.y_sizes).searchsorted(y, side="right")
    chunk = np.asarray(rows * len(layout.y_sizes) + columns)
    return [part for [part] in rows_by_key(chunk, math.prod(layout.split), lines)]


def _lengths(pieces: list[np.ndarray]) -> list[int]:
    return [len(piece) for piece in pieces]


def _runs(sizes: np.ndarray) -> Iterator[list[int]]:
    """The numbers of the pieces that hold rows, in runs of about `_BUNDLE_ROWS`."""
    before = np.cumsum(sizes) - sizes
    for _, run in itertools.groupby(np.flatnonzero(sizes), lambda n: before[n] // _BUNDLE_ROWS):
        yield [int(number) for number in run]


def _sorted(pieces: list[np.ndarray], grid: Grid) -> np.ndarray:
    lines = np.concatenate(pieces)
    blocks = np.ravel_multi_index(tuple((_cells(lines[:, :3], grid) // _BLOCK).T), grid.shape)
    return lines[np.argsort(blocks, kind="stable")]


def _corners(lines: np.ndarray, depth: Depth, grid: Grid) -> np.ndarray:
    """The lowest and the highest indices of the cells that the lines cross."""
    positions = lines[:, :3]
    distance = length(positions)
    half = 1.001 * half_lengths(distance, lines[:, ERROR], depth)
    ends = (np.maximum(distance - half, 0), distance + half)
    cells = np.concatenate([_cells(at_distance(positions, end), grid) for end in ends])
    return np.array([cells.min(axis=0), cells.max(axis=0)])


def _window(corners: list[np.ndarray], grid: Grid) -> Region:
    """The cells between these corners, and one more all round for rounding."""
    cells = np.concatenate(corners)
    low, high = np.maximum(cells.min(axis=0) - 1, 0), np.minimum(cells.max(axis=0) + 2, grid.shape)
    x, y, z = map(slice, low.tolist(), high.tolist())
    return x, y, z


def _overlap(one: Region, other: Region) -> Region | None:
    pairs = zip(one, other, strict=True)
    x, y, z = (slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)
    return (x, y, z) if x.start < x.stop and y.start < y.stop else None


def _cut(where: Region, *blocks: np.ndarray) -> np.ndarray:
    return np.stack([block[where] for block in blocks], dtype=np.float32)


def _joined(box: Box, cuts: list[np.ndarray], spans: Sequence[Region]) -> np.ndarray:
    meshes = np.empty((len(cuts[0]), *box.shape), np.float32)
    for cut, span in zip(cuts, spans, strict=True):
        meshes[:, *span] = cut
    return meshes.reshape(len(meshes), -1)


def _painted(
    kernel: Painter, lines: np.ndarray, depth: Depth, box: Box, meshes: np.ndarray
) -> np.ndarray:
    rate, own_effect, *others = meshes
    return kernel(Lines.of(lines, depth, box, rate, own_effect), *others).reshape(*box.shape, -1)


def _split(painted: np.ndarray, spans: Sequence[Region], places: Sequence[Region]) -> list[tuple]:
    return [(painted[span].copy(), place) for span, place in zip(spans, places, strict=True)]


def _added(like: np.ndarray, outputs: int, *pieces: tuple[np.ndarray, Region]) -> list[np.ndarray]:
    sums = [np.zeros_like(like) for _ in range(outputs)]
    for piece, where in pieces:
        for number, block in enumerate(sums):
            block[where] += piece[..., number]
    return sums
