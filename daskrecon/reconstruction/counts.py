"""The filters for counts of tracers."""

from dataclasses import replace
from typing import Any

from numpy.typing import DTypeLike

from daskrecon.assumptions.power import PowerLike, prior_power
from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Mesh
from daskrecon.engine.chunks import Split
from daskrecon.engine.graph import each
from daskrecon.engine.linalg import cellwise
from daskrecon.engine.methods import Tiles
from daskrecon.fourier.convolution import gaussian_kernel
from daskrecon.io.locations.atomic import PathLike
from daskrecon.io.stores.checkpoints import releasing_checkpoints
from daskrecon.models.bias import Bias, LinearBias, split_bias
from daskrecon.models.response import matter_behind
from daskrecon.models.terms import VARIANCE
from daskrecon.reconstruction import notices, solving
from daskrecon.reconstruction.holding import as_given, hold_counts
from daskrecon.reconstruction.mean import cell_errors, mean_delta
from daskrecon.reconstruction.model import Model, estimated_nbar, is_power_law, pose
from daskrecon.reconstruction.observed import Observed, observed_counts
from daskrecon.reconstruction.result import Reconstruction
from daskrecon.reconstruction.stored_states import StoredStates
from daskrecon.reconstruction.updates import alternate
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.results import MeshesLike
from daskrecon.spectra.covariance import check_power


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
    model = Model(None, filter, bias, cell_average, estimate)
    stopping = solving.Stopping(tol, max_convolutions)
    solving.check_progress(progress)
    gaussian_kernel(smoothing or 0)
    observed = observed_counts(counts, grid, completeness, nbar, chunks)
    power = prior_power(
        power, observed.attrs if observed.source else None, needed=filter != "inverse-weighting"
    )
    model = replace(model, power=power)
    space = Workspace(observed.counts, "counts", observed.grid, dtype, chunks, model.method, tiles)
    if filter == "inverse-weighting":
        return _inverse_weighting(space, observed, model, smoothing)
    problem = pose(space, observed, model, checkpoint, {"tol": float(tol)})
    prior, likelihood, store = problem.prior, problem.likelihood, problem.checkpoint
    if estimate == "mode" and filter == "lognormal" and is_power_law(bias):
        notices.mention_the_mean(likelihood.meshes["completeness"], prior.link, space.grid.size)
    states = StoredStates(store, space)
    solved = alternate(prior, likelihood, problem.updates, space, stopping, states, progress)
    outcome, settings, errors = solved.outcome, problem.settings | {"smoothing": smoothing}, {}
    if estimate == "mean":
        gaussian = outcome.x, solved.estimates[VARIANCE], prior.link.mean
        delta, errors = mean_delta(*gaussian), cell_errors(*gaussian, space, smoothing)
        settings |= {"passes": solved.number, "variance_change": solved.move}
        if store is not None:
            store.outlive(gaussian[:2])
    else:
        if filter == "gaussian":
            notices.warn_of_negative_densities(outcome.x, space.grid.size)
        elif filter == "lognormal" and outcome.failure is None:
            seen = likelihood.meshes["completeness"]
            notices.warn_of_negative_counts(outcome.x, seen, prior.link, split_bias(bias)[0])
        delta = each(cellwise, prior.link.delta, outcome.x)
    parts = {
        "filter": filter,
        "nbar": problem.nbar,
        "settings": settings,
        "inherited": observed.attrs,
        **errors,
    }
    return solving.finish(delta, space, outcome, store, smoothing, problem.inputs, **parts)


def _inverse_weighting(
    space: Workspace, observed: Observed, model: Model, smoothing: float | None
) -> Reconstruction:
    local, scale_dependent = split_bias(model.bias)
    nbar = observed.nbar
    held, mean_count, largest = hold_counts(space, observed)
    settings: dict[str, Any] = {"nbar_estimated": nbar is None, "smoothing": smoothing}
    if nbar is None and isinstance(local, LinearBias):
        nbar = estimated_nbar(mean_count, local, 0.0)
    elif nbar is None:
        if model.power is None:
            raise InputError("under a nonlinear bias, n̄ needs a P(k); give one, or give nbar")
        power = check_power(model.power, space.grid)
        prior = solving.build_prior(power, space, True, model.cell_average)
        nbar = estimated_nbar(mean_count, local, prior.variance)
    weight = held.get("completeness", 1.0)
    delta = each(cellwise, matter_behind, held["counts"], weight, nbar, local)
    if scale_dependent is not None:
        delta = space.convolve(delta, lambda k: 1 / scale_dependent(k))
    settings["bias"] = str(scale_dependent or local)
    parts = {"filter": "inverse-weighting", "nbar": nbar, "settings": settings}
    inputs = as_given(space, held, observed.counts, largest)
    return solving.finish(
        delta, space, None, None, smoothing, inputs, inherited=observed.attrs, **parts
    )
