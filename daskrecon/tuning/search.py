"""Choosing the filter, the prior's amplitude and the smoothing, with no truth at hand."""

import logging
import math
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from daskrecon.assumptions.bias import AUTO, BiasLike
from daskrecon.assumptions.power import PowerLike, prior_power
from daskrecon.core.errors import (
    DaskreconWarning,
    InputError,
    NotConvergedError,
    one_of,
    positive,
    quiet,
    warn,
)
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Mesh, Meshes
from daskrecon.engine import random_draws, runtime
from daskrecon.engine.chunks import Split
from daskrecon.fourier.convolution import check_smoothing
from daskrecon.models.bias import Bias, PowerLawBias, TracerBias
from daskrecon.reconstruction.counts import reconstruct
from daskrecon.reconstruction.holding import hold_counts
from daskrecon.reconstruction.model import FILTERS, Model
from daskrecon.reconstruction.observed import observed_counts, refuse_redshift_errors
from daskrecon.reconstruction.solving import check_options
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.results import MeshesLike, Reconstruction, as_meshes
from daskrecon.sky.survey import RealSpace
from daskrecon.spectra.covariance import Power, check_power
from daskrecon.tuning.estimator import amplified
from daskrecon.tuning.folds import Fold, FoldEstimator, Progress, cross_validate, deal

# A fit's peak, with its inputs and its thinned counts.
_MESHES_PER_FIT = 30
_NO_PRIOR = "inverse-weighting"
_FRACTIONAL = (
    "counts are not whole numbers in {}, so their galaxies cannot be dealt into folds; "
    "grid them by NGP, with no weights"
)
_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """One choice of settings, and how well it predicted the galaxies held out.

    `amplitude` multiplies P(k), and is None for inverse weighting; `smoothing` is in Mpc/h. `score`
    is the log-likelihood per galaxy above a uniform field's, and `error` the standard error of its
    distance from the best score (None with one round). `floor` is the density that predictions
    were raised to. If a fit failed, those three are None and `failure` says why.
    """

    filter: str
    amplitude: float | None
    smoothing: float
    estimate: str = "mode"
    score: float | None = None
    error: float | None = None
    floor: float | None = None
    failure: str | None = None


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The `candidates`, from the best to the worst, with those that failed at the end.

    `bias` is the one that they were all fitted with.
    """

    candidates: tuple[Candidate, ...]
    bias: Bias = None

    @property
    def best(self) -> Candidate:
        """The candidate with the highest score."""
        return self.candidates[0]

    def reconstruct(
        self, counts: MeshesLike | Mesh, *, power: PowerLike | None = None, **options: Any
    ) -> Reconstruction:
        """`reconstruct` with the best filter, estimate, amplitude and smoothing. Computes.

        Give it the `counts`, the unscaled `power` and the model's `options` that `tune` was given.
        """
        best = self.best
        if power is None and best.amplitude and isinstance(given := as_meshes(counts), Meshes):
            power = prior_power(None, given.attrs)

        def marked(result: Reconstruction) -> Reconstruction:
            return replace(result, settings={**result.settings, "power_amplitude": best.amplitude})

        options |= {"filter": best.filter, "smoothing": best.smoothing or None}
        # Measured again, against the scaled prior, the bias would undo the scaling.
        if options.get("bias") == AUTO:
            options["bias"] = self.bias
        options.setdefault("estimate", best.estimate)
        try:
            return marked(
                reconstruct(counts, power=amplified(power, best.amplitude or 1), **options)
            )
        except NotConvergedError as error:
            error.result = marked(error.result)
            raise

    def __str__(self) -> str:
        lines = [f"{'filter':18} amplitude  smoothing     score  behind the best     floor"]
        for row in self.candidates:
            amplitude = "" if row.amplitude is None else f"{row.amplitude:g}"
            line = f"{row.filter:18}{amplitude:>10}{row.smoothing:11g}"
            if row.score is None or self.best.score is None:
                lines.append(f"{line}    failed: {row.failure}")
                continue
            behind = "" if row is self.best else f"{self.best.score - row.score:.4f}"
            if behind and row.error is not None:
                behind += f" ± {row.error:.4f}"
            lines.append(f"{line}{row.score:10.4f}{behind:>17}{row.floor:10.2g}")
        return "\n".join(lines)


def tune(
    counts: MeshesLike | Mesh,
    grid: Grid | None = None,
    power: PowerLike | None = None,
    completeness: Mesh | None = None,
    nbar: float | None = None,
    *,
    filters: Sequence[str] = ("lognormal", "wiener"),
    amplitudes: Sequence[float] = (0.25, 0.5, 1, 2, 4),
    smoothings: Sequence[float] = (0,),
    folds: int = 5,
    rounds: int | None = None,
    seed: int = 0,
    estimate: str = "mode",
    bias: BiasLike = None,
    cell_average: bool = True,
    tol: float = 1e-4,
    dtype: DTypeLike = "float32",
    chunks: Split = None,
    progress: Progress | None = None,
) -> Tuning:
    """Rank settings by how well they predict galaxies that are held out. Computes.

    Fits are tasks of one thread each if a worker has room, and otherwise run one after another on
    the whole cluster. Warns of candidates that failed, and if the best is at an end of its list.

    Parameters
    ----------
    counts, grid, power, completeness, nbar
        As in `reconstruct`. The counts must be whole numbers, and `nbar` is that of them all.
    filters, amplitudes, smoothings : sequences
        Every combination is a candidate. An amplitude multiplies `power`.
    folds, seed : int
        The galaxies are dealt at random into this many shares.
    rounds : int, optional
        In each round every candidate is fitted to all folds but one, and scored on that one as by
        `DensityEstimator`. The default is a round for each fold.
    estimate : {"mode", "mean"}
        That of the lognormal candidates. The other filters have only one.
    bias, cell_average, tol, dtype, chunks
        As in `reconstruct`.
    progress : function, optional
        Called after each fit with the number done and their total.

    Returns
    -------
    Tuning
        Its `candidates` run from the `best` to the worst.

    Raises
    ------
    InputError
        For unusable input.
    NotConvergedError
        If no candidate converged.
    """
    candidates = _candidates(filters, amplitudes, smoothings)
    rounds, seed = _check_rounds(folds, rounds), random_draws.check_seed(seed)
    check_options(tol)
    filters = [candidate["filter"] for candidate in candidates]
    filter = "lognormal" if "lognormal" in filters else filters[0]
    [given] = Model(None, filter, bias, cell_average, estimate).biases_for(1)
    observed = observed_counts(counts, grid, completeness, nbar, chunks)
    refuse_redshift_errors(observed, "`tune`")
    if observed.several:
        raise InputError("`daskrecon tune` takes one tracer at a time")
    if RealSpace.of(observed.attrs):
        raise InputError(
            "a real-space map shares each galaxy among cells, so they cannot be dealt into folds; "
            "tune without --real-space"
        )
    grid, nbar = observed.grid, observed.nbar
    needed = given == AUTO or any(candidate["filter"] != _NO_PRIOR for candidate in candidates)
    power = prior_power(power, observed.attrs if observed.source else None, needed=needed)
    # These are the checks that every fit would otherwise fail.
    space = Workspace(observed.counts, "counts", grid, dtype, chunks)
    held = hold_counts(space, observed, if_fractional=_FRACTIONAL)
    inputs, galaxies = held.as_given(space), held.galaxies
    if galaxies < 10 * folds:
        raise InputError(f"{galaxies:g} galaxies are too few to deal into {folds} folds")
    if needed:
        check_power(power, grid)
    bias = _fixed(given, inputs, power)
    estimator = FoldEstimator(
        grid, power, bias=bias, cell_average=cell_average, tol=tol, dtype=dtype, chunks=chunks
    )
    for candidate in candidates:
        candidate["estimate"] = estimate if candidate["filter"] == "lognormal" else "mode"
    if nbar is not None:
        estimator.set_params(nbar=nbar, galaxies=galaxies)
    survey = deal(inputs["counts"], inputs.completeness, folds, seed, search=uuid.uuid4().hex)
    in_task = _fits_a_task(grid, dtype)
    where = "one to a thread" if in_task else "one after another, as no worker has room for its own"
    _log.info("%d candidates × %d rounds of fits, %s", len(candidates), rounds, where)
    # Every fit would repeat what it finds of the same inputs.
    with quiet(["daskrecon.reconstruction"], logging.WARNING, DaskreconWarning):
        measures = cross_validate(estimator, candidates, survey, rounds, in_task, progress)
        failures = _failures(estimator, candidates, survey, measures)
    result = Tuning(candidates=_ranked(candidates, measures, failures), bias=bias)
    _advise(result)
    return result


def _candidates(filters: Any, amplitudes: Any, smoothings: Any) -> list[dict[str, Any]]:
    lists = {"filters": filters, "amplitudes": amplitudes, "smoothings": smoothings}
    for name, values in lists.items():
        lists[name] = list(dict.fromkeys(np.ravel(np.array(values, dtype=object))))
        if not lists[name]:
            raise InputError(f"{name} must list at least one value")
    candidates = {}
    for name, amplitude, radius in product(*lists.values()):
        one_of(name, FILTERS, "each of filters")
        check_smoothing(radius)
        amplitude = positive(amplitude, "an amplitude")
        values = (str(name), 1.0 if name == _NO_PRIOR else amplitude, float(radius))
        candidates[values] = dict(zip(("filter", "amplitude", "smoothing"), values, strict=True))
    return list(candidates.values())


def _check_rounds(folds: int, rounds: int | None) -> int:
    if not isinstance(folds, Integral) or folds < 2:
        raise InputError(f"folds must be a whole number from 2 up, got {folds!r}")
    if rounds is not None and not (isinstance(rounds, Integral) and 1 <= rounds <= folds):
        raise InputError(f"rounds must be a whole number from 1 to the {folds} folds: {rounds!r}")
    return int(rounds or folds)


def _fixed(given: BiasLike, counts: Meshes, power: Power | None) -> Bias:
    """One bias for all folds, which know no distances."""
    bias = Model(power).settled(given, counts)
    if isinstance(bias, TracerBias) and bias.by_redshift:
        warn(f"the fits use one exponent, {bias.exponent:.3g}, though it changes with distance")
        return PowerLawBias(bias.exponent)
    return bias


def _fits_a_task(grid: Grid, dtype: DTypeLike) -> bool:
    resources = runtime.resources()
    one_fit = _MESHES_PER_FIT * grid.size * np.dtype(dtype).itemsize
    return resources.threads * one_fit <= resources.memory / 2


def _failures(
    estimator: FoldEstimator,
    candidates: list[dict[str, Any]],
    survey: list[Fold],
    measures: dict[str, np.ndarray],
) -> list[str | None]:
    """Why each candidate failed, or None. Raises if all did."""
    failures: list[str | None] = []
    for settings, scores, refused in zip(
        candidates, measures["score"], measures["refused"], strict=True
    ):
        if refused.any():
            # A search hands back numbers alone. A refusal comes early, so its words cost little.
            training = [fold for fold in survey if fold.number != refused.argmax()]
            failures.append(estimator.set_params(**settings).fit(training).error_)
        else:
            failures.append("the solve did not converge" if np.isnan(scores).any() else None)
    if all(failures) and measures["refused"][0].any():
        raise InputError(f"every candidate failed; the first because {failures[0]}")
    if all(failures):
        raise NotConvergedError("no candidate converged; loosen --tol, or use --dtype=float64")
    return failures


def _ranked(
    candidates: list[dict[str, Any]], measures: dict[str, np.ndarray], failures: list[str | None]
) -> tuple[Candidate, ...]:
    scores, rows = measures["score"], []
    # NaN sorts last.
    order = np.argsort(-scores.mean(axis=1), kind="stable")
    for i in order:
        row = candidates[i] | {"failure": failures[i]}
        if row["filter"] == _NO_PRIOR:
            row["amplitude"] = None
        if failures[i] is None:
            row |= {
                "score": scores[i].mean().item(),
                "floor": np.median(measures["floor"][i]).item(),
            }
            if (gaps := scores[i] - scores[order[0]]).size > 1:
                row["error"] = gaps.std(ddof=1).item() / math.sqrt(gaps.size)
        rows.append(Candidate(**row))
    return tuple(rows)


def _advise(result: Tuning) -> None:
    rows, best = result.candidates, result.best
    if failed := sum(row.failure is not None for row in rows):
        warn(f"{failed} of the {len(rows)} candidates failed and have no score: {rows[-1].failure}")
    for name in ("amplitude", "smoothing"):
        tried = {getattr(row, name) for row in rows if row.filter == best.filter}
        if len(tried) > 1 and (value := getattr(best, name)) in {min(tried), max(tried)} - {0}:
            warn(f"the best {name}, {value:g}, is at an end of its list; a better may lie beyond")
