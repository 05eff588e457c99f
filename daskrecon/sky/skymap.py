"""A HEALPix map that stays small however fine its pixels are."""

import math
from dataclasses import dataclass

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.sky import healpix

_TILE_DEPTH = 5
_FINEST_TILE_ORDER = 8
_BATCH = 2**20
# Ranges of pixels are resolved as far as this order, and this many pixels along their edges.
_FINEST_RANGE_ORDER, _MOST_EDGE_PIXELS = 13, 2**23


def tile_order(order: int) -> int:
    """The order of the coarse pixels that tile a map of this order."""
    return min(max(order - _TILE_DEPTH, 0), _FINEST_TILE_ORDER)


@dataclass(frozen=True)
class SkyMap:
    """Completeness on NESTED pixels. Coarse pixel i holds the fine values `tiles[index[i]]`.

    Tiles that are alike, as most of a mask's are, are stored once.
    """

    order: int
    index: np.ndarray
    tiles: np.ndarray
    frame: str

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        """The value in the direction of each of the (n, 3) vectors."""
        return self.tiles.ravel()[self.slots(healpix.pixels_of(vectors, self.order))]

    def slots(self, pixels: np.ndarray) -> np.ndarray:
        """Where each pixel's value is in the flattened `tiles`."""
        size = self.tiles.shape[1]
        bits = size.bit_length() - 1
        return (self.index[pixels >> bits].astype(np.int64) << bits) | (pixels & (size - 1))

    def degraded(self, order: int, reduce: np.ufunc) -> np.ndarray:
        """A full map at `order`: each pixel is `reduce` over its parts, or its parent's value."""
        level = min(max(order, tile_order(self.order)), self.order)
        parts = self.tiles.reshape(len(self.tiles), -1, 4 ** (self.order - level))
        values = reduce.reduce(parts, axis=2)[self.index].ravel()
        if order >= level:
            return np.repeat(values, 4 ** (order - level))
        return reduce.reduce(values.reshape(healpix.pixel_count(order), -1), axis=1)

    def averaged(self, order: int) -> np.ndarray:
        """A full map at `order` of the mean values."""
        return self.degraded(order, np.add) / 4 ** max(self.order - order, 0)

    def compacted(self) -> "SkyMap":
        """The same map with no tile stored twice."""
        first: dict[bytes, int] = {}
        twins = [first.setdefault(tile.tobytes(), i) for i, tile in enumerate(self.tiles)]
        kept, renumbered = np.unique(twins, return_inverse=True)
        index = renumbered[self.index].astype(np.int32)
        return SkyMap(self.order, index, self.tiles[kept], self.frame)


def from_pixels(order: int, pixels: np.ndarray, values: np.ndarray | float, frame: str) -> SkyMap:
    """The map with these values at these NESTED pixels, and 0 elsewhere. Tile 0 is all zeros."""
    coarse = tile_order(order)
    used = np.zeros(healpix.pixel_count(coarse), bool)
    used[pixels >> 2 * (order - coarse)] = True
    index = (np.cumsum(used) * used).astype(np.int32)
    tiles = np.zeros((used.sum() + 1, 4 ** (order - coarse)), np.float32)
    sky_map = SkyMap(order, index, tiles, frame)
    tiles.ravel()[sky_map.slots(pixels)] = values
    return sky_map


def from_healpix(
    values: np.ndarray,
    frame: str,
    source: str,
    *,
    nested: bool = False,
    listed: tuple[int, np.ndarray] | None = None,
) -> SkyMap:
    """A full HEALPix map, or with `listed` = (nside, pixels) a partial one. UNSEEN and NaN are 0.

    Raises InputError for a size that no map has, a negative value, or a map that is 0 everywhere.
    """
    values = np.asarray(np.ma.filled(values, 0))
    if values.ndim != 1 or values.dtype.kind not in "biuf":
        raise InputError(
            f"{source} must be a HEALPix map, one real number a pixel; "
            f"got shape {values.shape} of {values.dtype}"
        )
    nside = listed[0] if listed else math.isqrt(values.size // 12)
    if nside < 1 or (not listed and values.size != 12 * nside**2):
        raise InputError(f"{source} has {values.size:,} values, but a HEALPix map has 12·nside²")
    wrong = np.flatnonzero(((values < 0) & (values > -1e30)) | (values == np.inf))
    if wrong.size:
        raise InputError(
            f"{source} holds {values[wrong[0]]:g} at entry {wrong[0]}, but a completeness is "
            "finite and not negative; mark unobserved pixels 0, UNSEEN or NaN"
        )
    seen = np.flatnonzero(values > 0)
    if not seen.size:
        raise InputError(f"{source} is 0 or UNSEEN everywhere; observed pixels must be above 0")
    pixels, values = listed[1][seen] if listed else seen, values[seen]
    order = (nside - 1).bit_length()
    if nside != 2**order:
        if nested:
            raise InputError(f"{source} is NESTED, so nside must be a power of two, not {nside}")
        return _resampled(nside, pixels, values, frame)
    pixels = pixels if nested else healpix.ring_to_nested(pixels, order)
    return from_pixels(order, pixels, values, frame).compacted()


def from_ranges(starts: np.ndarray, stops: np.ndarray, frame: str, source: str) -> SkyMap:
    """The share of each pixel that these ranges of the finest NESTED pixels cover.

    Raises InputError if there are none, or they are not on the sphere.
    """
    finest = healpix.FINEST_ORDER
    if not starts.size or starts.size != stops.size:
        raise InputError(f"{source} covers no part of the sky")
    if np.any((starts < 0) | (stops <= starts) | (stops > healpix.pixel_count(finest))):
        raise InputError(f"{source} is damaged: it lists pixels that HEALPix does not have")
    rising = np.argsort(starts)
    stops = np.maximum.accumulate(stops[rising])
    starts = np.maximum(starts[rising], np.append(0, stops[:-1]))
    before = np.cumsum(stops - starts) - (stops - starts)

    def shares(pixels: np.ndarray, order: int) -> np.ndarray:
        parts = 4 ** (finest - order)
        ends = np.array([pixels, pixels + 1]) * parts
        last = np.maximum(np.searchsorted(starts, ends, "right") - 1, 0)
        covered = before[last] + np.clip(ends, starts[last], stops[last]) - starts[last]
        return ((covered[1] - covered[0]) / parts).astype(np.float32)

    bits = int(np.bitwise_or.reduce(starts | stops))
    exact = next(n for n in range(finest + 1) if bits % 4 ** (finest - n) == 0)
    for order in range(min(exact, _FINEST_RANGE_ORDER), -1, -1):
        coarse = tile_order(order)
        whole = shares(np.arange(healpix.pixel_count(coarse)), coarse)
        edges = np.flatnonzero((whole > 0) & (whole < 1))
        if edges.size * 4 ** (order - coarse) <= _MOST_EDGE_PIXELS:
            break
    size = 4 ** (order - coarse)
    edge_tiles = shares(healpix.children(edges, order - coarse), order).reshape(-1, size)
    index = (whole == 1).astype(np.int32)
    index[edges] = 2 + np.arange(edges.size)
    tiles = np.vstack([np.zeros(size), np.ones(size), edge_tiles], dtype=np.float32)
    return SkyMap(order, index, tiles, frame).compacted()


def _resampled(nside: int, pixels: np.ndarray, values: np.ndarray, frame: str) -> SkyMap:
    """A RING map whose nside is no power of two, on NESTED pixels two to four times finer."""
    ring = np.zeros(12 * nside**2, np.float32)
    ring[pixels] = values
    order = nside.bit_length() + 1
    fine = np.arange(healpix.pixel_count(order))
    parts = [
        ring[healpix.ring_pixels_of(healpix.centres(fine[i : i + _BATCH], order), nside)]
        for i in range(0, fine.size, _BATCH)
    ]
    return from_pixels(order, fine, np.concatenate(parts), frame).compacted()
