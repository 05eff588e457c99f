"""What a filter returns."""

from dataclasses import dataclass, field
from typing import Any

import dask.array as da

from daskrecon.results import Result
from daskrecon.solvers.newton import Step


@dataclass(frozen=True, kw_only=True)
class Reconstruction(Result):
    """A recovered field: `delta`, the matter overdensity, is a dask array of the grid's shape.

    `convolutions` counts every global pair of FFTs, those that built the prior too, and
    `tile_convolutions` the work inside tiles in the same unit. `history` has an entry for the
    start, each sweep and each Newton step, with its `convolutions` so far and its `gradient`, a
    share of the first. `nbar` is None for a measured field.

    With `estimate="mean"`, `delta_std` is the standard deviation of δ in each cell, and `s_mean`
    and `s_std` describe s = ln(1+δ). Otherwise they are None, as they are after smoothing
    without draws. `draws` holds the δ of each draw, and `samples` is the same as one array of
    (n, nx, ny, nz), or None. `save` writes them as the arrays sample_0000, sample_0001, …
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
    def counts(self) -> da.Array | None:
        """The tracers in each cell; None for a measured field."""
        return self.inputs.get("counts")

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
