"""Checks of a survey's description against the rows themselves."""

import math
from dataclasses import replace

import numpy as np

from daskrecon.core.errors import InputError, warn
from daskrecon.sky.census import Census, Cuts
from daskrecon.sky.coordinates import FRAMES, Distances, angles_of, rotation
from daskrecon.sky.footprint import Footprint
from daskrecon.sky.outline import FEWEST_GALAXIES, Patch, empty_patches
from daskrecon.sky.radial import Selection
from daskrecon.sky.weights import shell_sums

# Clustering does not empty a quarter of a survey that expects this many.
_PLENTY = 50
FEWEST_RANDOMS = 1000
# In Mpc/h; cz = 20 km/s.
_TOO_NEAR = 0.2
_TILT = 0.1
# The share of rows that may repeat another unremarked.
_REPEATED = 0.01
_SKY_PARTS, _SHELLS = 16, 5
# No shell of a volume-limited sample is denser or sparser than the mean by more than this.
_MOST_CONTRAST = 0.3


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
            f"redshifts, pass --coordinates={cuts.coordinates.removesuffix('cz')}z"
        )


def check_randoms(census: Census, source: str) -> None:
    """Raise InputError for randoms too few to trace a survey."""
    if census.total < FEWEST_RANDOMS:
        raise InputError(
            f"{source}: {census.total:,} randoms pass the cuts, and tracing a survey takes at "
            f"least {FEWEST_RANDOMS:,}; give more, or use --mask"
        )


def check_own_randoms(census: Census, randoms: Census, source: str) -> None:
    """Warn of randoms that lie where the galaxies do, and so share their clustering."""
    if census.total >= FEWEST_GALAXIES and (share := census.sample.overlap(randoms.sample)) > 0.5:
        warn(
            f"the randoms of {source} are the galaxies themselves ({share:.0%} of the positions "
            "agree), so structure is taken for completeness and the map loses contrast. Give "
            "unclustered randoms, or use --mask-from-galaxies in their place"
        )


def check_uniform_depth(randoms: Census, source: str) -> None:
    """Warn if the randoms' n(z) changes across a cap, which can have only one."""
    sample = randoms.sample
    rows = sample.pixels.size
    quartiles = np.quantile(sample.distances, [0.25, 0.5, 0.75])
    found = sample.table(_SKY_PARTS, np.r_[0, quartiles, np.inf])
    expected = np.outer(found.sum(axis=1), found.sum(axis=0)) / rows
    freedom = 3 * (_SKY_PARTS - 1)
    excess = np.sum((found - expected) ** 2 / np.maximum(expected, 1)) - freedom
    # Randoms that are copies of one another have more noise than Poisson's.
    if not sample.repeats() > _REPEATED * rows and excess > max(10 * freedom**0.5, 0.03**2 * rows):
        warn(
            f"the n(z) of {source} changes across the sky, by {(excess / rows) ** 0.5:.0%} rms, "
            "but a cap has one selection, so the map will show that pattern. Put the randoms of "
            "each region into a file of their own"
        )


def looks_volume_limited(census: Census, near: float, far: float) -> bool:
    """Whether the galaxies' density changes with distance, but only as their clustering explains.

    A fitted selection would then take real structure out. The scatter between parts of the sky
    says how much clustering can explain.
    """
    edges = np.linspace(near, far, _SHELLS + 1)
    found = census.sample.table(_SKY_PARTS // 2, edges)
    expected = np.outer(found.sum(axis=1), np.diff(edges**3) / (far**3 - near**3))
    if expected.min() < 1:
        return False
    contrasts = found / expected - 1
    mean = contrasts.mean(axis=0)
    if np.all(np.abs(mean) < 5 / np.sqrt(expected.sum(axis=0))):
        return False
    # A flux limit shows first as a steady fall, so little of that is allowed. Of eight parts,
    # Student's t passes 7 in some shell once in a thousand surveys.
    falling = _student_t(np.polyfit(np.arange(_SHELLS), contrasts.T, 1)[0]) < -2
    uneven = np.any((np.abs(_student_t(contrasts)) > 7) | (np.abs(mean) > _MOST_CONTRAST))
    return not (falling or uneven)


def _student_t(values: np.ndarray) -> np.ndarray:
    """The mean along the first axis, over its standard error."""
    return values.mean(axis=0) * math.sqrt(len(values)) / (values.std(axis=0, ddof=1) + 1e-12)


def check_repeats(census: Census, source: str) -> None:
    """Warn if rows stand in a catalogue more than once."""
    repeats, rows = census.sample.repeats(), census.sample.pixels.size
    if repeats > max(_REPEATED * rows, 2):
        warn(
            f"{repeats / rows:.0%} of the rows of {source} duplicate the position and redshift of "
            "another row. Each counts as a galaxy, so noise will pass for structure; remove them"
        )


def check_frame(directions: np.ndarray, footprint: Footprint, source: str, flag: str) -> bool:
    """Warn, and return True, if these galaxies fit their footprint better in another frame.

    `flag` is the one that sets the frame of its map.
    """
    latitude, own = math.degrees(footprint.min_latitude), footprint.sky_map
    if own is not None:
        others = {
            frame: Footprint(footprint.frame, replace(own, frame=frame), latitude)
            for frame in FRAMES
        }
    else:
        others = {frame: footprint.in_frame(frame) for frame in ("equatorial", "galactic")}
    fits = {frame: _log_likelihood(directions, other) for frame, other in others.items()}
    taken, best = own.frame if own else footprint.frame, max(fits, key=fits.__getitem__)
    outside = [np.mean(others[frame](directions) == 0) for frame in (taken, best)]
    # Clustering can favour a frame by a little for each galaxy. And a footprint that is meant to
    # cut the catalogue fits it in no frame.
    slight = fits[best] - fits[taken] < max(15, 0.01 * len(directions))
    if slight or outside[1] > max(outside[0] / 4, 0.01):
        return False
    what = f"the footprint is {best}, and not {taken}"
    if own is None:
        what, flag = f"its angles are {best}, and not {taken}", "--coordinates"
    shares = f" ({outside[1]:.1%} of it outside, against {outside[0]:.1%})" if any(outside) else ""
    warn(f"{source} fits far better if {what}{shares}; check the frame, and set it with {flag}")
    return True


def _log_likelihood(directions: np.ndarray, footprint: Footprint) -> float:
    """Of unclustered galaxies, with a few strays allowed so that one outside is not fatal."""
    density = footprint(directions) * 4 * math.pi / max(footprint.area(), 1e-30)
    return float(np.sum(np.log(density + 1e-3), dtype=np.float64))


def check_outside(census: Census, footprint: Footprint, source: str) -> None:
    """Warn if many galaxies lie outside the footprint."""
    outside = census.losses["outside_footprint"]
    if footprint.sky_map and outside > 0.25 * (outside + census.total):
        warn(
            f"{outside / (outside + census.total):.0%} of {source} lies outside the footprint, "
            f"taken as {footprint.sky_map.frame}; check its frame (--mask-frame) and its ordering"
        )


def check_footprint(census: Census, footprint: Footprint, source: str) -> None:
    """Warn of parts of the footprint that are too empty to be voids, and say where they are."""
    directions = census.sample.directions()
    if len(directions) < FEWEST_GALAXIES or not (patches := empty_patches(directions, footprint)):
        return
    places = "; ".join(_place(patch, footprint.frame) for patch in patches[:3])
    more = f"; and {len(patches) - 3} smaller patches" if patches[3:] else ""
    share = sum(patch.share for patch in patches)
    warn(
        f"{100 * share:.3g}% of the footprint holds no galaxy of {source}, and will come out as a "
        f"void: {places}{more}. If that was not observed, give a --mask or --randoms that leave it "
        "out, or use --mask-from-galaxies"
    )


def _place(patch: Patch, frame: str) -> str:
    (ra, dec), (longitude, latitude) = (
        angles_of(patch.direction @ rotation(frame, shown)) for shown in ("equatorial", "galactic")
    )
    area = math.degrees(math.degrees(patch.area))
    digits = int(np.clip(2 - math.log10(area) / 2, 0, 4))
    bulge = abs(latitude) < 12 and abs(longitude - 180) > 150 and patch.share < 0.1
    return (
        f"{area:,.{digits}f} deg² about RA {ra:.{digits}f}°, Dec {dec:+.{digits}f}° "
        f"(l {longitude:.{digits}f}°, b {latitude:+.{digits}f}°"
        f"{', by the Galactic bulge' if bulge else ''})"
    )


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
            "proportional to galaxies per volume, not per redshift; --selection=fit finds one"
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
            "the randoms alike (--randoms-weights), use --selection=fit, or leave FKP weights out"
        )


def check_depth(census: Census, selection: Selection, distances: Distances) -> None:
    """Warn if a few distant galaxies set the size of the grid."""
    bulk = census.radial.quantile(0.99)
    if census.total >= 4 * _PLENTY and selection.far > 1.5 * bulk:
        warn(
            f"99% of the galaxies lie within {bulk:.0f} Mpc/h, but the grid reaches "
            f"{selection.far:.0f}; --zmax {distances.redshift(bulk):.3g} would make it much smaller"
        )
