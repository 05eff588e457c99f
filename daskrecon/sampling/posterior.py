"""What the sampler returns."""

from dataclasses import dataclass, field
from typing import Any

import dask.array as da

from daskrecon.results import Result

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
class Posterior(Result):
    """The mean and standard deviation in each cell, as dask arrays of the grid's shape.

    They are those of δ and, for the lognormal filter, of s = ln(1+δ). `samples` is None, or the δ
    of the draws kept, (n, nx, ny, nz), with the chains taking turns.

    The diagnostics leave out the warm-up. `effective_samples` is that of a typical cell, over all
    chains; `least_effective_samples` and `r_hat` are the worst of any quantity watched, and `mixed`
    says whether both are good enough. `convolutions` counts every pair of FFTs, and
    `warmup_convolutions` those before the first sample. `save` writes the kept draws as the
    arrays sample_0000, sample_0001, …
    """

    delta_mean: da.Array
    delta_std: da.Array
    s_mean: da.Array | None = field(default=None, repr=False)
    s_std: da.Array | None = field(default=None, repr=False)
    samples: da.Array | None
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

    @property
    def counts(self) -> da.Array:
        """The tracers in each cell."""
        return self.inputs["counts"]

    def _own_arrays(self) -> dict[str, da.Array]:
        arrays = {name: mesh for name in _MESHES if (mesh := getattr(self, name)) is not None}
        if self.samples is not None:
            digits = max(len(str(len(self.samples) - 1)), 4)
            arrays |= {f"sample_{i:0{digits}}": mesh for i, mesh in enumerate(self.samples)}
        return arrays

    def _own_attrs(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _NUMBERS}
