"""From angles and redshifts to comoving positions, with the observer at (0, 0, 0)."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from daskrecon.core.errors import InputError

SPEED_OF_LIGHT = 299_792.458  # km/s
DEFAULT_OMEGA_M = 0.31
LARGEST_REDSHIFT = 20.0
FRAMES = {"equatorial": "icrs", "galactic": "galactic", "ecliptic": "barycentricmeanecliptic"}


@dataclass(frozen=True)
class Distances:
    """Comoving distance against redshift, tabulated so that tasks need no astropy."""

    redshifts: np.ndarray
    # r/z is nearly constant, so interpolating it is good to 1e-7 right down to z = 0.
    per_redshift: np.ndarray

    def __call__(self, redshift: ArrayLike) -> np.ndarray:
        """The distance in Mpc/h, for redshifts from 0 to `LARGEST_REDSHIFT`."""
        z = np.asarray(redshift, np.float64)
        return z * np.interp(z, self.redshifts, self.per_redshift)

    def redshift(self, distance: ArrayLike) -> np.ndarray:
        """The redshift at a distance in Mpc/h."""
        r = np.asarray(distance, np.float64)
        return r / np.interp(r, self.redshifts * self.per_redshift, self.per_redshift)


def frame_of(coordinates: str) -> str:
    """The frame of a sky catalogue's `coordinates`."""
    return "galactic" if coordinates.startswith("galactic") else "equatorial"


@functools.cache
def rotation(source: str, target: str) -> np.ndarray:
    """The matrix M for which `vectors @ M` takes (n, 3) vectors from one frame to another."""
    if source == target:
        return np.eye(3)
    from astropy.coordinates import SkyCoord

    axes = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg", frame=FRAMES[source])
    return np.ascontiguousarray(axes.transform_to(FRAMES[target]).cartesian.xyz.value.T)


def rotate(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`vectors @ matrix`, without BLAS, whose threads would fight dask's."""
    if np.array_equal(matrix, np.eye(3)):
        return vectors
    return np.einsum("...i,ij->...j", vectors, matrix)


def unit_vectors(longitude: ArrayLike, latitude: ArrayLike) -> np.ndarray:
    """The (..., 3) directions: x is towards longitude 0, and z towards the pole."""
    lon, lat = np.broadcast_arrays(np.radians(longitude), np.radians(latitude))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def angles_of(vectors: np.ndarray) -> tuple[Any, Any]:
    """The longitude, from 0 to 360, and the latitude, in degrees, of one vector or of (n, 3)."""
    x, y, z = vectors.T
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def directions_and_redshifts(
    rows: np.ndarray, coordinates: str, source: str
) -> tuple[np.ndarray, np.ndarray]:
    """Both, for (n, 3) rows of a sky catalogue. A row with any value missing has redshift NaN.

    Raises InputError for angles that cannot be degrees of longitude and latitude.
    """
    rows = np.asarray(rows, np.float64)
    whole = np.isfinite(rows).all(axis=1)
    longitude, latitude, redshift = np.where(whole[:, None], rows, np.nan).T
    for name, angles, limit in (("latitude", latitude, 90), ("longitude", longitude, 720)):
        wrong = angles[np.abs(angles) > limit]
        if wrong.size:
            raise InputError(
                f"{source} has a {name} of {wrong[0]:g}°; angles must be in degrees, and "
                "--columns takes the longitude, the latitude and then the redshift"
            )
    if coordinates.endswith("cz"):
        redshift = redshift / SPEED_OF_LIGHT
    return unit_vectors(longitude, latitude), redshift
