"""Running the chains. They take turns, so they share a step size and a run can be extended."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

from daskrecon.core.errors import InputError
from daskrecon.engine import buffers, random_draws
from daskrecon.engine.graph import Field, each, evaluate, generate
from daskrecon.engine.linalg import cellwise
from daskrecon.models.variance import CellVariances
from daskrecon.reconstruction import solving
from daskrecon.reconstruction.levelling import LEVELS
from daskrecon.reconstruction.mean import VarianceUpdate
from daskrecon.reconstruction.model import Problem
from daskrecon.reconstruction.stored_states import StoredStates
from daskrecon.reconstruction.updates import alternate
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.sampling.diagnostics import record
from daskrecon.sampling.state import State, Tally
from daskrecon.solvers.hmc import Dynamics, Proposal

_MOMENTUM, _CHOICES = int.from_bytes(b"kick"), int.from_bytes(b"dice")
# This bounds the work that is lost with a job, and the lineage that a cluster remembers.
_CONVOLUTIONS_BETWEEN_STORES = 200
# The mass is the prior's precision plus this many times the likelihood's mean curvature. A
# heavier one allows little longer steps, and the long modes of unobserved regions then crawl.
_MASS_PER_CURVATURE = 0.05
# The optimum is only a place to start from.
_START = solving.Stopping(tol=1e-3, max_convolutions=1000, may_confine=False)
_MOST_CHAINS = 1000


class Advance(NamedTuple):
    """What `progress` hears after each trajectory."""

    done: int
    total: int
    warming_up: bool
    step_size: float
    convolutions: int


@dataclass(frozen=True)
class Schedule:
    """How long each chain runs. Raises InputError for values out of range."""

    samples: int
    warmup: int
    chains: int
    keep_every: int | None
    seed: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", random_draws.check_seed(self.seed))
        for name, least in {"samples": 4, "warmup": 1, "chains": 1, "keep_every": 1}.items():
            value = getattr(self, name)
            if value is None and name == "keep_every":
                continue
            if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
                raise InputError(f"{name} must be a whole number from {least} up, got {value!r}")
            object.__setattr__(self, name, int(value))
        if self.chains > _MOST_CHAINS:
            raise InputError(
                f"each chain holds a mesh and warms up anew, so --chains is at most "
                f"{_MOST_CHAINS:,}; for a longer run raise --samples"
            )
        if self.keep_every and self.keep_every > self.samples:
            raise InputError(
                f"keeping one in {self.keep_every} of {self.samples} samples keeps none; "
                "lower --keep-every"
            )

    @property
    def rounds(self) -> int:
        return self.warmup + self.samples

    @property
    def kept(self) -> int:
        """How many draws are kept whole, over all chains."""
        return self.samples // self.keep_every * self.chains if self.keep_every else 0


class Chains:
    """The chains of one model."""

    def __init__(self, problem: Problem, space: Workspace, schedule: Schedule) -> None:
        self._problem, self._space, self._schedule = problem, space, schedule
        self._likelihood = problem.likelihood

    def run(self, progress: Callable[[Advance], None] | None) -> State:
        """Go on from the checkpoint, or start at the optimum, to the last round. Computes."""
        schedule, space, checkpoint = self._schedule, self._space, self._problem.checkpoint
        state = self._resumed() or self._started()
        tally, stored_at = state.tally, space.convolutions
        with buffers.recycling():
            while tally.rounds < schedule.rounds:
                for chain in range(schedule.chains):
                    self._advance(state, chain)
                    if progress is not None:
                        progress(self._news(tally, chain))
                tally.rounds += 1
                if tally.rounds == schedule.warmup:
                    tally.pace, tally.warmup_convolutions = tally.pace.settled(), space.convolutions
                due = space.convolutions - stored_at >= _CONVOLUTIONS_BETWEEN_STORES
                if checkpoint is not None and (due or tally.rounds == schedule.rounds):
                    state.store(checkpoint, stored_at := space.convolutions)
        return state

    def _resumed(self) -> State | None:
        checkpoint, schedule = self._problem.checkpoint, self._schedule
        if checkpoint is None or (restored := State.restored(checkpoint)) is None:
            return None
        state, convolutions = restored
        if state.tally.rounds > schedule.rounds:
            drawn = state.tally.rounds - schedule.warmup
            raise InputError(
                f"the checkpoint {checkpoint.directory} already holds {drawn} samples a chain, "
                f"more than the {schedule.samples} asked for; ask for at least that many"
            )
        self._space.fft.transforms = 2 * convolutions
        self._level(state.tally.estimates)
        return state

    def _started(self) -> State:
        problem, space, chains = self._problem, self._space, self._schedule.chains
        self._level(estimates := self._levels_of_the_mean())
        x = solving.solve(problem.prior, self._likelihood, space, _START).x
        [sums] = evaluate(self._likelihood.expand(x).sums)
        # Two digits are plenty, and are the same for any chunks.
        shift = float(f"{_MASS_PER_CURVATURE * sums[0] / space.grid.size:.1e}")
        state = State([x] * chains, Tally([0.0] * chains, shift, estimates=estimates))
        if problem.checkpoint is not None:
            state.store(problem.checkpoint, space.convolutions)
        return state

    def _levels_of_the_mean(self) -> dict[str, Any]:
        """The posterior mean costs a few trajectories, and has the level that the draws need."""
        problem, space = self._problem, self._space
        if problem.levelling is None:
            return {}
        rule = CellVariances.of(problem.prior.covariance, space.grid, space.layout)
        updates, unstored = (problem.levelling, VarianceUpdate(rule)), StoredStates(None, space)
        mean = alternate(problem.prior, problem.likelihood, updates, space, _START, unstored, None)
        # Two decimals are plenty, and are the same for any chunks.
        return {LEVELS: [[round(level, 2) for level in own] for own in mean.estimates[LEVELS]]}

    def _level(self, estimates: dict[str, Any]) -> None:
        if (levelling := self._problem.levelling) is not None:
            self._likelihood = levelling.apply(self._problem.likelihood, estimates)
            evaluate(keep=[mesh for mesh in self._likelihood.inputs if isinstance(mesh, Field)])

    def _advance(self, state: State, chain: int) -> None:
        schedule, tally, space, problem = self._schedule, state.tally, self._space, self._problem
        turn = (chain, tally.rounds)
        dice, *jitter = random_draws.uniform(0, 3, schedule.seed, (_CHOICES, *turn)).tolist()
        key = (space.grid.shape, schedule.seed, (_MOMENTUM, *turn), space.dtype)
        proposal = Dynamics(problem.prior, self._likelihood, tally.shift).propose(
            state.positions[chain],
            generate(random_draws.normal, space.regions, *key),
            *tally.pace.trajectory(*jitter),
        )
        if dice < proposal.acceptance:
            state.positions[chain] = proposal.x
            tally.energies[chain] += proposal.rise
        if tally.rounds < schedule.warmup:
            late = tally.rounds >= schedule.warmup // 2
            tally.pace = tally.pace.steered(proposal.acceptance, counts=late)
        else:
            self._count(state, chain, proposal)

    def _count(self, state: State, chain: int, proposal: Proposal) -> None:
        schedule, tally, link = self._schedule, state.tally, self._problem.prior.link
        x: Field = state.positions[chain]
        state.add_to_moments(x, link)
        [row] = evaluate(record(x, self._space, link, schedule.seed), keep=state.moments.values())
        tally.records.append([tally.energies[chain], *row.tolist()])
        tally.acceptance += proposal.acceptance
        tally.divergences += proposal.divergent
        if schedule.keep_every and (tally.rounds + 1 - schedule.warmup) % schedule.keep_every == 0:
            state.keep(each(cellwise, link.delta, x), self._problem.checkpoint)

    def _news(self, tally: Tally, chain: int) -> Advance:
        schedule = self._schedule
        return Advance(
            done=tally.rounds * schedule.chains + chain + 1,
            total=schedule.rounds * schedule.chains,
            warming_up=tally.rounds < schedule.warmup,
            step_size=tally.pace.step,
            convolutions=self._space.convolutions,
        )
