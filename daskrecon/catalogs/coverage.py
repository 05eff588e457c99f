"""What a survey covers: its caps, each fitted to its galaxies and randoms."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from daskrecon.catalogs.footprints import GivenFootprint
from daskrecon.catalogs.given import at_one_redshift
from daskrecon.core.catalog import Catalog
from daskrecon.core.errors import InputError, warn
from daskrecon.core.wording import for_caller
from daskrecon.sky import checks, radial
from daskrecon.sky.caps import Cap, Region, separate_regions, with_amplitudes
from daskrecon.sky.census import Census, Cuts, add_censuses, join_caps
from daskrecon.sky.coordinates import frame_of
from daskrecon.sky.footprint import Footprint
from daskrecon.sky.passes import (
    file_censuses,
    map_randoms,
    of_files,
    split_files,
    take_census,
    weight_scale,
)
from daskrecon.sky.radial import Selection
from daskrecon.sky.skymap import SkyMap

_log = logging.getLogger(__name__)

# A census of each file takes 2 MB, and so many files are tiles anyway.
_MOST_FILES = 128
_FEWEST_GALAXIES = 100
# With no more than this share outside the footprint, the kept rows stand for them all.
_FEW_OUTSIDE = 1e-3
# DESI's northern and southern imaging share a file, but each has its own n(z).
_REGION_COLUMN = "PHOTSYS == 'N'"


@dataclass(frozen=True)
class Coverage:
    """What the user says of a survey. `cuts` has the redshift limits, for the galaxies."""

    cuts: Cuts
    selection: Literal["fit", "randoms", "flat"] | Selection | Callable[[np.ndarray], ArrayLike]
    given: GivenFootprint
    mask: SkyMap | None
    # A selection that is to be fitted gives way to a flat one, if the galaxies allow.
    may_be_flat: bool
    one_cap: bool


class _Randoms(NamedTuple):
    catalog: Catalog
    cuts: Cuts
    census: Census


class _Part(NamedTuple):
    name: str
    region: SkyMap | None
    randoms: _Randoms | None


def fit_caps(
    galaxies: Catalog, randoms: Catalog | None, coverage: Coverage
) -> tuple[list[Cap], Census]:
    """The caps that hold galaxies, and the census of them all. Computes.

    Raises InputError if the cuts leave nothing.
    """
    parts = _split(galaxies, randoms, coverage)
    counted = [_count(galaxies, part, coverage) for part in parts]
    census = join_caps([cap.census for cap in counted])
    if not coverage.given.mask_from_galaxies:
        _check_frame(galaxies, counted, census, coverage)
    checks.check_kept(census, coverage.cuts)
    checks.check_redshifts(census, coverage.cuts)
    caps = []
    for cap in counted:
        if cap.census.shells[1].any():
            caps.append(_with_selection(galaxies, cap, coverage))
        else:
            warn(f"no galaxy of {galaxies.source} lies where {cap.name} do, so those are left out")
    if galaxies.weights is not None:
        caps = [replace(cap, scale=weight_scale(galaxies, cap.cuts, cap.census)) for cap in caps]
    caps = with_amplitudes(caps)
    return caps, join_caps([cap.census for cap in caps])


def _check_frame(galaxies: Catalog, caps: list[Cap], census: Census, coverage: Coverage) -> None:
    """Warn if the footprint suits the galaxies better in another frame, or leaves many out."""
    sky_map, source = caps[0].footprint.sky_map, galaxies.source
    footprint = Footprint(caps[0].footprint.frame, sky_map, coverage.given.min_latitude)
    # Caps from randoms have a map each, and none that could be turned as a whole.
    if (sky_map or footprint.min_latitude) and (sky_map is coverage.mask or len(caps) == 1):
        sample = census.sample
        if census.losses["outside_footprint"] > _FEW_OUTSIDE * census.total:
            sample = take_census(replace(galaxies, weights=None), coverage.cuts).sample
        flag = "--mask-frame" if coverage.mask else "--randoms-coordinates"
        if sample.pixels.size and checks.check_frame(sample.directions(), footprint, source, flag):
            return
    if census.total:
        checks.check_outside(census, footprint, source)


def _split(galaxies: Catalog, randoms: Catalog | None, coverage: Coverage) -> list[_Part]:
    """The randoms' files tell the caps if they can, and else the galaxies' do."""
    whole = None
    if randoms is not None:
        cuts = replace(coverage.cuts, coordinates=randoms.coordinates, source=randoms.source)
        if randoms.header.get("angles_only"):
            randoms = at_one_redshift(randoms, min(cuts.zmax, cuts.zmin + 1))
        elif not coverage.one_cap:
            randoms = _by_imaging(randoms)
        regions, censuses = _regions(randoms, cuts, coverage, of_randoms=True)
        whole = _Randoms(randoms, cuts, add_censuses(censuses or [take_census(randoms, cuts)]))
        _log.info(f"{randoms.source}: {whole.census}")
        checks.check_kept(whole.census, cuts)
        if regions:
            return [
                _Part(
                    _name(randoms, files),
                    sky_map,
                    _Randoms(
                        of_files(randoms, files), cuts, add_censuses([censuses[i] for i in files])
                    ),
                )
                for files, sky_map in regions
            ]
    regions, _ = _regions(galaxies, coverage.cuts, coverage, of_randoms=False)
    parts = [_Part(_name(galaxies, files), area, _within(whole, area)) for files, area in regions]
    parts = [part for part in parts if part.randoms is None or part.randoms.census.total]
    return parts if len(parts) > 1 else [_Part(galaxies.source, None, whole)]


def _by_imaging(randoms: Catalog) -> Catalog:
    """The randoms with each of DESI's imaging regions as files of its own. Lazy."""
    if randoms.column is None or 2 * len(randoms.files) > _MOST_FILES:
        return randoms
    try:
        north = randoms.column(_REGION_COLUMN)
    except InputError:
        return randoms
    return split_files(randoms, north, ("PHOTSYS N", "PHOTSYS S"))


def _regions(
    catalog: Catalog, cuts: Cuts, coverage: Coverage, *, of_randoms: bool
) -> tuple[list[Region], list[Census]]:
    if coverage.one_cap or not 1 < len(catalog.files) <= _MOST_FILES:
        return [], []
    censuses = file_censuses(catalog, cuts)
    skies = [census.sky for census in censuses]
    regions = separate_regions(skies, frame_of(catalog.coordinates), adjoining=of_randoms)
    fewest = checks.FEWEST_RANDOMS if of_randoms else _FEWEST_GALAXIES
    if any(sum(censuses[index].total for index in files) < fewest for files, _ in regions):
        warn(
            f"{catalog.source} cover {len(regions)} separate parts of the sky, but one has under "
            f"{fewest:,} rows, so they share one normalisation and n(z) (--one-cap)"
        )
        regions = []
    return regions, censuses


def _name(catalog: Catalog, files: list[int]) -> str:
    return catalog.files[files[0]][0] + (f" and {len(files) - 1} more" if files[1:] else "")


def _within(randoms: _Randoms | None, region: SkyMap) -> _Randoms | None:
    if randoms is None:
        return None
    footprint = Footprint(frame_of(randoms.catalog.coordinates), region=region)
    cuts = replace(randoms.cuts, footprint=footprint)
    return _Randoms(randoms.catalog, cuts, take_census(randoms.catalog, cuts))


def _count(galaxies: Catalog, part: _Part, coverage: Coverage) -> Cap:
    """The cap with its footprint, and its selection if that does not wait for the galaxies."""
    sky_map, cuts = coverage.mask, coverage.cuts
    if isinstance(coverage.selection, Selection):
        cuts = replace(cuts, selection=coverage.selection)
    if randoms := part.randoms:
        source = part.name if part.region else randoms.cuts.source
        checks.check_randoms(randoms.census, source)
        if coverage.selection == "randoms":
            if not coverage.one_cap:
                checks.check_uniform_depth(randoms.census, source)
            counts = randoms.census.radial
            cuts = replace(cuts, selection=radial.fit_randoms(counts, *counts.extent(*cuts.limits)))
        sky_map = sky_map or map_randoms(*randoms, frame_of(randoms.catalog.coordinates))
    frame, min_latitude = frame_of(galaxies.coordinates), coverage.given.min_latitude
    cuts = replace(cuts, footprint=Footprint(frame, sky_map, min_latitude, part.region))
    census = take_census(galaxies, cuts)
    if randoms:
        checks.check_own_randoms(census, randoms.census, galaxies.source)
    return Cap(part.name, cuts, census)


def _with_selection(galaxies: Catalog, cap: Cap, coverage: Coverage) -> Cap:
    cuts, census, selection = cap.cuts, cap.census, coverage.selection
    if cuts.selection is not None:
        return cap
    given = cuts.limits
    near, far = census.radial.extent(*given)
    if selection != "fit":
        near, far = given[0] or near, given[1] if given[1] < math.inf else far
    if far <= near * (1 + 1e-3):
        raise InputError(
            f"{cap.name}: all {census.total:,} kept rows lie at {far:.4g} Mpc/h; check the "
            "redshift column, or give --zmin, --zmax and --selection"
        )
    if selection == "fit" and checks.looks_volume_limited(census, near, far):
        finding = f"{cap.name}: the density is the same at all distances, but for clustering"
        if coverage.may_be_flat and galaxies.weights is None:
            selection = "flat"
            _log.info(for_caller(f"{finding}, so it is taken as flat; --selection=fit fits it"))
        else:
            _log.info(for_caller(f"{finding}; if it is volume-limited, give --selection=flat"))
    if selection == "fit":
        table = radial.fit_galaxies(census.radial, near, far)
    else:
        table = radial.tabulate(selection if callable(selection) else np.ones_like, near, far)
    cuts = replace(cuts, selection=table)
    if not table.values.all():
        checks.check_kept(census := take_census(galaxies, cuts), cuts)
    return replace(cap, cuts=cuts, census=census)
