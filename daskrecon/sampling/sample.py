"""Sampling the posterior of a mesh of counts."""

import weakref
from collections.abc import Callable
from dataclasses import asdict

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Mesh
from daskrecon.engine import graph, runtime
from daskrecon.engine.chunks import Split
from daskrecon.engine.methods import Method
from daskrecon.io.given_power import PowerLike, prior_power
from daskrecon.io.locations.atomic import PathLike
from daskrecon.io.stores.checkpoints import releasing_checkpoints
from daskrecon.models.bias import Bias
from daskrecon.reconstruction.counts import Assumptions, counts_model
from daskrecon.reconstruction.observed import observed_counts
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.results import MeshesLike
from daskrecon.sampling.chains import Advance, Chains, Schedule
from daskrecon.sampling.moments import summaries
from daskrecon.sampling.posterior import Posterior
from daskrecon.sampling.verdict import verdict

FILTERS = ("lognormal", "wiener", "gaussian")


@releasing_checkpoints()
def sample(
    counts: MeshesLike | Mesh,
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
    bias: Bias = None,
    cell_average: bool = True,
    dtype: DTypeLike = "float32",
    chunks: Split = None,
    checkpoint: PathLike | None = None,
    progress: Callable[[Advance], None] | None = None,
) -> Posterior:
    """The posterior mean and error of every cell, by Hamiltonian Monte Carlo. Computes.

    The model and its arguments are those of `reconstruct`. Each of `chains` starts at that optimum,
    makes `warmup` trajectories that set the step size, and then `samples` that count. `seed` fixes
    the random draws, for any chunks. With `keep_every`, one in that many is also kept whole: in
    memory, or in `checkpoint` if there is one, from where the result reads them lazily.

    A `checkpoint` directory is written every few trajectories, and resumed from; asking it for more
    `samples` extends the run. `progress` is called after each trajectory with an entry that has
    `done`, `total`, `warming_up`, `step_size` and `convolutions`.

    Raises InputError for unusable input. Warns if the chains have not mixed, or diverged.
    """
    if filter not in FILTERS:
        raise InputError(f"the filters that can be sampled are {', '.join(FILTERS)}: {filter!r}")
    schedule = Schedule(samples, warmup, chains, keep_every, seed)
    observed = observed_counts(counts, grid, completeness, nbar, chunks)
    power = prior_power(power, observed.attrs if observed.source else None)
    assumed = Assumptions(power, filter, bias, cell_average)
    space = Workspace(observed.counts, "counts", observed.grid, dtype, chunks, Method.SAMPLE)
    if checkpoint is None:
        _check_room(schedule.kept, space)
    identity = {name: value for name, value in asdict(schedule).items() if name != "samples"}
    model = counts_model(space, observed, assumed, checkpoint, identity)
    state = Chains(model, space, schedule).run(progress)

    meshes = summaries(state.moments, len(state.tally.records))
    held = [*meshes.values(), *(state.kept if checkpoint is None else [])]
    graph.evaluate(keep=held)
    if runtime.current_client() is not None:
        for field in held:
            # A lost chunk is made again from the checkpoint, so a temporary one must last as long.
            weakref.finalize(field[0].value, id, model.checkpoint)
    return Posterior(
        **{name: space.array(field) for name, field in meshes.items()},
        samples=da.stack([space.array(field) for field in state.kept]) if state.kept else None,
        grid=space.grid,
        inherited=observed.attrs,
        filter=filter,
        nbar=model.nbar,
        convolutions=space.convolutions,
        warmup_convolutions=state.tally.warmup_convolutions,
        inputs=model.inputs,
        settings=model.settings | {"samples": schedule.samples},
        **verdict(state.tally),
    )


def _check_room(kept: int, space: Workspace) -> None:
    resources = runtime.resources()
    needed = kept * space.grid.size * np.dtype(space.dtype).itemsize
    if needed > resources.workers * resources.memory / 2:
        raise InputError(
            f"the {kept:,} samples to keep take {needed / 2**30:.3g} GiB, over half of the memory; "
            "raise --keep-every (keep_every=), or keep them on disk with --checkpoint (checkpoint=)"
        )
