"""How well a reconstruction predicts galaxies that it has not seen.

A filter may predict no galaxies, or fewer than none, in a cell that turns out to hold one, and a
single such cell would make the score −∞. So predictions are raised to a floor. Any one floor would
favour some filter, so every reconstruction is scored at the floor that suits it best.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.engine.graph import each, total
from daskrecon.engine.linalg import cellwise
from daskrecon.models.bias import Bias, PowerLawBias, split_bias
from daskrecon.models.priors import Link
from daskrecon.models.response import Response
from daskrecon.reconstruction.checks import Fault, refuse
from daskrecon.reconstruction.result import Reconstruction
from daskrecon.reconstruction.workspace import Workspace

# In units of the mean density of tracers.
_FLOORS = tuple(2 ** (-step / 2) for step in range(20, -1, -1))


class HeldOut(NamedTuple):
    """The gain in log-likelihood per galaxy over a uniform field, and the floor that gave it."""

    score: float
    floor: float


def held_out_score(result: Reconstruction, held: Any, bias: Bias) -> HeldOut:
    """Σ(N ln λ − λ) over the counts `held`, less that of a uniform field, per galaxy. Computes.

    λ is the result's expected count, scaled from its own number of galaxies to theirs. Raises
    InputError if there are none, or some lie where the completeness is 0.
    """
    assert result.nbar is not None
    space = Workspace(result.delta, "δ", result.grid, result.delta.dtype, None)
    local, scale_dependent = split_bias(bias)
    delta, counts = space.field(result.delta, "δ"), space.field(held, "the held-out counts")
    of_mean = result.attrs.get("estimate") == "mean" and isinstance(local, PowerLawBias)
    if isinstance(local, PowerLawBias) and result.s_std is not None:
        delta = each(
            cellwise, _as_traced, delta, space.field(result.s_std, "s_std"), local.exponent
        )
    if scale_dependent is not None:
        delta = space.convolve(delta, scale_dependent)
    weight = space.field(1.0 if result.completeness is None else result.completeness, "w")
    meshes = (counts, space.field(result.counts, "counts"), weight)
    parts = each(cellwise, _sums, delta, *meshes, Response(Link(exponential=False), local))
    unobserved = "held-out galaxies lie where the completeness is 0, in {}; drop them"
    fault = Fault(unobserved, lambda n, w: (n > 0) & (w == 0), (counts, weight))
    [(galaxies, fitted, volume, *by_floor)] = refuse([fault], space, total(parts), keep=[])
    if galaxies == 0:
        raise InputError("there are no held-out galaxies to score")
    logs, masses = np.reshape(by_floor, (-1, 2)).T
    scale = result.nbar * volume / fitted
    if of_mean and result.s_std is None:
        # A smoothed mean has lost the variance that n̄ allows for.
        scale = volume / masses[0]
    scores = logs / galaxies + math.log(scale) + 1 - scale * masses / volume
    return HeldOut(float(scores.max()), _FLOORS[scores.argmax()])


def _as_traced(delta: Any, s_std: Any, exponent: float) -> Any:
    """The δ whose power is the posterior's mean of (1+δ)^exponent."""
    return (1 + delta) * np.exp((exponent - 1) / 2 * s_std**2) - 1


def _sums(delta: Any, held: Any, fitted: Any, weight: Any, response: Response) -> tuple[Any, ...]:
    """The three totals; then for each floor ΣN ln τ and Σwτ, with τ the density of tracers."""
    tracers = response.tracers(delta)[0]
    counts, met = held[held > 0], tracers[held > 0].astype(np.float64)
    terms = [counts, fitted, weight]
    for floor in _FLOORS:
        terms += [counts * np.log(np.maximum(met, floor)), weight * np.maximum(tracers, floor)]
    return tuple(term.sum(dtype=np.float64) for term in terms)
