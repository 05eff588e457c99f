"""The angular part of the completeness: a HEALPix map times a cut in galactic latitude."""

import math

import numpy as np

from daskrecon.sky import healpix
from daskrecon.sky.coordinates import rotate, rotation
from daskrecon.sky.skymap import SkyMap

_FINEST_BOUNDS = 8
# A disc this many pixel sizes in radius stays within its centre's pixel and that one's neighbours.
_SAFE_RADIUS = 0.6


class Footprint:
    """The completeness of each direction in `frame`. With no map and no cut it is the full sky."""

    def __init__(self, frame: str, sky_map: SkyMap | None = None, min_latitude: float = 0) -> None:
        self.frame = frame
        self.sky_map = sky_map
        self.min_latitude = math.radians(min_latitude)
        self.to_map = rotation(frame, sky_map.frame if sky_map else frame)
        self.pole = rotation("galactic", frame)[2] if min_latitude else np.zeros(3)

    def __call__(self, directions: np.ndarray) -> np.ndarray:
        """The completeness at each of the (n, 3) unit vectors."""
        # A galaxy listed exactly at the limit must not be lost to rounding.
        outside_plane = self.sine_of_latitude(directions) >= math.sin(self.min_latitude) - 1e-12
        if self.sky_map is None:
            return outside_plane.astype(np.float32)
        return outside_plane * self.sky_map(rotate(directions, self.to_map))

    def sine_of_latitude(self, directions: np.ndarray) -> np.ndarray:
        """sin |b| at each unit vector; 0 if there is no cut."""
        return np.abs(np.einsum("ij,j->i", directions, self.pole))

    def patches(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """The centres of all pixels of `order` that may be observed, and their mean completeness.

        Whatever is observed lies within `healpix.pixel_radius(order)` of one of these centres.
        """
        mean = self.sky_map.averaged(order) if self.sky_map else np.ones(healpix.pixel_count(order))
        pixels = np.flatnonzero(mean)
        centres = rotate(healpix.centres(pixels, order), self.to_map.T)
        sine = self.sine_of_latitude(centres)
        near = sine >= math.sin(self.min_latitude - healpix.pixel_radius(order))
        return centres[near], (mean[pixels] * (sine >= math.sin(self.min_latitude)))[near]


class FootprintBounds:
    """Bounds on a footprint within discs, made ready for radii down to `finest` radians."""

    def __init__(self, footprint: Footprint, finest: float) -> None:
        self.footprint = footprint
        self.levels: list[tuple[np.ndarray, np.ndarray]] = []
        sky_map = footprint.sky_map
        if sky_map is None:
            return
        for order in range(int(np.clip(_order_for(finest), 0, _FINEST_BOUNDS)) + 1):
            around = healpix.neighbours(np.arange(healpix.pixel_count(order)), order)
            low, high = (sky_map.degraded(order, reduce) for reduce in (np.minimum, np.maximum))
            low = np.minimum(low, low[around].min(axis=1))
            high = np.maximum(high, high[around].max(axis=1))
            self.levels.append((low, high))

    def __call__(self, directions: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A lower and an upper bound within `radii` (radians) of each unit vector."""
        footprint = self.footprint
        low, high = self._of_map(rotate(directions, footprint.to_map), radii)
        if footprint.min_latitude:
            latitude = np.arcsin(np.minimum(footprint.sine_of_latitude(directions), 1))
            low *= latitude - radii > footprint.min_latitude
            high *= latitude + radii >= footprint.min_latitude
        return low, high

    def _of_map(self, directions: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.ones((2, len(radii)), np.float32)
        if not self.levels:
            return low, high
        low[:], high[:] = self.levels[0][0].min(), self.levels[0][1].max()
        finest = len(self.levels) - 1
        orders = np.minimum(_order_for(radii), finest)
        pixels = healpix.pixels_of(directions, finest)
        for order, (lows, highs) in enumerate(self.levels):
            here = np.flatnonzero(orders == order)
            parents = pixels[here] >> 2 * (finest - order)
            low[here], high[here] = lows[parents], highs[parents]
        return low, high


def _order_for(radii: np.ndarray | float) -> np.ndarray:
    """The finest order at which a pixel and its neighbours hold the disc; negative for none."""
    return np.floor(np.log2(_SAFE_RADIUS * healpix.pixel_size(0) / radii))
