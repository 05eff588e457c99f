"""Sampling the posterior of a mesh of counts."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from daskrecon.assumptions.bias import BiasLike
from daskrecon.assumptions.power import PowerLike, prior_power
from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Mesh
from daskrecon.engine import graph, runtime
from daskrecon.engine.chunks import Split
from daskrecon.engine.methods import Method
from daskrecon.io.locations.paths import PathLike
from daskrecon.io.stores.checkpoints import releasing_checkpoints
from daskrecon.reconstruction.model import Model, pose
from daskrecon.reconstruction.notices import warn_of_lifted_density
from daskrecon.reconstruction.observed import observed_counts, refuse_redshift_errors
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.results import CHAIN_DIAGNOSTICS, MeshesLike, Result
from daskrecon.sampling.chains import Advance, Chains, Schedule
from daskrecon.sampling.diagnostics import verdict

FILTERS = ("lognormal", "wiener", "gaussian")
_MESHES = ("delta_mean", "delta_std", "s_mean", "s_std")
_NUMBERS = ("filter", "nbar", "convolutions", *CHAIN_DIAGNOSTICS)


@dataclass(frozen=True, kw_only=True)
class Posterior(Result):
    """What `sample` returns. Its meshes are dask arrays, and its diagnostics omit the warm-up.

    Attributes
    ----------
    delta_mean, delta_std : dask array
        The mean and standard deviation of δ in each cell.
    s_mean, s_std : dask array or None
        Those of s = ln(1+δ), for the lognormal filter.
    samples : (n, nx, ny, nz) dask array or None
        The δ of the samples kept, with the chains taking turns. `save` writes them as sample_0000,
        sample_0001, …
    acceptance : float
        The mean probability of accepting a trajectory.
    divergences : int
        The trajectories that diverged.
    effective_samples : float
        That of a typical cell, over all chains.
    least_effective_samples, r_hat : float
        The worst of any quantity watched.
    mixed : bool
        Whether those two are good enough.
    convolutions, warmup_convolutions : int
        Every pair of FFTs, and those before the first sample.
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

    def _own_arrays(self) -> dict[str, da.Array]:
        arrays = {name: mesh for name in _MESHES if (mesh := getattr(self, name)) is not None}
        if self.samples is not None:
            digits = max(len(str(len(self.samples) - 1)), 4)
            arrays |= {f"sample_{i:0{digits}}": mesh for i, mesh in enumerate(self.samples)}
        return arrays

    def _own_attrs(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _NUMBERS}


@releasing_checkpoints()
def sample(
    counts: MeshesLike | Mesh | Sequence[MeshesLike],
    grid: Grid | None = None,
    power: PowerLike | None = None,
    completeness: Mesh | None = None,
    nbar: float | None = None,
    filter: str = "lognormal",
    *,
    seed: int,
    samples: int = 200,
    warmup: int = 50,
    chains: int = 2,
    keep_every: int | None = None,
    bias: BiasLike | Sequence[BiasLike] = None,
    cell_average: bool = True,
    dtype: DTypeLike = "float32",
    chunks: Split = None,
    checkpoint: PathLike | None = None,
    progress: Callable[[Advance], None] | None = None,
) -> Posterior:
    """The posterior mean and error of every cell, by Hamiltonian Monte Carlo. Computes.

    Parameters
    ----------
    counts, grid, power, completeness, nbar
        As in `reconstruct`.
    filter : {"lognormal", "wiener", "gaussian"}
        The model to sample.
    seed : int
        It fixes the random draws, for any chunks.
    samples : int
        The trajectories of each chain that count.
    warmup : int
        Those before them, which set the step size.
    chains : int
        How many chains to run. Each starts at the most probable field.
    keep_every : int, optional
        Also keep one sample in so many whole: in memory, or in `checkpoint` if there is one, from
        where the result reads them lazily.
    bias, cell_average, dtype, chunks
        As in `reconstruct`.
    checkpoint : path, optional
        A directory that is written every few trajectories, and resumed from. Asking it for more
        `samples` extends the run.
    progress : function, optional
        Called after each trajectory, with an entry that has `done`, `total`, `warming_up`,
        `step_size` and `convolutions`.

    Returns
    -------
    Posterior

    Raises
    ------
    InputError
        For unusable input.

    Warns
    -----
    DaskreconWarning
        If the chains have not mixed, or diverged.
    """
    if filter not in FILTERS:
        raise InputError(f"the filters that can be sampled are {', '.join(FILTERS)}: {filter!r}")
    schedule = Schedule(samples, warmup, chains, keep_every, seed)
    observed = observed_counts(counts, grid, completeness, nbar, chunks)
    refuse_redshift_errors(observed, "`sample`")
    power = prior_power(power, observed.attrs if observed.source else None)
    model = Model(power, filter, bias, cell_average)
    space = Workspace(observed.counts, "counts", observed.grid, dtype, chunks, Method.SAMPLE)
    if checkpoint is None:
        _check_room(schedule.kept, space)
    identity = {name: value for name, value in asdict(schedule).items() if name != "samples"}
    problem = pose(space, observed, model, checkpoint, identity)
    state = Chains(problem, space, schedule).run(progress)

    meshes = state.summaries()
    held = [*meshes.values(), *(state.kept if checkpoint is None else [])]
    graph.evaluate(keep=held)
    if problem.checkpoint is not None:
        problem.checkpoint.outlive(held)
    if problem.is_unlevelled:
        seen = space.field(problem.inputs.get("completeness", 1.0), "completeness")
        warn_of_lifted_density(meshes["delta_mean"], seen)
    nbar, settings = problem.nbar_attrs(state.tally.estimates)
    return Posterior(
        **{name: space.array(mesh) for name, mesh in meshes.items()},
        samples=da.stack([space.array(mesh) for mesh in state.kept]) if state.kept else None,
        grid=space.grid,
        inherited=observed.attrs,
        filter=filter,
        nbar=nbar,
        convolutions=space.convolutions,
        warmup_convolutions=state.tally.warmup_convolutions,
        inputs=problem.inputs,
        settings=settings | {"samples": schedule.samples},
        **verdict(state.tally),
    )


def _check_room(kept: int, space: Workspace) -> None:
    resources = runtime.resources()
    needed = kept * space.grid.size * np.dtype(space.dtype).itemsize
    if needed > resources.workers * resources.memory / 2:
        raise InputError(
            f"the {kept:,} samples to keep take {needed / 2**30:.3g} GiB, over half of the memory; "
            "raise --keep-every, or keep them on disk with --checkpoint"
        )
