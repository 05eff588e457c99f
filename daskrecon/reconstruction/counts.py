"""The filters for counts of tracers."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import DTypeLike

from daskrecon.assumptions.bias import AUTO, BiasLike
from daskrecon.assumptions.power import PowerLike, prior_power
from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Mesh
from daskrecon.engine.chunks import Split
from daskrecon.engine.graph import each
from daskrecon.engine.linalg import cellwise
from daskrecon.engine.methods import Tiles
from daskrecon.io.locations.paths import PathLike
from daskrecon.io.stores.checkpoints import releasing_checkpoints
from daskrecon.models.bias import LinearBias, matter_behind, split_bias
from daskrecon.models.terms import VARIANCE
from daskrecon.reconstruction import notices, solving
from daskrecon.reconstruction.draws import check_draws, check_room_for_lines, with_draws
from daskrecon.reconstruction.holding import hold_counts
from daskrecon.reconstruction.mean import cell_errors, mean_delta
from daskrecon.reconstruction.model import Model, bias_settings, estimated_nbar, pose
from daskrecon.reconstruction.observed import Observed, observed_counts, refuse_redshift_errors
from daskrecon.reconstruction.stored_states import StoredStates
from daskrecon.reconstruction.updates import alternate
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.results import MeshesLike, Reconstruction
from daskrecon.spectra.covariance import check_power


@releasing_checkpoints()
def reconstruct(
    counts: MeshesLike | Mesh | Sequence[MeshesLike],
    grid: Grid | None = None,
    power: PowerLike | None = None,
    completeness: Mesh | None = None,
    nbar: float | None = None,
    filter: str = "lognormal",
    *,
    estimate: str = "mode",
    bias: BiasLike | Sequence[BiasLike] = None,
    light_cone: bool = False,
    draws: int | None = None,
    seed: int | None = None,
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

    Parameters
    ----------
    counts : Meshes, path, result, list of those, or array
        Meshes bring their grid, completeness, n̄ and attributes. A list is of several tracers of
        one field, which are mapped together on the union of their grids. An array, of NumPy or of
        dask with any chunks, holds NGP counts on `grid`.
    grid : Grid, optional
        That of an array.
    power : path, PowerSpectrum, pair (k, P) or function, optional
        The matter's P(k) in (Mpc/h)³, with k in h/Mpc. For Meshes the default is Planck 2018 at
        their redshift.
    completeness : array, optional
        0 is unobserved. The default is that of the Meshes, or 1.
    nbar : float, optional
        The count of a cell at the mean density of matter and a completeness of 1; a list for
        several tracers. By default it is estimated, so that no exponent moves the mean density.
    filter : {"lognormal", "wiener", "gaussian", "inverse-weighting"}
        The last needs no `power`.
    estimate : {"mode", "mean"}
        The most probable field, or the posterior mean with each cell's errors. The mean needs the
        lognormal filter, with no bias or a power law.
    bias : optional
        "auto" measures a power law, or reuses the one that `grid_survey` measured. A path names a
        table of z and the exponent. Or give a PowerLawBias, a ScaleDependentBias, a LocalBias, or
        a number for a linear bias. Several tracers take a list.
    light_cone : bool
        Give δ at each cell's own epoch, under a prior that grows with time. It needs a survey.
    draws : int, optional
        Also draw so many fields from the mean's Gaussian, which give errors to whatever spans
        cells. Unless they are small they are kept on disk, in `checkpoint` or a temporary folder.
    seed : int, optional
        It fixes the draws, for any chunks. The default is 0.
    smoothing : float, optional
        σ of a Gaussian that is applied to the result, in Mpc/h.
    cell_average : bool
        False takes the bare P(k) as the prior of the cells.
    tol : float
        The solve ends when the gradient is this share of the first.
    max_convolutions : int
        It fails after this many.
    dtype : {"float32", "float64"}
        The precision of the meshes.
    chunks : (int, int), optional
        In place of the planner's choice.
    tiles : {"auto", "on", "off"}
        Whether sweeps of local solves come before the global iterations. A b(k) has none.
    checkpoint : path, optional
        A directory that is written as the solve goes, and resumed from.
    progress : function, optional
        Called as the solve goes, with an entry like those of the result's `history`.

    Returns
    -------
    Reconstruction

    Raises
    ------
    InputError
        For unusable input, or a bias that the data cannot fix.
    NotConvergedError
        If `max_convolutions` or rounding error ends the solve. It carries the partial result.
    """
    model = Model(None, filter, bias, cell_average, estimate, light_cone)
    stopping = solving.check_options(tol, max_convolutions, smoothing, progress)
    check_draws(draws, seed, estimate)
    observed = observed_counts(counts, grid, completeness, nbar, chunks)
    if estimate != "mean":
        refuse_redshift_errors(observed, f"the {filter} filter's most probable field")
    needed = filter != "inverse-weighting" or AUTO in model.bias
    attrs = observed.attrs if observed.source else None
    model = replace(model, power=prior_power(power, attrs, needed=needed, light_cone=light_cone))
    shared_rows = tuple(int(one.attrs["rows_kept"]) for one in observed.tracers if one.scattered)
    space = Workspace(
        observed.counts, "counts", observed.grid, dtype, chunks, model.method, tiles, shared_rows
    )
    if draws and shared_rows:
        check_room_for_lines(space)
    if filter == "inverse-weighting":
        return _inverse_weighting(space, observed, model, smoothing)
    problem = pose(space, observed, model, checkpoint, {"tol": float(tol)})
    prior, store, updates = problem.prior, problem.checkpoint, problem.updates
    weights = problem.inputs.get("completeness")
    seen = 1.0 if weights is None else space.field(weights, "completeness")
    if estimate == "mode" and model.has_power_laws:
        notices.mention_the_mean(seen, prior.link, space.grid.size)
    states = StoredStates(store, space)
    if states.resumes_one_solve:
        updates = ()
    solved = alternate(prior, problem.likelihood, updates, space, stopping, states, progress)
    nbar, settings = problem.nbar_attrs(solved.estimates)
    outcome, errors = solved.outcome, {}
    settings["smoothing"] = smoothing
    x = problem.cone.unknown(outcome.x) if problem.cone else outcome.x
    if estimate == "mean":
        variance = solved.estimates[VARIANCE]
        if store is not None:
            store.outlive([outcome.x, variance])
        gaussian = x, problem.cone.variance(variance) if problem.cone else variance, prior.link.mean
        delta = each(cellwise, mean_delta, *gaussian)
        if not (smoothing and draws):
            errors = cell_errors(*gaussian, space, smoothing)
        settings |= {"passes": solved.number, "variance_change": solved.move}
    else:
        delta = problem.delta(outcome.x)
        if filter == "gaussian":
            notices.warn_of_negative_densities(x, space.grid.size)
        elif filter == "lognormal" and outcome.failure is None:
            notices.warn_of_negative_counts(x, seen, prior.link, split_bias(problem.biases[0])[0])
        if outcome.failure is None and problem.is_unlevelled:
            notices.warn_of_lifted_density(delta, seen)
    parts = {"filter": filter, "nbar": nbar, "settings": settings, "inherited": observed.attrs}
    result = solving.finish(
        delta, space, outcome, store, smoothing, problem.inputs, **parts, **errors
    )
    if draws is None:
        return result

    return with_draws(result, draws, seed, problem, solved, space, max_convolutions)


def _inverse_weighting(
    space: Workspace, observed: Observed, model: Model, smoothing: float | None
) -> Reconstruction:
    if observed.several:
        raise InputError("inverse weighting takes one tracer; join several with another --filter")
    [given], held, nbar = model.biases_for(1), hold_counts(space, observed), observed.nbar
    inputs = held.as_given(space)
    bias = model.settled(given, inputs) if given == AUTO else given
    local, scale_dependent = split_bias(bias)
    settings: dict[str, Any] = {"nbar_estimated": nbar is None, "smoothing": smoothing}
    if nbar is None and isinstance(local, LinearBias):
        nbar = estimated_nbar(held.mean_count, local, 0.0)
    elif nbar is None:
        if model.power is None:
            raise InputError("under a nonlinear bias, n̄ needs a P(k); give one, or give nbar")
        power = check_power(model.power, space.grid)
        prior = solving.build_prior(power, space, True, model.cell_average)
        nbar = estimated_nbar(held.mean_count, local, prior.variance)
    weight = held.meshes.get("completeness", 1.0)
    delta = each(cellwise, matter_behind, held.meshes["counts"], weight, nbar, local)
    if scale_dependent is not None:
        delta = space.convolve(delta, lambda k: 1 / scale_dependent(k))
    parts = {"filter": model.filter, "nbar": nbar, "settings": settings | bias_settings([bias])}
    return solving.finish(
        delta, space, None, None, smoothing, inputs.arrays, inherited=observed.attrs, **parts
    )
