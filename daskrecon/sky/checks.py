"""Checks of a survey's description against the rows themselves."""

import numpy as np

from daskrecon.core.errors import InputError, warn
from daskrecon.sky import healpix
from daskrecon.sky.census import Census
from daskrecon.sky.coordinates import Distances
from daskrecon.sky.cuts import Cuts
from daskrecon.sky.footprint import Footprint
from daskrecon.sky.radial import Selection
from daskrecon.sky.weights import shell_sums

# Clustering does not empty a patch of sky, or a quarter of a survey, that expects this many.
_PLENTY = 50
FEWEST_RANDOMS = 1000
# In Mpc/h; cz = 20 km/s.
_TOO_NEAR = 0.2
_TILT = 0.1


def check_kept(census: Census, cuts: Cuts) -> None:
    """Raise InputError if nothing passes the cuts."""
    if not census.total + census.dropped.sum():
        raise InputError(f"{cuts.source}: no row is left; check --where and --subsample")
    if not census.total:
        raise InputError(
            f"{cuts.source}: {census}. Nothing is left, so check the cuts, the footprint, and "
            f"that the columns are {cuts.coordinates} (--columns, --coordinates)"
        )
    if not census.shells[1].any():
        raise InputError(f"{cuts.source}: every kept row has weight 0; check the weights")


def check_redshifts(census: Census, cuts: Cuts) -> None:
    """Raise InputError if redshifts have plainly been read as km/s."""
    if cuts.coordinates.endswith("cz") and census.farthest < _TOO_NEAR:
        raise InputError(
            f"{cuts.source}: no cz is above {100 * census.farthest:.3g} km/s. If these are "
            f"redshifts, pass --coordinates {cuts.coordinates.removesuffix('cz')}z"
        )


def check_randoms(census: Census, source: str) -> None:
    """Raise InputError for randoms too few to trace a survey."""
    if census.total < FEWEST_RANDOMS:
        raise InputError(
            f"{source}: {census.total:,} randoms pass the cuts, and tracing a survey takes at "
            f"least {FEWEST_RANDOMS:,}; give more, or use --mask"
        )


def check_outside(census: Census, footprint: Footprint, source: str) -> None:
    """Warn if many galaxies lie outside the footprint."""
    outside = census.losses["outside_footprint"]
    if footprint.sky_map and outside > 0.25 * (outside + census.total):
        warn(
            f"{outside / (outside + census.total):.0%} of {source} lies outside the footprint, "
            f"taken as {footprint.sky_map.frame}; check its frame (--mask-frame) and its ordering"
        )


def check_footprint(census: Census, footprint: Footprint, source: str) -> None:
    """Warn if much of the footprint has no galaxies."""
    centres, completeness = footprint.patches(5)
    for order in (3, 2, 1):
        pixels = healpix.pixel_count(order)
        share = np.bincount(healpix.pixels_of(centres, order), completeness, pixels)
        share = share / max(share.sum(), 1e-30)
        found = healpix.coarsened(census.sky, order)
        empty = share[(found == 0) & (share * census.total > _PLENTY)].sum()
        if empty > 0.1:
            warn(
                f"{empty:.0%} of the footprint holds no galaxy of {source}, and will come out as "
                "a void; if it was not observed, say so with --mask, --randoms or --min-latitude"
            )
            return


def check_selection(census: Census, selection: Selection, source: str) -> None:
    """Warn if the galaxies' distances are far from what the selection predicts."""
    if census.total < 4 * _PLENTY:
        return
    edges = census.radial.quantile([0.25, 0.5, 0.75])
    within = np.cumsum(selection.values * selection.distances**2)
    shares = np.diff(
        np.interp(edges, selection.distances, within / within[-1]), prepend=0, append=1
    )
    if shares.min() < 0.25 / 2 or shares.max() > 0.25 * 2:
        warn(
            f"the selection expects {', '.join(f'{share:.0%}' for share in shares)} of {source} in "
            "four shells that each hold 25%, so the map will have a radial trend. A selection is "
            "proportional to galaxies per volume, not per redshift; --selection fit finds one"
        )


def check_radial_weights(census: Census, source: str) -> None:
    """Warn of weights that change with distance, given a selection that does not know them."""
    _, rows, weights, squares = shell_sums(census, 4)
    means = weights / rows
    noise = np.sqrt(np.maximum(squares / rows - means**2, 0) / rows).max()
    if np.ptp(means) > max(_TILT * means.mean(), 6 * noise):
        warn(
            f"the mean weight of {source} goes from {means[0]:.3g} nearby to {means[-1]:.3g} far "
            "away, but the selection is unweighted, so the map may have a radial trend; weight "
            "the randoms alike (--randoms-weights), use --selection fit, or leave FKP weights out"
        )


def check_depth(census: Census, selection: Selection, distances: Distances) -> None:
    """Warn if a few distant galaxies set the size of the grid."""
    bulk = census.radial.quantile(0.99)
    if census.total >= 4 * _PLENTY and selection.far > 1.5 * bulk:
        warn(
            f"99% of the galaxies lie within {bulk:.0f} Mpc/h, but the grid reaches "
            f"{selection.far:.0f}; --zmax {distances.redshift(bulk):.3g} would make it much smaller"
        )
