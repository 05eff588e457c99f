"""What a mesh file says of its own window and shot noise, for measuring its spectrum."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np

from daskrecon.analysis.fields import field_name, mean_count, observed_cells, same_box
from daskrecon.analysis.reductions import total
from daskrecon.core.errors import InputError, warn
from daskrecon.core.meshes import Meshes
from daskrecon.engine.chunks import float_type
from daskrecon.io.attributes import sky_frame

WINDOWED = (
    "this P(k) is windowed: the true one is convolved with that of the selection, or of the "
    "observed region's shape, so it is blurred, and too low on scales near that region's size"
)


@dataclass(frozen=True)
class Tracer:
    """A lazy overdensity, the scheme that painted it if any, and its shot noise in (Mpc/h)³."""

    delta: da.Array
    scheme: str | None = None
    shot_noise: float = 0.0


def tracers_of(
    files: Sequence[Meshes], scheme: str | None = None, shot_noise: float | None = None
) -> list[Tracer]:
    """The `tracer` of each. `scheme` (or "none") and `shot_noise` replace the first one's own.

    Raises InputError unless they share a grid.
    """
    first, *others = files
    for other in others:
        same_box(first, other)
        if other.grid.shape != first.grid.shape:
            raise InputError(
                f"{first.source} has {first.grid.shape} cells and {other.source} has "
                f"{other.grid.shape}; grid both on one mesh"
            )
    for file in files:
        if is_windowed(file):
            warn(f"{file.source}: {WINDOWED}")
    own = tracer(first, shot_noise)
    if scheme:
        own = replace(own, scheme=None if scheme == "none" else scheme)
    # A truth that fills the box is seen through the survey's window.
    return [own, *(tracer(other, window=observed_cells(first)) for other in others)]


def is_windowed(meshes: Meshes) -> bool:
    """Whether its spectrum is measured through a survey's edges or a selection."""
    return "completeness" in meshes and (field_name(meshes) == "counts" or bool(sky_frame(meshes)))


def through_window(delta: da.Array, observed: da.Array | None) -> da.Array:
    """δ less its observed mean, 0 elsewhere, and scaled to the power of a full box. Sums now."""
    if observed is None:
        return delta
    if not (cells := total(observed)):
        raise InputError("the completeness is 0 everywhere, so there is no spectrum to measure")
    mean = total(da.where(observed, delta, 0)) / cells
    return da.where(observed, delta - mean, 0) * math.sqrt(delta.size / cells)


def tracer(
    meshes: Meshes, shot_noise: float | None = None, window: da.Array | None = None
) -> Tracer:
    """A file's field as `measure_power` should take it. Sums the counts now.

    A `delta` was not painted, and has no shot noise. Counts under a selection become
    (N − n̄·w) / (n̄·√⟨w²⟩), whose spectrum is the galaxies' own, blurred by the selection's window.
    Any other field is 0 outside a survey's observed cells, or else outside the `window`.
    `shot_noise`, if given, replaces the file's own.
    """
    name, own = field_name(meshes), observed_cells(meshes)
    window = window if own is None else own
    if name != "counts":
        return Tracer(through_window(meshes[name], window), None, shot_noise or 0.0)
    stored, grid = meshes["counts"], meshes.grid
    counts = stored.astype(float_type(stored.dtype))
    whole_numbers = stored.dtype.kind != "f"
    scheme = meshes.attrs.get("scheme", "ngp" if whole_numbers else None)

    nbar, count = mean_count(meshes), total(stored)
    if "completeness" in meshes:
        selection = meshes["completeness"]
        scale = nbar * math.sqrt(total(selection.astype(np.float64) ** 2) / grid.size)
        delta = (counts - nbar * selection) / scale
    else:
        scale, delta = nbar, through_window(counts / nbar - 1, window)

    if shot_noise is not None:
        return Tracer(delta, scheme, shot_noise)
    # Σ weight² is the number of particles only where each weighs one, and nothing blurs them.
    particles = count if whole_numbers else meshes.attrs.get("particles", math.nan)
    spread = {"smoothed_by", "real_space", *["coarsened_by"] * (scheme != "ngp")}
    blurred = bool(spread & meshes.attrs.keys())
    if "weight_unit" in meshes.attrs and not blurred:
        # The variance of a sum of weights.
        count = meshes.attrs["weight_unit"] * total(
            counts * meshes.arrays.get("relative_weight", 1)
        )
    elif blurred or "weights" in meshes.attrs or not math.isclose(particles, count, rel_tol=1e-4):
        warn(
            f"the counts of {meshes.source} are weighted, blurred or of unknown origin, so their "
            "shot noise is unknown; it is left in, unless you give it with --shot-noise"
        )
        return Tracer(delta, scheme)
    return Tracer(delta, scheme, grid.cell_volume * count / grid.size / scale**2)
