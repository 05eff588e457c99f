"""Running the solver on a model, with checkpoints, and turning its outcome into a result."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import dask.array as da
import numpy as np

from daskrecon.core.errors import InputError, NotConvergedError, positive, warn
from daskrecon.engine import buffers, graph
from daskrecon.engine.graph import Field
from daskrecon.fourier.convolution import gaussian_kernel
from daskrecon.io.stores.checkpoints import Checkpoint
from daskrecon.models.likelihoods import ConvolvedLikelihood, LocalLikelihood
from daskrecon.models.priors import GaussianPrior
from daskrecon.reconstruction.result import Reconstruction
from daskrecon.reconstruction.stored_states import StoredStates
from daskrecon.reconstruction.sweeps import Sweeps, Swept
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
    # Whether a b(k) that leaves no minimum may give way to `ConvolvedLikelihood.confined`.
    may_confine: bool = True

    def __post_init__(self) -> None:
        if positive(self.tol, "tol") >= 1:
            raise InputError(f"tol is a share of the first gradient, so below 1; got {self.tol}")
        if not (isinstance(self.max_convolutions, Integral) and self.max_convolutions > 0):
            raise InputError(
                f"max_convolutions must be whole and positive: {self.max_convolutions}"
            )


def check_progress(progress: object) -> None:
    """Raise InputError unless it can be called or is None."""
    if not (progress is None or callable(progress)):
        raise InputError(f"progress must be a function, such as print, or None; got {progress!r}")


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
    states: StoredStates | None = None,
    progress: Progress | None = None,
    guess: Field | None = None,
) -> Outcome:
    """Minimise, from the checkpoint's state if it has one, or else from a held `guess`. Computes.

    The tolerance is a share of the gradient at the cold start, with or without a guess.
    """
    states = states or StoredStates(None, space)

    def attempt(likelihood: Likelihood) -> Outcome:
        newton = Newton(
            prior,
            likelihood,
            space.grid.size,
            space.dtype,
            stopping.tol,
            stopping.max_convolutions,
            lambda: space.convolutions,
            progress,
            states.store_step if states.checkpoint else None,
        )
        with buffers.recycling():
            return newton.minimise(_start(newton, space, states, guess))

    outcome = None if space.confined else attempt(likelihood)
    if outcome is None or (outcome.failure is Failure.RUNAWAY and stopping.may_confine):
        assert isinstance(likelihood, ConvolvedLikelihood)
        warn(
            "with this b(k) the solver finds no peak of the posterior, as happens when unobserved "
            "cells grow without end to shift their neighbours' counts; it starts again, with b(k) "
            "taking such cells to be at the mean density"
        )
        space.confined, outcome = True, None
        outcome = attempt(likelihood.confined())
    return states.store_outcome(outcome) if outcome.failure is None else outcome


def _start(
    newton: Newton, space: Workspace, states: StoredStates, guess: Field | None
) -> State | Outcome:
    """Where the global solver begins: at its stored state, after the sweeps, or afresh."""
    state = states.take()
    if state is None:
        cold = newton.first_state(guess if space.tiling is None else None)
        if space.tiling is None or cold.first_gradient == 0:
            return cold
        state = Swept(guess, cold.first_gradient, cold.history)
        del cold
    if not isinstance(state, Swept):
        return state
    if space.tiling is None:
        assert state.x is not None
        return newton.checked(state.x, state.x, state.first_gradient, state.history)
    prior, likelihood = newton.prior, newton.likelihood
    assert isinstance(prior, GaussianPrior) and isinstance(likelihood, LocalLikelihood)
    sweeps = Sweeps(newton, prior, likelihood, space.tiling, states.store_sweep, space.count)
    x, anchor, history = sweeps.run(state)
    # Where L is far from convex, tiles can end further from the answer than they began.
    astray = not history[-1].gradient < 1
    reached = None if astray else newton.checked(x, anchor, state.first_gradient, history)
    if not (isinstance(reached, Outcome) or space.fits_without_sweeps()):
        return Outcome(anchor, history, Failure.NO_ROOM)
    return reached or replace(newton.first_state(), history=(history[0],))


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
    if checkpoint is not None:
        checkpoint.outlive([delta])
    if space.confined:
        parts["settings"] |= {"bias_confined": True}
    failure = outcome.failure if outcome else None
    result = Reconstruction(
        delta=space.array(delta),
        grid=space.grid,
        converged=failure is None,
        convolutions=space.convolutions,
        tile_convolutions=space.tile_convolutions,
        history=outcome.history if outcome else (),
        inputs=inputs,
        **parts,
    )
    if outcome is None or failure is None:
        return result
    cause, advice = failure.value.format(limit=outcome.limit), "check the bias, nbar and P(k)"
    if failure is Failure.LIMIT:
        advice = "raise --max-convolutions (max_convolutions=)"
    elif failure is Failure.NO_ROOM:
        advice = "`daskrecon plan --tiles off` says what that needs; a checkpoint resumes there"
    elif space.confined:
        advice = "flatten b(k), or use --bias-exponent (PowerLawBias)"
    elif failure is Failure.ROUNDING:
        advice = "loosen --tol" + (" or use --dtype float64" if space.dtype == np.float32 else "")
    raise NotConvergedError(
        f"the solve did not converge: {cause}, with the gradient at "
        f"{result.history[-1].gradient:.2g} of the first and tol {parts['settings']['tol']:g}; "
        f"{advice}",
        result,
    )
