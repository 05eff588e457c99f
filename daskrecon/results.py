"""Results in memory, each seen as the mesh file that it would save."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import dask.array as da

from daskrecon.core.errors import InputError, warn
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Meshes, NamedArrays
from daskrecon.engine.chunks import Split
from daskrecon.engine.graph import is_on_cluster
from daskrecon.io.locations.paths import PathLike
from daskrecon.io.stores.mesh_files import read_meshes, write_meshes
from daskrecon.solvers.newton import Step

Other = TypeVar("Other")
# Fields of a `Posterior`, and attributes of its file.
CHAIN_DIAGNOSTICS = (
    "mixed",
    "acceptance",
    "divergences",
    "step_size",
    "effective_samples",
    "least_effective_samples",
    "r_hat",
    "warmup_convolutions",
)


@dataclass(frozen=True, kw_only=True)
class Result(NamedArrays, ABC):
    """What a filter or the sampler returns.

    `inputs` holds the meshes that it was made from, `inherited` their attributes (a survey's frame
    and cosmology, say) and `settings` the rest, all under the names that `save` gives them.
    """

    grid: Grid
    inputs: Mapping[str, da.Array] = field(repr=False)
    settings: Mapping[str, Any] = field(repr=False)
    inherited: Mapping[str, Any] = field(default_factory=dict, repr=False)
    source = "the result"

    @abstractmethod
    def _own_arrays(self) -> dict[str, da.Array]: ...

    @abstractmethod
    def _own_attrs(self) -> dict[str, Any]: ...

    @property
    def arrays(self) -> dict[str, da.Array]:  # type: ignore[override]
        """The arrays that `save` writes."""
        return {**self._own_arrays(), **self.inputs}

    @property
    def attrs(self) -> dict[str, Any]:  # type: ignore[override]
        """The attributes that `save` writes."""
        attrs = {**self.inherited, **self.settings, **self._own_attrs()}
        return {name: value for name, value in attrs.items() if value is not None}

    @property
    def counts(self) -> da.Array | None:
        """The tracers in each cell; None for a measured field."""
        return self.inputs.get("counts")

    @property
    def meshes(self) -> Meshes:
        """All that `save` writes."""
        return Meshes(self.grid, self.arrays, self.attrs, self.source)

    def __getstate__(self) -> dict[str, Any]:
        if any(map(is_on_cluster, self._own_arrays().values())):
            warn(
                "this result's cells are on the cluster's workers, so a pickle of it holds none "
                "and is of no use once they close; keep it with save()"
            )
        return vars(self)

    def save(
        self, path: PathLike, *, overwrite: bool = False, attrs: Mapping[str, Any] | None = None
    ) -> None:
        """Write a mesh file as `write_meshes` does, with further `attrs` if given.

        Raises InputError for a path that exists or cannot be written.
        """
        merged = {**self.inherited, **(attrs or {}), **self.settings, **self._own_attrs()}
        write_meshes(path, self.grid, self.arrays, merged, overwrite=overwrite)


@dataclass(frozen=True, kw_only=True)
class Reconstruction(Result):
    """A recovered field. Its meshes are dask arrays of the grid's shape.

    Attributes
    ----------
    delta : dask array
        The matter overdensity.
    delta_std, s_mean, s_std : dask array or None
        With `estimate="mean"`: the standard deviation of δ, and the mean and standard deviation of
        s = ln(1+δ). They are None after smoothing without draws.
    draws : tuple of dask arrays
        The δ of each draw, which `save` writes as sample_0000, sample_0001, …
    grid : Grid
        The geometry of the meshes.
    filter : str
        The filter that made it.
    converged : bool
        Whether the solve reached its tolerance.
    convolutions : int
        Every global pair of FFTs, those that built the prior too.
    tile_convolutions : float
        The work inside tiles, in the same unit.
    history : tuple
        An entry for the start and for each round, sweep or Newton step, with its `convolutions` so
        far and its `gradient`, as a share of the first.
    nbar : float or None
        The mean count of a cell. It is None for a measured field.
    """

    delta: da.Array
    delta_std: da.Array | None = field(default=None, repr=False)
    s_mean: da.Array | None = field(default=None, repr=False)
    s_std: da.Array | None = field(default=None, repr=False)
    draws: tuple[da.Array, ...] = field(default=(), repr=False)
    filter: str
    converged: bool
    convolutions: int
    tile_convolutions: float = 0.0
    history: tuple[Step, ...] = field(repr=False)
    nbar: float | None

    @property
    def samples(self) -> da.Array | None:
        """The draws, as a `Posterior` has its samples."""
        return da.stack(self.draws) if self.draws else None

    def _own_arrays(self) -> dict[str, da.Array]:
        names = ("delta", "delta_std", "s_mean", "s_std")
        arrays = {name: mesh for name in names if (mesh := getattr(self, name)) is not None}
        return arrays | {f"sample_{i:04}": mesh for i, mesh in enumerate(self.draws)}

    def _own_attrs(self) -> dict[str, Any]:
        return {
            "filter": self.filter,
            "converged": self.converged,
            "convolutions": self.convolutions,
            "tile_convolutions": self.tile_convolutions or None,
            "nbar": self.nbar,
            "history_convolutions": [step.convolutions for step in self.history] or None,
            "history_gradient": [step.gradient for step in self.history] or None,
        }


MeshesLike = Meshes | Result | PathLike


def as_meshes(value: MeshesLike | Other, chunks: Split = None) -> Meshes | Other:
    """A result, or a mesh file's path, as `Meshes`. Anything else comes back as it is. Lazy."""
    if isinstance(value, str | os.PathLike):
        return read_meshes(value, chunks=chunks)
    return value.meshes if isinstance(value, Result) else value


def require_meshes(value: Any, user: str) -> Meshes:
    """`as_meshes` for the function `user`, which takes no array. Raises InputError for one."""
    if isinstance(meshes := as_meshes(value), Meshes):
        return meshes
    raise InputError(
        f"{user} takes Meshes, a result or a path, got a {type(value).__name__}; give an array "
        "as Meshes(grid, {'delta': array}), or with 'counts' for counts"
    )
