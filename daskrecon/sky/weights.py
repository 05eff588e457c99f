"""The noise of weighted counts. Serial kernels.

A sum of weights has ⟨w²⟩/⟨w⟩ times the variance of a Poisson count of the same mean, so in units
of that weight it has Poisson's variance. Any smooth choice of the unit leaves the map unbiased,
as counts and completeness are both divided by it; the right one gives each cell its true weight.
"""

from dataclasses import dataclass

import numpy as np

from daskrecon.sky import healpix
from daskrecon.sky.census import SKY_ORDER, Census, Cuts
from daskrecon.sky.radial import SHELL_EDGES
from daskrecon.sky.skymap import SkyMap, from_pixels

# A mean over fewer rows would follow single galaxies, and so correlate with the counts.
_ROWS_PER_PIXEL = 50
_ROWS_PER_SHELL = 200
_MOST_SHELLS = 32


@dataclass(frozen=True)
class WeightScale:
    """⟨w²⟩/⟨w⟩ as a function of distance (Mpc/h), times one of direction."""

    distances: np.ndarray
    values: np.ndarray
    angular: SkyMap | None = None

    def radial(self, distances: np.ndarray) -> np.ndarray:
        return np.interp(distances, self.distances, self.values)

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        """Its value at each of the (n, 3) positions."""
        distances = np.linalg.norm(positions, axis=1)
        directions = np.where(distances[:, None] > 0, positions, 1)
        return self.radial(distances) * (self.angular(directions) if self.angular else 1)


def shell_sums(census: Census, most: int) -> np.ndarray:
    """Σw·r, the rows, Σw and Σw² in up to `most` shells that hold about as many rows each."""
    count = int(np.clip(census.total // _ROWS_PER_SHELL, 1, most))
    rows, weights, _ = census.shells
    shell = ((np.cumsum(rows) - rows) * count // census.total).astype(np.intp)
    terms = (weights * SHELL_EDGES[1:], *census.shells)
    sums = np.array([np.bincount(shell, term) for term in terms])
    return sums[:, sums[2] > 0]


def radial_scale(census: Census) -> WeightScale:
    """The part that depends on distance."""
    moments, _, weights, squares = shell_sums(census, _MOST_SHELLS)
    return WeightScale(moments / weights, squares / weights)


def sum_pixels(rows: np.ndarray, weights: np.ndarray, cuts: Cuts, scale: WeightScale) -> np.ndarray:
    """In each pixel of `SKY_ORDER`: the rows of some weight, Σw, and Σw² over the radial part."""
    kept, directions, distances, _ = cuts.apply(rows)
    pixels, weights = healpix.pixels_of(directions, SKY_ORDER), weights[kept].astype(np.float64)
    terms = (weights > 0, weights, weights**2 / scale.radial(distances))
    return np.array([np.bincount(pixels, term, healpix.pixel_count(SKY_ORDER)) for term in terms])


def with_angular_part(scale: WeightScale, sums: np.ndarray, frame: str) -> WeightScale:
    """Each direction takes the finest pixel around it that holds enough rows."""
    values = np.full(sums.shape[1], sums[2].sum() / sums[1].sum())
    for order in range(SKY_ORDER + 1):
        rows, weights, squares = healpix.coarsened(sums, order)
        enough = rows >= _ROWS_PER_PIXEL
        values.reshape(rows.size, -1)[enough] = (squares[enough] / weights[enough])[:, None]
    angular = from_pixels(SKY_ORDER, np.arange(values.size), values, frame).compacted()
    return WeightScale(scale.distances, scale.values, angular)
