"""Running the solver on a model, with checkpoints, and turning its outcome into a result."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import dask.array as da
import numpy as np

from daskrecon.core.errors import InputError, NotConvergedError, positive, warn
from daskrecon.engine import buffers, graph
from daskrecon.engine.graph import Field
from daskrecon.fourier.convolution import check_smoothing, gaussian_kernel
from daskrecon.io.stores.checkpoints import Checkpoint
from daskrecon.models.likelihoods import ConvolvedLikelihood, LocalLikelihood
from daskrecon.models.priors import GaussianPrior
from daskrecon.reconstruction.convergence import DataSummary, Gauge
from daskrecon.reconstruction.result import Reconstruction
from daskrecon.reconstruction.stages import Stages
from daskrecon.reconstruction.stored_states import StoredStates
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.solvers.newton import Failure, Newton, Outcome, State, Step
from daskrecon.solvers.problem import Prior
from daskrecon.spectra.covariance import Power, covariance

Progress = Callable[[Step], None]
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Stopping:
    """When a solve ends."""

    tol: float = 1e-4
    max_convolutions: int = 5000
    # Whether a b(k) that leaves no minimum may give way to `ConvolvedLikelihood.confined`.
    may_confine: bool = True


def check_options(
    tol: float, max_convolutions: int = 1, smoothing: float | None = None, progress: object = None
) -> None:
    """Raise InputError for any of these arguments of a filter that cannot be used."""
    if positive(tol, "tol") >= 1:
        raise InputError(f"tol is a share of the first gradient, so below 1; got {tol}")
    if not (isinstance(max_convolutions, Integral) and max_convolutions > 0):
        raise InputError(f"max_convolutions must be whole and positive: {max_convolutions}")
    if not (progress is None or callable(progress)):
        raise InputError(f"progress must be a function, such as print, or None; got {progress!r}")
    check_smoothing(smoothing or 0)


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
    likelihood: LocalLikelihood,
    space: Workspace,
    stopping: Stopping,
    states: StoredStates | None = None,
    progress: Progress | None = None,
    earlier: Outcome | None = None,
    data: DataSummary | None = None,
) -> Outcome:
    """Minimise, from the checkpoint's state if it has one, or from an `earlier` outcome. Computes.

    The tolerance is a share of the gradient at the cold start in either case. `data` may be the
    summary of a like likelihood, which is then not made again.
    """
    states = states or StoredStates(None, space)

    def attempt(likelihood: LocalLikelihood) -> Outcome:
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
            if isinstance(prior, GaussianPrior):
                gauge = Gauge(prior, likelihood, data or DataSummary(prior, likelihood))
                return Stages(newton, gauge, space, states).run(earlier)
            # With no prior there is nothing to split from, and no scale for an error.
            stored = states.take(newton.first_gradient)
            if isinstance(stored, State | Outcome):
                return newton.minimise(stored)
            first, history = newton.first_gradient(), (Step(space.convolutions, 1.0),)
            return newton.minimise(newton.first_state(first, history))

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
    if outcome is not None and outcome.error is not None:
        errors = outcome.error._asdict()
        parts["settings"] |= {f"solver_error_{cells}": error for cells, error in errors.items()}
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
        advice = "raise --max-convolutions"
    elif failure is Failure.NO_ROOM:
        advice = "`daskrecon plan --tiles off` says what that needs; a checkpoint resumes there"
    elif space.confined:
        advice = "flatten b(k), or use --bias-exponent"
    elif failure is Failure.ROUNDING:
        advice = "loosen --tol" + (" or use --dtype=float64" if space.dtype == np.float32 else "")
    if result.history[-1].gradient <= parts["settings"]["tol"] and failure is not Failure.UNSETTLED:
        cause += " while the error left in the field was still too large"
    raise NotConvergedError(
        f"the solve did not converge: {cause}, with the gradient at "
        f"{result.history[-1].gradient:.2g} of the first and tol {parts['settings']['tol']:g}; "
        f"{advice}",
        result,
    )
