"""The filters as a scikit-learn estimator, scored by how well they predict unseen galaxies.

A filter may predict no galaxies, or fewer than none, in a cell that turns out to hold one, and a
single such cell would make the score −∞. So predictions are raised to a floor. Any one floor would
favour some filter, so every reconstruction is scored at the floor that suits it best.
"""

import functools
import math
import multiprocessing
import threading
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from daskrecon.assumptions.bias import BiasLike
from daskrecon.assumptions.power import PowerLike, as_power
from daskrecon.core.errors import InputError, positive
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Mesh
from daskrecon.engine import runtime
from daskrecon.engine.chunks import Split
from daskrecon.engine.graph import each, total
from daskrecon.engine.linalg import cellwise
from daskrecon.gridding.paint import paint
from daskrecon.gridding.particles import Particles
from daskrecon.gridding.readout import readout
from daskrecon.gridding.rows import held
from daskrecon.models.bias import Bias, PowerLawBias, Response, split_bias
from daskrecon.models.priors import Link
from daskrecon.reconstruction.counts import reconstruct
from daskrecon.reconstruction.workspace import Fault, Workspace, refuse
from daskrecon.results import Reconstruction
from daskrecon.solvers.newton import Step
from daskrecon.spectra.covariance import Power
from daskrecon.spectra.power import PowerSpectrum

# In units of the mean density of tracers.
_FLOORS = tuple(2 ** (-step / 2) for step in range(20, -1, -1))


class HeldOut(NamedTuple):
    """The gain in log-likelihood per galaxy over a uniform field, and the floor that gave it."""

    score: float
    floor: float


class DensityEstimator(BaseEstimator):
    """`reconstruct` for scikit-learn and dask-ml. X is positions, as `paint` takes them.

    Called from a program's main thread, methods use dask's scheduler or Client. From any other
    thread or a child process, as in the tasks of a search, they use that thread alone; there
    `completeness` must not be an array that is held on a cluster.

    Parameters
    ----------
    grid, power, completeness
        As in `reconstruct`.
    nbar, galaxies : float, optional
        A known n̄ and the number of galaxies that it holds for, so that it can be scaled to the rows
        that `fit` is given. By default n̄ is estimated from those rows.
    amplitude : float
        It multiplies `power`.
    filter, estimate, smoothing, bias, cell_average, tol, dtype, chunks
        As in `reconstruct`.

    Attributes
    ----------
    result_ : Reconstruction
        What `fit` found.
    """

    # Not a dataclass: dask would hash and rebuild one from its fields, without what `fit` found.
    def __init__(
        self,
        grid: Grid,
        power: PowerLike | None,
        *,
        completeness: Mesh | None = None,
        nbar: float | None = None,
        galaxies: float | None = None,
        filter: str = "lognormal",
        estimate: str = "mode",
        amplitude: float = 1.0,
        smoothing: float | None = None,
        bias: BiasLike = None,
        cell_average: bool = True,
        tol: float = 1e-4,
        dtype: DTypeLike = "float32",
        chunks: Split = None,
    ) -> None:
        self.grid = grid
        self.power = power
        self.completeness = completeness
        self.nbar = nbar
        self.galaxies = galaxies
        self.filter = filter
        self.estimate = estimate
        self.amplitude = amplitude
        self.smoothing = smoothing
        self.bias = bias
        self.cell_average = cell_average
        self.tol = tol
        self.dtype = dtype
        self.chunks = chunks

    def fit(self, X: Particles, y: None = None) -> Self:
        """Reconstruct the field behind these galaxies. Computes, and raises as `reconstruct`."""
        power = amplified(self.power, self.amplitude)
        with self._place():
            counts, completeness = self._meshes(X)
            (counts,) = held(counts)
            self.result_ = reconstruct(
                counts,
                self.grid,
                power,
                completeness,
                self._nbar_of(counts),
                self.filter,
                estimate=self.estimate,
                bias=self.bias,
                smoothing=self.smoothing,
                cell_average=self.cell_average,
                tol=self.tol,
                dtype=self.dtype,
                chunks=self.chunks,
                progress=self._carry_on,
            )
        return self

    def predict(self, X: Particles) -> np.ndarray:
        """The matter density over its mean, 1 + δ, in the cell of each position. Computes."""
        check_is_fitted(self)
        with self._place():
            return 1 + runtime.compute(readout(self.result_.delta, self.grid, X))[0]

    def score(self, X: Particles, y: None = None) -> float:
        """The Poisson log-likelihood of held-out galaxies, per galaxy, less a uniform field's.

        X must be a random share of the whole catalogue, never a block of a sorted one. Predicted
        densities are raised to the floor that scores best, whatever the filter. Computes.
        """
        return self._held_out(X).score

    def _held_out(self, X: Any) -> HeldOut:
        check_is_fitted(self)
        bias: Any = self.bias
        if isinstance(bias, str):
            bias = PowerLawBias(self.result_.attrs["bias_exponent"])
        with self._place():
            return _held_out_score(self.result_, self._meshes(X)[0], bias)

    def _meshes(self, X: Any) -> tuple[da.Array, Any]:
        """The counts of X, and their completeness."""
        return paint(X, self.grid, chunks=self.chunks), self.completeness

    def _nbar_of(self, counts: da.Array) -> float | None:
        if (self.nbar is None) != (self.galaxies is None):
            raise InputError(
                "give nbar together with galaxies, the size of the catalogue that it holds for, so "
                "that it can be scaled to a fold; or give neither, and it is estimated"
            )
        if self.nbar is None:
            return None
        per_galaxy = positive(self.nbar, "nbar") / positive(self.galaxies, "galaxies")
        # With no galaxies at all, `reconstruct` has the better message.
        return per_galaxy * float(runtime.compute(counts.sum(dtype=np.float64))[0]) or None

    def _carry_on(self, step: Step) -> None:
        """Called at every iteration of a fit, which ends if this raises."""

    def _place(self) -> AbstractContextManager[None]:
        """Inside a task, waiting for the cluster could deadlock, and threads would crowd it."""
        main = threading.current_thread() is threading.main_thread()
        return nullcontext() if main and not multiprocessing.parent_process() else runtime.serial()


def amplified(power: PowerLike | None, amplitude: float) -> Power | None:
    """`power` times `amplitude`. Raises InputError unless that is positive."""
    power, amplitude = as_power(power), positive(amplitude, "the amplitude")
    if isinstance(power, PowerSpectrum):
        return power.scaled(amplitude)
    return functools.partial(_times, power, amplitude) if callable(power) else power


def _times(power: Power, amplitude: float, k: np.ndarray) -> np.ndarray:
    return amplitude * power(k)


def _held_out_score(result: Reconstruction, unseen: Any, bias: Bias) -> HeldOut:
    """Σ(N ln λ − λ) over the `unseen` counts, less that of a uniform field, per galaxy. Computes.

    λ is the result's expected count, scaled from its own number of galaxies to theirs. Raises
    InputError if there are none, or some lie where the completeness is 0.
    """
    assert result.nbar is not None
    space = Workspace(result.delta, "δ", result.grid, result.delta.dtype, None)
    local, scale_dependent = split_bias(bias)
    delta, counts = space.field(result.delta, "δ"), space.field(unseen, "the held-out counts")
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


def _sums(delta: Any, unseen: Any, fitted: Any, weight: Any, response: Response) -> tuple[Any, ...]:
    """The three totals; then for each floor ΣN ln τ and Σwτ, with τ the density of tracers."""
    tracers = response.tracers(delta)[0]
    counts, met = unseen[unseen > 0], tracers[unseen > 0].astype(np.float64)
    terms = [counts, fitted, weight]
    for floor in _FLOORS:
        terms += [counts * np.log(np.maximum(met, floor)), weight * np.maximum(tracers, floor)]
    return tuple(term.sum(dtype=np.float64) for term in terms)
