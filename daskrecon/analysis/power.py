"""Auto and cross power spectra of meshes, on the pencil FFT.

What painting does to a spectrum (the window, the shape of the shot noise, and aliasing) follows
Jing (2005), with the shot noise of PCS from Sefusatti et al. (2016).
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from daskrecon.analysis.fields import field_name, mean_count, observed_cells, same_box
from daskrecon.analysis.reductions import bin_edges, bin_sums, not_finite, sum_over_chunks, total
from daskrecon.core.errors import InputError, warn
from daskrecon.core.grid import Grid, check_grid, check_shape
from daskrecon.core.meshes import Mesh, Meshes
from daskrecon.engine.chunks import Region, float_type, layout_of
from daskrecon.fourier.convolution import rfftn
from daskrecon.fourier.modes import multiplicity, wavenumbers, wavevectors
from daskrecon.gridding.strategy import check_scheme
from daskrecon.results import MeshesLike, as_meshes
from daskrecon.sky.survey import RealSpace, Survey

# A prior continues a table along its last two rows, so those must not be noisy neighbours.
_RELATIVE_WIDTH = 0.05
_NAMES = ("the mesh", "the other mesh")
WINDOWED = (
    "this P(k) is windowed: the true one is convolved with that of the selection, or of the "
    "observed region's shape, so it is blurred, and too low on scales near that region's size"
)
# Along one axis, Σ W² over all aliases as a polynomial in sin²(k·h/2). Its length is W's order.
_ALIAS_SUMS = {
    "ngp": (1.0,),
    "cic": (1.0, -2 / 3),
    "tsc": (1.0, -1.0, 2 / 15),
    "pcs": (1.0, -4 / 3, 2 / 5, -4 / 315),
}
_ALIASES = np.array(list(itertools.product(range(-2, 3), repeat=3)))
# Spectra steeper than the first alias too little to matter, and none rises past the Nyquist.
_SLOPES = (-4.0, 0.0)


@dataclass(frozen=True)
class Tracer:
    """A lazy overdensity, the scheme that painted it if any, and its shot noise in (Mpc/h)³."""

    delta: Mesh
    scheme: str | None = None
    shot_noise: float = 0.0


@dataclass(frozen=True)
class MeasuredPower:
    """A spectrum in shells of wavenumber. Shells with no modes are left out.

    `k` (h/Mpc) is the mean over a shell's `modes`, which count k and −k apart. `power` is in
    (Mpc/h)³, and `shot_noise` is what was subtracted from it. For two meshes `power` is the cross
    spectrum, `autos` holds the spectrum of each, and `correlation` is P₁₂/√(P₁·P₂) with the noise
    left in, so that it lies between −1 and 1.
    """

    k: np.ndarray
    power: np.ndarray
    modes: np.ndarray
    shot_noise: np.ndarray
    autos: tuple["MeasuredPower", "MeasuredPower"] | None = None
    correlation: np.ndarray | None = None


def measure_power(
    delta: MeshesLike | Mesh,
    grid: Grid | None = None,
    *,
    other: MeshesLike | Mesh | None = None,
    bins: ArrayLike | None = None,
    scheme: str | Sequence[str | None] | None = None,
    shot_noise: float | Sequence[float] | None = None,
    dealias: bool = False,
) -> MeasuredPower:
    """The spectrum of an overdensity, or its cross spectrum with `other`. Computes, by chunks.

    Parameters
    ----------
    delta : Meshes, result, path or array
        All but an array bring their own grid, scheme and shot noise.
    grid : Grid, optional
        That of an array.
    other : Meshes, result, path or array, optional
        A second field, on the same grid.
    bins : int or array, optional
        Edges in h/Mpc, or a number of equal bins up to the Nyquist wavenumber. By default bins are
        one fundamental mode wide, widening to 5% of k.
    scheme : {"ngp", "cic", "tsc", "pcs"}, optional
        Divides out the window of a painted mesh. Two arrays may take a pair. For Meshes, one scheme
        or "none" replaces that of the first.
    shot_noise : float, optional
        The volume per particle, in (Mpc/h)³, which is subtracted from auto spectra as the scheme
        shapes it. Two arrays may take a pair. For Meshes, it replaces that of the first.
    dealias : bool
        Also remove the power that painting folds in from past the Nyquist wavenumber, as a power
        law would give it.

    Returns
    -------
    MeasuredPower

    Raises
    ------
    InputError
        For a mesh that has the wrong shape or is not finite, and for bins that hold no mode.
    """
    delta, other = as_meshes(delta), as_meshes(other)
    if isinstance(delta, Meshes) and isinstance(other, Meshes | None):
        if not (isinstance(scheme, str | None) and isinstance(shot_noise, float | int | None)):
            raise InputError("with Meshes, give one scheme and one shot_noise, for the first")
        if grid not in (None, delta.grid):
            raise InputError(f"{delta.source} is on {delta.grid}, not {grid}; leave the grid out")
        files = [delta] if other is None else [delta, other]
        return power_of(tracers_of(files, scheme, shot_noise), delta.grid, bins, dealias)
    meshes: list[Any] = [delta] if other is None else [delta, other]
    schemes = _each(scheme, len(meshes), "scheme")
    noises = _each(0.0 if shot_noise is None else shot_noise, len(meshes), "noise")
    return power_of(list(map(Tracer, meshes, schemes, noises)), check_grid(grid), bins, dealias)


def power_of(
    tracers: Sequence[Tracer], grid: Grid, bins: ArrayLike | None = None, dealias: bool = False
) -> MeasuredPower:
    """`measure_power` of one tracer, or of two."""
    for own, name in zip(tracers, _NAMES, strict=False):
        check_shape(own.delta, grid, name)
        if not 0 <= own.shot_noise < math.inf:
            raise InputError(f"the shot noise must be finite and not negative: {own.shot_noise}")
    schemes: list[Any] = [own.scheme and check_scheme(own.scheme) for own in tracers]
    if dealias and (len(tracers) > 1 or not schemes[0]):
        raise InputError("aliases can be removed only from the auto spectrum of a painted mesh")

    edges = _edges(grid, bins)
    layout = layout_of(tracers[0].delta)
    spectra = [rfftn(own.delta, layout) for own in tracers]
    sums = sum_over_chunks(_mode_sums, spectra, grid, edges, schemes)
    if not sums[0].any():
        raise InputError(f"no mode of this mesh has k from {edges[0]:g} to {edges[-1]:g} h/Mpc")
    sums = sums[:, sums[0] > 0]
    modes, (k, *means) = sums[0].astype(np.int64), sums[1:] / sums[0]

    autos = []
    for i, own in enumerate(tracers):
        measured, noise = means[2 * i], own.shot_noise * means[2 * i + 1]
        if not np.isfinite(measured).all():
            raise not_finite(_NAMES[i])
        power = measured - noise
        if dealias:
            power = _remove_aliases(k, power, schemes[i], grid)
        autos.append(MeasuredPower(k, power, modes, noise))
    if len(autos) == 1:
        return autos[0]
    with np.errstate(invalid="ignore"):
        correlation = means[4] / np.sqrt(means[0] * means[2])
    return MeasuredPower(k, means[4], modes, np.zeros_like(k), (autos[0], autos[1]), correlation)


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
    return "completeness" in meshes and (
        field_name(meshes) == "counts" or bool(Survey.of(meshes.attrs))
    )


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
    blurred = "smoothed_by" in meshes.attrs or RealSpace.of(meshes.attrs) is not None
    blurred |= "coarsened_by" in meshes.attrs and scheme != "ngp"
    if "weight_unit" in meshes.attrs and not blurred:
        # The variance of a sum of weights.
        relative_weight = meshes.arrays.get("relative_weight", 1)
        count = meshes.attrs["weight_unit"] * total(counts * relative_weight)
    elif blurred or "weights" in meshes.attrs or not math.isclose(particles, count, rel_tol=1e-4):
        warn(
            f"the counts of {meshes.source} are weighted, blurred or of unknown origin, so their "
            "shot noise is unknown; it is left in, unless you give it with --shot-noise"
        )
        return Tracer(delta, scheme)
    return Tracer(delta, scheme, grid.cell_volume * count / grid.size / scale**2)


def _each(value: Any, count: int, name: str) -> list[Any]:
    if not isinstance(value, tuple | list):
        return [value] * count
    if len(value) != count:
        raise InputError(f"give one {name}, or one for each mesh; got {value!r}")
    return list(value)


def _edges(grid: Grid, bins: ArrayLike | None) -> np.ndarray:
    # An axis of one cell has no modes, and so sets neither limit.
    axes = [axis for axis in range(3) if grid.shape[axis] > 1] or [0]
    fundamental = 2 * np.pi / max(grid.box[axis] for axis in axes)
    nyquist = np.pi / max(grid.cell_size[axis] for axis in axes)
    # Edges lie half-way between multiples of the fundamental, where a cube has no mode.
    steps = [max(math.floor(nyquist / fundamental + 1e-9), 1)]
    if bins is not None:
        return bin_edges(bins, fundamental / 2, (steps[0] + 0.5) * fundamental)
    while steps[-1] > 0:
        steps.append(steps[-1] - max(round(_RELATIVE_WIDTH * steps[-1]), 1))
    return (np.array(steps[::-1]) + 0.5) * fundamental


def _mode_sums(region: Region, *arguments: Any) -> list[np.ndarray]:
    """By bin: modes, Σk, then each mesh's power and shape of noise, then the cross power."""
    *spectra, grid, edges, schemes = arguments
    vectors, k = wavevectors(grid, region), wavenumbers(grid, region)
    weight = multiplicity(grid, region) * (k > 0)
    terms, clean = [weight, weight * k], []
    for spectrum, scheme in zip(spectra, schemes, strict=True):
        window = _window(scheme, vectors, grid)
        modes = spectrum * (math.sqrt(grid.cell_volume / grid.size) / window)
        clean.append(modes)
        terms.append(weight * (modes.real**2 + modes.imag**2))
        terms.append(weight * _noise_shape(scheme, vectors, grid) / window**2)
    if len(clean) == 2:
        terms.append(weight * (clean[0] * clean[1].conj()).real)
    return bin_sums(k, edges, terms)


def _window(scheme: str | None, k: Sequence[np.ndarray], grid: Grid) -> np.ndarray:
    """W(k), by which painting multiplies a mode. `k` is kx, ky and kz in h/Mpc."""
    order = len(_ALIAS_SUMS[scheme]) if scheme else 0
    x, y, z = (
        np.sinc(part * h / (2 * np.pi)) ** order for part, h in zip(k, grid.cell_size, strict=True)
    )
    return x * y * z


def _noise_shape(scheme: str | None, k: Sequence[np.ndarray], grid: Grid) -> np.ndarray:
    """The spectrum of painted Poisson points over their shot noise."""
    terms = _ALIAS_SUMS[scheme or "ngp"]
    x, y, z = (
        polynomial.polyval(np.sin(part * h / 2) ** 2, terms)
        for part, h in zip(k, grid.cell_size, strict=True)
    )
    return x * y * z


def _remove_aliases(k: np.ndarray, power: np.ndarray, scheme: str, grid: Grid) -> np.ndarray:
    """A deconvolved spectrum without the power folded in from past the Nyquist wavenumber.

    That power is taken to go on as the power law of the last octave. Raises InputError if the
    octave has too few bins with power in them to fit one.
    """
    from scipy.optimize import minimize_scalar

    nyquist = np.pi / max(grid.cell_size)
    octave = (k > nyquist / 2) & (k < nyquist)
    if octave.sum() < 3 or (power[octave] <= 0).any():
        raise InputError(
            "removing aliases needs three or more bins above half the Nyquist wavenumber, all "
            "above the shot noise; use more bins or more particles, or leave the aliases in"
        )

    def misfit(slope: float) -> float:
        model = k[octave] ** slope * _alias_ratio(k[octave], slope, scheme, grid)
        return float(np.var(np.log(power[octave] / model)))

    slope = minimize_scalar(misfit, bounds=_SLOPES, options={"xatol": 1e-3}).x
    return power / _alias_ratio(k, slope, scheme, grid)


def _alias_ratio(k: np.ndarray, slope: float, scheme: str, grid: Grid) -> np.ndarray:
    """The deconvolved spectrum over the true one, k^slope, averaged over directions."""
    # One octant is enough, and equal steps in the polar cosine and the azimuth are equal areas.
    steps = (np.arange(10) + 0.5) / 10
    cosine, azimuth = (part.ravel() for part in np.meshgrid(steps, steps * np.pi / 2))
    sine = np.sqrt(1 - cosine**2)
    directions = np.stack([sine * np.cos(azimuth), sine * np.sin(azimuth), cosine])
    shifts = (2 * np.pi * _ALIASES / grid.cell_size).T
    ratios = []
    for size in k:
        own = size * directions[:, :, None]
        folded = own + shifts[:, None, :]
        weights = (_window(scheme, list(folded), grid) / _window(scheme, list(own), grid)) ** 2
        ratios.append((weights * (np.linalg.norm(folded, axis=0) / size) ** slope).sum(1).mean())
    return np.array(ratios)
