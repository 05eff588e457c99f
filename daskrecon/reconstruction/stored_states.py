"""What a solve keeps in its checkpoint: a sweep's x, a Newton step's state, or the answer."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol

from daskrecon.engine.graph import Field, evaluate
from daskrecon.reconstruction.sweeps import Swept
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.solvers.newton import Outcome, State, Step


class StateStore(Protocol):
    """The part of a `Checkpoint` that a solve needs."""

    def load(self) -> tuple[dict[str, Field], dict[str, Any]] | None: ...

    def save(self, fields: Mapping[str, Field], state: Mapping[str, Any]) -> dict[str, Field]: ...


class StoredStates:
    """Each `store_` method returns an equal state, which must be used from there on."""

    def __init__(self, checkpoint: StateStore | None, space: Workspace) -> None:
        self.checkpoint, self.space, self._has_outcome = checkpoint, space, False
        self._stored = checkpoint.load() if checkpoint else None
        if self._stored is not None:
            space.confined = self._stored[1].get("confined", False)

    def take(self) -> Swept | State | Outcome | None:
        """The latest, if any, and only once. The work that it took is added to the workspace's."""
        stored, self._stored = self._stored, None
        if stored is None:
            return None
        fields, values = stored
        history = tuple(Step(*step) for step in values["history"])
        self.space.tile_convolutions = values.get("tile_convolutions", 0.0)
        if values["converged"]:
            self.space.fft.transforms = 2 * history[-1].convolutions
            self._has_outcome = True
            evaluate(keep=[fields["x"]])
            return Outcome(fields["x"], history, None)
        self.space.fft.transforms += 2 * history[-1].convolutions
        if "pull" not in fields:
            return Swept(fields["x"], values["first_gradient"], history)
        scales = values["first_gradient"], values["refreshed_gradient"]
        return State(fields["x"], fields["pull"], fields.get("anchor"), *scales, history)

    def store_sweep(self, state: Swept) -> Swept:
        saved = self._save({"x": state.x}, state.history, first_gradient=state.first_gradient)
        return state._replace(x=saved["x"])

    def store_step(self, state: State) -> State:
        saved = self._save(
            {"x": state.x, "pull": state.pull, "anchor": state.anchor},
            state.history,
            first_gradient=state.first_gradient,
            refreshed_gradient=state.refreshed_gradient,
        )
        return replace(state, x=saved["x"], pull=saved["pull"], anchor=saved.get("anchor"))

    def store_outcome(self, outcome: Outcome) -> Outcome:
        if self._has_outcome:
            return outcome
        saved = self._save({"x": outcome.x}, outcome.history, converged=True)
        evaluate(keep=saved.values())
        return outcome._replace(x=saved["x"])

    def _save(
        self, meshes: dict[str, Field | None], history: tuple[Step, ...], **values: Any
    ) -> dict[str, Field]:
        fields = {name: mesh for name, mesh in meshes.items() if mesh}
        if self.checkpoint is None:
            return fields
        work = {"history": history, "tile_convolutions": self.space.tile_convolutions}
        return self.checkpoint.save(
            fields, {"converged": False, "confined": self.space.confined} | work | values
        )
