"""The chunks, precision and transforms that all the meshes of one run share, and their checks."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from daskrecon.core.errors import InputError, MeshValueError
from daskrecon.core.grid import Grid, check_shape
from daskrecon.engine import graph, runtime
from daskrecon.engine.chunks import (
    Region,
    Split,
    as_pencils,
    chunk_regions,
    regions,
    working_layout,
)
from daskrecon.engine.graph import Field, Node, each, evaluate
from daskrecon.engine.methods import Method, Tiles
from daskrecon.engine.planning import fits, plan, refuse_unfit, spill_room
from daskrecon.fourier.convolution import Kernel, kernel_field, multiply_modes
from daskrecon.fourier.pencils import PencilFFT


class Workspace:
    """Set up for `mesh`, called `name` in messages. Raises InputError for unusable arguments.

    `method` is how the run would go without tile sweeps, and `tiles` whether it may take them.
    `shared_rows` is as in a `Plan`.
    """

    def __init__(
        self,
        mesh: Any,
        name: str,
        grid: Grid,
        dtype: DTypeLike,
        chunks: Split,
        method: Method = Method.MODE,
        tiles: Tiles = "off",
        shared_rows: tuple[int, ...] = (),
    ) -> None:
        check_shape(mesh, grid, name)
        self.grid, self.dtype = grid, _precision(dtype)
        planned = plan(
            grid.shape, self.dtype, chunks, runtime.resources(), method, tiles, shared_rows
        )
        self.layout = working_layout(mesh, self.dtype, chunks, planned.method.sweeps)
        self.plan = replace(planned, layout=self.layout)
        self.tiling = self.plan.tiling if planned.method.sweeps else None
        self.fft = PencilFFT(self.layout, self.plan.resources, self.plan.exchange)
        self.regions: list[Region] = regions(self.layout.chunks)
        self.tile_convolutions = 0.0
        # Whether the solve has confined its b(k) to the observed cells.
        self.confined = False

    @property
    def convolutions(self) -> int:
        """The pairs of global transforms made so far."""
        return self.fft.transforms // 2

    def check_fit(self, more_meshes: float = 0) -> None:
        """Raise InputError, with what would fit, if the run cannot fit on its scheduler."""
        self.plan = replace(self.plan, more_meshes=more_meshes)
        refuse_unfit(self.plan, spill_room())

    def needs_tiles(self) -> bool:
        """Whether the run goes in sweeps, with no room for the global solver to take over."""
        without_sweeps = replace(self.plan, method=Method.MODE)
        return self.tiling is not None and not fits(without_sweeps, spill_room())

    def field(self, mesh: Any, name: str) -> Field:
        """A user's mesh, or one number for all cells, in these chunks and this precision. Lazy."""
        if isinstance(mesh, int | float | np.number):
            mesh = da.full(self.grid.shape, mesh, chunks=self.layout.chunks)
        check_shape(mesh, self.grid, name)
        blocks = graph.from_dask(as_pencils(mesh, self.layout))
        return graph.each(np.ascontiguousarray, blocks, self.dtype)

    def array(self, field: Field) -> da.Array:
        """A field as a dask array. Lazy."""
        return graph.to_dask(field, self.layout.chunks, self.dtype)

    def kernel(self, kernel: Kernel) -> Field:
        """The eigenvalues of a convolution. Lazy."""
        return kernel_field(kernel, self.grid, self.layout, self.dtype)

    def convolve(self, field: Field, kernel: Kernel) -> Field:
        """A convolution that is needed once. Lazy."""
        return self.fft.convolve(field, multiply_modes, self.kernel(kernel))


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


def _precision(dtype: DTypeLike) -> np.dtype:
    # NumPy would read None as float64, which is not the default here.
    with suppress(TypeError, ValueError):
        if dtype is not None and (name := np.dtype(dtype).name) in ("float32", "float64"):
            return np.dtype(name)
    raise InputError(f"dtype must be float32 or float64, got {dtype!r}")


def _find(
    region: Region, test: Callable[..., np.ndarray], *blocks: np.ndarray
) -> tuple[int, list[int]]:
    bad = test(*blocks)
    first = np.unravel_index(bad.argmax(), bad.shape)
    return int(np.count_nonzero(bad)), [
        int(part.start + i) for part, i in zip(region, first, strict=True)
    ]
