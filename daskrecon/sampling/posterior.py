"""What the sampler returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import dask.array as da

from daskrecon.core.grid import Grid
from daskrecon.io.atomic import PathLike
from daskrecon.io.mesh_files import write_meshes

_MESHES = ("delta_mean", "delta_std", "s_mean", "s_std")
_NUMBERS = (
    "filter",
    "nbar",
    "mixed",
    "acceptance",
    "divergences",
    "step_size",
    "effective_samples",
    "least_effective_samples",
    "r_hat",
    "convolutions",
    "warmup_convolutions",
)


@dataclass(frozen=True, kw_only=True)
class Posterior:
    """The mean and standard deviation in each cell, as dask arrays of the grid's shape.

    They are those of δ and, for the lognormal filter, of s = ln(1+δ). `samples` is None, or the δ
    of the draws kept, (n, nx, ny, nz), with the chains taking turns.

    The diagnostics leave out the warm-up. `effective_samples` is that of a typical cell, over all
    chains; `least_effective_samples` and `r_hat` are the worst of any quantity watched, and `mixed`
    says whether both are good enough. `convolutions` counts every pair of FFTs, and
    `warmup_convolutions` those before the first sample. `inputs` and `settings` are as in a
    `Reconstruction`.
    """

    delta_mean: da.Array
    delta_std: da.Array
    s_mean: da.Array | None = field(default=None, repr=False)
    s_std: da.Array | None = field(default=None, repr=False)
    samples: da.Array | None
    grid: Grid
    filter: str
    nbar: float
    mixed: bool
    acceptance: float
    divergences: int
    step_size: float
    effective_samples: float
    least_effective_samples: float
    r_hat: float
    convolutions: int
    warmup_convolutions: int
    inputs: Mapping[str, da.Array] = field(repr=False)
    settings: Mapping[str, Any] = field(repr=False)

    @property
    def counts(self) -> da.Array:
        """The tracers in each cell."""
        return self.inputs["counts"]

    @property
    def completeness(self) -> da.Array | None:
        """The completeness of each cell; None means 1."""
        return self.inputs.get("completeness")

    def save(
        self, path: PathLike, *, overwrite: bool = False, attrs: Mapping[str, Any] | None = None
    ) -> None:
        """Write a mesh file (.h5, .hdf5 or .zarr) chunk by chunk, with further `attrs` if given.

        Kept draws are its arrays sample_0000, sample_0001, … Raises InputError for a path that
        exists or cannot be written.
        """
        arrays = {name: mesh for name in _MESHES if (mesh := getattr(self, name)) is not None}
        arrays |= self.inputs
        if self.samples is not None:
            digits = max(len(str(len(self.samples) - 1)), 4)
            arrays |= {f"sample_{i:0{digits}}": mesh for i, mesh in enumerate(self.samples)}
        own = {**self.settings, **{name: getattr(self, name) for name in _NUMBERS}}
        write_meshes(path, self.grid, arrays, {**(attrs or {}), **own}, overwrite=overwrite)
