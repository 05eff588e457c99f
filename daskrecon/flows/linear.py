"""Linear theory: the flow that a density field drives, and its error from draws or samples."""

import logging
import math
from collections.abc import Iterable, Mapping
from typing import Any

import dask.array as da
import numpy as np

from daskrecon.core.errors import InputError, positive, warn
from daskrecon.core.grid import Grid
from daskrecon.engine import graph
from daskrecon.engine.chunks import Region, chunk_regions, float_type, layout_of
from daskrecon.fourier.convolution import real_field
from daskrecon.fourier.modes import potential, slopes
from daskrecon.fourier.pencils import PencilFFT
from daskrecon.models.bias import Bias, LinearBias, PowerLawBias, TracerBias, split_bias
from daskrecon.sky.shells import Shells, scaled_by_distance
from daskrecon.sky.survey import Cosmology, RealSpace, stored_number

# The x, y and z components of a vector field.
Flow = tuple[da.Array, ...]
COMPONENTS = ("vx", "vy", "vz")
# Ω_m(z)^0.55 never passes 1. Much more than that is a percentage or a speed.
_FASTEST_GROWTH = 3
# h/Mpc: where most of the flow's variance lies.
_FLOW_WAVENUMBER = 0.05
# A flow that is wrong by this share adds little to what linear theory misses.
_BIAS_SLACK = 0.2
_log = logging.getLogger(__name__)


def growth_of(attrs: Mapping[str, Any], rate: float | None = None) -> tuple[float, float]:
    """f, unless it is given, and aH at a mesh's Ω_m and redshift. Reports any that it assumed."""
    check_growth_rate(rate)
    cosmology = Cosmology.of(attrs)
    # A snapshot's last output may fall just past z = 0.
    redshift = stored_number(attrs, "redshift", 0.0, -0.9, math.inf)
    rate, expansion = rate or cosmology.growth_rate(redshift), cosmology.expansion_rate(redshift)
    assumed = [name for name in ("omega_m", "redshift") if name not in attrs]
    _log.info(
        f"flows: f = {rate:.3g} and aH = {expansion:.4g} km/s per Mpc/h, for Ω_m = "
        f"{cosmology.omega_m:g} at z = {redshift:.3g}"
        + (f" ({' and '.join(assumed)} assumed)" if assumed else "")
    )
    return float(rate), expansion


def check_growth_rate(rate: float | None) -> None:
    """Raise InputError unless `rate` is None or could be f."""
    if rate is not None and positive(rate, "--growth-rate") > _FASTEST_GROWTH:
        raise InputError(f"--growth-rate is f = d ln D / d ln a, about 0.5 today; got {rate:g}")


def large_scale_bias(bias: Bias) -> float:
    """dδ_galaxies/dδ at δ = 0, on the scale of flows. Raises InputError for what is no bias."""
    local, scale_dependent = split_bias(bias)
    if scale_dependent is not None:
        return float(scale_dependent(_FLOW_WAVENUMBER))
    if isinstance(local, LinearBias):
        return local.b
    if isinstance(local, TracerBias):
        return local.large_scale
    if isinstance(local, PowerLawBias):
        return local.exponent
    return positive(np.mean(local.derivative(np.zeros(1))), "the bias's slope at δ = 0")


def warn_of_other_bias(attrs: Mapping[str, Any], bias: Bias) -> None:
    """Warn if counts with these attributes were moved to real space under another bias."""
    moved = RealSpace.of(attrs)
    if moved and (used := moved.bias) and abs(large_scale_bias(bias) / used - 1) > _BIAS_SLACK:
        warn(
            f"these counts were moved to real space for a bias of {used:.3g}, but the filter's is "
            f"{large_scale_bias(bias):.3g}; give the same --bias to `grid` (grid_survey)"
        )


def linear_flow(delta: da.Array, grid: Grid, scale: float, smoothing: float) -> Flow:
    """The curl-free, periodic field whose divergence is −`scale`·δ, with no mean. Lazy.

    δ is first smoothed by a Gaussian of standard deviation `smoothing` (Mpc/h).
    """
    layout, dtype = layout_of(delta), float_type(delta.dtype)
    fft = PencilFFT(layout)
    spectrum = fft.forward(real_field(delta, layout))
    places = chunk_regions(layout.spectral_chunks)
    modes = graph.each(potential, spectrum, places, grid, smoothing, scale)
    gradients = (graph.each(_derivative, modes, places, grid, axis) for axis in range(3))
    return tuple(graph.to_dask(fft.inverse(part), layout.chunks, dtype) for part in gradients)


def flow_at_own_epochs(
    delta: da.Array, grid: Grid, attrs: Mapping[str, Any], scale: float, smoothing: float
) -> Flow:
    """`linear_flow`, where `scale` is aHf at the redshift in `attrs`. Lazy.

    On a light cone δ is first brought to one epoch, and the flow then to each cell's own.
    """
    if not attrs.get("light_cone"):
        return linear_flow(delta, grid, scale, smoothing)
    cosmology, distances = Cosmology.of(attrs), Shells(grid, delta.chunks).distances
    redshifts = [attrs.get("redshift", 0.0), *cosmology.distances.redshift(distances)]
    typical, *rates = (cosmology.growth_rate(z) * cosmology.expansion_rate(z) for z in redshifts)
    growth = cosmology.growth(redshifts[1:])
    today = scaled_by_distance(delta, grid, distances, 1 / growth)
    flow = linear_flow(today, grid, scale / typical, smoothing)
    return tuple(scaled_by_distance(part, grid, distances, growth * rates) for part in flow)


def flow_errors(
    flow: Flow, deviations: Iterable[Flow], grid: Grid, covariance: np.ndarray
) -> list[da.Array]:
    """The rms of `deviations` along x, y, z and away from (0, 0, 0). Computes, one at a time.

    To that is added the error of a scale of `flow` and of a bulk flow, whose 4 × 4 `covariance` is
    given.
    """
    chunks = flow[0].chunks
    places = chunk_regions(chunks)
    squares: graph.Field | float = 0.0
    count = 0
    for count, deviation in enumerate(deviations, 1):  # noqa: B007
        squares = graph.each(_added, places, grid, squares, *map(graph.from_dask, deviation))
        assert isinstance(squares, graph.Field)
        graph.evaluate(keep=[squares])
    errors = graph.each(
        _errors, places, grid, squares, count, covariance, *map(graph.from_dask, flow)
    )
    return [graph.to_dask(part, chunks, np.float32) for part in graph.unzip(errors, 4)]


def _derivative(modes: np.ndarray, region: Region, grid: Grid, axis: int) -> np.ndarray:
    return modes * (1j * slopes(grid, region)[axis]).astype(modes.dtype)


def _directions(region: Region, grid: Grid) -> list[tuple]:
    """The three axes, and each cell's line of sight."""
    x, y, z = np.ix_(*(grid.centres(a)[span].astype(np.float32) for a, span in enumerate(region)))
    radius = np.maximum(np.sqrt(x**2 + y**2 + z**2), 1e-12)
    return [(1, 0, 0), (0, 1, 0), (0, 0, 1), (x / radius, y / radius, z / radius)]


def _part(direction: tuple, flow: tuple[np.ndarray, ...]) -> np.ndarray:
    return direction[0] * flow[0] + direction[1] * flow[1] + direction[2] * flow[2]


def _added(
    region: Region, grid: Grid, squares: np.ndarray | float, *flow: np.ndarray
) -> np.ndarray:
    parts = [*flow, _part(_directions(region, grid)[-1], flow)]
    return squares + np.square(parts, dtype=np.float32)


def _errors(
    region: Region,
    grid: Grid,
    squares: np.ndarray,
    count: int,
    covariance: np.ndarray,
    *flow: np.ndarray,
) -> list[np.ndarray]:
    errors = []
    for direction, summed in zip(_directions(region, grid), squares, strict=True):
        terms, variance = (_part(direction, flow), *direction), summed / count
        for i, j in np.argwhere(covariance):
            variance += float(covariance[i, j]) * terms[i] * terms[j]
        errors.append(np.sqrt(variance))
    return errors
