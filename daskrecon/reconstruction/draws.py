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
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from numbers import Integral
from typing import Any

import numpy as np

from daskrecon.analysis.arrays import cell_errors
from daskrecon.core.errors import InputError, NotConvergedError, at_intervals
from daskrecon.engine import random_draws, runtime
from daskrecon.engine.graph import Field, each, evaluate, generate, total
from daskrecon.engine.linalg import cellwise, combine, moments
from daskrecon.fourier.convolution import smooth
from daskrecon.io.stores.checkpoints import Checkpoint, temporary_checkpoint
from daskrecon.models.likelihoods import LocalLikelihood
from daskrecon.models.terms import Cells, Term
from daskrecon.reconstruction import solving
from daskrecon.reconstruction.model import Problem
from daskrecon.reconstruction.sharing import SharingUpdate, informative
from daskrecon.reconstruction.updates import Solved
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.results import Reconstruction
from daskrecon.solvers.cg import conjugate_gradients, preconditioner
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
    if space.needs_tiles():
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


def with_draws(
    result: Reconstruction,
    draws: int,
    seed: int | None,
    problem: Problem,
    solved: Solved,
    space: Workspace,
    max_convolutions: int,
) -> Reconstruction:
    """The `result` of `solved` with the δ of its draws. Computes, a pair at a time.

    Pairs that the checkpoint holds are not made again. Raises NotConvergedError, which carries the
    mean alone, if one cannot be solved.
    """
    draws, seed, mean = int(draws), int(seed or 0), solved.outcome.x
    pairs, checkpoint = math.ceil(draws / 2), problem.checkpoint
    large = pairs * space.grid.size * space.dtype.itemsize > _MOST_BYTES_HELD
    if large and checkpoint is None and runtime.current_client() is None:
        checkpoint = temporary_checkpoint(space.grid, space.layout, space.dtype, {})
    deviations = _Deviations(problem, solved, space)
    deviation: Field | None
    fields, tell = [], at_intervals(_SECONDS_BETWEEN_REPORTS, _log.info)
    for pair in range(pairs):
        name = f"sample-{seed}-{pair:04d}"
        if checkpoint is not None and checkpoint.has(name):
            deviation = checkpoint.archived(name)
        else:
            deviation = deviations.draw(seed, pair, max_convolutions)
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
        tell(f"{min(len(fields), draws)} of {draws} draws are made")

    samples = [space.array(problem.delta(x)) for x in fields[:draws]]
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


class _Deviations:
    """The ξ about the mean that was `solved`. Computes D, and holds its meshes.

    D has a `local` part, and the `couplings` of lines of sight; `diagonal` is about its whole one.
    """

    def __init__(self, problem: Problem, solved: Solved, space: Workspace) -> None:
        self.prior, self.space = problem.prior, space
        likelihood, mean = solved.likelihood, solved.outcome.x
        sharing = (update for update in problem.updates if isinstance(update, SharingUpdate))
        shared = {update.number: update.coupling(solved) for update in sharing}
        self.couplings = list(shared.values())
        self.local = self.diagonal = informative(likelihood).curvature(mean)
        if shared:
            self.local = _summed(
                shared[n].remainder if n in shared else likelihood.having(term).curvature(mean)
                for n, term in enumerate(likelihood.term.parts)
            )
        evaluate(keep=[self.local, self.diagonal])

    def draw(self, seed: int, pair: int, max_convolutions: int) -> Field | None:
        """One held ξ, or None if its solve fails. Computes."""

        def white(stream: int) -> Field:
            key = (self.space.grid.shape, seed, (stream, pair), self.space.dtype)
            return generate(random_draws.normal, self.space.regions, *key)

        of_prior = self.prior.shifted_inverse_root(white(_OF_PRIOR), 0.0)
        forces = [each(cellwise, _force, of_prior, white(_OF_DATA), self.local)]
        for number, coupling in enumerate(self.couplings):
            # The noise is as likely with either sign.
            along_lines = coupling.noisy_times(of_prior, seed, (_OF_LINES, number, pair))
            forces.append(each(np.negative, along_lines))
        evaluate(keep=[of_prior, force := _summed(forces)])
        until = solving.Stopping(_TOL, self.space.convolutions + max_convolutions)
        solve = self._solve_coupled if self.couplings else self._solve_local
        if (correction := solve(force, until)) is None:
            return None
        deviation = _summed([of_prior, correction])
        evaluate(keep=[deviation])
        return deviation

    def _solve_local(self, force: Field, until: solving.Stopping) -> Field | None:
        likelihood = LocalLikelihood(Parabola(), {"curvature": self.local, "force": force})
        if not (space := self.space).needs_tiles():
            # Tiles follow the chunks, and a rough solve would show where their seams were.
            space = copy.copy(space)
            space.tiling = None
        outcome = solving.solve(self.prior, likelihood, space, until)
        return outcome.x if outcome.failure is None else None

    def _solve_coupled(self, force: Field, until: solving.Stopping) -> Field | None:
        """By conjugate gradients, since splitting and tiles need a curvature that is local."""

        def coupled(x: Field) -> Field:
            return _summed(coupling.times(x) for coupling in self.couplings)

        def within_limit(_: int = 0) -> bool:
            return self.space.convolutions < until.max_convolutions

        sums = total(each(cellwise, moments, self.diagonal))
        mean, mean_square = evaluate(sums)[0] / self.space.grid.size
        parabola = Expansion(force, force, self.local, sums, coupled, self.diagonal)
        precondition = preconditioner(self.prior, parabola, float(mean), float(mean_square))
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
