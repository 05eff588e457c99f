"""The chunks, precision and transforms that all the meshes of one run share."""

from contextlib import suppress
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid, check_shape
from daskrecon.engine import graph
from daskrecon.engine.chunks import Region, Split, as_pencils, regions, working_layout
from daskrecon.engine.graph import Field
from daskrecon.fourier.convolution import Kernel, kernel_field, multiply_modes
from daskrecon.fourier.pencils import PencilFFT


class Workspace:
    """Set up for `mesh`, called `name` in messages. Raises InputError for unusable arguments."""

    def __init__(self, mesh: Any, name: str, grid: Grid, dtype: DTypeLike, chunks: Split) -> None:
        check_shape(mesh, grid, name)
        self.grid, self.dtype = grid, _precision(dtype)
        self.layout = working_layout(mesh, self.dtype, chunks)
        self.fft = PencilFFT(self.layout)
        self.regions: list[Region] = regions(self.layout.chunks)

    @property
    def convolutions(self) -> int:
        """The pairs of transforms made so far."""
        return self.fft.transforms // 2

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


def _precision(dtype: DTypeLike) -> np.dtype:
    # NumPy would read None as float64, which is not the default here.
    with suppress(TypeError, ValueError):
        if dtype is not None and (name := np.dtype(dtype).name) in ("float32", "float64"):
            return np.dtype(name)
    raise InputError(f"dtype must be float32 or float64, got {dtype!r}")
