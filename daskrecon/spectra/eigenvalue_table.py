"""A small table of a mesh's eigenvalues, from which a task can make those of a smaller mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskrecon.engine.chunks import Layout, Region, Shape, chunk_regions
from daskrecon.engine.graph import Field, Node, each
from daskrecon.fourier.modes import mirrored

# On each axis the table has all of the longest modes, and an even spread of the others.
_LONGEST, _OTHERS = 48, 80


@dataclass(frozen=True)
class EigenvalueTable:
    """`values` at the `modes` (whole numbers, not negative) of each axis of a mesh of `shape`."""

    shape: Shape
    modes: tuple[np.ndarray, ...]
    values: np.ndarray

    def on(self, shape: Shape, sides: Sequence[int]) -> np.ndarray:
        """The half spectrum of a mesh of `shape`, whose `sides` are given in this one's cells."""
        values = self.values
        for axis, (n, side) in enumerate(zip(shape, sides, strict=True)):
            wanted, known = np.arange(n // 2 + 1) * self.shape[axis] / side, self.modes[axis]
            place = np.interp(wanted, known, np.arange(known.size))
            below = place.astype(int)
            share = np.expand_dims(place - below, tuple(range(1, 3 - axis))).astype(values.dtype)
            above = values.take(np.minimum(below + 1, known.size - 1), axis)
            values = (1 - share) * values.take(below, axis) + share * above
        x, y = (mirrored(np.arange(n), n) for n in shape[:2])
        return np.ascontiguousarray(values[x[:, None], y])


def eigenvalue_table(eigenvalues: Field, layout: Layout) -> Node:
    """The EigenvalueTable, of 8 MiB at most in float32, of a function even in each k. Lazy."""
    places = chunk_regions(layout.spectral_chunks)
    return Node(_join, list(each(_entries, eigenvalues, places, layout.shape)), layout.shape)


def _modes(length: int) -> np.ndarray:
    last = length // 2
    spread = np.linspace(min(_LONGEST, last), last, _OTHERS).round().astype(int)
    return np.union1d(np.arange(min(_LONGEST, last)), spread)


def _entries(values: np.ndarray, region: Region, shape: Shape) -> tuple[Region, np.ndarray]:
    rows, own = [], []
    for part, modes in zip(region, map(_modes, shape), strict=True):
        rows.append(slice(*np.searchsorted(modes, [part.start, part.stop])))
        own.append(modes[rows[-1]] - part.start)
    return (rows[0], rows[1], rows[2]), values[np.ix_(*own)]


def _join(entries: list[tuple[Region, np.ndarray]], shape: Shape) -> EigenvalueTable:
    modes = tuple(map(_modes, shape))
    values = np.empty([axis.size for axis in modes], entries[0][1].dtype)
    for rows, part in entries:
        values[rows] = part
    return EigenvalueTable(shape, modes, values)
