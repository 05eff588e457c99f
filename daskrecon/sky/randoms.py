"""The footprint that a random catalogue traces, without the randoms' shot noise.

Randoms are counted in pixels that hold a handful each. Pixels are then merged up the NESTED tree
wherever their counts agree within Poisson noise, so a uniform region becomes one flat value while
holes and patches of low completeness keep their outline. Only the rim, one pixel wide, keeps its
own counts: that is what puts the edge in the right place to a fraction of a pixel.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import xlogy

from daskrecon.sky import healpix
from daskrecon.sky.skymap import SkyMap, from_pixels

_LEAST_PER_PIXEL = 5
_MOST_PIXELS = 2_000_000
_FINEST_ORDER = 13
# The gain in log-likelihood that a split must bring. Noise alone does so for 0.1% of pixels.
_SPLIT_COST = 8.0
_STRAYS = 10
_BARREN = 0.1
_BATCH = 2**18


def resolving_order(counts: np.ndarray, order: int) -> int:
    """The order at which to count randoms, from a full map of their counts at `order`."""
    per_pixel = _mean_occupancy(counts)
    wanted = max(_LEAST_PER_PIXEL, counts.sum() / _MOST_PIXELS)
    return int(np.clip(order + math.floor(math.log(per_pixel / wanted, 4)), 0, _FINEST_ORDER))


def denoised_map(order: int, pixels: np.ndarray, counts: np.ndarray, frame: str) -> SkyMap:
    """The completeness behind `counts` of randoms in these NESTED pixels, 1 where it is highest."""
    raw = from_pixels(order, pixels, counts, frame)
    tiles = raw.tiles.astype(np.float64)
    around = _neighbour_slots(raw)

    def beside(flags: np.ndarray) -> np.ndarray:
        return flags.ravel()[around].any(axis=1).reshape(flags.shape)

    total, area = _merge(tiles, np.ones_like(tiles))
    # A corner of the footprint must not spread its few randoms thinly over a large empty region.
    barren = (total <= _STRAYS) & (total < _BARREN * area * _mean_occupancy(tiles))
    outside = barren & (tiles == 0)
    # One empty pixel is too little to split for, unless it lies against others.
    for _ in range(2):
        outside |= (tiles == 0) & beside(outside)
    rim = beside(outside) & ~outside
    inside = ~(outside | rim)
    density = np.zeros_like(tiles)
    density[rim] = _smoothed_rim(rim, tiles, around)
    if inside.any():
        total, area = (sums[inside] for sums in _merge(tiles * inside, inside.astype(np.float64)))
        density[inside] = _pooled(total, area)
    top = np.quantile(density[inside if inside.any() else rim], 0.99)
    density[rim] = np.minimum(density[rim], top)
    return _sharpened(replace(raw, tiles=(density / top).astype(np.float32)), rim).compacted()


def _mean_occupancy(counts: np.ndarray) -> float:
    """The mean count of a pixel inside the footprint, which pairs tell without its area."""
    return max(np.sum(counts * (counts - 1.0)) / counts.sum(), counts.mean())


def _stored_pixels(sky_map: SkyMap) -> np.ndarray:
    """The pixel in each slot of a map from `from_pixels`, after its first tile."""
    size = sky_map.tiles.shape[1]
    return (np.flatnonzero(sky_map.index)[:, None] * size + np.arange(size)).ravel()


def _neighbour_slots(sky_map: SkyMap) -> np.ndarray:
    """For each slot of a map from `from_pixels`, the slots of its eight neighbours."""
    pixels, size = _stored_pixels(sky_map), sky_map.tiles.shape[1]
    parts = [
        sky_map.slots(healpix.neighbours(pixels[i : i + _BATCH], sky_map.order)).astype(np.int32)
        for i in range(0, pixels.size, _BATCH)
    ]
    return np.concatenate([np.zeros((size, 8), np.int32), *parts])


def _merge(counts: np.ndarray, area: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each pixel, the count and area of its region in the best partition of its tile."""
    shape = counts.shape
    levels = [(counts.ravel(), area.ravel())]
    best, merged = _log_likelihood(*levels[0]), []
    while levels[-1][0].size > shape[0]:
        counts, area = (values.reshape(-1, 4).sum(axis=1) for values in levels[-1])
        # Setting a part with no area aside adds no parameter, and so costs nothing.
        parts = np.count_nonzero(levels[-1][1].reshape(-1, 4), axis=1)
        split = best.reshape(-1, 4).sum(axis=1) - _SPLIT_COST * (parts > 1)
        whole = _log_likelihood(counts, area)
        levels.append((counts, area))
        merged.append(whole >= split)
        best = np.maximum(whole, split)
    region_counts, region_area = (values.copy() for values in levels[0])
    for (counts, area), as_one in zip(levels[1:], merged, strict=True):
        region_counts.reshape(as_one.size, -1)[as_one] = counts[as_one, None]
        region_area.reshape(as_one.size, -1)[as_one] = area[as_one, None]
    return region_counts.reshape(shape), region_area.reshape(shape)


def _log_likelihood(counts: np.ndarray, area: np.ndarray) -> np.ndarray:
    """Poisson's, at the best flat density, less the terms that every partition shares."""
    return xlogy(counts, counts / np.maximum(area, 1))


def _smoothed_rim(rim: np.ndarray, counts: np.ndarray, around: np.ndarray) -> np.ndarray:
    """The count of each pixel of the rim, taken halfway to the mean of the rim around it.

    Going all the way would be quieter, but would carry completeness out past the edge.
    """
    near = around[rim.ravel()]
    on_rim = rim.ravel()[near]
    local = (counts[rim] + (counts.ravel()[near] * on_rim).sum(axis=1)) / (1 + on_rim.sum(axis=1))
    return (counts[rim] + local) / 2


def _sharpened(sky_map: SkyMap, rim: np.ndarray) -> SkyMap:
    """The map one order finer, with each rim pixel's value moved towards its observed side."""
    order, on_rim = sky_map.order + 1, rim[1:].ravel()
    children = 4 * _stored_pixels(sky_map)[:, None] + np.arange(4)
    values = np.repeat(sky_map.tiles[1:].reshape(-1, 1), 4, axis=1)
    parents = healpix.neighbours(children[on_rim].ravel(), order) >> 2
    around = sky_map.tiles.ravel()[sky_map.slots(parents)].sum(axis=1).reshape(-1, 4)
    mean = values[on_rim]
    shift = mean * (around / np.maximum(around.mean(axis=1, keepdims=True), 1e-30) - 1)
    room = (1 - mean) / np.maximum(shift.max(axis=1, keepdims=True), 1e-30)
    values[on_rim] = np.maximum(mean + shift * np.minimum(room, 1), 0)
    return from_pixels(order, children.ravel(), values.ravel(), sky_map.frame)


def _pooled(total: np.ndarray, area: np.ndarray) -> np.ndarray:
    """The density of each pixel's region. If most regions share one, those get its joint value."""
    density = total / area
    typical = np.median(density)
    sigmas = np.abs(density - typical) * np.sqrt(area / max(typical, 1e-12))
    # Pure noise gives a median of 0.67 σ. More means real gradients, which must be kept.
    if np.median(sigmas) < 1:
        density[sigmas < 3.5] = density[sigmas < 3.5].mean()
    return density
