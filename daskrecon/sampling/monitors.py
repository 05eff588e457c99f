"""The few numbers that are recorded of every draw, to judge mixing by."""

import numpy as np

from daskrecon.engine import random_draws
from daskrecon.engine.graph import Field, Node, each, generate, total
from daskrecon.engine.linalg import cellwise
from daskrecon.models.priors import Link
from daskrecon.reconstruction.workspace import Workspace

# A draw's record is these, and then x in each of the watched cells.
BOX_WIDE = (
    "the likelihood",
    "the box's mean density",
    "the longest mode",
    "the variance over the box",
)
_CELLS = 48
_STREAM = int.from_bytes(b"cell")


class Monitor:
    """Watches cells drawn at random from the whole box, observed or not."""

    def __init__(self, space: Workspace, link: Link, seed: int) -> None:
        self._space, self._link = space, link
        draws = random_draws.uniform(0, 3 * _CELLS, seed, _STREAM).reshape(-1, 3)
        self._cells = (draws * space.grid.shape).astype(np.int64)

    def record(self, x: Field) -> Node:
        """A draw's record, less the likelihood. Lazy."""
        places = generate(tuple, self._space.regions)
        return total(each(_share, x, places, self._cells, self._link, self._space.grid.size))


def quantity_name(index: int) -> str:
    """What a column of the records is, in words."""
    return BOX_WIDE[index] if index < len(BOX_WIDE) else "a single cell"


def _share(
    x: np.ndarray, region: tuple[slice, ...], cells: np.ndarray, link: Link, size: int
) -> np.ndarray:
    local = cells - [part.start for part in region]
    inside = ((local >= 0) & (local < x.shape)).all(axis=1)
    values = np.zeros(len(cells))
    values[inside] = x[tuple(local[inside].T)]
    return np.concatenate([np.divide(cellwise(_sums, x, link), size), values])


def _sums(x: np.ndarray, link: Link) -> tuple[float, ...]:
    return tuple(part.sum(dtype=np.float64) for part in (link.delta(x), x, x * x))
