"""Running the solver on a model, with checkpoints, and turning its outcome into a result."""

import logging
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import dask.array as da
import numpy as np

from daskrecon.core.errors import InputError, NotConvergedError, positive
from daskrecon.engine import buffers, graph, runtime
from daskrecon.engine.graph import Field
from daskrecon.fourier.convolution import gaussian_kernel
from daskrecon.io.checkpoints import Checkpoint
from daskrecon.models.priors import GaussianPrior
from daskrecon.reconstruction.result import Reconstruction
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.solvers.newton import Failure, Newton, Outcome, State, Step
from daskrecon.solvers.problem import Likelihood, Prior
from daskrecon.spectra.covariance import Power, covariance

Progress = Callable[[Step], None]
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Stopping:
    """When a solve ends. Raises InputError for values out of range."""

    tol: float = 1e-4
    max_convolutions: int = 5000

    def __post_init__(self) -> None:
        if positive(self.tol, "tol") >= 1:
            raise InputError(f"tol is a share of the first gradient, so below 1; got {self.tol}")
        if not (isinstance(self.max_convolutions, Integral) and self.max_convolutions > 0):
            raise InputError(
                f"max_convolutions must be whole and positive: {self.max_convolutions}"
            )


def build_prior(
    power: Power, space: Workspace, lognormal: bool, cell_average: bool
) -> GaussianPrior:
    """The Gaussian or lognormal prior of this spectrum. Computes."""
    built = covariance(
        power, space.grid, space.fft, space.dtype, lognormal=lognormal, cell_average=cell_average
    )
    _log.info(
        "prior: the variance of %s in a cell is %.4g; %.3g%% of the eigenvalues were raised to the "
        "floor",
        "ln(1+δ)" if lognormal else "δ",
        built.variance,
        100 * built.raised,
    )
    return GaussianPrior(built, space.fft, lognormal=lognormal)


def prior_settings(prior: GaussianPrior, power: Power, cell_average: bool) -> dict[str, Any]:
    """What a result file records of its prior."""
    return {
        "power": getattr(power, "source", "a function"),
        "cell_average": bool(cell_average),
        "prior_variance": prior.variance,
        "prior_share_raised": prior.covariance.raised,
    }


def sampled(function: Callable[[np.ndarray], Any] | None, space: Workspace) -> list[float] | None:
    """A function of k at wavenumbers that span the mesh's, for a checkpoint to know it by."""
    if function is None:
        return None
    k = np.geomspace(2 * np.pi / max(space.grid.box), 6 * np.pi / min(space.grid.cell_size), 256)
    return np.broadcast_to(function(k), k.shape).astype(float).tolist()


def solve(
    prior: Prior,
    likelihood: Likelihood,
    space: Workspace,
    stopping: Stopping,
    checkpoint: Checkpoint | None,
    progress: Progress | None,
    guess: Field | None = None,
) -> Outcome:
    """Minimise, from the checkpoint's state if it has one, or else from a held `guess`. Computes.

    The tolerance is a share of the gradient at the cold start, with or without a guess.
    """
    stored = checkpoint.load() if checkpoint else None
    if stored is not None:
        fields, values = stored
        history = tuple(Step(*step) for step in values["history"])
        if values["converged"]:
            space.fft.transforms = 2 * history[-1].convolutions
            graph.evaluate(keep=[fields["x"]])
            return Outcome(fields["x"], history, None)
        space.fft.transforms += 2 * history[-1].convolutions

    def resume() -> State:
        scales = values["first_gradient"], values["refreshed_gradient"]
        # Popped, so that the solver alone holds them and can let them go.
        return State(
            fields.pop("x"), fields.pop("pull"), fields.pop("anchor", None), *scales, history
        )

    def store(state: State) -> State:
        assert checkpoint is not None
        meshes = {"x": state.x, "pull": state.pull, "anchor": state.anchor}
        values = {
            "converged": False,
            "history": state.history,
            "first_gradient": state.first_gradient,
            "refreshed_gradient": state.refreshed_gradient,
        }
        saved = checkpoint.save({name: mesh for name, mesh in meshes.items() if mesh}, values)
        return replace(state, x=saved["x"], pull=saved["pull"], anchor=saved.get("anchor"))

    if not (progress is None or callable(progress)):
        raise InputError(f"progress must be a function, such as print, or None; got {progress!r}")
    newton = Newton(
        prior,
        likelihood,
        space.grid.size,
        float(np.finfo(space.dtype).eps),
        stopping.tol,
        stopping.max_convolutions,
        lambda: space.convolutions,
        progress,
        store if checkpoint else None,
    )
    with buffers.recycling():
        outcome = newton.minimise(newton.first_state(guess) if stored is None else resume())
    if checkpoint is not None and outcome.failure is None:
        last = checkpoint.save({"x": outcome.x}, {"converged": True, "history": outcome.history})
        graph.evaluate(keep=last.values())
        outcome = outcome._replace(x=last["x"])
    return outcome


def finish(
    delta: Field,
    space: Workspace,
    outcome: Outcome | None,
    checkpoint: Checkpoint | None,
    smoothing: float | None,
    inputs: Mapping[str, da.Array],
    **parts: Any,
) -> Reconstruction:
    """Hold δ, smoothed if asked, as a result. Raises NotConvergedError for a failed outcome."""
    if smoothing:
        delta = space.convolve(delta, gaussian_kernel(smoothing))
    graph.evaluate(keep=[delta])
    if checkpoint is not None and runtime.current_client() is not None:
        # A lost chunk is made again from the checkpoint, so a temporary one must last as long.
        weakref.finalize(delta[0].value, id, checkpoint)
    failure = outcome.failure if outcome else None
    result = Reconstruction(
        delta=space.array(delta),
        grid=space.grid,
        converged=failure is None,
        convolutions=space.convolutions,
        history=outcome.history if outcome else (),
        inputs=inputs,
        **parts,
    )
    if outcome is None or failure is None:
        return result
    cause, advice = failure.value.format(limit=outcome.limit), "check the bias, nbar and P(k)"
    if failure is Failure.LIMIT:
        advice = "raise --max-convolutions (max_convolutions=)"
    elif failure is Failure.ROUNDING:
        advice = "loosen --tol" + (" or use --dtype float64" if space.dtype == np.float32 else "")
    raise NotConvergedError(
        f"the solve did not converge: {cause}, with the gradient at "
        f"{result.history[-1].gradient:.2g} of the first and tol {parts['settings']['tol']:g}; "
        f"{advice}",
        result,
    )
