"""A survey's footprint as the user gives it, and as it is saved."""

import logging
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskrecon.core.catalog import Catalog
from daskrecon.core.errors import InputError, one_of, warn
from daskrecon.io.inputs.masks import mask_bytes, read_mask
from daskrecon.io.locations.atomic import atomic_output, check_output
from daskrecon.io.locations.paths import PathLike, locate, read_range
from daskrecon.sky import checks, healpix
from daskrecon.sky.census import Cuts
from daskrecon.sky.coordinates import FRAMES, LARGEST_REDSHIFT, frame_of
from daskrecon.sky.footprint import Footprint
from daskrecon.sky.outline import FEWEST_GALAXIES, trace_outline
from daskrecon.sky.passes import take_census
from daskrecon.sky.skymap import SkyMap, from_healpix

_log = logging.getLogger(__name__)

# The outline of a larger catalogue is that of a sample of this size.
_MOST_TRACED = 2**19
# A cut in latitude is saved to 0.23°.
_LATITUDE_ORDER = 8
_MOST_SAVED_PIXELS = 2**24


@dataclass(frozen=True, kw_only=True)
class GivenFootprint:
    """The arguments of `grid_survey` of the same names."""

    mask: PathLike | np.ndarray | None
    mask_frame: str | None
    mask_column: str | None
    mask_from_galaxies: bool
    min_latitude: float | None
    full_sky: bool
    save_mask: PathLike | None
    overwrite: bool

    @property
    def has_map(self) -> bool:
        return self.mask is not None or self.mask_from_galaxies

    def check(self, galaxies: Catalog, has_randoms: bool) -> None:
        """Raise InputError unless these describe one footprint, which can be saved if asked."""
        if not (self.has_map or has_randoms or self.full_sky) and self.min_latitude is None:
            raise InputError(
                f"{galaxies.source} is a sky catalogue, so say which part of the sky was observed: "
                "--mask FILE, --randoms FILE, --min-latitude DEG or --full-sky. With none of "
                "those at hand, --mask-from-galaxies finds it from the catalogue"
            )
        if self.mask_from_galaxies and (self.mask is not None or self.full_sky):
            raise InputError("--mask-from-galaxies contradicts --mask and --full-sky; give one")
        if self.full_sky and (self.mask is not None or has_randoms):
            raise InputError("--full-sky contradicts --mask and --randoms; give one or the other")
        if self.min_latitude is not None and not 0 <= self.min_latitude < 89:
            raise InputError(
                f"--min-latitude must be from 0 to below 89 degrees, got {self.min_latitude}"
            )
        if self.mask_frame is not None and self.mask is None:
            raise InputError("--mask-frame needs --mask")
        if self.mask_frame is not None:
            one_of(self.mask_frame, FRAMES, "--mask-frame")
        if self.mask_column is not None and not isinstance(self.mask, str | os.PathLike):
            raise InputError("--mask-column needs a file for --mask")
        if self.save_mask is not None:
            self._check_saving()

    def _check_saving(self) -> None:
        if not isinstance(self.save_mask, str | os.PathLike):
            raise InputError(f"--save-mask takes the name of a file, got {self.save_mask!r}")
        path = locate(self.save_mask)
        if path.suffix.lower() not in (".fits", ".fit"):
            raise InputError(f"{path}: a mask is saved as FITS, so end --save-mask in .fits")
        check_output(path, overwrite=True)
        if path.is_file() and b"PIXTYPE = 'HEALPIX" not in read_range(path, 0, 2**15):
            raise InputError(f"{path} exists and is no mask; give --save-mask another name")

    def sky_map(self, galaxies: Catalog, cuts: Cuts) -> SkyMap | None:
        """The mask, if there is one. Reads its file, or the galaxies."""
        frame = frame_of(galaxies.coordinates)
        if self.mask_from_galaxies:
            return _from_galaxies(galaxies, cuts, frame)
        if isinstance(self.mask, str | os.PathLike):
            return read_mask(self.mask, self.mask_frame, frame, self.mask_column)
        if self.mask is None:
            return None
        return from_healpix(np.asanyarray(self.mask), self.mask_frame or frame, "the mask")

    def save(self, footprints: Sequence[Footprint]) -> None:
        """Write the footprints of all caps as one HEALPix map, if that was asked for."""
        if self.save_mask is None:
            return
        path, first = locate(self.save_mask), footprints[0]
        frame = first.sky_map.frame if first.sky_map else first.frame
        orders = [sky_map.order for one in footprints for sky_map, _ in one.maps]
        order = max([*orders, _LATITUDE_ORDER if first.min_latitude else 0])
        footprints = [one.in_frame(frame) for one in footprints]
        caps = [one.pixels(order, _MOST_SAVED_PIXELS) for one in footprints]
        if (order := min(cap[0] for cap in caps)) < max(cap[0] for cap in caps):
            caps = [one.pixels(order, _MOST_SAVED_PIXELS) for one in footprints]
        pixels, values = (np.concatenate([cap[column] for cap in caps]) for column in (1, 2))
        rising = np.argsort(pixels)
        content = mask_bytes(order, pixels[rising], values[rising], frame)
        # A run that is resumed or repeated finds its own mask there.
        if not (path.is_file() and path.read_bytes() == content):
            with atomic_output(path, self.overwrite) as temporary:
                temporary.write_bytes(content)
        _log.info(f"{path}: the footprint, at nside {2**order}, {frame}")


def _from_galaxies(galaxies: Catalog, cuts: Cuts, frame: str) -> SkyMap:
    # A galaxy at any redshift shows that its direction was observed.
    all_depths = replace(cuts, zmin=0, zmax=LARGEST_REDSHIFT if cuts.zmax < math.inf else math.inf)
    census = take_census(replace(galaxies, weights=None), all_depths, _MOST_TRACED)
    checks.check_kept(census, all_depths)
    directions = census.sample.directions()
    if len(directions) < FEWEST_GALAXIES:
        raise InputError(
            f"{galaxies.source} has {len(directions)} distinct positions, and --mask-from-galaxies "
            f"takes at least {FEWEST_GALAXIES}; give --mask or --randoms"
        )
    sky_map, radius, even = trace_outline(directions, frame)
    area = sky_map.averaged(0).mean() * math.degrees(math.degrees(4 * math.pi))
    _log.info(
        f"{galaxies.source}: the galaxies cover {area:,.{0 if area > 100 else 2}f} deg². Holes are "
        f"told from voids down to a radius of {math.degrees(radius):.2g}°, "
        f"on pixels of {math.degrees(healpix.pixel_size(sky_map.order)):.2g}°"
    )
    if not even:
        warn(
            f"{galaxies.source} is far denser in some parts of the sky than in others, and the "
            "difference will come out as structure. --mask-from-galaxies takes a survey of one "
            "depth; keep one part with --where, or give a --mask of the completeness"
        )
    return sky_map
