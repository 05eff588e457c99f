"""Which rows of a sky catalogue pass its cuts, and their census. Serial kernels on one block."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.sky import healpix
from daskrecon.sky.coordinates import LARGEST_REDSHIFT, Distances, directions_and_redshifts
from daskrecon.sky.footprint import Footprint
from daskrecon.sky.radial import RadialCounts, Selection, count_shells

SKY_ORDER = 7
# Pixels 1.6″ wide: one for each galaxy, and mostly the same in single and in double precision.
_SAMPLE_ORDER = 17
SAMPLE_ROWS = 2**16
# Each reason's name in a file's attributes, and its words in the report. The first to apply counts.
REASONS = {
    "missing": "with a missing value",
    "nonpositive_z": "with z ≤ 0",
    "below_zmin": "below zmin",
    "above_zmax": "above zmax",
    "outside_footprint": "outside the footprint",
    "outside_selection": "outside the radial selection",
}


@dataclass(frozen=True)
class Cuts:
    """The tests that a row must pass. `source` names the catalogue in messages."""

    coordinates: str
    source: str
    distances: Distances
    zmin: float
    zmax: float
    footprint: Footprint | None = None
    selection: Selection | None = None

    @property
    def limits(self) -> tuple[float, float]:
        """The distances of `zmin` and `zmax`, in Mpc/h."""
        near, far = self.distances([self.zmin, self.zmax]).tolist()
        return near, far

    def apply(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The kept rows' indices, directions and distances, and the number lost to each reason."""
        directions, z = directions_and_redshifts(rows, self.coordinates, self.source)
        kept, dropped = np.arange(len(z)), []

        def keep(passed: np.ndarray) -> None:
            nonlocal kept
            dropped.append(kept.size - np.count_nonzero(passed))
            kept = kept[passed]

        keep(np.isfinite(z))
        keep(z[kept] > 0)
        keep(z[kept] >= self.zmin)
        keep(z[kept] <= self.zmax)
        if np.any(z[kept] > LARGEST_REDSHIFT):
            raise InputError(
                f"{self.source} has a redshift of {z[kept].max():g}. If that is cz in km/s, pass "
                f"--coordinates={self.coordinates.partition('-')[0]}-cz; if it marks a failed "
                "measurement, cut it with --zmax"
            )
        everything = np.ones(len(z), bool)
        keep(self.footprint(directions[kept]) > 0 if self.footprint else everything[kept])
        keep(self.selection(self.distances(z[kept])) > 0 if self.selection else everything[kept])
        return kept, directions[kept], self.distances(z[kept]), np.array(dropped)


def place_block(rows: np.ndarray, caps: Sequence[Cuts]) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the rows that any cap's cuts keep, in order, and their comoving positions."""
    kept, directions, distances, _ = zip(*(cuts.apply(rows) for cuts in caps), strict=True)
    indices, first = np.unique(np.concatenate(kept), return_index=True)
    return indices, (np.concatenate(directions) * np.concatenate(distances)[:, None])[first]


@dataclass(frozen=True)
class Sample:
    """Up to `most` rows, as fine pixels and distances: those whose pixels have the least hashes.

    So it does not depend on a catalogue's order or chunks, and rows at one place are in it
    together, even across catalogues.
    """

    pixels: np.ndarray
    distances: np.ndarray
    most: int

    @classmethod
    def of(cls, pixels: np.ndarray, distances: np.ndarray, most: int) -> "Sample":
        if pixels.size > most:
            chosen = np.argpartition(_hashes(pixels), most)[:most]
            pixels, distances = pixels[chosen], distances[chosen]
        return cls(pixels, distances.astype(np.float32), most)

    def directions(self) -> np.ndarray:
        """The (n, 3) unit vectors, each once."""
        return healpix.centres(np.unique(self.pixels), _SAMPLE_ORDER)

    def table(self, parts: int, edges: np.ndarray) -> np.ndarray:
        """The rows in each of `parts` of the sky that hold alike, by shell between the `edges`."""
        # Runs of NESTED pixels are compact.
        ranks = np.argsort(np.argsort(self.pixels))
        return np.histogram2d(ranks, self.distances, (parts, edges))[0]

    def repeats(self) -> int:
        """How many rows have the place and the distance of an earlier one."""
        rows = np.lexsort((self.distances, self.pixels))
        return int(np.sum((np.diff(self.pixels[rows]) == 0) & (np.diff(self.distances[rows]) == 0)))

    def overlap(self, other: "Sample") -> float:
        """The share of the smaller catalogue's places on the sky that the other has too."""
        full = [_hashes(one.pixels).max() for one in (self, other) if one.pixels.size == one.most]
        ours, theirs = (np.unique(_hashes(one.pixels)) for one in (self, other))
        if full:
            ours, theirs = ours[ours <= min(full)], theirs[theirs <= min(full)]
        return np.intersect1d(ours, theirs).size / max(min(ours.size, theirs.size), 1)


def _hashes(pixels: np.ndarray) -> np.ndarray:
    """Fibonacci hashing: times 2⁶⁴ over the golden ratio, modulo 2⁶⁴."""
    return pixels.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Census:
    """What one pass learns: the rows kept in each block, those dropped, and where the rest lie.

    `sky` counts the kept rows in the pixels of `SKY_ORDER`. `shells` has three sums by distance:
    the rows, their weights, and their squared weights.
    """

    kept: tuple[int, ...]
    dropped: np.ndarray
    sky: np.ndarray
    shells: np.ndarray
    nearest: float
    farthest: float
    sample: Sample

    @property
    def total(self) -> int:
        return sum(self.kept)

    @property
    def losses(self) -> dict[str, int]:
        return dict(zip(REASONS, self.dropped.tolist(), strict=True))

    @property
    def radial(self) -> RadialCounts:
        return RadialCounts(self.shells[1] / self.typical_weight, self.nearest, self.farthest)

    @property
    def typical_weight(self) -> float:
        """⟨w²⟩/⟨w⟩: sums of weights in this unit have the noise of counts."""
        return float(self.shells[2].sum() / self.shells[1].sum())

    def __str__(self) -> str:
        lost = ", ".join(f"{n:,} {REASONS[name]}" for name, n in self.losses.items() if n)
        rows = self.total + self.dropped.sum()
        return f"kept {self.total:,} of {rows:,} rows" + (f"; dropped {lost}" if lost else "")


def count_block(rows: np.ndarray, weights: np.ndarray | None, cuts: Cuts, sampled: int) -> Census:
    """The census of one block. Raises InputError for a kept row with an unusable weight."""
    kept, directions, distances, dropped = cuts.apply(rows)
    if weights is not None:
        weights = weights[kept].astype(np.float64)
        wrong = weights[~np.isfinite(weights) | (weights < 0)]
        if wrong.size:
            raise InputError(
                f"{cuts.source} has a weight of {wrong[0]:g}; weights must be finite and not "
                "negative, so mend such rows, or cut them with --where"
            )
    fine = healpix.pixels_of(directions, _SAMPLE_ORDER)
    pixels = fine >> 2 * (_SAMPLE_ORDER - SKY_ORDER)
    shells = np.tile(count_shells(distances, None), (3, 1))
    if weights is not None:
        shells[1:] = count_shells(distances, weights), count_shells(distances, weights**2)
    return Census(
        kept=(kept.size,),
        dropped=dropped,
        sky=np.bincount(pixels, minlength=healpix.pixel_count(SKY_ORDER)),
        shells=shells,
        nearest=float(distances.min(initial=np.inf)),
        farthest=float(distances.max(initial=0)),
        sample=Sample.of(fine, distances, sampled),
    )


def add_censuses(parts: list[Census]) -> Census:
    """The census of consecutive blocks."""
    return Census(
        kept=sum((part.kept for part in parts), ()),
        dropped=np.sum([part.dropped for part in parts], axis=0),
        sky=np.sum([part.sky for part in parts], axis=0),
        shells=np.sum([part.shells for part in parts], axis=0),
        nearest=min(part.nearest for part in parts),
        farthest=max(part.farthest for part in parts),
        sample=Sample.of(
            np.concatenate([part.sample.pixels for part in parts]),
            np.concatenate([part.sample.distances for part in parts]),
            parts[0].sample.most,
        ),
    )


def join_caps(parts: list[Census]) -> Census:
    """The census of one catalogue, from those of caps that each saw all its rows."""
    whole, losses = add_censuses(parts), parts[0].losses
    for other in parts[1:]:
        losses["outside_selection"] += other.losses["outside_selection"]
        losses["outside_footprint"] -= other.losses["outside_selection"] + other.total
    kept = np.sum([part.kept for part in parts], axis=0)
    return replace(whole, kept=tuple(kept.tolist()), dropped=np.array(list(losses.values())))


PixelCounts = tuple[np.ndarray, np.ndarray]


def count_pixels(
    rows: np.ndarray, weights: np.ndarray | None, cuts: Cuts, order: int
) -> PixelCounts:
    """The pixels that hold kept rows, and the summed weight in each."""
    kept, directions, _, _ = cuts.apply(rows)
    each = np.ones(kept.size) if weights is None else weights[kept]
    return add_pixel_counts([(healpix.pixels_of(directions, order), each)])


def add_pixel_counts(parts: list[PixelCounts]) -> PixelCounts:
    pixels, counts = (np.concatenate(column) for column in zip(*parts, strict=True))
    pixels, place = np.unique(pixels, return_inverse=True)
    return pixels, np.bincount(place, counts, pixels.size)
