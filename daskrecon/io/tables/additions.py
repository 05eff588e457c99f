"""New columns, handed out a few rows at a time to whoever writes them."""

from collections.abc import Iterator, Mapping
from typing import TypeAlias

import dask.array as da
import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.engine import runtime
from daskrecon.io.locations.paths import Location

NewColumn: TypeAlias = da.Array | np.ndarray

_BLOCKS_AT_ONCE = 8


class Additions:
    """The values of the new columns, in row order. `rows` counts those taken so far."""

    def __init__(self, new: Mapping[str, NewColumn], source: Location) -> None:
        self.source = source
        self.streams = {name: _stream(column) for name, column in new.items()}
        self.held = {name: next(stream) for name, stream in self.streams.items()}
        self.dtypes = {name: values.dtype for name, values in self.held.items()}
        self.rows = 0

    def take(self, count: int) -> dict[str, np.ndarray]:
        """The next `count` values of each column."""
        taken = {}
        for name, stream in self.streams.items():
            held = self.held[name]
            while len(held) < count:
                more = next(stream, None)
                if more is None:
                    raise ValueError(f"{name!r} has fewer values than {self.source} has rows")
                held = np.concatenate([held, more.astype(held.dtype, copy=False)])
            taken[name], self.held[name] = held[:count], held[count:]
        self.rows += count
        return taken

    def finish(self) -> None:
        """Raise ValueError if values are left over: they would belong to other rows."""
        for name, stream in self.streams.items():
            if len(self.held[name]) or any(map(len, stream)):
                raise ValueError(f"{name!r} has more values than {self.source} has rows")


def _stream(column: NewColumn) -> Iterator[np.ndarray]:
    if isinstance(column, da.Array):
        starts = range(0, column.numblocks[0], _BLOCKS_AT_ONCE)
        blocks = (column.blocks[start : start + _BLOCKS_AT_ONCE] for start in starts)
    else:
        blocks = (block for block in [column])
    for block in blocks:
        values = np.asarray(runtime.compute(block)[0])
        if values.ndim != 1 or values.dtype.kind not in "fi":
            raise InputError(
                "a new column must be one float or signed integer a row, "
                f"not {values.dtype} of shape {values.shape}"
            )
        yield values
