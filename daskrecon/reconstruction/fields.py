"""The filters for a measured field with Gaussian noise: d = mask · (beam ∗ B(δ)) + noise."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from daskrecon.assumptions.power import PowerLike, prior_power
from daskrecon.core.errors import InputError, MeshValueError, naming, one_of
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Mesh, Meshes
from daskrecon.engine.chunks import Split
from daskrecon.engine.graph import Field, each, evaluate, total, unzip
from daskrecon.engine.linalg import cellwise
from daskrecon.engine.methods import Tiles, method_for
from daskrecon.fourier.convolution import Kernel, gaussian_kernel
from daskrecon.io.locations.paths import PathLike
from daskrecon.io.stores.checkpoints import open_checkpoint, releasing_checkpoints
from daskrecon.models.bias import (
    Bias,
    LinearBias,
    Local,
    LocalBias,
    Response,
    matter_behind,
    split_bias,
)
from daskrecon.models.likelihoods import ConvolvedLikelihood, LocalLikelihood
from daskrecon.models.noise import Gaussian
from daskrecon.models.priors import FlatPrior, GaussianPrior, Link
from daskrecon.models.tracers import NoisyResponse
from daskrecon.reconstruction import solving
from daskrecon.reconstruction.observed import measured_field
from daskrecon.reconstruction.stored_states import StoredStates
from daskrecon.reconstruction.workspace import Fault, Workspace, not_an_amount, refuse
from daskrecon.results import MeshesLike, Reconstruction
from daskrecon.spectra.covariance import check_power

FILTERS = ("lognormal-additive", "log-wiener", "flat")


@releasing_checkpoints()
def reconstruct_field(
    data: MeshesLike | Mesh,
    grid: Grid | None = None,
    power: PowerLike | None = None,
    *,
    noise: Mesh | float | None = None,
    mask: Mesh | None = None,
    beam: float | Kernel | None = None,
    filter: str = "lognormal-additive",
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
    """The most probable matter overdensity behind a measured field. Computes.

    Parameters
    ----------
    data : Meshes, path or array
        An overdensity, mask · (beam ∗ B(δ)) + noise. For "log-wiener" it is a positive density
        1 + δ, and that model holds for its logarithm: mask, beam, bias and noise act on ln(1 + δ).
        Meshes bring their own `data`, `noise` and `mask`.
    grid, power : optional
        As in `reconstruct`.
    noise : float or array, optional
        The standard deviation in each cell.
    mask : array, optional
        0 where unobserved. The data and the noise may be anything there.
    beam : float or function, optional
        σ of a Gaussian in Mpc/h, or a function of the wavenumber in h/Mpc.
    filter : {"lognormal-additive", "log-wiener", "flat"}
        The last needs no `power`.
    bias : float, PowerLawBias, ScaleDependentBias or LocalBias, optional
        A number is a linear bias.
    smoothing, cell_average, tol, max_convolutions, dtype, chunks, tiles, checkpoint, progress
        As in `reconstruct`.

    Returns
    -------
    Reconstruction

    Raises
    ------
    InputError
        For unusable input.
    NotConvergedError
        If `max_convolutions` or rounding error ends the solve. It carries the partial result.
    """
    one_of(filter, FILTERS, "filter")
    stopping = solving.check_options(tol, max_convolutions, smoothing, progress)
    measured = measured_field(data, grid, noise, mask, chunks, as_density=filter == "log-wiener")
    grid = measured.grid
    local, scale_dependent = split_bias(bias)
    fitted = _fitted_bias(filter, local)
    kernel = _joint_kernel(beam, scale_dependent)
    method = method_for(coupled=kernel is not None, splits=filter == "log-wiener")
    space = Workspace(measured["data"], "data", grid, dtype, chunks, method, tiles)
    attrs = measured.attrs if measured.source else None
    power = None if filter == "flat" else check_power(prior_power(power, attrs), grid)
    if power is not None or kernel is not None:
        space.check_fit()
    settings: dict[str, Any] = {"tol": float(tol), "bias": str(scale_dependent or local)}
    identity = settings | {
        "filter": filter,
        "cell_average": bool(cell_average),
        "power spectrum": solving.sampled(power, space),
        "beam or b(k)": solving.sampled(kernel, space),
    }
    store = open_checkpoint(checkpoint, grid, space.layout, space.dtype, identity)
    with naming(measured.source or None, MeshValueError):
        held = _hold(space, measured, logarithm=filter == "log-wiener")
    if store is not None:
        held = store.bind(held)
    prior: FlatPrior | GaussianPrior = FlatPrior()
    if power is not None:
        prior = solving.build_prior(power, space, True, cell_average)
        settings |= solving.prior_settings(prior, power, cell_average)
    link, offset = prior.link, None
    if filter == "log-wiener":
        # The filter is linear in x = s − μ, so what μ alone would give is taken off the data.
        assert isinstance(fitted, LinearBias)
        at_zero = float(np.ravel(kernel(np.zeros(1)))[0]) if kernel else 1.0
        link, offset = Link(exponential=False), link.mean * fitted.b * at_zero
    weighted = each(cellwise, _weigh, held["data"], held["noise"], held.get("mask", 1.0), offset)
    observed, weight = unzip(weighted, 2)
    evaluate(keep=[observed, weight])
    outcome = None
    if power is None and kernel is None:
        delta = each(cellwise, matter_behind, observed, weight, 1.0, local)
    else:
        term = NoisyResponse(scale=1.0, noise=Gaussian(), response=Response(link, fitted))
        meshes = {term.data: observed, term.weight: weight}
        likelihood = LocalLikelihood(term, meshes)
        if kernel is not None:
            likelihood = ConvolvedLikelihood(term, meshes, space.fft, space.kernel(kernel))
        states = StoredStates(store, space)
        outcome = solving.solve(prior, likelihood, space, stopping, states, progress)
        delta = each(cellwise, prior.link.delta, outcome.x)
        if power is None:
            delta = each(cellwise, matter_behind, each(np.add, delta, 1), 1.0, 1.0, local)
    shown = "a function" if callable(beam) else beam
    settings |= {"beam": shown, "smoothing": smoothing, "dtype": space.dtype.name}
    inputs = {name: space.array(field) for name, field in held.items()}
    parts = {"filter": filter, "nbar": None, "settings": settings, "inherited": measured.attrs}
    return solving.finish(delta, space, outcome, store, smoothing, inputs, **parts)


def _fitted_bias(filter: str, bias: Local) -> Local:
    """The bias inside the solve. With no prior, a local one is simply undone afterwards."""
    if filter == "flat":
        return LinearBias(1.0)
    if filter != "log-wiener" or isinstance(bias, LinearBias):
        return bias
    if isinstance(bias, LocalBias):
        raise InputError(
            "the log-Wiener filter is linear in ln(1+δ), so it takes a number, a power law or b(k) "
            "as its bias; for a LocalBias use lognormal-additive"
        )
    return LinearBias(bias.exponent)


def _joint_kernel(beam: float | Kernel | None, bias: Kernel | None) -> Kernel | None:
    smooth = beam if callable(beam) else gaussian_kernel(beam) if beam else None
    if smooth is None or bias is None:
        return smooth or bias
    return lambda k: smooth(k) * bias(k)


def _hold(space: Workspace, measured: Meshes, logarithm: bool) -> dict[str, Field]:
    held = {name: space.field(mesh, name) for name, mesh in measured.arrays.items()}
    response = held.get("mask") or space.field(1, "mask")
    lowest, needed = (0, "positive, for its logarithm,") if logarithm else (-np.inf, "finite")
    faults = [
        Fault("the mask is negative, infinite or NaN in {}", not_an_amount, (response,)),
        Fault(
            f"data must be {needed} outside the mask's zeros, and is not in {{}}",
            lambda d, m: (m > 0) & ~((d > lowest) & (d < np.inf)),
            (held["data"], response),
        ),
        Fault(
            "noise must be positive outside the mask's zeros, and is not in {}",
            lambda sigma, m: (m > 0) & ~(sigma > 0),
            (held["noise"], response),
        ),
    ]
    [observed] = refuse(faults, space, total(each(np.count_nonzero, response)), keep=held.values())
    if not observed:
        raise MeshValueError("the mask is 0 everywhere, so nothing was observed")
    return held


def _weigh(data: Any, noise: Any, mask: Any, offset: float | None) -> tuple[Any, Any]:
    """The two numbers of `noise.Gaussian`. With an `offset`, for ln(data) − mask·offset."""
    if offset is not None:
        data = np.log(data) - mask * offset
    weight = np.where(mask > 0, (mask / noise) ** 2, 0)
    return np.where(weight > 0, weight * (1 + data / mask), 0), weight
