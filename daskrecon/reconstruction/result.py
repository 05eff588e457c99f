"""What a filter returns."""

from dataclasses import dataclass, field
from typing import Any

import dask.array as da

from daskrecon.results import Result
from daskrecon.solvers.newton import Step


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
