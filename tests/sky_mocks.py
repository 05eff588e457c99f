"""Mock surveys, and the sky coordinates of a survey's cells."""

import numpy as np
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table

_Z = np.linspace(0, 2, 2001)
_R = FlatLambdaCDM(H0=100, Om0=0.31).comoving_distance(_Z).value


def redshift(distance):
    return np.interp(distance, _R, _Z)


def patch(rng, count, ra=(150, 210), dec=(0, 40), z=(0.45, 0.6), density=np.ones_like):
    """Unclustered points: `count` of them, thinned by a `density` of redshift."""
    near, far = np.interp(z, _Z, _R) ** 3
    rows = Table()
    rows["RA"] = rng.uniform(*ra, count) % 360
    rows["DEC"] = np.degrees(np.arcsin(rng.uniform(*np.sin(np.radians(dec)), count)))
    rows["Z"] = redshift(np.cbrt(rng.uniform(near, far, count)))
    return rows[rng.random(count) < density(rows["Z"])]


def sky_of(x, y, z):
    """RA, Dec and redshift."""
    distance = np.sqrt(x**2 + y**2 + z**2)
    return (
        np.degrees(np.arctan2(y, x)) % 360,
        np.degrees(np.arcsin(z / distance)),
        redshift(distance),
    )


def cells_of(grid):
    return sky_of(*np.meshgrid(*map(grid.centres, range(3)), indexing="ij"))
