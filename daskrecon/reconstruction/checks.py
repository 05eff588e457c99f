"""Looking through input meshes for cells that cannot be used."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from daskrecon.core.errors import MeshValueError
from daskrecon.engine.chunks import Region, chunk_regions
from daskrecon.engine.graph import Field, Node, each, evaluate
from daskrecon.reconstruction.workspace import Workspace


class Fault(NamedTuple):
    """`test(*meshes)` is true in bad cells. `message` has a {} for their number and place."""

    message: str
    test: Callable[..., np.ndarray]
    meshes: tuple[Field, ...]


def refuse(faults: Iterable[Fault], space: Workspace, *wanted: Node, keep: Iterable[Field]) -> Any:
    """`evaluate`, but the same graph looks for faults; the first found raises InputError."""
    faults, places = list(faults), chunk_regions(space.layout.chunks)
    searches = [Node(list, list(each(_find, places, f.test, *f.meshes))) for f in faults]
    values = evaluate(*searches, *wanted, keep=keep)
    for fault, found in zip(faults, values, strict=False):
        if count := sum(number for number, _ in found):
            first = min(index for number, index in found if number)
            where = f"the cell {first}" if count == 1 else f"{count:,} cells, the first at {first}"
            raise MeshValueError(fault.message.format(where))
    return values[len(faults) :]


def not_an_amount(values: np.ndarray) -> np.ndarray:
    """Where values are negative, infinite or NaN."""
    return ~((values >= 0) & (values < np.inf))


def _find(
    region: Region, test: Callable[..., np.ndarray], *blocks: np.ndarray
) -> tuple[int, list[int]]:
    bad = test(*blocks)
    first = np.unravel_index(bad.argmax(), bad.shape)
    return int(np.count_nonzero(bad)), [
        int(part.start + i) for part, i in zip(region, first, strict=True)
    ]
