"""Galaxies with uncertain redshifts, shared along their lines of sight: an `Update` of the counts.

Each pass shares them out by the last mean field, as `sky.sightlines` describes. The passes have a
fixed point, so they end by the same rule as those of the variance, and more would change nothing.

A galaxy that is shared among cells tells less about each than a whole one would. Its *sharpness* is
Σr² over its shares r. The variance takes the curvature times the mean sharpness. What the galaxy
does tell is of its line as a whole, which links the cells on it, and draws take that `Coupling` in.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from string import ascii_lowercase
from typing import Any

import numpy as np

from daskrecon.engine import random_draws
from daskrecon.engine.graph import Field, each, evaluate, total, unzip
from daskrecon.engine.linalg import cellwise
from daskrecon.models.likelihoods import LocalLikelihood
from daskrecon.models.terms import VARIANCE, Cells, Sum
from daskrecon.models.tracers import PowerLawCounts
from daskrecon.reconstruction.bundles import Bundles
from daskrecon.reconstruction.holding import HeldCounts
from daskrecon.reconstruction.updates import Estimates, Solved
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.sky.sightlines import OWN_EFFECT, Lines, couple, share_out

# Plain passes creep up on the fixed point from one side. So a step overshoots, and repeats a share
# of the last one (Polyak's heavy ball). It is stable while the overshoot is below 2·(1 + momentum).
_OVERSHOOT, _MOMENTUM = 1.8, 0.4
# A cell with far fewer galaxies than this takes the sharpness of the whole survey.
_FEW = 0.05


@dataclass(frozen=True)
class Coupling:
    """What a tracer's shared galaxies tell of the field: a precision H, and a local `remainder`.

    Fisher's information is α²·Σ rrᵀ over the galaxies. In each cell the `gain` rescales that from
    the galaxies that are there to those that are expected, as the curvature of exact counts is. So
    a wave that is longer than the errors, or runs across the lines, keeps the whole curvature.
    """

    bundles: Bundles
    rate: Field
    own_effect: Field
    gain: Field
    remainder: Field

    def times(self, x: Field) -> Field:
        """Hx. Lazy."""
        return self.bundles.paint(couple, 1, self.rate, self.own_effect, self.gain, x)[0]

    def noisy_times(self, x: Field, seed: int, stream: random_draws.Stream) -> Field:
        """Hx plus a random field whose covariance is H, the same for any chunks. Lazy."""
        kernel = partial(_couple_with_noise, seed, stream)
        return self.bundles.paint(kernel, 1, self.rate, self.own_effect, self.gain, x)[0]


@dataclass(frozen=True)
class SharingUpdate:
    """Its estimates are one tracer's shared counts, their sharpness, and the counts before them.

    Its move is the share of the galaxies that change cell. `number` is the tracer's, and
    `per_weight` turns its weights into counts.
    """

    bundles: Bundles
    number: int
    completeness: Field
    per_weight: Field | float

    def first(self, likelihood: LocalLikelihood) -> Estimates:
        even = each(cellwise, np.greater, self.completeness, 0)
        counts, sharp, overall, _ = self._painted(even, likelihood.filled(0.0), 0.0)
        return self._estimates(counts, each(cellwise, _sharpness, counts, sharp, overall), counts)

    def apply(self, likelihood: LocalLikelihood, estimates: Estimates) -> LocalLikelihood:
        data = likelihood.term.parts[self.number].data
        counts, sharpness = (estimates[name] for name in self._names[:2])
        return likelihood.having(None, **{data: counts, _sharpness_of(data): sharpness})

    def improve(self, solved: Solved) -> tuple[Estimates, float]:
        before = solved.estimates[self._names[0]]
        # A checkpoint from before there was momentum starts with none.
        earlier = solved.estimates.get(self._names[2], before)
        counts, sharp, overall, move = self._painted(*self._rates(solved), before)
        sharpness = each(cellwise, _sharpness, counts, sharp, overall)
        counts = each(cellwise, _stepped, counts, before, earlier)
        return self._estimates(counts, sharpness, before), move

    def coupling(self, solved: Solved) -> Coupling:
        """That at the optimum. Computes, and holds its meshes."""
        rates = self._rates(solved)
        counts, _, sharpness, _ = self._painted(*rates, 0.0, keep=rates)
        curvature = self._own(solved).curvature(solved.outcome.x)
        parts = each(cellwise, _gain_and_remainder, curvature, counts, self.per_weight, sharpness)
        evaluate(keep=(meshes := unzip(parts, 2)))
        return Coupling(self.bundles, *rates, *meshes)

    def _own(self, solved: Solved) -> LocalLikelihood:
        return solved.likelihood.having(solved.likelihood.term.parts[self.number])

    def _rates(self, solved: Solved) -> tuple[Field, Field]:
        given = solved.outcome.x, self.completeness, self.per_weight
        rate, own_effect = unzip(self._own(solved).map(_rate_and_own_effect, *given), 2)
        return rate, own_effect

    @property
    def _names(self) -> tuple[str, str, str]:
        letter = ascii_lowercase[self.number]
        return f"shared{letter}", f"sharpness{letter}", f"earlier{letter}"

    def _estimates(self, *meshes: Field) -> Estimates:
        evaluate(keep=meshes)
        return dict(zip(self._names, meshes, strict=True))

    def _painted(
        self, rate: Field, own_effect: Field, before: Field | float, keep: Sequence[Field] = ()
    ) -> tuple[Field, Field, float, float]:
        """The counts and those weighted by sharpness, held; the mean sharpness; and the move."""
        counts, sharp = (
            each(cellwise, np.multiply, weights, self.per_weight)
            for weights in self.bundles.paint(share_out, 2, rate, own_effect)
        )
        sums = total(each(cellwise, _sums, counts, sharp, before))
        [(galaxies, all_sharp, changed)] = evaluate(sums, keep=[counts, sharp, *keep])
        return counts, sharp, float(all_sharp / galaxies), changed / galaxies / 2


def sharing_updates(held: Sequence[HeldCounts], space: Workspace) -> list[SharingUpdate]:
    """One for each tracer whose redshifts have errors. Computes, and holds their rows."""
    updates = []
    for number, tracer in enumerate(held):
        if (scattered := tracer.observed.scattered) is None:
            continue
        scatter = scattered.scatter
        bundles = Bundles.of(scatter.lines, scatter.depth, space.grid, space.layout)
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


def _gain_and_remainder(
    curvature: np.ndarray, counts: np.ndarray, per_weight: Any, overall: float
) -> tuple[np.ndarray, np.ndarray]:
    per_galaxy = curvature / (counts + _FEW)
    return per_galaxy * per_weight, per_galaxy * _FEW * overall


def _couple_with_noise(
    seed: int, stream: random_draws.Stream, lines: Lines, gain: np.ndarray, x: np.ndarray
) -> np.ndarray:
    # A row has no number once it is in a bundle, so it is known by its position.
    return couple(lines, gain, x, random_draws.normal_by_value(lines.rows[:, :3], seed, stream))


def _stepped(counts: np.ndarray, before: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    step = _OVERSHOOT * (counts - before) + _MOMENTUM * (before - earlier)
    return np.maximum(before + step, counts / 2)
