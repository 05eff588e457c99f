"""Galaxies with uncertain redshifts, shared along their lines of sight: an `Update` of the counts.

Each pass shares them out by the last mean field, as `sky.sightlines` describes. The passes have a
fixed point, so they end by the same rule as those of the variance, and more would change nothing.

A galaxy that is shared among cells tells less about each than a whole one would. Its *sharpness* is
Σr² over its shares r. The variance, and draws, take the curvature times the mean sharpness.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from string import ascii_lowercase
from typing import Any

import numpy as np

from daskrecon.engine.graph import Field, each, evaluate, total, unzip
from daskrecon.engine.linalg import cellwise
from daskrecon.models.likelihoods import LocalLikelihood
from daskrecon.models.terms import VARIANCE, Cells, Sum
from daskrecon.models.tracers import PowerLawCounts
from daskrecon.reconstruction.bundles import Bundles
from daskrecon.reconstruction.holding import HeldCounts
from daskrecon.reconstruction.updates import Estimates, Solved
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.sky.sightlines import OWN_EFFECT

# Plain passes creep up on the fixed point from one side. Any factor below 2 is stable.
_OVERSHOOT = 1.6
# A cell with far fewer galaxies than this takes the sharpness of the whole survey.
_FEW = 0.05


@dataclass(frozen=True)
class SharingUpdate:
    """Its estimates are the shared counts and their sharpness, for the tracer of this `number`.

    Its move is the share of the galaxies that change cell. `per_weight` turns weights into counts.
    """

    bundles: Bundles
    number: int
    completeness: Field
    per_weight: Field | float

    def first(self, likelihood: LocalLikelihood) -> Estimates:
        even = each(cellwise, _is_observed, self.completeness)
        return self._shared(even, likelihood.filled(0.0), None)[0]

    def apply(self, likelihood: LocalLikelihood, estimates: Estimates) -> LocalLikelihood:
        data = likelihood.term.parts[self.number].data
        counts, sharpness = (estimates[name] for name in self._names)
        return likelihood.having(None, **{data: counts, _sharpness_of(data): sharpness})

    def improve(self, solved: Solved) -> tuple[Estimates, float]:
        own = solved.likelihood.having(solved.likelihood.term.parts[self.number])
        given = solved.outcome.x, self.completeness, self.per_weight
        rate, own_effect = unzip(own.map(_rate_and_own_effect, *given), 2)
        return self._shared(rate, own_effect, solved.estimates[self._names[0]])

    @property
    def _names(self) -> tuple[str, str]:
        letter = ascii_lowercase[self.number]
        return f"shared{letter}", f"sharpness{letter}"

    def _shared(
        self, rate: Field, own_effect: Field, before: Field | None
    ) -> tuple[Estimates, float]:
        counts, sharp = (
            each(cellwise, np.multiply, weights, self.per_weight)
            for weights in self.bundles.share_out(rate, own_effect)
        )
        sums = total(each(cellwise, _sums, counts, sharp, before or 0.0))
        [(galaxies, all_sharp, changed)] = evaluate(sums, keep=[counts, sharp])
        sharpness = each(cellwise, _sharpness, counts, sharp, float(all_sharp / galaxies))
        if before is not None:
            counts = each(cellwise, _overshot, counts, before)
        evaluate(keep=[counts, sharpness])
        return dict(zip(self._names, (counts, sharpness), strict=True)), changed / galaxies / 2


def sharing_updates(held: Sequence[HeldCounts], space: Workspace) -> list[SharingUpdate]:
    """One for each tracer whose redshifts have errors. Computes, and holds their rows."""
    updates = []
    for number, tracer in enumerate(held):
        if (scattered := tracer.observed.scattered) is None:
            continue
        rows = scattered.rows
        bundles = Bundles.of(rows.lines, rows.depth, space.grid, space.layout)
        per_weight: Any = scattered.per_weight
        if not isinstance(per_weight, float):
            evaluate(keep=[per_weight := space.field(per_weight, "relative_weight")])
        updates.append(SharingUpdate(bundles, number, tracer.meshes["completeness"], per_weight))
    return updates


def informative(likelihood: LocalLikelihood) -> LocalLikelihood:
    """The likelihood whose curvature is what the data tell of each cell. Lazy.

    It is the same one, unless some galaxies are shared.
    """
    terms, meshes = list(likelihood.term.parts), {}
    for index, term in enumerate(terms):
        if _sharpness_of(term.reads[0]) in likelihood.meshes:
            factors = (likelihood.meshes[name] for name in (term.weight, _sharpness_of(term.data)))
            terms[index] = replace(term, weight=f"sharp_{term.weight}")
            meshes[terms[index].weight] = each(np.multiply, *factors)
    if not meshes:
        return likelihood
    return likelihood.having(Sum.of(terms), **meshes)


def _sharpness_of(data: str) -> str:
    return f"sharpness_of_{data}"


def _is_observed(completeness: np.ndarray) -> np.ndarray:
    return completeness > 0


def _rate_and_own_effect(
    x: np.ndarray, completeness: np.ndarray, per_weight: Any, term: PowerLawCounts, cells: Cells
) -> tuple[np.ndarray, np.ndarray]:
    """The rate at a completeness of 1, and κ for a unit of weight."""
    level = np.where(completeness > 0, cells[term.weight] / completeness, 0)
    rate = term.rate(x, {**cells, term.weight: level})
    exponent = term.exponent * (cells[term.relative_exponent] if term.relative_exponent else 1)
    return rate, OWN_EFFECT * exponent**2 * cells[VARIANCE] * per_weight


def _sums(counts: np.ndarray, sharp: np.ndarray, before: Any) -> tuple[float, ...]:
    return tuple(float(m.sum(dtype=np.float64)) for m in (counts, sharp, np.abs(counts - before)))


def _sharpness(counts: np.ndarray, sharp: np.ndarray, overall: float) -> np.ndarray:
    return (sharp + _FEW * overall) / (counts + _FEW)


def _overshot(counts: np.ndarray, before: np.ndarray) -> np.ndarray:
    return np.maximum(before + _OVERSHOOT * (counts - before), counts / 2)
