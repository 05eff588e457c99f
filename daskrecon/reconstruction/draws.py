"""Fields drawn from the Gaussian of the posterior mean, which give errors to anything made of it.

That Gaussian has the mean m and the precision A + D, where A is the prior's and D is the
likelihood's curvature. For white noises n₁ and n₂, take a field of the prior, ξ₀ = A^(−½)·n₁, and
correct it by the c that solves (A + D)c = D^½·n₂ − D·ξ₀. Then ξ = ξ₀ + c has the covariance
(A + D)⁻¹, and gives the two draws m ± ξ. Far from data ξ₀ is right as it is, so a rough solve does.

Where galaxies are shared along their lines of sight, D also links the cells on each line.
"""

import copy
import logging
import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from daskrecon.analysis.arrays import cell_errors
from daskrecon.core.errors import InputError, NotConvergedError
from daskrecon.engine import random_draws, runtime
from daskrecon.engine.graph import Field, each, evaluate, generate, total
from daskrecon.engine.linalg import cellwise, combine, moments
from daskrecon.fourier.convolution import smooth
from daskrecon.io.stores.checkpoints import Checkpoint, temporary_checkpoint
from daskrecon.models.likelihoods import LocalLikelihood
from daskrecon.models.priors import GaussianPrior
from daskrecon.models.terms import Cells, Term
from daskrecon.reconstruction import solving
from daskrecon.reconstruction.result import Reconstruction
from daskrecon.reconstruction.sharing import Coupling, SharingUpdate, informative
from daskrecon.reconstruction.updates import Solved, Update
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.solvers.cg import conjugate_gradients
from daskrecon.solvers.preconditioners import preconditioner
from daskrecon.solvers.problem import Expansion

_OF_PRIOR, _OF_DATA = int.from_bytes(b"draw"), int.from_bytes(b"data")
_OF_LINES = int.from_bytes(b"line")
# Far more than any error needs, and as many as the names sample_0000, … can tell apart.
_MOST_DRAWS = 10_000
_TOL = 0.01
# More than this waits on disk, so that memory does not grow with the number of draws.
_MOST_BYTES_HELD = 2**25
_SECONDS_BETWEEN_REPORTS = 30
_log = logging.getLogger(__name__)


def check_draws(draws: int | None, seed: int | None, estimate: str) -> None:
    """Raise InputError unless these arguments of `reconstruct` go together."""
    if draws is None:
        if seed is not None:
            raise InputError("--seed is for --draws; nothing else here is random")
        return
    if isinstance(draws, bool) or not (isinstance(draws, Integral) and 2 <= draws <= _MOST_DRAWS):
        raise InputError(f"--draws must be a whole number from 2 to {_MOST_DRAWS:,}, got {draws!r}")
    if estimate != "mean":
        raise InputError("--draws come from the Gaussian of --estimate=mean; give that too")
    random_draws.check_seed(0 if seed is None else seed)


def check_room_for_lines(space: Workspace) -> None:
    """Raise InputError if the mesh fits only in tiles, where lines of sight cannot link cells."""
    if space.tiling is not None and not space.fits_without_sweeps():
        raise InputError(
            "--draws with --redshift-error need the global solver, and this mesh fits only in "
            "tiles; use larger cells or more memory, or leave out --draws"
        )


@dataclass(frozen=True)
class Parabola(Term):
    """½·D·x² − b·x, for the meshes `curvature` and `force`."""

    reads = ("curvature", "force")
    quadratic = True

    def derivatives(self, x: np.ndarray, cells: Cells) -> tuple[Any, Any]:
        return cells["curvature"] * x - cells["force"], cells["curvature"]

    def change(self, x: np.ndarray, step: np.ndarray, cells: Cells) -> Any:
        return step * (cells["curvature"] * (x + step / 2) - cells["force"])


class _Curvature(NamedTuple):
    """D: its `local` part, the `couplings` of lines of sight, and about its whole `diagonal`."""

    local: Field
    couplings: list[Coupling]
    diagonal: Field

    @classmethod
    def of(cls, solved: Solved, updates: Sequence[Update]) -> "_Curvature":
        """Computes, and holds its meshes."""
        likelihood, mean = solved.likelihood, solved.outcome.x
        local = diagonal = informative(likelihood).curvature(mean)
        shared = {u.number: u.coupling(solved) for u in updates if isinstance(u, SharingUpdate)}
        if shared:
            local = _summed(
                shared[n].remainder if n in shared else likelihood.having(term).curvature(mean)
                for n, term in enumerate(likelihood.term.parts)
            )
        evaluate(keep=[local, diagonal])
        return cls(local, list(shared.values()), diagonal)


def with_draws(
    result: Reconstruction,
    draws: int,
    seed: int | None,
    prior: GaussianPrior,
    solved: Solved,
    updates: Sequence[Update],
    delta_of: Callable[[Field], Field],
    space: Workspace,
    stopping: solving.Stopping,
    checkpoint: Checkpoint | None,
) -> Reconstruction:
    """The `result` of `solved` with its draws, as `delta_of` each x. Computes, a pair at a time.

    Pairs that the checkpoint holds are not made again. Raises NotConvergedError, which carries the
    mean alone, if one cannot be solved.
    """
    draws, seed, mean = int(draws), int(seed or 0), solved.outcome.x
    pairs = math.ceil(draws / 2)
    large = pairs * space.grid.size * space.dtype.itemsize > _MOST_BYTES_HELD
    if large and checkpoint is None and runtime.current_client() is None:
        checkpoint = temporary_checkpoint(space.grid, space.layout, space.dtype, {})
    curvature = _Curvature.of(solved, updates)
    deviation: Field | None
    fields, reported = [], time.monotonic()
    for pair in range(pairs):
        name = f"sample-{seed}-{pair:04d}"
        if checkpoint is not None and checkpoint.has(name):
            deviation = checkpoint.archived(name)
        else:
            deviation = _deviation(prior, curvature, space, stopping, seed, pair)
            if deviation is None:
                raise NotConvergedError(
                    f"the mean converged, but the solve for draw {2 * pair + 1} did not, so there "
                    "are no draws; raise --max-convolutions, or try --dtype=float64",
                    replace(result, converged=False),
                )
            if checkpoint is not None:
                deviation = checkpoint.archive(name, deviation)
        owner = _Owner(checkpoint)
        fields += [each(_displaced, mean, deviation, sign, owner) for sign in (1, -1)]
        if time.monotonic() - reported > _SECONDS_BETWEEN_REPORTS:
            _log.info("%d of %d draws are made", min(len(fields), draws), draws)
            reported = time.monotonic()

    samples = [space.array(delta_of(x)) for x in fields[:draws]]
    errors = {}
    if radius := result.settings.get("smoothing"):
        samples = [smooth(sample, space.grid, radius) for sample in samples]
        errors = cell_errors(samples)
    return replace(
        result,
        draws=tuple(samples),
        convolutions=space.convolutions,
        tile_convolutions=space.tile_convolutions,
        settings={**result.settings, "draws": draws, "seed": seed},
        **errors,
    )


def _deviation(
    prior: GaussianPrior,
    curvature: _Curvature,
    space: Workspace,
    stopping: solving.Stopping,
    seed: int,
    pair: int,
) -> Field | None:
    """One held ξ, or None if its solve fails. Computes."""

    def white(stream: int) -> Field:
        key = (space.grid.shape, seed, (stream, pair), space.dtype)
        return generate(random_draws.normal, space.regions, *key)

    of_prior = prior.shifted_inverse_root(white(_OF_PRIOR), 0.0)
    forces = [each(cellwise, _force, of_prior, white(_OF_DATA), curvature.local)]
    for number, coupling in enumerate(curvature.couplings):
        # The noise is as likely with either sign.
        pull = coupling.noisy_times(of_prior, seed, (_OF_LINES, number, pair))
        forces.append(each(np.negative, pull))
    evaluate(keep=[of_prior, force := _summed(forces)])
    until = solving.Stopping(_TOL, space.convolutions + stopping.max_convolutions)
    solve = _solve_coupled if curvature.couplings else _solve_local
    if (correction := solve(prior, curvature, force, space, until)) is None:
        return None
    deviation = _summed([of_prior, correction])
    evaluate(keep=[deviation])
    return deviation


def _solve_local(
    prior: GaussianPrior,
    curvature: _Curvature,
    force: Field,
    space: Workspace,
    until: solving.Stopping,
) -> Field | None:
    likelihood = LocalLikelihood(Parabola(), {"curvature": curvature.local, "force": force})
    # Tiles follow the chunks, and a rough solve would show where their seams were.
    untiled = copy.copy(space)
    untiled.tiling = None
    where = untiled if space.tiling is None or space.fits_without_sweeps() else space
    outcome = solving.solve(prior, likelihood, where, until)
    return outcome.x if outcome.failure is None else None


def _solve_coupled(
    prior: GaussianPrior,
    curvature: _Curvature,
    force: Field,
    space: Workspace,
    until: solving.Stopping,
) -> Field | None:
    """By conjugate gradients, since splitting and tiles need a curvature that is local."""

    def coupled(x: Field) -> Field:
        return _summed(coupling.times(x) for coupling in curvature.couplings)

    def within_limit(_: int = 0) -> bool:
        return space.convolutions < until.max_convolutions

    sums = total(each(cellwise, moments, curvature.diagonal))
    mean, mean_square = evaluate(sums)[0] / space.grid.size
    parabola = Expansion(force, force, curvature.local, sums, coupled, curvature.diagonal)
    precondition = preconditioner(prior, parabola, float(mean), float(mean_square))
    correction, _ = conjugate_gradients(force, precondition, until.tol, 0.0, within_limit)
    return correction if within_limit() else None


def _summed(fields: Iterable[Field]) -> Field:
    return reduce(lambda one, other: each(combine, one, other, 1.0, 1.0), fields)


def _force(of_prior: np.ndarray, white: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    return np.sqrt(curvature) * white - curvature * of_prior


@dataclass(frozen=True)
class _Owner:
    """An argument of lazy tasks, which keeps a temporary checkpoint for as long as they exist."""

    checkpoint: Checkpoint | None

    def __reduce__(self) -> tuple[Any, ...]:
        # Workers only read its files.
        return _Owner, (None,)

    def __dask_tokenize__(self) -> str:
        # A cluster hashes every task, and would look into a dataclass's fields.
        return "owner"


def _displaced(mean: np.ndarray, deviation: np.ndarray, sign: int, _: _Owner) -> np.ndarray:
    return combine(mean, deviation, 1.0, sign)
