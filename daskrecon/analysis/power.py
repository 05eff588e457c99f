"""Auto and cross power spectra of meshes, on the pencil FFT."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from daskrecon.analysis import windows
from daskrecon.analysis.reductions import not_finite, sum_over_chunks
from daskrecon.analysis.shells import bin_edges, bin_sums
from daskrecon.analysis.tracers import tracers_of
from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid, check_grid, check_shape
from daskrecon.core.meshes import Mesh, Meshes
from daskrecon.engine.chunks import Region, layout_of
from daskrecon.fourier.convolution import rfftn
from daskrecon.fourier.modes import multiplicity, wavenumbers, wavevectors
from daskrecon.gridding.strategy import check_scheme
from daskrecon.io.results import MeshesLike, as_meshes

# A prior continues a table along its last two rows, so those must not be noisy neighbours.
_RELATIVE_WIDTH = 0.05


@dataclass(frozen=True)
class MeasuredPower:
    """A spectrum in shells of |k|. Shells with no modes are left out.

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

    `scheme` ("ngp", "cic", "tsc" or "pcs") divides out the window of a painted mesh. `shot_noise`,
    the volume per particle in (Mpc/h)³, is subtracted from auto spectra as that scheme shapes it.
    Each takes a pair for two meshes that differ. `dealias` also removes the power that painting
    folds in from past the Nyquist wavenumber, as a power law would give it.

    `Meshes`, a result or a mesh file's path bring their own grid, scheme and shot noise. For those,
    one `scheme` (or "none") and one `shot_noise` replace the first's own.

    `bins` gives edges in h/Mpc, or a number of equal bins up to the Nyquist wavenumber. By default
    bins are one fundamental mode wide, widening to 5% of k. Raises InputError for a mesh of the
    wrong shape or that is not finite, and for bins that hold no mode.
    """
    delta, other = as_meshes(delta), as_meshes(other)
    if isinstance(delta, Meshes) and isinstance(other, Meshes | None):
        if not (isinstance(scheme, str | None) and isinstance(shot_noise, float | int | None)):
            raise InputError("with Meshes, give one scheme and one shot_noise, for the first")
        if grid not in (None, delta.grid):
            raise InputError(f"{delta.source} is on {delta.grid}, not {grid}; leave the grid out")
        found = tracers_of([delta] if other is None else [delta, other], scheme, shot_noise)
        grid, delta, other = delta.grid, found[0].delta, found[1].delta if other else None
        scheme, shot_noise = [own.scheme for own in found], [own.shot_noise for own in found]
    grid, shot_noise = check_grid(grid), 0.0 if shot_noise is None else shot_noise
    meshes = {"the mesh": delta} | ({} if other is None else {"the other mesh": other})
    for name, mesh in meshes.items():
        check_shape(mesh, grid, name)
    schemes, noises = _each(scheme, len(meshes), "scheme"), _each(shot_noise, len(meshes), "noise")
    schemes = [own if own is None else check_scheme(own) for own in schemes]
    for noise in noises:
        if not 0 <= noise < math.inf:
            raise InputError(f"the shot noise must be finite and not negative, got {noise}")
    if dealias and (other is not None or schemes[0] is None):
        raise InputError("aliases can be removed only from the auto spectrum of a painted mesh")

    edges = _edges(grid, bins)
    layout = layout_of(delta)
    spectra = [rfftn(mesh, layout) for mesh in meshes.values()]
    sums = sum_over_chunks(_mode_sums, spectra, grid, edges, schemes)
    if not sums[0].any():
        raise InputError(f"no mode of this mesh has k from {edges[0]:g} to {edges[-1]:g} h/Mpc")
    sums = sums[:, sums[0] > 0]
    modes, (k, *means) = sums[0].astype(np.int64), sums[1:] / sums[0]

    autos = []
    for i, name in enumerate(meshes):
        measured, noise = means[2 * i], noises[i] * means[2 * i + 1]
        if not np.isfinite(measured).all():
            raise not_finite(name)
        power = measured - noise
        if dealias:
            power = windows.remove_aliases(k, power, schemes[i], grid)
        autos.append(MeasuredPower(k, power, modes, noise))
    if other is None:
        return autos[0]
    with np.errstate(invalid="ignore"):
        correlation = means[4] / np.sqrt(means[0] * means[2])
    return MeasuredPower(k, means[4], modes, np.zeros_like(k), (autos[0], autos[1]), correlation)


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
        window = windows.window(scheme, vectors, grid)
        modes = spectrum * (math.sqrt(grid.cell_volume / grid.size) / window)
        clean.append(modes)
        terms.append(weight * (modes.real**2 + modes.imag**2))
        terms.append(weight * windows.noise_shape(scheme, vectors, grid) / window**2)
    if len(clean) == 2:
        terms.append(weight * (clean[0] * clean[1].conj()).real)
    return bin_sums(k, edges, terms)
