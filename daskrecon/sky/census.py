"""Counting the rows of a sky catalogue that pass its cuts. Serial kernels on one block."""

from dataclasses import dataclass, replace

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.sky import healpix
from daskrecon.sky.cuts import REASONS, Cuts
from daskrecon.sky.radial import RadialCounts, count_shells

SKY_ORDER = 7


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


def count_block(rows: np.ndarray, weights: np.ndarray | None, cuts: Cuts) -> Census:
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
    pixels = healpix.pixels_of(directions, SKY_ORDER)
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
