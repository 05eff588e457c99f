"""The model of counts that `reconstruct`, `sample` and `tune` share, and the problem it poses."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da

from daskrecon.core.errors import InputError
from daskrecon.engine.graph import Field
from daskrecon.engine.methods import Method, method_for
from daskrecon.flows.linear import warn_of_other_bias
from daskrecon.io.locations.atomic import PathLike
from daskrecon.io.stores.checkpoints import Checkpoint, open_checkpoint
from daskrecon.models.bias import Bias, LinearBias, Local, split_bias
from daskrecon.models.likelihoods import ConvolvedLikelihood, LocalLikelihood
from daskrecon.models.noise import Gaussian, Noise, Poisson
from daskrecon.models.priors import GaussianPrior, Link
from daskrecon.models.response import Response, mean_tracer_density
from daskrecon.models.tracers import NoisyResponse, PowerLawCounts
from daskrecon.models.variance import CellVariances
from daskrecon.reconstruction import solving
from daskrecon.reconstruction.holding import as_given, hold_counts
from daskrecon.reconstruction.mean import VarianceUpdate
from daskrecon.reconstruction.observed import Observed
from daskrecon.reconstruction.updates import Update
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.spectra.covariance import Power, check_power


class Filter(NamedTuple):
    """Whether the prior is lognormal, and the noise; a filter with none needs no solve."""

    lognormal: bool
    noise: Noise | None


FILTERS = {
    "lognormal": Filter(True, Poisson()),
    "wiener": Filter(False, Gaussian()),
    "gaussian": Filter(False, Poisson()),
    "inverse-weighting": Filter(False, None),
}
ESTIMATES = ("mode", "mean")
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Model:
    """What is taken to be true of the matter and its tracers, and what is asked of them.

    The fields are arguments of `reconstruct`. Raises InputError if they do not go together.
    """

    power: Power | None = None
    filter: str = "lognormal"
    bias: Bias = None
    cell_average: bool = True
    estimate: str = "mode"

    def __post_init__(self) -> None:
        if not (isinstance(self.filter, str) and self.filter in FILTERS):
            raise InputError(
                f"filter must be one of {', '.join(FILTERS)}, got {self.filter!r}; "
                "the filters for measured fields are in reconstruct_field"
            )
        check_estimate(self.estimate, self.filter, self.bias)

    @property
    def method(self) -> Method:
        """How it is solved without sweeps."""
        return method_for(self.estimate, coupled=split_bias(self.bias)[1] is not None)


def check_estimate(estimate: str, filter: str, bias: Bias) -> None:
    """Raise InputError unless this filter and bias have this estimate."""
    split_bias(bias)
    if estimate not in ESTIMATES:
        raise InputError(f"estimate must be one of {', '.join(ESTIMATES)}, got {estimate!r}")
    if estimate == "mean" and filter != "lognormal":
        raise InputError(
            f"--estimate mean (estimate=) is for the lognormal filter, not {filter}; "
            "`daskrecon sample` gives the mean and errors of the wiener and gaussian filters"
        )
    if estimate == "mean" and not is_power_law(bias):
        raise InputError(
            "--estimate mean (estimate=) takes no bias, or a power law: --bias-exponent "
            "(PowerLawBias). For a linear or a local bias use `daskrecon sample`, which also "
            "takes b(k) in Python"
        )


def is_power_law(bias: Bias) -> bool:
    """Whether the tracers follow a power of the density, as the mean needs."""
    local, scale_dependent = split_bias(bias)
    return scale_dependent is None and Response(Link(True), local).exponent is not None


@dataclass(frozen=True)
class Problem:
    """A posterior ready to solve or sample, with the `inputs` and `settings` for its file."""

    prior: GaussianPrior
    likelihood: LocalLikelihood
    updates: tuple[Update, ...]
    nbar: float
    inputs: dict[str, da.Array]
    settings: dict[str, Any]
    checkpoint: Checkpoint | None


def pose(
    space: Workspace,
    observed: Observed,
    model: Model,
    checkpoint: PathLike | None = None,
    run_settings: Mapping[str, object] | None = None,
) -> Problem:
    """Check and hold the inputs, open the checkpoint and build the prior. Computes.

    A checkpoint of other inputs, or other `run_settings`, raises InputError.
    """
    (lognormal, noise), nbar = FILTERS[model.filter], observed.nbar
    assert noise is not None
    local, scale_dependent = split_bias(model.bias)
    warn_of_other_bias(observed.attrs, model.bias)
    power = check_power(model.power, space.grid)
    space.check_fit()
    settings = dict(run_settings or {})
    settings |= {"bias": str(scale_dependent or local), "dtype": space.dtype.name}
    # Results and checkpoints that name no estimate are of the mode.
    if model.estimate == "mean":
        settings["estimate"] = model.estimate
    identity = settings | {
        "filter": model.filter,
        "nbar": nbar,
        "cell_average": bool(model.cell_average),
        "power spectrum": solving.sampled(power, space),
        "b(k)": solving.sampled(scale_dependent, space),
    }
    store = open_checkpoint(checkpoint, space.grid, space.layout, space.dtype, identity)
    held, mean_count, largest = hold_counts(space, observed)
    if store is not None:
        held = store.bind(held)
    prior = solving.build_prior(power, space, lognormal, model.cell_average)
    settings["nbar_estimated"] = nbar is None
    settings |= solving.prior_settings(prior, power, model.cell_average)
    if nbar is None:
        variance = prior.variance if lognormal else math.log1p(prior.variance)
        nbar = estimated_nbar(mean_count, local, variance)

    meshes: dict[str, Field | float] = {"completeness": 1.0, **held}
    response = Response(prior.link, local)
    term = NoisyResponse(scale=nbar, noise=noise, response=response)
    likelihood = LocalLikelihood(term, meshes)
    if scale_dependent is not None:
        likelihood = ConvolvedLikelihood(term, meshes, space.fft, space.kernel(scale_dependent))
    elif response.exponent is not None:
        counts = PowerLawCounts(scale=nbar, mean=prior.link.mean, exponent=response.exponent)
        likelihood = likelihood.having(counts)
    updates: list[Update] = []
    if model.estimate == "mean":
        updates.append(VarianceUpdate(CellVariances.of(prior.covariance, space.grid, space.layout)))
    inputs = as_given(space, held, observed.counts, largest)
    return Problem(prior, likelihood, tuple(updates), nbar, inputs, settings, store)


def estimated_nbar(mean_count: float, local: Local, variance: float) -> float:
    """n̄ is the count at the mean density of matter, which a nonlinear bias shifts from ΣN/Σw."""
    nbar = mean_count / (
        1 if isinstance(local, LinearBias) else mean_tracer_density(local, variance)
    )
    _log.info("nbar: %.6g a cell, estimated from the counts", nbar)
    return nbar
