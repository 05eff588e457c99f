"""Which rows of a sky catalogue are kept, and where they are. Serial kernels on one block."""

from dataclasses import dataclass

import numpy as np

from daskrecon.errors import InputError
from daskrecon.survey import healpix
from daskrecon.survey.coordinates import LARGEST_REDSHIFT, Distances, directions_and_redshifts
from daskrecon.survey.footprint import Footprint
from daskrecon.survey.radial import RadialCounts, Selection, count_shells

# Each reason's name in a file's attributes, and its words in the report. The first to apply counts.
REASONS = {
    "missing": "with a missing value",
    "nonpositive_z": "with z ≤ 0",
    "below_zmin": "below zmin",
    "above_zmax": "above zmax",
    "outside_footprint": "outside the footprint",
    "outside_selection": "outside the radial selection",
}
SKY_ORDER = 7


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
                f"--coordinates {self.coordinates.partition('-')[0]}-cz; if it marks a failed "
                "measurement, cut it with --zmax"
            )
        everything = np.ones(len(z), bool)
        keep(self.footprint(directions[kept]) > 0 if self.footprint else everything[kept])
        keep(self.selection(self.distances(z[kept])) > 0 if self.selection else everything[kept])
        return kept, directions[kept], self.distances(z[kept]), np.array(dropped)


@dataclass(frozen=True)
class Census:
    """What one pass learns: the rows kept in each block, those dropped, and where the rest lie.

    `sky` counts the kept rows in the pixels of `SKY_ORDER`; `shells` sums their weights.
    """

    kept: tuple[int, ...]
    dropped: np.ndarray
    sky: np.ndarray
    shells: np.ndarray
    nearest: float
    farthest: float

    @property
    def total(self) -> int:
        return sum(self.kept)

    @property
    def losses(self) -> dict[str, int]:
        return dict(zip(REASONS, self.dropped.tolist(), strict=True))

    @property
    def radial(self) -> RadialCounts:
        scaled = self.shells * (self.total / self.shells.sum())
        return RadialCounts(scaled, self.nearest, self.farthest)

    def __str__(self) -> str:
        lost = ", ".join(f"{n:,} {REASONS[name]}" for name, n in self.losses.items() if n)
        rows = self.total + self.dropped.sum()
        return f"kept {self.total:,} of {rows:,} rows" + (f"; dropped {lost}" if lost else "")


def count_block(rows: np.ndarray, weights: np.ndarray | None, cuts: Cuts) -> Census:
    """The census of one block. Raises InputError for a kept row with an unusable weight."""
    kept, directions, distances, dropped = cuts.apply(rows)
    if weights is not None:
        weights = weights[kept]
        wrong = weights[~np.isfinite(weights) | (weights < 0)]
        if wrong.size:
            raise InputError(
                f"{cuts.source} has a weight of {wrong[0]:g}; weights must be finite and not "
                "negative, so mend or remove such rows"
            )
    pixels = healpix.pixels_of(directions, SKY_ORDER)
    return Census(
        kept=(kept.size,),
        dropped=dropped,
        sky=np.bincount(pixels, minlength=healpix.pixel_count(SKY_ORDER)),
        shells=count_shells(distances, weights),
        nearest=float(distances.min(initial=np.inf)),
        farthest=float(distances.max(initial=0)),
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
    )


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


def place_block(
    rows: np.ndarray, weights: np.ndarray | None, cuts: Cuts
) -> tuple[np.ndarray, np.ndarray | None]:
    """The (m, 3) comoving positions of the kept rows, and their weights."""
    kept, directions, distances, _ = cuts.apply(rows)
    return directions * distances[:, None], None if weights is None else weights[kept]
