"""What a solve keeps in its checkpoint: the state of a sweep, round or step, or the answer.

Where solves alternate with updates, each state also names its pass. The estimates that are meshes
are stored once for each pass, beside the states.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from daskrecon.engine.graph import Field, evaluate
from daskrecon.io.stores.checkpoints import Checkpoint
from daskrecon.reconstruction.splitting import Iterate, Round
from daskrecon.reconstruction.sweeps import Swept
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.solvers.newton import FieldError, Outcome, State, Step


class StoredStates:
    """Each `store_` method returns an equal state, which must be used from there on."""

    def __init__(self, checkpoint: Checkpoint | None, space: Workspace) -> None:
        self.checkpoint, self.space, self._has_outcome = checkpoint, space, False
        self._stored = checkpoint.load() if checkpoint else None
        self._of_pass: dict[str, Any] = {}
        if self._stored is not None:
            space.confined = self._stored[1].get("confined", False)

    @property
    def resumes_one_solve(self) -> bool:
        """Whether the latest state is of a solve that alternated with no updates."""
        return self._stored is not None and "pass" not in self._stored[1]

    def resumed_pass(self) -> tuple[Sequence[Any], dict[str, Any]] | None:
        """What `begin_pass` was given before the latest state, if there is one."""
        if self.checkpoint is None or self._stored is None:
            return None
        # The first release with passes had one estimate, and did not name it.
        values: dict[str, Any] = {"estimated_meshes": ["variance"], "estimates": {}}
        values |= self._stored[1]
        self._of_pass = {key: values[key] for key in ("pass", "estimated_meshes", "estimates")}
        meshes = {
            name: self.checkpoint.archived(_archive_name(name, values["pass"][0]))
            for name in values["estimated_meshes"]
        }
        return values["pass"], values["estimates"] | meshes

    def begin_pass(self, now: Sequence[Any], estimates: Mapping[str, Any]) -> dict[str, Any]:
        """Store the meshes and JSON values that a pass assumes. `now` begins with its number."""
        self._has_outcome = False
        if self.checkpoint is None:
            return dict(estimates)
        meshes = {
            name: self.checkpoint.archive(_archive_name(name, now[0]), value)
            for name, value in estimates.items()
            if isinstance(value, Field)
        }
        values = {name: value for name, value in estimates.items() if name not in meshes}
        self._of_pass = {"pass": now, "estimated_meshes": list(meshes), "estimates": values}
        return values | meshes

    def take(self, first_gradient: Callable[[], float]) -> Swept | Round | State | Outcome | None:
        """The latest, if any, and only once. The work that it took is added to the workspace's.

        `first_gradient` is called for an earlier release's answer, which was stored without it.
        """
        stored, self._stored = self._stored, None
        if stored is None:
            return None
        fields, values = stored
        history = tuple(Step(*step) for step in values["history"])
        self.space.tile_convolutions = values.get("tile_convolutions", 0.0)
        if values["converged"] and "error" in values:
            self.space.fft.transforms = 2 * history[-1].convolutions
            self._has_outcome, error = True, values["error"] and FieldError(*values["error"])
            evaluate(keep=fields.values())
            return Outcome(fields["x"], history, None, error=error, ax=fields.get("pull"))
        self.space.fft.transforms += 2 * history[-1].convolutions
        if values["converged"]:
            return Swept(fields["x"], first_gradient(), history, converged=True)
        # "pull" is the stored name of the prior's gradient.
        if "pull" not in fields:
            return Swept(fields["x"], values["first_gradient"], history)
        if values.get("splitting"):
            return _as_round(fields, values["first_gradient"], history)
        scales = values["first_gradient"], values["refreshed_gradient"]
        return State(fields["x"], fields["pull"], fields.get("anchor"), *scales, history)

    def store_sweep(self, state: Swept) -> Swept:
        saved = self._save({"x": state.x}, state.history, first_gradient=state.first_gradient)
        return state._replace(x=saved["x"])

    def store_round(self, state: Round) -> Round:
        """The corrections of the long modes are not stored, so meshes read back come without."""
        meshes = {"x": state.now.x, "pull": state.now.ax}
        if state.last is not None:
            meshes |= {"last_x": state.last.x, "last_pull": state.last.ax}
        first, history = state.first_gradient, state.history
        saved = self._save(meshes, history, first_gradient=first, splitting=True)
        return state if saved["x"] is state.now.x else _as_round(saved, first, history)

    def store_step(self, state: State) -> State:
        saved = self._save(
            {"x": state.x, "pull": state.ax, "anchor": state.anchor},
            state.history,
            first_gradient=state.first_gradient,
            refreshed_gradient=state.refreshed_gradient,
        )
        return replace(state, x=saved["x"], ax=saved["pull"], anchor=saved.get("anchor"))

    def store_outcome(self, outcome: Outcome) -> Outcome:
        if self._has_outcome:
            return outcome
        # The next pass starts from Ax too, and must not depend on whether the run was killed.
        meshes = {"x": outcome.x, "pull": outcome.ax if self._of_pass else None}
        saved = self._save(meshes, outcome.history, converged=True, error=outcome.error)
        evaluate(keep=saved.values())
        # What derives from an older state can no longer be remade.
        ax = outcome.ax if saved["x"] is outcome.x else saved.get("pull")
        return outcome._replace(x=saved["x"], ax=ax)

    def _save(
        self, meshes: Mapping[str, Field | None], history: tuple[Step, ...], **values: Any
    ) -> dict[str, Field]:
        fields = {name: mesh for name, mesh in meshes.items() if mesh}
        if self.checkpoint is None:
            return fields
        work = {"history": history, "tile_convolutions": self.space.tile_convolutions}
        state = {"converged": False, "confined": self.space.confined} | work | values
        outdated = [
            _archive_name(name, number)
            for name in self._of_pass.get("estimated_meshes", ())
            for number in range(1, self._of_pass["pass"][0])
        ]
        return self.checkpoint.save(fields, state | self._of_pass, outdated)


def _as_round(fields: Mapping[str, Field], first: float, history: tuple[Step, ...]) -> Round:
    last = Iterate(fields["last_x"], fields["last_pull"]) if "last_x" in fields else None
    return Round(Iterate(fields["x"], fields["pull"]), last, first, history)


def _archive_name(name: str, number: int) -> str:
    return f"{name}-{number:02d}"
