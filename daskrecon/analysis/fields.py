"""The density field that a mesh file stands for."""

import math
from typing import Any

import dask.array as da
import numpy as np

from daskrecon.analysis.reductions import centre, check_mesh, not_finite, total
from daskrecon.core.errors import InputError, warn
from daskrecon.core.grid import Triple
from daskrecon.core.meshes import Meshes, stored_nbar, warn_if_partial
from daskrecon.engine.chunks import as_pencils, float_type, layout_of
from daskrecon.gridding.coarsen import coarsen
from daskrecon.results import MeshesLike, require_meshes
from daskrecon.sky.survey import Survey

_FIELDS = ("delta", "delta_mean", "counts")


def field_name(meshes: Meshes) -> str:
    """The array that is a file's density field. Raises InputError if it has none."""
    for name in _FIELDS:
        if name in meshes:
            return name
    raise InputError(
        f"{meshes.source} holds no density: it needs one of {', '.join(_FIELDS)}, "
        f"and has {', '.join(meshes.arrays)}"
    )


def as_density(field: MeshesLike, user: str) -> Meshes:
    """A field that the function `user` is to transform, as Meshes.

    Raises InputError if it has no density. Warns of a partial result and of a false void.
    """
    meshes = require_meshes(field, user)
    _refuse_selection(meshes, "run `reconstruct --estimate mean` on it first")
    warn_if_partial(meshes)
    warn_of_false_void(meshes)
    return meshes


def warn_of_false_void(meshes: Meshes) -> None:
    """Warn of a most probable field with unobserved regions. Computes, for such a field."""
    mode = "delta" in meshes and meshes.attrs.get("estimate", "mode") == "mode"
    lognormal = meshes.attrs.get("filter") in ("lognormal", "lognormal-additive")
    if not (mode and lognormal and "completeness" in meshes):
        return
    if (unobserved := total(meshes["completeness"] == 0) / meshes.grid.size) > 0.01:
        warn(
            f"{meshes.source} is a most probable field, and {unobserved:.0%} of it is unobserved. "
            "There it sinks below the mean density, and acts like a huge void; reconstruct it "
            "with --estimate=mean"
        )


def overdensity(meshes: Meshes) -> da.Array:
    """δ: a file's `delta` or `delta_mean`, or else N/(n̄·w) − 1, which is 0 where w = 0.

    Sums any counts now; the result is lazy. Raises InputError if there are none.
    """
    if (name := field_name(meshes)) != "counts":
        return meshes[name]
    layout = layout_of(meshes["counts"])
    counts = as_pencils(meshes["counts"], layout).astype(float_type(meshes["counts"].dtype))
    nbar = mean_count(meshes)
    if "completeness" not in meshes:
        return counts / nbar - 1
    completeness = as_pencils(meshes["completeness"], layout)
    return da.map_blocks(_weigh, counts, completeness, nbar, meta=np.empty((0, 0, 0), counts.dtype))


def mean_count(meshes: Meshes) -> float:
    """The mean of the counts; under a selection the stored n̄, or else ΣN/Σw. Computes."""
    selected = "completeness" in meshes
    if selected and (stored := stored_nbar(meshes)):
        return stored
    count = total(meshes["counts"])
    volume = total(meshes["completeness"]) if selected else meshes.grid.size
    if not math.isfinite(count + volume):
        raise not_finite(meshes.source)
    if count <= 0 or volume <= 0:
        raise InputError(f"{meshes.source} is empty: its counts sum to {count:g}")
    return count / volume


def density(meshes: Meshes) -> da.Array:
    """A file's matter density, up to a factor: 1 + δ, or counts that have no selection. Lazy."""
    _refuse_selection(meshes, "give the simulation's mesh, or a reconstruction")
    name = field_name(meshes)
    return meshes[name] if name == "counts" else meshes[name] + 1


def _refuse_selection(meshes: Meshes, advice: str) -> None:
    if field_name(meshes) == "counts" and "completeness" in meshes:
        raise InputError(
            f"{meshes.source} holds counts under a selection, which are not a density; {advice}"
        )


def observed_cells(meshes: Meshes) -> da.Array | None:
    """Where a survey was observed, lazily. None for a periodic box, all of which counts."""
    return (
        meshes["completeness"] > 0 if Survey.of(meshes.attrs) and "completeness" in meshes else None
    )


def observer(meshes: Meshes) -> Triple:
    """Where distances are measured from: (0, 0, 0) in a survey, and otherwise the box's centre."""
    return (0.0, 0.0, 0.0) if Survey.of(meshes.attrs) else centre(meshes.grid)


def overdensity_on(meshes: Meshes, like: Meshes) -> da.Array:
    """The `overdensity` of `meshes` on the cells of `like`, which may be coarser.

    Raises InputError if the two do not match.
    """
    same_box(meshes, like)
    return coarsen_to(overdensity(meshes), like.grid.shape, meshes.source, like.source)


def same_box(meshes: Meshes, like: Meshes) -> None:
    """Raise InputError if the two cover different boxes."""
    ours, theirs = meshes.grid, like.grid
    slack = 1e-3 * min(ours.cell_size)
    if not np.allclose(ours.box + ours.origin, theirs.box + theirs.origin, rtol=0, atol=slack):
        raise InputError(
            f"{meshes.source} and {like.source} cover different boxes: {ours.box} from "
            f"{ours.origin}, and {theirs.box} from {theirs.origin} Mpc/h; grid both in one box"
        )


def coarsen_to(delta: Any, shape: tuple[int, ...], name: str, other: str) -> Any:
    """`delta` averaged over the cells of a mesh of `shape`. Lazy.

    Raises InputError unless it is finer by one whole factor along all axes.
    """
    check_mesh(delta, name)
    if delta.shape == shape:
        return delta
    factor = delta.shape[0] // shape[0]
    if delta.shape != tuple(factor * n for n in shape):
        raise InputError(
            f"{name} has {delta.shape} cells and {other} has {shape}; the first must have the "
            "same mesh as the second, or one finer by a whole factor"
        )
    return coarsen(delta, factor, mean=True)


def _weigh(counts: np.ndarray, completeness: np.ndarray, nbar: float) -> np.ndarray:
    expected = nbar * completeness.astype(np.float64)
    ratio = np.divide(counts, expected, out=np.ones(counts.shape), where=expected != 0)
    return (ratio - 1).astype(counts.dtype)
