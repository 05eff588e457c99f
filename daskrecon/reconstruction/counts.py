"""The filters for counts of tracers."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
from numpy.typing import DTypeLike

from daskrecon.assumptions.power import PowerLike, prior_power
from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Mesh
from daskrecon.engine.chunks import Split
from daskrecon.engine.graph import each
from daskrecon.engine.linalg import cellwise
from daskrecon.engine.methods import Tiles, method_for
from daskrecon.flows.linear import warn_of_other_bias
from daskrecon.fourier.convolution import gaussian_kernel
from daskrecon.io.locations.atomic import PathLike
from daskrecon.io.stores.checkpoints import Checkpoint, open_checkpoint, releasing_checkpoints
from daskrecon.models.bias import Bias, LinearBias, Local, split_bias
from daskrecon.models.cells import cell_energy
from daskrecon.models.likelihoods import Data, LocalLikelihood, likelihood_of
from daskrecon.models.noise import Gaussian, Poisson
from daskrecon.models.priors import GaussianPrior
from daskrecon.models.response import Response, mean_tracer_density
from daskrecon.reconstruction import notices, solving
from daskrecon.reconstruction.direct import invert_bias, ratio
from daskrecon.reconstruction.holding import as_given, hold_counts
from daskrecon.reconstruction.mean import check_estimate, has_mean, solve_mean
from daskrecon.reconstruction.observed import Observed, observed_counts
from daskrecon.reconstruction.result import Reconstruction
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.results import MeshesLike
from daskrecon.spectra.covariance import Power, check_power

FILTERS = ("lognormal", "wiener", "gaussian", "inverse-weighting")
_log = logging.getLogger(__name__)


@releasing_checkpoints()
def reconstruct(
    counts: MeshesLike | Mesh,
    grid: Grid | None = None,
    power: PowerLike | None = None,
    completeness: Mesh | None = None,
    nbar: float | None = None,
    filter: str = "lognormal",
    *,
    estimate: str = "mode",
    bias: Bias = None,
    smoothing: float | None = None,
    cell_average: bool = True,
    tol: float = 1e-4,
    max_convolutions: int = 5000,
    dtype: DTypeLike = "float32",
    chunks: Split = None,
    tiles: Tiles = "auto",
    checkpoint: PathLike | None = None,
    progress: solving.Progress | None = None,
) -> Reconstruction:
    """The matter overdensity behind a mesh of counts. Computes, on dask's scheduler.

    `counts` is `Meshes`, a mesh file's path or a result, which bring their grid, completeness, n̄
    and attributes. Or `counts` (NGP) and `completeness` (0 is unobserved; None means 1) are NumPy
    or dask arrays of the shape of `grid`, with any chunks. `power` is the matter P(k): a table's
    path, a PowerSpectrum, a pair (k, P), or a function from k in h/Mpc to (Mpc/h)³; for `Meshes`
    the default is Planck 2018 at their redshift. `nbar` is the mean count where the completeness is
    1, by default estimated. `filter` is "lognormal", "wiener",
    "gaussian" or "inverse-weighting", which needs no `power`. `bias` is a number,
    PowerLawBias, ScaleDependentBias or LocalBias.

    `estimate` is "mode", the most probable field, or "mean": the posterior mean with each cell's
    errors, for the lognormal filter with no bias or a PowerLawBias.

    `smoothing` (Mpc/h) is the width of a Gaussian applied to the result. `cell_average=False` takes
    the bare P(k) as the prior of the cells. The solve ends when the gradient is `tol` of the first.
    `chunks` is (p, q), in place of the planner's choice. `tiles` is "on", "off" or "auto": whether
    sweeps of local solves come before the global iterations; a b(k) has none. A `checkpoint`
    directory is written after each sweep and Newton step, and resumed from. `progress` is called
    after each sweep and CG iteration with an entry like those of the result's `history`.

    Raises InputError for unusable input, and NotConvergedError, which carries the partial result,
    if `max_convolutions` or rounding error ends the solve.
    """
    if filter not in FILTERS:
        raise InputError(
            f"filter must be one of {', '.join(FILTERS)}, got {filter!r}; "
            "the filters for measured fields are in reconstruct_field"
        )
    check_estimate(estimate, filter, bias)
    stopping = solving.Stopping(tol, max_convolutions)
    gaussian_kernel(smoothing or 0)
    observed = observed_counts(counts, grid, completeness, nbar, chunks)
    power = prior_power(
        power, observed.attrs if observed.source else None, needed=filter != "inverse-weighting"
    )
    assumed = Assumptions(power, filter, bias, cell_average)
    method = method_for(estimate, coupled=split_bias(bias)[1] is not None)
    space = Workspace(observed.counts, "counts", observed.grid, dtype, chunks, method, tiles)
    if filter == "inverse-weighting":
        return _inverse_weighting(space, observed, assumed, smoothing)
    # Results and checkpoints that name no estimate are of the mode.
    run = {"tol": float(tol)} | ({"estimate": estimate} if estimate == "mean" else {})
    model = counts_model(space, observed, assumed, checkpoint, run)
    prior, store = model.prior, model.checkpoint
    settings, errors = model.settings | {"smoothing": smoothing}, {}
    if estimate == "mean":
        mean = solve_mean(prior, model.likelihood, space, stopping, store, progress)
        outcome, delta, errors = mean.outcome, mean.delta(), mean.errors(space, smoothing)
        settings |= {"passes": mean.passes, "variance_change": mean.move}
    else:
        if filter == "lognormal" and has_mean(bias):
            notices.mention_the_mean(model.likelihood, space.grid.size)
        outcome = solving.solve(prior, model.likelihood, space, stopping, store, progress)
        if filter == "gaussian":
            notices.warn_of_negative_densities(outcome.x, space.grid.size)
        elif filter == "lognormal" and outcome.failure is None:
            notices.warn_of_negative_counts(outcome.x, model.likelihood)
        delta = each(cellwise, prior.link.delta, outcome.x)
    parts = {
        "filter": filter,
        "nbar": model.nbar,
        "settings": settings,
        "inherited": observed.attrs,
        **errors,
    }
    return solving.finish(delta, space, outcome, store, smoothing, model.inputs, **parts)


@dataclass(frozen=True)
class Assumptions:
    """What a model takes to be true of the matter and its tracers; see `reconstruct`."""

    power: Power | None
    filter: str = "lognormal"
    bias: Bias = None
    cell_average: bool = True


@dataclass(frozen=True)
class CountsModel:
    """A posterior ready to solve or sample, with the `inputs` and `settings` for its file."""

    prior: GaussianPrior
    likelihood: LocalLikelihood
    nbar: float
    inputs: dict[str, da.Array]
    settings: dict[str, Any]
    checkpoint: Checkpoint | None


def counts_model(
    space: Workspace,
    observed: Observed,
    assumed: Assumptions,
    checkpoint: PathLike | None = None,
    run_settings: Mapping[str, object] | None = None,
) -> CountsModel:
    """Check and hold the inputs, open the checkpoint and build the prior. Computes.

    A checkpoint of other inputs, or other `run_settings`, raises InputError.
    """
    filter, cell_average, nbar = assumed.filter, assumed.cell_average, observed.nbar
    local, scale_dependent = split_bias(assumed.bias)
    warn_of_other_bias(observed.attrs, assumed.bias)
    power = check_power(assumed.power, space.grid)
    space.check_fit()
    settings = dict(run_settings or {})
    settings |= {"bias": str(scale_dependent or local), "dtype": space.dtype.name}
    identity = settings | {
        "filter": filter,
        "nbar": nbar,
        "cell_average": bool(cell_average),
        "power spectrum": solving.sampled(power, space),
        "b(k)": solving.sampled(scale_dependent, space),
    }
    store = open_checkpoint(checkpoint, space.grid, space.layout, space.dtype, identity)
    held, mean_count, largest = hold_counts(space, observed)
    if store is not None:
        held = store.bind(held)
    prior = solving.build_prior(power, space, filter == "lognormal", cell_average)
    settings["nbar_estimated"] = nbar is None
    if nbar is None:
        variance = prior.variance if filter == "lognormal" else math.log1p(prior.variance)
        nbar = _estimated(mean_count, local, variance)
    cell = cell_energy(Gaussian() if filter == "wiener" else Poisson(), Response(prior.link, local))
    data = Data(held["counts"], held.get("completeness", 1.0), nbar)
    kernel = space.kernel(scale_dependent) if scale_dependent else None
    return CountsModel(
        prior,
        likelihood_of(cell, data, prior.variance, space.fft, kernel),
        nbar,
        as_given(space, held, observed.counts, largest),
        settings | solving.prior_settings(prior, power, cell_average),
        store,
    )


def _inverse_weighting(
    space: Workspace, observed: Observed, assumed: Assumptions, smoothing: float | None
) -> Reconstruction:
    local, scale_dependent = split_bias(assumed.bias)
    nbar = observed.nbar
    held, mean_count, largest = hold_counts(space, observed)
    settings: dict[str, Any] = {"nbar_estimated": nbar is None, "smoothing": smoothing}
    if nbar is None and isinstance(local, LinearBias):
        nbar = _estimated(mean_count, local, 0.0)
    elif nbar is None:
        if assumed.power is None:
            raise InputError("under a nonlinear bias, n̄ needs a P(k); give one, or give nbar")
        power = check_power(assumed.power, space.grid)
        prior = solving.build_prior(power, space, True, assumed.cell_average)
        nbar = _estimated(mean_count, local, prior.variance)
    data = Data(held["counts"], held.get("completeness", 1.0), nbar)
    delta = invert_bias(ratio(data), local, data.weight)
    if scale_dependent is not None:
        delta = space.convolve(delta, lambda k: 1 / scale_dependent(k))
    settings["bias"] = str(scale_dependent or local)
    parts = {"filter": "inverse-weighting", "nbar": nbar, "settings": settings}
    inputs = as_given(space, held, observed.counts, largest)
    return solving.finish(
        delta, space, None, None, smoothing, inputs, inherited=observed.attrs, **parts
    )


def _estimated(mean_count: float, local: Local, variance: float) -> float:
    """n̄ is the count at the mean density of matter, which a nonlinear bias shifts from ΣN/Σw."""
    nbar = mean_count / (
        1 if isinstance(local, LinearBias) else mean_tracer_density(local, variance)
    )
    _log.info("nbar: %.6g a cell, estimated from the counts", nbar)
    return nbar
