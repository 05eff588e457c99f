"""The outline that galaxies trace on the sky: where a gap between them is too large to be a void.

A hole is all that an empty disc can cover, for a disc so wide that clustering would not empty one
anywhere in the survey. This is the galaxies' α-hull, found on HEALPix pixels. The disc's radius
comes from their own void probability function, so it is larger for a sparse or shallow catalogue.
A narrower gap, such as the galactic plane, is a hole too if it has the area of several such discs.

Serial, on a sample of the galaxies. Angles are in radians.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from daskrecon.gridding.rows import components
from daskrecon.sky import healpix
from daskrecon.sky.footprint import Footprint
from daskrecon.sky.skymap import SkyMap, from_pixels

# Fewer galaxies than this could leave half of the sky empty by chance.
FEWEST_GALAXIES = 30
# The chance, for a whole survey, that a void is taken for a hole.
_FALSE_ALARM = 1e-3
# The largest empty discs that are as rare as a hole number about this many times the galaxies.
_TRIALS_PER_GALAXY = 20
# A disc's rarity is -ln(the chance that it is empty). It is measured at these two values.
_MEASURED = np.array([0.7, 3.0])
# Discs of this rarity fit into narrow holes, and into a few voids.
_NARROW = 6.0
# The area of a narrow hole, in wide discs. In N-body mocks, chains of voids reach 2.
_DISCS_PER_STRIP = 3.5
# The mean depth to which discs cut into a straight edge, in units of (density² · radius)^(-1/3).
_SCALLOP = 0.65
# A galaxy with fewer neighbours than this within a wide disc is a stray, in no field of the survey.
_NEIGHBOURS = 3
_FEW_STRAYS = 0.005
# Clustering does not bring most galaxies this close together, in units of the voids' scale.
_CROWDED = 0.25
# Pixels to the radius of a narrow disc: while searching, and in the map that is returned.
_COARSE, _FINE = 2, 4
_FINEST_ORDER, _MOST_PIXELS, _MOST_ROUNDS = 15, 2**19, 12


class Patch(NamedTuple):
    """Part of a footprint with no galaxies: its steradians, its share, and a unit vector within."""

    area: float
    share: float
    direction: np.ndarray


class Outline(NamedTuple):
    """A map of 0 and 1, the radius of its wide discs, and whether the galaxies are of one depth."""

    sky_map: SkyMap
    radius: float
    even: bool


def trace_outline(directions: np.ndarray, frame: str) -> Outline:
    """The part of the sky that these distinct unit vectors cover. It includes every one of them."""
    galaxies = _Points(directions)
    voids = _voids_of(galaxies, 4 * math.pi)
    discs = _Discs(galaxies, voids, _FINE)
    pixels = np.append(discs.pixels[discs.observed()], healpix.pixels_of(directions, discs.order))
    crowded = np.median(galaxies.spacings) < _CROWDED * voids.scale
    even = not (crowded or galaxies.has_strays(voids.wide, math.inf))
    return Outline(from_pixels(discs.order, pixels, 1, frame).compacted(), voids.wide, even)


def empty_patches(directions: np.ndarray, footprint: Footprint) -> list[Patch]:
    """The holes that these distinct unit vectors leave in their footprint, largest first."""
    galaxies = _Points(directions)
    discs = _Discs(galaxies, _voids_of(galaxies, footprint.area()), _COARSE)
    order, pixels, completeness = footprint.pixels(discs.order, _MOST_PIXELS)
    centres, size = healpix.centres(pixels, order), healpix.pixel_size(order)
    gaps = galaxies.angles(centres, discs.voids.wide)
    in_discs = completeness / footprint(directions).mean() * size**2 / _area(discs.voids.wide)
    patches, unclaimed = [], np.ones(pixels.size, bool)
    for radius, least in ((discs.voids.wide, 1), (discs.voids.narrow, _DISCS_PER_STRIP)):
        empty = np.flatnonzero(discs.covered(centres, gaps, radius) & unclaimed)
        labels = _connected(pixels[empty], order)
        for label in np.flatnonzero(np.bincount(labels, in_discs[empty]) > least):
            patch = empty[labels == label]
            share = completeness[patch].sum() / completeness.sum()
            # Where the completeness is low, discs pass between galaxies that are all there.
            reach = discs.voids.scallop(radius) + size / 2
            beside = np.isfinite(_Points(centres[patch]).angles(directions, reach))
            if share > 3 * beside.mean() or share > 0.5:
                unclaimed[patch] = False
                direction = _middle(centres[patch], gaps[patch])
                patches.append(Patch(patch.size * size**2, share, direction))
    return sorted(patches, key=lambda patch: -patch.share)


class _Voids(NamedTuple):
    """A void probability function: a disc's rarity is (radius / `scale`) ** `power`.

    Without clustering that is the number of galaxies expected in it, and the power is 2. Discs
    of the rarity `limit` are holes.
    """

    scale: float
    power: float
    limit: float

    @classmethod
    def unclustered(cls, density: float, limit: float) -> "_Voids":
        """Those of `density` random points to the steradian."""
        return cls(1 / math.sqrt(math.pi * density), 2, limit)

    @property
    def wide(self) -> float:
        return min(self.scale * self.limit ** (1 / self.power), math.pi / 2)

    @property
    def narrow(self) -> float:
        return min(self.scale * _NARROW ** (1 / self.power), self.wide)

    def scallop(self, radius: float) -> float:
        """How far discs cut into the observed sky, on average, between the galaxies at its edge."""
        density = 1 / (math.pi * self.scale**2)
        return min(_SCALLOP / (density**2 * radius) ** (1 / 3), radius / 2)


class _Points:
    """Unit vectors, made ready for finding the nearest."""

    def __init__(self, directions: np.ndarray) -> None:
        from scipy.spatial import KDTree

        self.directions = directions
        self._tree = KDTree(directions, balanced_tree=False)

    def angles(self, directions: np.ndarray, limit: float) -> np.ndarray:
        """From each direction to the nearest point; infinite beyond `limit`."""
        longest = 2 * math.sin(min(limit, math.pi) / 2)
        return _angles(self._tree.query(directions, distance_upper_bound=longest)[0])

    @functools.cached_property
    def spacings(self) -> np.ndarray:
        """The angle around each point that holds `_NEIGHBOURS` others."""
        return _angles(self._tree.query(self.directions, [_NEIGHBOURS + 1])[0][:, 0])

    def has_strays(self, radius: float, wider: float) -> bool:
        """Whether discs of this radius leave many points alone that `wider` ones did not."""
        strays = np.sum((self.spacings > radius) & (self.spacings <= wider))
        return bool(strays > max(_FEW_STRAYS * len(self.directions), 5))


class _Discs:
    """The empty discs among galaxies, centred on the `pixels` around them."""

    def __init__(self, galaxies: _Points, voids: _Voids, detail: int) -> None:
        self.galaxies, self.voids = galaxies, voids
        order = math.ceil(math.log2(detail * healpix.pixel_size(0) / voids.narrow))
        self.order = min(order, _FINEST_ORDER)
        self.size = healpix.pixel_size(self.order)
        reach = voids.wide + 2 * self.size
        in_fields = galaxies.directions[galaxies.spacings <= voids.wide]
        self.pixels = healpix.pixels_near(in_fields, reach, self.order)
        self.centres = healpix.centres(self.pixels, self.order)
        self.gaps = galaxies.angles(self.centres, reach)

    def covered(self, directions: np.ndarray, gaps: np.ndarray, radius: float) -> np.ndarray:
        """Which directions, at `gaps` from a galaxy, lie under empty discs, less their scallops."""
        touching = (self.gaps > radius) & (self.gaps < radius + 2 * self.size)
        centres = _Points(self.centres[touching])
        empty, scallop = gaps > radius, self.voids.scallop(radius)
        unsure = ~empty & (gaps > scallop)
        empty[unsure] = np.isfinite(centres.angles(directions[unsure], radius - scallop))
        return empty

    def observed(self) -> np.ndarray:
        """Which of the `pixels` are in no hole. One that holds a galaxy never is."""
        holes = self.covered(self.centres, self.gaps, self.voids.wide)
        strips = np.flatnonzero(self.covered(self.centres, self.gaps, self.voids.narrow) & ~holes)
        labels = _connected(self.pixels[strips], self.order)
        large = np.bincount(labels) * self.size**2 > _DISCS_PER_STRIP * _area(self.voids.wide)
        # Where wide discs fit into a strip here and there, they cut it into short pieces.
        rims = self.pixels[holes & np.isfinite(self.gaps)]
        joining = _count_touched(self.pixels[strips], labels, rims, self.order) > 1
        holes[strips] = (large | joining)[labels]
        held = healpix.pixels_of(self.galaxies.directions, self.order)
        return ~holes | np.isin(self.pixels, held)


def _voids_of(galaxies: _Points, area: float) -> _Voids:
    """The void probability within the galaxies' own outline, which covers `area` at most."""
    count = len(galaxies.directions)
    limit = math.log(_TRIALS_PER_GALAXY * count / _FALSE_ALARM)
    # The outline needs the density, and the density the outline. Close in on both as if there were
    # no clustering, with twice the rarity to allow for some.
    discs = _Discs(galaxies, _Voids.unclustered(count / area, 2 * limit), _COARSE)
    observed = discs.observed()
    for _ in range(_MOST_ROUNDS):
        voids = _Voids.unclustered(count / (observed.sum() * discs.size**2), 2 * limit)
        # Going on past a sparse part of the survey would end on its densest field alone.
        settled = voids.scale > 0.9 * discs.voids.scale
        if settled or galaxies.has_strays(voids.wide, discs.voids.wide):
            break
        discs = _Discs(galaxies, voids, _COARSE)
        observed = discs.observed()
    # Then widen the discs, until the voids that this gives back ask for none wider.
    for _ in range(_MOST_ROUNDS):
        near, far = np.quantile(discs.gaps[observed], 1 - np.exp(-_MEASURED)) + 1e-9
        growth = math.log(far / near) / math.log(_MEASURED[1] / _MEASURED[0])
        power = 1 / np.clip(growth, 0.5, 1)
        voids = _Voids(far / _MEASURED[1] ** (1 / power), power, limit)
        if voids.wide < 1.08 * discs.voids.wide:
            break
        discs = _Discs(galaxies, voids, _COARSE)
        observed = discs.observed()
    return voids


def _middle(centres: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Of the half of a patch that is farthest from any galaxy, the point nearest its centroid."""
    deep = centres[gaps >= np.sort(gaps)[gaps.size // 2]]
    return deep[np.argmax(np.einsum("ij,j->i", deep, centres.sum(axis=0)))]


def _angles(chords: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(chords), 2 * np.arcsin(np.minimum(chords / 2, 1)), np.inf)


def _area(radius: float) -> float:
    return 2 * math.pi * (1 - math.cos(radius))


def _connected(pixels: np.ndarray, order: int) -> np.ndarray:
    """For each of these sorted pixels, the number of the patch that it belongs to."""
    return components(*_adjacent(pixels, pixels, order), pixels.size)


def _count_touched(
    pixels: np.ndarray, labels: np.ndarray, others: np.ndarray, order: int
) -> np.ndarray:
    """For each labelled patch of `pixels`, how many patches of the sorted `others` it touches."""
    own, beside = _adjacent(pixels, others, order)
    pairs = np.unique([labels[own], _connected(others, order)[beside]], axis=1)
    return np.bincount(pairs[0], minlength=labels.max(initial=-1) + 1)


def _adjacent(pixels: np.ndarray, others: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices of each pair of neighbours, one in `pixels` and one in the sorted `others`."""
    around = healpix.neighbours(pixels, order)
    own, side = np.nonzero(np.isin(around, others))
    return own, np.searchsorted(others, around[own, side])
