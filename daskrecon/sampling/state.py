"""All that a run of the chains needs to go on: positions, running moments and numbers."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from daskrecon.analysis.arrays import sample_std, welford
from daskrecon.engine.graph import Field, each, evaluate, unzip
from daskrecon.engine.linalg import cellwise
from daskrecon.io.stores.checkpoints import Checkpoint
from daskrecon.models.priors import Link
from daskrecon.solvers.hmc import Pace


@dataclass
class Tally:
    """The numbers. In a round each chain makes one trajectory.

    `energies` holds each chain's L, less that of the start, and `shift` is the mass's. `records`
    has a row from `record` for each draw after the warm-up; `acceptance` is a sum over those.
    `estimates` has the levels of n̄, which stay fixed while the chains run.
    """

    energies: list[float]
    shift: float
    rounds: int = 0
    pace: Pace = field(default_factory=Pace)
    records: list[list[float]] = field(default_factory=list)
    acceptance: float = 0.0
    divergences: int = 0
    warmup_convolutions: int = 0
    estimates: dict[str, Any] = field(default_factory=dict)


@dataclass
class State:
    """Each chain's x and the running moments, all held; the δ of the draws kept; the numbers."""

    positions: list[Field]
    tally: Tally
    moments: dict[str, Field] = field(default_factory=dict)
    kept: list[Field] = field(default_factory=list)

    def add_to_moments(self, x: Field, link: Link) -> None:
        """Count the draw `x` in the moments of δ, and of s if there is one. Lazy."""
        count = len(self.tally.records) + 1
        draws = {"delta": each(cellwise, link.delta, x)}
        if link.exponential:
            draws["s"] = each(cellwise, np.add, x, link.mean)
        for name, draw in draws.items():
            names = (f"{name}_mean", f"{name}_variance")
            before = (self.moments.get(key, 0.0) for key in names)
            after = unzip(each(cellwise, welford, draw, *before, count), 2)
            self.moments.update(zip(names, after, strict=True))

    def summaries(self) -> dict[str, Field]:
        """The means and standard deviations of the draws, by their names in a file. Lazy."""
        result, count = {}, len(self.tally.records)
        for name, mesh in self.moments.items():
            if name.endswith("_variance"):
                result[name.replace("_variance", "_std")] = each(cellwise, sample_std, mesh, count)
            else:
                result[name] = mesh
        return result

    def keep(self, delta: Field, checkpoint: Checkpoint | None) -> None:
        """Keep a draw: on disk if there is a checkpoint, and otherwise in memory. Computes."""
        if checkpoint is None:
            evaluate(keep=[delta])
        else:
            delta = checkpoint.archive(_draw_name(len(self.kept)), delta)
        self.kept.append(delta)

    def store(self, checkpoint: Checkpoint, convolutions: int) -> None:
        """Write the state, and go on from what was written. Computes."""
        meshes = {f"x_{chain}": x for chain, x in enumerate(self.positions)} | self.moments
        values = {"tally": vars(self.tally), "kept": len(self.kept), "convolutions": convolutions}
        self._hold(checkpoint.save(meshes, values))

    @classmethod
    def restored(cls, checkpoint: Checkpoint) -> "tuple[State, int] | None":
        """The stored state and the convolutions that led to it, or None. Computes."""
        if (stored := checkpoint.load()) is None:
            return None
        meshes, values = stored
        tally: dict[str, Any] = values["tally"] | {"pace": Pace(*values["tally"]["pace"])}
        kept = [checkpoint.archived(_draw_name(number)) for number in range(values["kept"])]
        state = cls([], Tally(**tally), kept=kept)
        state._hold(meshes)
        return state, values["convolutions"]

    def _hold(self, meshes: dict[str, Field]) -> None:
        evaluate(keep=meshes.values())
        self.positions = [meshes.pop(f"x_{chain}") for chain in range(len(self.tally.energies))]
        self.moments = meshes


def _draw_name(number: int) -> str:
    return f"sample-{number:06d}"
