"""How close a field is to the truth: the paper's r and D_Euc."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from daskrecon.analysis import fields
from daskrecon.analysis.fields import coarsen_to, overdensity, overdensity_on
from daskrecon.analysis.reductions import (
    check_mesh,
    distance_edges,
    not_finite,
    shell_sums,
    sum_over,
)
from daskrecon.core.errors import warn
from daskrecon.core.grid import Grid, check_grid, check_shape
from daskrecon.core.meshes import Mesh, Meshes
from daskrecon.engine.chunks import Region
from daskrecon.results import MeshesLike, as_meshes


@dataclass(frozen=True)
class Scores:
    """r = Σ δ_true·δ / √(Σ δ_true² · Σ δ²), not centred, and d_euc = √mean((δ − δ_true)²).

    r is NaN if either field is zero everywhere.
    """

    r: float
    d_euc: float


@dataclass(frozen=True)
class ScoresByDistance:
    """`Scores` in shells about the observer, between `edges` (Mpc/h). Empty shells give NaN."""

    edges: np.ndarray
    cells: np.ndarray
    r: np.ndarray
    d_euc: np.ndarray


def compare(delta: MeshesLike | Mesh, truth: MeshesLike | Mesh) -> Scores:
    """Score an overdensity against the true one. Computes, a chunk at a time.

    Parameters
    ----------
    delta : Meshes, result, path or array
        An array is δ. The others stand for their `delta`, their `delta_mean`, or the overdensity of
        their `counts`.
    truth : Meshes, result, path or array
        If it is finer by a whole factor, it is averaged onto the cells of `delta`.

    Returns
    -------
    Scores

    Raises
    ------
    InputError
        For meshes that do not match or are not finite.
    """
    r, d_euc = _scores(sum_over(_sums, paired(delta, truth)))
    return Scores(float(r), float(d_euc))


def compare_by_distance(
    delta: MeshesLike | Mesh,
    truth: MeshesLike | Mesh,
    grid: Grid | None = None,
    *,
    bins: ArrayLike = 16,
    observer: ArrayLike | None = None,
) -> ScoresByDistance:
    """`compare` in shells about an observer. Computes, a chunk at a time.

    Parameters
    ----------
    delta, truth : Meshes, result, path or array
        As in `compare`.
    grid : Grid, optional
        That of `delta`, if it is an array.
    bins : int or array
        The shells' edges in Mpc/h, or a number of shells that span all cells. Distances are to cell
        centres, and do not wrap around the box.
    observer : three floats, optional
        In Mpc/h. The default is a survey's own observer, or else the centre of the box.

    Returns
    -------
    ScoresByDistance

    Raises
    ------
    InputError
        For meshes that do not match or are not finite, and for unusable bins.
    """
    delta = as_meshes(delta)
    if grid is None and isinstance(delta, Meshes):
        grid, observer = delta.grid, fields.observer(delta) if observer is None else observer
    grid = check_grid(grid)
    delta, truth = paired(delta, truth)
    check_shape(delta, grid, "the field")
    place, edges = distance_edges(grid, bins, observer)
    sums = shell_sums(_terms, [delta, truth], grid, place, edges)
    return ScoresByDistance(edges, sums[0].astype(np.int64), *_scores(sums))


def paired(delta: Any, truth: Any) -> list[Any]:
    """The two arguments of `compare` as overdensities of one shape."""
    delta, truth = as_meshes(delta), as_meshes(truth)
    if isinstance(truth, Meshes):
        truth = overdensity_on(truth, delta) if isinstance(delta, Meshes) else overdensity(truth)
    if isinstance(delta, Meshes):
        delta = overdensity(delta)
    check_mesh(delta, "the field")
    check_mesh(truth, "the truth")
    for name, mesh in (("the field", delta), ("the truth", truth)):
        if mesh.dtype.kind != "f":
            warn(f"{name} holds integers, but is taken as δ; for counts, give counts/mean − 1")
    return [delta, coarsen_to(truth, delta.shape, "the truth", "the field")]


def _terms(delta: np.ndarray, truth: np.ndarray) -> list[np.ndarray]:
    # The error has a sum of its own: from the other three it would cancel for close fields.
    return [delta**2, truth**2, delta * truth, (delta - truth) ** 2]


def _sums(_: Region, delta: np.ndarray, truth: np.ndarray) -> list[float]:
    return [delta.size, *(term.sum() for term in _terms(delta, truth))]


def _scores(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cells, own, true, cross, error = sums
    for name, squares in (("the field", own), ("the truth", true)):
        if not math.isfinite(squares.sum()):
            raise not_finite(name)
    with np.errstate(invalid="ignore"):
        return cross / (np.sqrt(own) * np.sqrt(true)), np.sqrt(error / cells)
