"""HEALPix pixels, numbered NESTED at order log2(nside). The only HEALPix calls to ducc0."""

import math

import numpy as np
from ducc0.healpix import Healpix_Base

FINEST_ORDER = 29
# A disc this many pixel sizes in radius stays within its centre's pixel and that one's neighbours.
_SAFE_RADIUS = 0.6


def pixel_count(order: int) -> int:
    return 12 * 4**order


def pixel_size(order: int) -> float:
    """The square root of a pixel's area, in radians."""
    return math.sqrt(4 * math.pi / pixel_count(order))


def pixel_radius(order: int) -> float:
    """The largest angle between a pixel's centre and its edge, in radians."""
    return _nested(order).max_pixrad()


def order_for(radii: np.ndarray | float) -> np.ndarray:
    """The finest order at which a pixel and its neighbours hold the disc; negative for none."""
    return np.floor(np.log2(_SAFE_RADIUS * pixel_size(0) / radii))


def pixels_of(vectors: np.ndarray, order: int) -> np.ndarray:
    """The pixel that each of the (n, 3) vectors points at. They need not have unit length."""
    return _nested(order).vec2pix(vectors) if len(vectors) else np.zeros(0, np.int64)


def centres(pixels: np.ndarray, order: int) -> np.ndarray:
    """The (n, 3) unit vectors to the pixels' centres."""
    return _nested(order).pix2vec(pixels)


def neighbours(pixels: np.ndarray, order: int) -> np.ndarray:
    """The (n, 8) pixels around each. One that has only seven stands in for its own eighth."""
    around = _nested(order).neighbors(pixels) if len(pixels) else np.zeros((0, 8), np.int64)
    return np.where(around < 0, pixels[:, None], around)


def children(pixels: np.ndarray, levels: int) -> np.ndarray:
    """The pixels that make up these, so many orders finer."""
    return (pixels[:, None] * 4**levels + np.arange(4**levels)).ravel()


def pixels_near(vectors: np.ndarray, angle: float, order: int) -> np.ndarray:
    """Sorted pixels that cover all within `angle` (radians) of the (n, 3) vectors, and more."""
    coarse = min(int(order_for(angle)), order)
    if coarse < 0:
        return np.arange(pixel_count(order))
    held = np.unique(pixels_of(vectors, coarse))
    return children(np.union1d(held, neighbours(held, coarse)), order - coarse)


def coarsened(values: np.ndarray, order: int) -> np.ndarray:
    """Full maps, along the last axis, summed into the larger pixels of `order`."""
    return values.reshape(*values.shape[:-1], pixel_count(order), -1).sum(axis=-1)


def ring_to_nested(pixels: np.ndarray, order: int) -> np.ndarray:
    return _nested(order).ring2nest(pixels)


def ring_pixels_of(vectors: np.ndarray, nside: int) -> np.ndarray:
    """As `pixels_of`, numbered RING, where nside need not be a power of two."""
    return Healpix_Base(nside, "RING").vec2pix(vectors)


def _nested(order: int) -> Healpix_Base:
    return Healpix_Base(2**order, "NEST")
