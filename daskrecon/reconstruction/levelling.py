"""The terms of tracers that follow a power of the density, and the level of their n̄.

n̄ is the count at the mean density of matter, so under an exponent α it is ΣN/Σw times
⟨ρ⟩^α / ⟨ρ^α⟩, with ρ = 1 + δ. The prior gives a first value of that ratio. But real fields are not
lognormal, and the solve would make up for the error by moving the survey's mean density. So the
ratio is taken from the map itself, as an `Update`; in a survey, as a smooth function of distance.
With unit bias it is 1, and there is nothing to level.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskrecon.engine.graph import Field, Node, each, evaluate, total
from daskrecon.engine.linalg import cellwise
from daskrecon.models.bias import Bias, LinearBias, PowerLawBias, TracerBias, split_bias
from daskrecon.models.likelihoods import LocalLikelihood
from daskrecon.models.terms import VARIANCE, Cells, Sum, Term
from daskrecon.models.tracers import NoisyResponse, PowerLawCounts
from daskrecon.reconstruction.holding import HeldCounts
from daskrecon.reconstruction.light_cone import LightCone
from daskrecon.reconstruction.updates import Estimates, Solved
from daskrecon.reconstruction.workspace import Workspace
from daskrecon.sky.shells import Shells
from daskrecon.sky.survey import Cosmology, Survey

LEVELS = "levels"
_UNIT_BIASES = (LinearBias(1.0), PowerLawBias(1.0))
# The level is linear between nodes, which are evenly spread in the number of galaxies.
_GALAXIES_PER_NODE, _MOST_NODES = 3000, 8


@dataclass(frozen=True)
class Sample:
    """One tracer. Its arrays have a value for each shell, and a periodic box is one shell.

    `term` names its meshes, `volumes` holds Σw and `galaxies` ΣN. `nbars` is n̄ before any
    levelling, and `exponents` is α. `tents` has a row for each node, with its share in each shell.
    """

    term: PowerLawCounts
    completeness: Field | float
    volumes: np.ndarray
    galaxies: np.ndarray
    exponents: np.ndarray
    nbars: np.ndarray
    tents: np.ndarray
    is_levelled: bool = False

    def levelled(self, levels: Sequence[float] | None) -> np.ndarray:
        """n̄ in each shell, with the logarithms `levels` at the nodes."""
        return self.nbars * np.exp(np.array(levels) @ self.tents) if levels else self.nbars

    def nbar(self, levels: Sequence[float] | None) -> float:
        """Its mean over the observed volume."""
        nbars = self.levelled(levels)
        return float(np.average(nbars, weights=self.volumes) if np.ptp(nbars) else nbars[0])


@dataclass(frozen=True)
class PowerLaws:
    """The samples of one field. As an `Update`, its estimate is the LEVELS of each."""

    samples: tuple[Sample, ...]
    shells: Shells | None
    cone: LightCone | None

    def nbars(self, estimates: Estimates) -> list[float]:
        """That of each sample."""
        return [sample.nbar(levels) for sample, levels in self._with_levels(estimates)]

    def first(self, likelihood: LocalLikelihood) -> Estimates:
        return {LEVELS: [[0.0] * len(sample.tents) for sample in self.samples]}

    def apply(self, likelihood: LocalLikelihood, estimates: Estimates) -> LocalLikelihood:
        growth = self.cone.growth if self.cone else 1.0
        terms: list[Term] = []
        meshes = {}
        for sample, levels in self._with_levels(estimates):
            term = replace(sample.term, scale=sample.nbar(levels))
            # What α·s has beyond α·g·(x + μ) goes into the weight.
            offset = sample.exponents * growth * (growth - 1) * term.mean
            factors = sample.levelled(levels) / term.scale * np.exp(offset)
            if np.ptp(factors):
                assert self.shells is not None and isinstance(sample.completeness, Field)
                term = replace(term, weight=f"levelled_{term.weight}")
                meshes[term.weight] = self.shells.times(sample.completeness, factors)
            terms.append(term)
        return likelihood.having(Sum.of(terms), **meshes)

    def improve(self, solved: Solved) -> tuple[Estimates, float]:
        # A checkpoint from before there were levels keeps its own n̄.
        if LEVELS not in solved.estimates:
            return {}, 0.0
        x = solved.outcome.x
        density = self._density(x, solved.estimates.get(VARIANCE))
        sums = []
        for sample, own in zip(self.samples, solved.likelihood.term.parts, strict=True):
            sums.append(self._sums(each(np.multiply, density, sample.completeness)))
            sums.append(self._sums(solved.likelihood.having(own).map(_rate, x)))
        found, better, moves = evaluate(*sums), [], [0.0]
        for i, (sample, levels) in enumerate(self._with_levels(solved.estimates)):
            if sample.is_levelled:
                step, move = _step(sample, *np.atleast_1d(*found[2 * i : 2 * i + 2]))
                levels = (levels + step).tolist()
                moves.append(move)
            better.append(levels)
        return {LEVELS: better}, float(np.max(moves))

    def _with_levels(self, estimates: Estimates) -> list[tuple[Sample, Any]]:
        levels = estimates.get(LEVELS) or [None] * len(self.samples)
        return list(zip(self.samples, levels, strict=True))

    def _density(self, x: Field, variance: Field | None) -> Field:
        if self.cone is not None:
            x, variance = self.cone.unknown(x), variance and self.cone.variance(variance)
        return each(cellwise, _mean_density, x, variance or 0.0, self.samples[0].term.mean)

    def _sums(self, mesh: Field) -> Node:
        return self.shells.sums(mesh) if self.shells else total(each(np.sum, mesh, None, "f8"))


def power_laws(
    general: LocalLikelihood,
    held: Sequence[HeldCounts],
    biases: Sequence[Bias],
    cone: LightCone | None,
    space: Workspace,
) -> tuple[PowerLaws, LocalLikelihood]:
    """The samples behind the terms of `general`, and their own likelihood, unlevelled. Computes."""
    survey = Survey.of(held[0].observed.attrs)
    is_plain = cone is None and all(split_bias(bias)[0] in _UNIT_BIASES for bias in biases)
    shells = None if survey is None or is_plain else Shells(space.grid, space.layout.chunks)
    samples = []
    exponent_meshes: dict[str, Field] = {}
    for own, one, bias in zip(general.term.parts, held, biases, strict=True):
        sample = _in_one_shell(own, one, general.meshes[own.weight])
        if shells is not None:
            ones = space.field(1.0, "completeness")
            sample, meshes = _by_distance(sample, one, bias, shells, cone, ones)
            exponent_meshes |= meshes
        is_levelled = one.observed.nbar is None and bool(np.any(sample.exponents != 1))
        samples.append(replace(sample, is_levelled=is_levelled))
    evaluate(keep=exponent_meshes.values())
    laws = PowerLaws(tuple(samples), shells, cone)
    return laws, laws.apply(general.having(None, **exponent_meshes), {})


def _in_one_shell(general: NoisyResponse, held: HeldCounts, completeness: Field | float) -> Sample:
    exponent, mu = general.response.exponent, general.response.link.mean
    assert exponent is not None
    term = PowerLawCounts(
        scale=general.scale, data=general.data, weight=general.weight, mean=mu, exponent=exponent
    )
    return Sample(
        term,
        completeness,
        volumes=np.array([held.galaxies / held.mean_count]),
        galaxies=np.array([held.galaxies]),
        exponents=np.array([exponent]),
        nbars=np.array([general.scale]),
        tents=np.ones((1, 1)),
    )


def _by_distance(
    whole: Sample, held: HeldCounts, bias: Bias, shells: Shells, cone: LightCone | None, ones: Field
) -> tuple[Sample, dict[str, Field]]:
    """The same sample in all the shells, and the mesh of its exponent if that changes."""
    term, meshes = whole.term, {}
    seen = whole.completeness if isinstance(whole.completeness, Field) else ones
    summed = (seen, each(np.square, seen), held.meshes["counts"])
    volumes, squares, galaxies = evaluate(*map(shells.sums, summed))
    exponents, nbars = np.full(volumes.size, term.exponent), np.full(volumes.size, term.scale)
    if isinstance(bias, TracerBias):
        distances = Cosmology.of(held.observed.attrs).distances
        exponents = bias.exponent_at(distances.redshift(shells.distances))
    growth = cone.growth if cone else 1.0
    if np.ptp(steepness := exponents * growth):
        typical, name = float(np.average(steepness, weights=galaxies)), f"exponent_of_{term.data}"
        term = replace(term, exponent=typical, relative_exponent=name)
        meshes[name] = shells.times(ones, steepness / typical)
        if held.observed.nbar is None:
            nbars = held.mean_count * np.exp(exponents * (exponents - 1) * growth**2 * term.mean)
    # Where neither the exponent nor the galaxies' density changes, n̄ has no cause to.
    middle = np.abs(np.cumsum(galaxies) / galaxies.sum() - 0.5) < 0.45
    densities = squares[middle & (volumes > 0)] / volumes[middle & (volumes > 0)]
    is_even = not meshes and densities.max(initial=0) < 2 * densities.min(initial=np.inf)
    tents = np.ones((1, volumes.size)) if is_even else _tents(galaxies)
    return Sample(term, seen, volumes, galaxies, exponents, nbars, tents), meshes


def _tents(galaxies: np.ndarray) -> np.ndarray:
    count = galaxies.sum()
    # No node may fall between two shells, with none of its own.
    nodes = int(min(count / _GALAXIES_PER_NODE, _MOST_NODES, count / (2 * galaxies.max())))
    if nodes < 2:
        return np.ones((1, galaxies.size))
    place = (np.cumsum(galaxies) - galaxies / 2) / count * (nodes - 1)
    return np.maximum(1 - np.abs(place - np.arange(nodes)[:, None]), 0)


def _step(sample: Sample, matter: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, float]:
    """The change of the levels, from Σwρ and Σλ by shell; and the rms move of ln ρ that it makes.

    A change of n̄ moves ρ where the data rule, and λ where the prior does. α·ln ρ − ln λ follows it
    one for one in both, so the step needs no knowledge of which.
    """
    tents, volumes = sample.tents, sample.tents @ sample.volumes
    exponents = tents @ (sample.volumes * sample.exponents) / volumes
    mean_count = sample.galaxies.sum() / sample.volumes.sum()
    misses = exponents * np.log(tents @ matter / volumes)
    misses -= np.log(tents @ rates / volumes / mean_count)
    overlaps = (tents * sample.volumes) @ tents.T / volumes[:, None]
    return np.linalg.solve(overlaps, misses), math.sqrt(np.mean((misses / exponents) ** 2))


def _rate(x: np.ndarray, term: PowerLawCounts, cells: Cells) -> np.ndarray:
    return term.rate(x, cells)


def _mean_density(x: np.ndarray, variance: Any, mu: float) -> np.ndarray:
    return np.exp(x + (mu + variance / 2))
