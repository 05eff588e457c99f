"""The model of counts that `reconstruct`, `sample` and `tune` share, and the problem it poses."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from daskrecon.assumptions.bias import (
    AUTO,
    BiasLike,
    TracerPower,
    as_bias,
    bias_attrs,
    settled_bias,
)
from daskrecon.assumptions.clustering import as_poisson
from daskrecon.assumptions.measuring import warn_if_contradicted
from daskrecon.assumptions.power import data_redshift
from daskrecon.core.errors import InputError, one_of, warn
from daskrecon.core.meshes import Meshes
from daskrecon.engine.graph import Field, each, evaluate
from daskrecon.engine.linalg import cellwise
from daskrecon.engine.methods import Method, method_for
from daskrecon.flows.linear import warn_of_other_bias
from daskrecon.io.locations.paths import PathLike
from daskrecon.io.stores.checkpoints import Checkpoint, open_checkpoint
from daskrecon.models.bias import (
    Bias,
    FourierBias,
    LinearBias,
    Local,
    Response,
    TracerBias,
    mean_tracer_density,
    split_bias,
)
from daskrecon.models.likelihoods import ConvolvedLikelihood, LocalLikelihood
from daskrecon.models.noise import Gaussian, Noise, Poisson
from daskrecon.models.priors import GaussianPrior, Link
from daskrecon.models.terms import Sum
from daskrecon.models.tracers import NoisyResponse
from daskrecon.models.variance import CellVariances
from daskrecon.reconstruction import solving
from daskrecon.reconstruction.holding import HeldCounts, hold_counts
from daskrecon.reconstruction.levelling import PowerLaws, power_laws
from daskrecon.reconstruction.light_cone import LightCone, check_light_cone
from daskrecon.reconstruction.mean import VarianceUpdate
from daskrecon.reconstruction.observed import Observed
from daskrecon.reconstruction.sharing import sharing_updates
from daskrecon.reconstruction.updates import Estimates, Update
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.sky.survey import Survey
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
    bias: Any = None
    cell_average: bool = True
    estimate: str = "mode"
    light_cone: bool = False

    def __post_init__(self) -> None:
        if not (isinstance(self.filter, str) and self.filter in FILTERS):
            raise InputError(
                f"filter must be one of {', '.join(FILTERS)}, got {self.filter!r}; "
                "the filters for measured fields are in reconstruct_field"
            )
        one_of(self.estimate, ESTIMATES, "estimate")
        given = self.bias if isinstance(self.bias, list | tuple) else [self.bias]
        object.__setattr__(self, "bias", tuple(map(as_bias, given)))
        if self.estimate == "mean" and self.filter != "lognormal":
            raise InputError(
                f"--estimate=mean is for the lognormal filter, not {self.filter}; "
                "`daskrecon sample` gives the mean and errors of the wiener and gaussian filters"
            )
        if self.estimate == "mean" and not self.has_power_laws:
            raise InputError(
                "--estimate=mean takes no bias, or a power law: --bias-exponent. "
                "For a linear or a local bias use `daskrecon sample`, which also takes b(k) in "
                "Python"
            )
        by_redshift = any(getattr(bias, "by_redshift", ()) for bias in self.bias)
        if (self.light_cone or by_redshift) and not self.has_power_laws:
            what = "--light-cone" if self.light_cone else "a bias that changes with redshift"
            raise InputError(
                f"{what} needs the lognormal filter, with no bias or with --bias-exponent "
                "for every tracer"
            )
        if len(self.bias) > 1 and self.method is Method.COUPLED:
            raise InputError("a bias b(k) is for one tracer alone; give each a --bias-exponent")

    @property
    def has_power_laws(self) -> bool:
        """Whether the prior is lognormal, and all tracers follow a power of the density."""
        return self.filter == "lognormal" and all(map(_is_power_law, self.bias))

    @property
    def method(self) -> Method:
        """How it is solved without sweeps."""
        coupled = any(isinstance(bias, FourierBias | TracerPower) for bias in self.bias)
        splits = self.has_power_laws or self.filter == "wiener"
        return method_for(self.estimate, coupled=coupled, splits=splits)

    def biases_for(self, tracers: int) -> tuple[Any, ...]:
        """The bias that was given for each. Raises InputError unless there is one for each."""
        if len(self.bias) == 1 and self.bias[0] in (None, AUTO):
            return self.bias * tracers
        if len(self.bias) != tracers:
            raise InputError(
                f"the biases given number {len(self.bias)}, but the tracers {tracers}; give one "
                "for each mesh file, in their order"
            )
        return self.bias

    def settled(self, bias: BiasLike, counts: Meshes) -> Bias:
        """One tracer's bias, measured if need be. Warns if the data contradict it. Computes."""
        found = settled_bias(bias, counts, self.power)
        warn_of_other_bias(counts.attrs, found)
        if self.power is not None and bias != AUTO:
            warn_if_contradicted(counts, self.power, found)
        if isinstance(found, TracerBias) and found.by_redshift and not self.has_power_laws:
            warn(
                "the measured bias changes with distance, which only the lognormal filter with "
                "power laws can follow; its mean is used"
            )
            return replace(found, by_redshift=())
        return found


def _is_power_law(bias: Any) -> bool:
    if isinstance(bias, str | TracerPower):
        return bias == AUTO
    local, scale_dependent = split_bias(bias)
    return scale_dependent is None and Response(Link(True), local).exponent is not None


@dataclass(frozen=True)
class Problem:
    """A posterior ready to solve or sample, with the `inputs` and `settings` for its file.

    `likelihood` is that before any of the `updates`, and `nbars` has each tracer's n̄ in it.
    `levelling` is the first of them, if there is an n̄ to level.
    """

    prior: GaussianPrior
    likelihood: LocalLikelihood
    updates: tuple[Update, ...]
    levelling: PowerLaws | None
    cone: LightCone | None
    biases: tuple[Bias, ...]
    nbars: list[float]
    inputs: dict[str, da.Array]
    settings: dict[str, Any]
    checkpoint: Checkpoint | None

    @property
    def is_unlevelled(self) -> bool:
        """Whether an n̄ under a nonlinear bias rests on the prior's shape alone."""
        nonlinear = any(not isinstance(split_bias(bias)[0], LinearBias) for bias in self.biases)
        return nonlinear and self.settings["nbar_estimated"] and self.levelling is None

    def delta(self, x: Field) -> Field:
        """The overdensity that the solver's x stands for. Lazy."""
        return each(cellwise, self.prior.link.delta, self.cone.unknown(x) if self.cone else x)

    def nbar_attrs(self, estimates: Estimates) -> tuple[float, dict[str, Any]]:
        """The n̄ of all tracers together under these estimates, and the settings with each's."""
        nbars = self.nbars
        if self.levelling is not None and (nbars := self.levelling.nbars(estimates)) != self.nbars:
            levelled = ", ".join(f"{nbar:.6g}" for nbar in nbars)
            _log.info(f"nbar: levelled to {levelled}, which keeps the mean density")
        return sum(nbars), self.settings | ({"tracer_nbars": nbars} if nbars[1:] else {})


def pose(
    space: Workspace,
    observed: Observed,
    model: Model,
    checkpoint: PathLike | None = None,
    run_settings: Mapping[str, object] | None = None,
) -> Problem:
    """Check and hold the inputs, settle the bias, and build the prior. Computes.

    A checkpoint of other inputs, or other `run_settings`, raises InputError.
    """
    given = model.biases_for(len(observed.tracers))
    power = check_power(model.power, space.grid)
    if model.light_cone or model.has_power_laws:
        check_light_cone(model.light_cone, observed.attrs, observed.source or "the array")
    space.check_fit(_more_meshes(model, given, observed))
    settings = {**(run_settings or {}), "dtype": space.dtype.name}
    # Results and checkpoints that name no estimate are of the mode, and of one epoch.
    if model.estimate == "mean":
        settings["estimate"] = model.estimate
    if model.light_cone:
        settings["light_cone"] = True
    identity = settings | _identity(model, observed, space)
    store = open_checkpoint(checkpoint, space.grid, space.layout, space.dtype, identity)
    held = [hold_counts(space, tracer) for tracer in observed.tracers]
    biases = tuple(
        model.settled(b, _to_measure(one, observed, space))
        for b, one in zip(given, held, strict=True)
    )
    if store is not None:
        held = _bound(held, store)
    prior = solving.build_prior(power, space, FILTERS[model.filter].lognormal, model.cell_average)
    settings |= solving.prior_settings(prior, power, model.cell_average) | bias_settings(biases)
    settings["nbar_estimated"] = any(tracer.nbar is None for tracer in observed.tracers)

    variance = prior.variance if prior.link.exponential else math.log1p(prior.variance)
    nbars = [
        one.observed.nbar or estimated_nbar(one.mean_count, split_bias(bias)[0], variance)
        for one, bias in zip(held, biases, strict=True)
    ]
    likelihood = _likelihood(held, biases, nbars, FILTERS[model.filter].noise, prior.link, space)
    updates: list[Update] = []
    levelling = cone = None
    if model.has_power_laws:
        if model.light_cone:
            cone = LightCone.of(space, observed.attrs, power, prior.link.mean)
        laws, likelihood = power_laws(likelihood, held, biases, cone, space)
        nbars = laws.nbars({})
        if any(sample.is_levelled for sample in laws.samples):
            updates.append(levelling := laws)
        else:
            evaluate(keep=[mesh for mesh in likelihood.inputs if isinstance(mesh, Field)])
    if model.estimate == "mean":
        updates += sharing_updates(held, space)
        updates.append(VarianceUpdate(CellVariances.of(prior.covariance, space.grid, space.layout)))
    inputs = _inputs(held, space)
    return Problem(
        prior, likelihood, tuple(updates), levelling, cone, biases, nbars, inputs, settings, store
    )


def _to_measure(held: HeldCounts, of_all: Observed, space: Workspace) -> Meshes:
    """Counts whose redshifts have errors go with the completeness of the observed ones."""
    scattered = held.observed.scattered
    meshes = held.as_given(space) if scattered is None else as_poisson(scattered.survey)
    return replace(meshes, attrs={**meshes.attrs, "joint_redshift": data_redshift(of_all.attrs)})


def bias_settings(biases: Sequence[Bias]) -> dict[str, Any]:
    """What a result records of its biases. For several tracers, each number becomes a list."""
    settings: dict[str, Any] = {"bias": "; ".join(map(_name, biases))}
    records = [bias_attrs(bias) for bias in biases]
    if len(records) == 1:
        return settings | records[0]
    for name in records[0]:
        values = [record[name] for record in records]
        tables = {f"tracer_{i}_{name}": v for i, v in enumerate(values, 1) if isinstance(v, list)}
        listed = [value or 0.0 for value in values] if any(values) and not tables else None
        settings |= {name: listed, **tables}
    return settings


def _name(bias: Any) -> str:
    if isinstance(bias, str):
        return bias
    local, scale_dependent = split_bias(bias)
    return str(scale_dependent or local)


def _more_meshes(model: Model, biases: Sequence[Any], observed: Observed) -> float:
    """Each further tracer's inputs; and in a survey, a levelled weight and an exponent for each."""
    by_distance = [bias for bias in biases if model.light_cone or bias is not None]
    is_shelled = model.has_power_laws and Survey.of(observed.attrs) is not None
    return 1.25 * (len(biases) - 1) + (2 * len(by_distance) if is_shelled else 0)


def _identity(model: Model, observed: Observed, space: Workspace) -> dict[str, Any]:
    """What a checkpoint knows the model by. A measured bias follows from its other contents."""
    nbars = [tracer.nbar or 0.0 for tracer in observed.several]
    by_scale = model.bias[0] if isinstance(model.bias[0], FourierBias) else None
    identity = {
        "bias": "; ".join(map(_name, model.bias)),
        "filter": model.filter,
        "nbar": nbars or observed.nbar,
        "cell_average": bool(model.cell_average),
        "power spectrum": solving.sampled(model.power, space),
        "b(k)": solving.sampled(by_scale, space),
    }
    if model.light_cone:
        identity["the prior's redshift"] = getattr(model.power, "redshift", None)
    return identity


def _suffixes(held: Sequence[HeldCounts]) -> list[str]:
    """What tells each tracer's meshes apart, in a likelihood and in a file."""
    return [f"_{number}" for number in range(1, len(held) + 1)] if held[1:] else [""]


def _bound(held: list[HeldCounts], store: Checkpoint) -> list[HeldCounts]:
    pairs = list(zip(held, _suffixes(held), strict=True))
    stored = store.bind({name + end: m for one, end in pairs for name, m in one.meshes.items()})
    return [one._replace(meshes={n: stored[n + end] for n in one.meshes}) for one, end in pairs]


def _likelihood(
    held: Sequence[HeldCounts],
    biases: Sequence[Bias],
    nbars: Sequence[float],
    noise: Noise | None,
    link: Link,
    space: Workspace,
) -> LocalLikelihood:
    """A term for each tracer, in the form that serves any noise and bias."""
    assert noise is not None
    meshes: dict[str, Field | float] = {}
    terms = []
    for one, bias, nbar, end in zip(held, biases, nbars, _suffixes(held), strict=True):
        data, weight, response = (
            f"counts{end}",
            f"completeness{end}",
            Response(link, split_bias(bias)[0]),
        )
        meshes |= {data: one.meshes["counts"], weight: one.meshes.get("completeness", 1.0)}
        terms.append(
            NoisyResponse(scale=nbar, data=data, weight=weight, noise=noise, response=response)
        )
    if (scale_dependent := split_bias(biases[0])[1]) is not None:
        return ConvolvedLikelihood(terms[0], meshes, space.fft, space.kernel(scale_dependent))
    return LocalLikelihood(Sum.of(terms), meshes)


def _inputs(held: Sequence[HeldCounts], space: Workspace) -> dict[str, da.Array]:
    """Each tracer's meshes; and for several, the counts and completeness of all together. Lazy."""
    given = [one.as_given(space).arrays for one in held]
    ends = _suffixes(held)
    inputs = {
        name + end: mesh for own, end in zip(given, ends, strict=True) for name, mesh in own.items()
    }
    if held[1:]:
        inputs["counts"] = sum((own["counts"] for own in given[1:]), given[0]["counts"])
    if held[1:] and any("completeness" in own for own in given):
        shares = np.divide([one.mean_count for one in held], sum(one.mean_count for one in held))
        parts: Any = (
            s * own.get("completeness", 1.0) for s, own in zip(shares.tolist(), given, strict=True)
        )
        inputs["completeness"] = sum(parts)
    return inputs


def estimated_nbar(mean_count: float, local: Local, variance: float) -> float:
    """n̄ is the count at the mean density of matter, which a nonlinear bias shifts from ΣN/Σw."""
    nbar = mean_count / (
        1 if isinstance(local, LinearBias) else mean_tracer_density(local, variance)
    )
    _log.info("nbar: %.6g a cell, estimated from the counts", nbar)
    return nbar
