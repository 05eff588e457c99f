"""Separate parts of the sky, each with its own normalisation and radial selection."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from daskrecon.gridding.rows import components
from daskrecon.sky import healpix
from daskrecon.sky.census import SKY_ORDER, Census, Cuts
from daskrecon.sky.footprint import Footprint
from daskrecon.sky.radial import Selection
from daskrecon.sky.randoms import resolving_order
from daskrecon.sky.skymap import SkyMap, from_pixels
from daskrecon.sky.weights import WeightScale

# Files that only adjoin share the pixels along their border, which hold less than this share.
_OVERLAP = 0.25
# More adjoining parts than this are tiles of one survey, not surveys of their own.
_MOST_ADJOINING = 4


class Region(NamedTuple):
    """The files that cover one part of the sky, by number, and a map that is 1 in that part."""

    files: list[int]
    sky_map: SkyMap


@dataclass(frozen=True)
class Cap:
    """One part of a survey. Its completeness is `amplitude` × footprint × selection.

    `cuts` keep its galaxies alone, and `scale` is there if they are weighted.
    """

    name: str
    cuts: Cuts
    census: Census
    scale: WeightScale | None = None
    amplitude: float = 1.0

    @property
    def footprint(self) -> Footprint:
        assert self.cuts.footprint is not None
        return self.cuts.footprint

    @property
    def selection(self) -> Selection:
        assert self.cuts.selection is not None
        return self.cuts.selection

    def density(self) -> float:
        """The summed weight of its galaxies, over the volume that it would fill if complete."""
        r, values = self.selection.distances, self.selection.values
        volume = self.footprint.area() * np.trapezoid(values * r**2, r)
        return float(self.census.shells[1].sum() / volume)

    def peaks(self) -> tuple[float, float]:
        """About the highest completeness, and the highest once divided by the weights' scale."""
        assert self.scale is not None and self.scale.angular is not None
        centres, angular = self.footprint.patches(SKY_ORDER)
        r, radial = self.selection.distances, self.amplitude * self.selection.values
        scaled = np.quantile(angular / self.scale.angular(centres), 0.99)
        scaled *= np.max(radial / self.scale.radial(r))
        return np.quantile(angular, 0.99) * radial.max(), scaled


class Reach:
    """The range of distance that a survey covers, which is each cap's own. `edges` are its ends."""

    def __init__(self, caps: Sequence[Cap]) -> None:
        ranges = [(float(cap.selection.near), float(cap.selection.far)) for cap in caps]
        self.edges = sorted({edge for pair in ranges for edge in pair})
        self._narrower = [
            (Footprint(cap.footprint.frame, region=cap.footprint.region), pair)
            for cap, pair in zip(caps, ranges, strict=True)
            if pair != (self.edges[0], self.edges[-1])
        ]

    def __call__(self, towards: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest distance, in Mpc/h, along each of (n, 3) vectors."""
        near, far = (np.full(len(towards), self.edges[end], towards.dtype) for end in (0, -1))
        for region, pair in self._narrower:
            directions = np.where(towards.any(axis=1, keepdims=True), towards, 1).astype(np.float64)
            inside = region(directions / np.linalg.norm(directions, axis=1, keepdims=True)) > 0
            near[inside], far[inside] = pair
        return near, far


def with_amplitudes(caps: list[Cap]) -> list[Cap]:
    """Each cap with its density over that of the densest as its amplitude."""
    if len(caps) < 2:
        return caps
    densities = [cap.density() for cap in caps]
    shares = [density / max(densities) for density in densities]
    return [replace(cap, amplitude=share) for cap, share in zip(caps, shares, strict=True)]


def weight_unit(caps: Sequence[Cap]) -> float:
    """The weight that counts as one galaxy where the survey is most complete."""
    plain, scaled = np.max([cap.peaks() for cap in caps], axis=0)
    return float(plain / scaled)


def separate_regions(skies: Sequence[np.ndarray], frame: str, *, adjoining: bool) -> list[Region]:
    """The parts of the sky that files cover apart from each other; none if they cover one.

    `skies` are the files' counts in the pixels of `SKY_ORDER`. Parts that touch are one, unless
    `adjoining` lets a few of them stand. The regions share out the whole sky between them.
    """
    files = [index for index, sky in enumerate(skies) if sky.any()]
    if len(files) < 2:
        return []
    order = min(SKY_ORDER, *(resolving_order(skies[index], SKY_ORDER) for index in files))
    counts = np.array([healpix.coarsened(skies[index], order) for index in files], np.float32)
    filled = counts > 0
    one, other = np.nonzero(counts @ filled.T > _OVERLAP * counts.sum(axis=1, keepdims=True))
    labels = components(one, other, len(files))
    if not adjoining or labels.max() >= _MOST_ADJOINING:
        for sides in healpix.neighbours(np.arange(counts.shape[1]), order).T:
            filled |= counts[:, sides] > 0
        one, other = np.nonzero(counts @ filled.T)
        labels = components(one, other, len(files))
    if not labels.any():
        return []
    groups = [np.array(files)[labels == label].tolist() for label in range(labels.max() + 1)]
    owners = _owners(np.array([sum(skies[index] for index in group) for group in groups]))
    return [
        Region(group, from_pixels(SKY_ORDER, np.flatnonzero(owners == label), 1, frame).compacted())
        for label, group in enumerate(groups)
    ]


def _owners(skies: np.ndarray) -> np.ndarray:
    """For each pixel, the sky that has most rows in the smallest pixel around it that has any."""
    owners = np.zeros(healpix.pixel_count(SKY_ORDER), np.intp)
    for order in range(SKY_ORDER + 1):
        counts = healpix.coarsened(skies, order)
        filled = counts.any(axis=0)
        owners.reshape(filled.size, -1)[filled] = counts.argmax(axis=0)[filled, None]
    return owners
