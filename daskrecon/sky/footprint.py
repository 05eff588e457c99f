"""The angular part of the completeness: a HEALPix map times a cut in galactic latitude."""

import math

import numpy as np

from daskrecon.sky import healpix
from daskrecon.sky.coordinates import rotate, rotation
from daskrecon.sky.skymap import SkyMap

_FINEST_BOUNDS = 8
_SURVEYED_ORDER = 7


class Footprint:
    """The completeness of each direction in `frame`. With no map and no cut it is the full sky.

    A `region`, a map of 0 and 1, confines it to one cap of a survey.
    """

    def __init__(
        self,
        frame: str,
        sky_map: SkyMap | None = None,
        min_latitude: float | None = None,
        region: SkyMap | None = None,
    ) -> None:
        self.frame = frame
        self.sky_map, self.region = sky_map, region
        self.maps = [(one, rotation(frame, one.frame)) for one in (sky_map, region) if one]
        self.min_latitude = math.radians(min_latitude or 0)
        self.pole = rotation("galactic", frame)[2] if min_latitude else np.zeros(3)

    def __call__(self, directions: np.ndarray) -> np.ndarray:
        """The completeness at each of the (n, 3) unit vectors."""
        # A galaxy listed exactly at the limit must not be lost to rounding.
        outside_plane = self.sine_of_latitude(directions) >= math.sin(self.min_latitude) - 1e-12
        values = outside_plane.astype(np.float32)
        for sky_map, to_map in self.maps:
            values *= sky_map(rotate(directions, to_map))
        return values

    def in_frame(self, frame: str) -> "Footprint":
        """The same part of the sky, for directions in another frame."""
        return Footprint(frame, self.sky_map, math.degrees(self.min_latitude), self.region)

    def sine_of_latitude(self, directions: np.ndarray) -> np.ndarray:
        """sin |b| at each unit vector; 0 if there is no cut."""
        return np.abs(np.einsum("ij,j->i", directions, self.pole))

    def patches(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """The centres of all pixels of `order` that may be observed, and their mean completeness.

        Whatever is observed lies within `healpix.pixel_radius(order)` of one of these centres.
        """
        mean, to_first = np.ones(healpix.pixel_count(order)), np.eye(3)
        if self.maps:
            mean, to_first = self.maps[0][0].averaged(order), self.maps[0][1]
        pixels = np.flatnonzero(mean)
        centres, mean = rotate(healpix.centres(pixels, order), to_first.T), mean[pixels]
        for region, to_region in self.maps[1:]:
            inside = region(rotate(centres, to_region)) > 0
            centres, mean = centres[inside], mean[inside]
        sine = self.sine_of_latitude(centres)
        near = sine >= math.sin(self.min_latitude - healpix.pixel_radius(order))
        return centres[near], (mean * (sine >= math.sin(self.min_latitude)))[near]

    def area(self) -> float:
        """The integral of the completeness over the sky, in steradians."""
        total = self.patches(_SURVEYED_ORDER)[1].sum()
        return float(total) * healpix.pixel_size(_SURVEYED_ORDER) ** 2

    def pixels(self, order: int, most: int) -> tuple[int, np.ndarray, np.ndarray]:
        """An order, its sorted pixels whose centres are observed, and the completeness at those.

        The order is the one asked for, or lower if that would take over `most` pixels.
        """
        coarse = min(order, _SURVEYED_ORDER)
        held = np.unique(healpix.pixels_of(self.patches(coarse)[0], coarse))
        around = np.union1d(held, healpix.neighbours(held, coarse))
        order = min(order, coarse + max(int(math.log(most / around.size, 4)), 0))
        pixels = healpix.children(around, order - coarse)
        values = self(healpix.centres(pixels, order))
        return order, pixels[values > 0], values[values > 0]


class FootprintBounds:
    """Bounds on a footprint within discs, made ready for radii down to `finest` radians."""

    def __init__(self, footprint: Footprint, finest: float) -> None:
        self.footprint = footprint
        orders = range(int(np.clip(healpix.order_for(finest), 0, _FINEST_BOUNDS)) + 1)
        self.levels = [[_extremes(one, order) for order in orders] for one, _ in footprint.maps]

    def __call__(self, directions: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A lower and an upper bound within `radii` (radians) of each unit vector."""
        footprint = self.footprint
        bounds = np.ones((2, len(radii)), np.float32)
        for levels, (_, to_map) in zip(self.levels, footprint.maps, strict=True):
            bounds *= _within(levels, rotate(directions, to_map), radii)
        low, high = bounds
        if footprint.min_latitude:
            latitude = np.arcsin(np.minimum(footprint.sine_of_latitude(directions), 1))
            low *= latitude - radii > footprint.min_latitude
            high *= latitude + radii >= footprint.min_latitude
        return low, high


def _extremes(sky_map: SkyMap, order: int) -> np.ndarray:
    """The least and the greatest value in each pixel of `order` and its neighbours."""
    around = healpix.neighbours(np.arange(healpix.pixel_count(order)), order)
    low, high = (sky_map.degraded(order, reduce) for reduce in (np.minimum, np.maximum))
    low, high = np.minimum(low, low[around].min(axis=1)), np.maximum(high, high[around].max(axis=1))
    return np.array([low, high])


def _within(levels: list[np.ndarray], directions: np.ndarray, radii: np.ndarray) -> np.ndarray:
    bounds = np.empty((2, len(radii)), np.float32)
    bounds[0], bounds[1] = levels[0].min(), levels[0].max()
    finest = len(levels) - 1
    orders = np.minimum(healpix.order_for(radii), finest)
    pixels = healpix.pixels_of(directions, finest)
    for order, extremes in enumerate(levels):
        here = np.flatnonzero(orders == order)
        bounds[:, here] = extremes[:, pixels[here] >> 2 * (finest - order)]
    return bounds
