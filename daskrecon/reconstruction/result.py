"""What a filter returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import dask.array as da

from daskrecon.core.grid import Grid
from daskrecon.io.atomic import PathLike
from daskrecon.io.mesh_files import write_meshes
from daskrecon.solvers.newton import Step


@dataclass(frozen=True, kw_only=True)
class Reconstruction:
    """A recovered field: `delta`, the matter overdensity, is a dask array of the grid's shape.

    `convolutions` counts every pair of FFTs, those that built the prior too. `history` has an entry
    for the start and each Newton step, with its `convolutions` so far and its `gradient`, a share
    of the first. `nbar` is None for a measured field. `inputs` holds the meshes that the result was
    made from, and `settings` the rest, under the names that `save` gives them.
    """

    delta: da.Array
    grid: Grid
    filter: str
    converged: bool
    convolutions: int
    history: tuple[Step, ...] = field(repr=False)
    nbar: float | None
    inputs: Mapping[str, da.Array] = field(repr=False)
    settings: Mapping[str, Any] = field(repr=False)

    @property
    def counts(self) -> da.Array | None:
        """The tracers in each cell; None for a measured field."""
        return self.inputs.get("counts")

    @property
    def completeness(self) -> da.Array | None:
        """The completeness of each cell; None means 1."""
        return self.inputs.get("completeness")

    def save(
        self, path: PathLike, *, overwrite: bool = False, attrs: Mapping[str, Any] | None = None
    ) -> None:
        """Write a mesh file (.h5, .hdf5 or .zarr) chunk by chunk, with further `attrs` if given.

        Raises InputError for a path that exists or cannot be written.
        """
        own = {
            **self.settings,
            "filter": self.filter,
            "converged": self.converged,
            "convolutions": self.convolutions,
            "nbar": self.nbar,
            "history_convolutions": [step.convolutions for step in self.history] or None,
            "history_gradient": [step.gradient for step in self.history] or None,
        }
        arrays = {"delta": self.delta, **self.inputs}
        write_meshes(path, self.grid, arrays, {**(attrs or {}), **own}, overwrite=overwrite)
