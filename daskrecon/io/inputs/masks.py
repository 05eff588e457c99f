"""HEALPix maps in FITS files."""

import logging
import re
import warnings
from typing import Any

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.io.locations.paths import Location, PathLike, locate
from daskrecon.io.locations.reading import open_bytes
from daskrecon.sky.skymap import SkyMap, from_healpix

_log = logging.getLogger(__name__)

_FRAMES = {
    "equatorial": ("C", "Q", "CELESTIAL", "EQUATORIAL", "ICRS", "FK5"),
    "galactic": ("G", "GALACTIC"),
    "ecliptic": ("E", "ECLIPTIC"),
}
_MANGLE_TEXT = re.compile(rb"(?s)\W*(\d+ +polygons|.*\bpolygon +\d+ *\( *\d+ +caps)")


def read_mask(path: PathLike, frame: str | None, fallback_frame: str) -> SkyMap:
    """The first column of a full or partial HEALPix map, RING or NESTED. Reads the whole file.

    Its frame is `frame` if given, else the header's, else `fallback_frame`. Raises InputError for a
    file that is missing, damaged or no such map.
    """
    path = locate(path)
    header, columns = _read_table(path)
    ordering = str(header.get("ORDERING", "")).strip().upper()
    if ordering not in ("RING", "NEST", "NESTED"):
        raise InputError(
            f"{path} is not a HEALPix map: its header needs ORDERING = RING or NESTED. "
            "If it is a random catalogue, pass it as --randoms"
        )
    listed = _take_listed_pixels(header, columns, path)
    name, values = next(iter(columns.items()))
    nside = header.get("NSIDE")
    if listed is None and isinstance(nside, int) and values.size != 12 * nside**2:
        raise InputError(
            f"{path} has {values.size:,} values, but NSIDE = {nside} needs {12 * nside**2:,}; "
            "a partial map must list its pixels (INDXSCHM = EXPLICIT)"
        )
    if "BAD_DATA" in header:
        values = np.where(values == header["BAD_DATA"], 0, values)
    stated = frame or _stated_frame(header, path)
    sky_map = from_healpix(
        values, stated or fallback_frame, str(path), nested=ordering != "RING", listed=listed
    )
    guessed = "" if stated else " like the catalogue, as it has no COORDSYS (--mask-frame)"
    _log.info(f"{path}: column {name}, {ordering}, {sky_map.frame}{guessed}")
    return sky_map


def _read_table(path: Location) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header of the first table, and its first two columns, flattened."""
    from astropy.io import fits

    if not path.is_file():
        raise InputError(f"{path}: no such file")
    with open_bytes(path) as stream:
        if _MANGLE_TEXT.match(stream.read(4096)):
            raise _mangle(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fits.verify.VerifyWarning)
            warnings.filterwarnings("error", "File may have been truncated")
            with open_bytes(path) as stream, fits.open(stream, memmap=False) as file:
                for part in file:
                    if isinstance(part, fits.BinTableHDU | fits.TableHDU) and part.columns:
                        if {"XCAPS", "CMCAPS"} <= set(map(str.upper, part.columns.names)):
                            raise _mangle(path)
                        names = part.columns.names[:2]
                        columns = {name: np.asarray(part.data[name]).ravel() for name in names}
                        return {**file[0].header, **part.header}, columns
    except InputError:
        raise
    except (OSError, ValueError, TypeError, EOFError, Warning, fits.VerifyError) as error:
        raise InputError(
            f"{path} is damaged or not a FITS file ({str(error).split('. ')[0]}); "
            "a mask is a HEALPix map, as healpy.write_map saves it"
        ) from error
    raise InputError(f"{path} is not a HEALPix map: it holds no FITS table")


def _mangle(path: Location) -> InputError:
    return InputError(
        f"{path} is a mangle mask of polygons, not a HEALPix map. Give the survey's --randoms in "
        "its place, or make a map: take pymangle's Mangle(FILE).weight(ra, dec) at the pixel "
        "centres from healpy.pix2ang(nside, pixels, lonlat=True), and save it with healpy.write_map"
    )


def _take_listed_pixels(
    header: dict[str, Any], columns: dict[str, np.ndarray], path: Location
) -> tuple[int, np.ndarray] | None:
    """A partial map's nside and pixel numbers, whose column is then removed."""
    first = next(iter(columns))
    if str(header.get("INDXSCHM", "")).strip().upper() != "EXPLICIT" and first.upper() != "PIXEL":
        return None
    pixels, nside = columns.pop(first), header.get("NSIDE")
    if not columns or not isinstance(nside, int) or pixels.dtype.kind not in "iu":
        raise InputError(f"{path}: a partial map needs NSIDE, and columns of pixels and of values")
    if np.any((pixels < 0) | (pixels >= 12 * nside**2)):
        raise InputError(f"{path}: its pixel numbers do not fit NSIDE = {nside}; mend the header")
    return nside, pixels.astype(np.int64)


def _stated_frame(header: dict[str, Any], path: Location) -> str | None:
    code = str(header.get("COORDSYS", "")).strip().upper()
    if code in ("", "UNKNOWN"):
        return None
    for frame, codes in _FRAMES.items():
        if code in codes:
            return frame
    raise InputError(f"{path} has COORDSYS = {code!r}, which is no known frame; pass --mask-frame")
