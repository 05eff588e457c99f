"""How a chunk is cut into tiles: cores that cover it, each inside a window that the FFT likes."""

import itertools
import math
from typing import NamedTuple

from daskrecon.engine.chunks import HALO, Layout, Region, Shape, even_sizes, regions, spans
from daskrecon.engine.runtime import PROCESS_BYTES, Resources

# What a tile's solve holds at its peak, in meshes of its window's size.
MESHES_IN_A_TILE = 14
# Smaller windows are mostly halo. Larger ones fall out of the cache, and gain little.
_FEWEST_CELLS, _MOST_CELLS = 2**19, 2**23
# The share of a thread's memory that its tile may take.
_ROOM = 0.3


class Tile(NamedTuple):
    """Cells of the mesh. The window may reach past its ends, and then wraps around."""

    core: Region
    window: Region

    @property
    def shape(self) -> Shape:
        x, y, z = (part.stop - part.start for part in self.window)
        return x, y, z


class Tiling(NamedTuple):
    """The tiles of a mesh in `layout`, with windows of at most `cells` cells where that can be."""

    layout: Layout
    cells: int

    @classmethod
    def fitting(cls, layout: Layout, itemsize: int, resources: Resources) -> "Tiling":
        """Windows that leave every thread of a worker room for its own."""
        room = _ROOM * (resources.memory - PROCESS_BYTES) / resources.threads
        cells = int(room / MESHES_IN_A_TILE / itemsize)
        return cls(layout, min(max(cells, _FEWEST_CELLS), _MOST_CELLS))

    def of(self, region: Region) -> list[Tile]:
        """The tiles of one chunk."""
        lengths, cuts = [part.stop - part.start for part in region], [1, 1, 1]
        while True:
            axes = list(map(_along, region, cuts, self.layout.shape))
            largest = math.prod(max(w.stop - w.start for _, w in axis) for axis in axes)
            longest = max(range(3), key=lambda axis: lengths[axis] / cuts[axis])
            if largest <= self.cells or lengths[longest] / cuts[longest] <= 2 * HALO:
                return [Tile(*zip(*parts, strict=True)) for parts in itertools.product(*axes)]
            cuts[longest] += 1

    @property
    def halo(self) -> int:
        """How far any window reaches past its chunk in x or y."""
        reaches = (
            # A window that spans its axis draws on every chunk along it.
            tile.window[axis].stop - tile.core[axis].stop
            if tile.shape[axis] < self.layout.shape[axis]
            else self.layout.shape[axis]
            for tile in self._kinds()
            for axis in (0, 1)
            if self.layout.split[axis] > 1
        )
        return max(reaches, default=0)

    @property
    def largest(self) -> int:
        """The cells of the largest window."""
        return max(math.prod(tile.shape) for tile in self._kinds())

    @property
    def overlap(self) -> float:
        """The cells of all windows, over those of the mesh."""
        tiles = self._kinds()
        cores = sum(math.prod(part.stop - part.start for part in tile.core) for tile in tiles)
        return sum(math.prod(tile.shape) for tile in tiles) / cores

    def _kinds(self) -> list[Tile]:
        """The tiles of one chunk of each size."""
        sizes = (sorted(set(axis)) for axis in self.layout.chunks)
        return [tile for region in regions(list(sizes)) for tile in self.of(region)]


def _along(cells: slice, cuts: int, period: int) -> list[tuple[slice, slice]]:
    """Cores and their windows on one axis. A window that would span the axis needs no halo."""
    parts = []
    for part in spans(even_sizes(cells.stop - cells.start, cuts)):
        core = slice(cells.start + part.start, cells.start + part.stop)
        length = _fast_length(part.stop - part.start + 2 * HALO)
        start = core.start - (length - (part.stop - part.start)) // 2
        parts.append((core, slice(start, start + length) if length < period else slice(0, period)))
    return parts


def _fast_length(least: int) -> int:
    """The next even product of 2, 3, 5 and 7."""
    return next(n for n in itertools.count(least + least % 2, 2) if _has_small_factors(n))


def _has_small_factors(n: int) -> bool:
    for prime in (2, 3, 5, 7):
        while n % prime == 0:
            n //= prime
    return n == 1
