"""Masks in FITS files: HEALPix maps, tables of pixels, MOCs and healsparse maps."""

import io
import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from daskrecon.core.errors import InputError, warn
from daskrecon.core.expressions import parse_expression
from daskrecon.core.wording import for_caller
from daskrecon.io.locations.paths import Location, PathLike, locate
from daskrecon.io.locations.reading import open_bytes
from daskrecon.sky import healpix
from daskrecon.sky.skymap import SkyMap, from_healpix, from_ranges

_log = logging.getLogger(__name__)

_FRAMES = {
    "equatorial": ("C", "Q", "CEL", "CELESTIAL", "EQU", "EQUATORIAL", "ICRS", "FK5", "J2000"),
    "galactic": ("G", "GAL", "GALACTIC"),
    "ecliptic": ("E", "ECL", "ECLIPTIC"),
}
_FRAME_CARDS = ("COORDSYS", "COORD", "COORDTYP", "COORDTYPE", "SKYCOORD")
_PIXEL_COLUMN = re.compile(r"(?i)(i|h|hp_?|hpx_?|heal)?pix(el)?s?(_?(\d+|ring|nest(ed)?))*")
_FRACTION_COLUMN = re.compile(r"(?i)frac|complete|coverage")
_MANGLE_TEXT = re.compile(rb"(?s)\W*(\d+ +polygons|.*\bpolygon +\d+ *\( *\d+ +caps)")
# A healsparse map with more pixels than this is averaged into larger ones.
_MOST_PIXELS = 2**25
# A finer map is written as a list of its observed pixels.
_FINEST_FULL_ORDER = 10


def read_mask(
    path: PathLike, frame: str | None, fallback_frame: str, column: str | None = None
) -> SkyMap:
    """The completeness in a mask file, which is read whole.

    Its frame is `frame` if given, else the header's, else `fallback_frame`. `column` is one of its
    columns, or an expression in them. Raises InputError for a file that is missing, damaged or no
    mask.
    """
    path = locate(path)
    with _open(path) as file:
        part = _data_part(file, path)
        header = {**file[0].header, **part.header}
        ordering = _card(header, "ORDERING")
        is_moc = ordering in ("NUNIQ", "RANGE") or "MOCORDER" in header or "MOCVERS" in header
        # A MOC is in the ICRS unless it says otherwise.
        stated = frame or _stated_frame(header, path) or ("equatorial" if is_moc else None)
        frame = stated or fallback_frame
        if is_moc:
            layout, sky_map = "a MOC", _moc(part, header, frame, column, path)
        elif _card(header, "PIXTYPE") == "HEALSPARSE":
            layout, sky_map = _healsparse(file[0], part, frame, column, path)
        else:
            layout, sky_map = _healpix_table(part, header, frame, column, path)
    guessed = "" if stated else " like the catalogue, as it has no COORDSYS (--mask-frame)"
    _log.info(for_caller(f"{path}: {layout}, {frame}{guessed}"))
    return sky_map


def mask_bytes(order: int, pixels: np.ndarray, values: np.ndarray, frame: str) -> bytes:
    """The FITS file of a NESTED HEALPix map that has these `values` at `pixels`, and else 0."""
    from astropy.io import fits
    from astropy.table import Table

    partial = order > _FINEST_FULL_ORDER
    columns = {"PIXEL": pixels, "COMPLETENESS": values.astype(np.float32)}
    if not partial:
        columns = {"COMPLETENESS": np.zeros(healpix.pixel_count(order), np.float32)}
        columns["COMPLETENESS"][pixels] = values
    part = fits.table_to_hdu(Table(columns))
    part.header.update(
        PIXTYPE="HEALPIX",
        ORDERING="NESTED",
        NSIDE=2**order,
        COORDSYS=_FRAMES[frame][0],
        INDXSCHM="EXPLICIT" if partial else "IMPLICIT",
        OBJECT="PARTIAL" if partial else "FULLSKY",
    )
    part.writeto(stream := io.BytesIO())
    return stream.getvalue()


@contextmanager
def _open(path: Location) -> Iterator[Any]:
    from astropy.io import fits

    if not path.is_file():
        raise InputError(f"{path}: no such file")
    with open_bytes(path) as stream:
        if _MANGLE_TEXT.match(stream.read(4096)):
            raise _mangle(path)
    with warnings.catch_warnings(), open_bytes(path) as stream:
        warnings.simplefilter("ignore", fits.verify.VerifyWarning)
        warnings.filterwarnings("error", "File may have been truncated")
        try:
            file = fits.open(stream, memmap=False)
        except OSError as error:
            raise InputError(
                f"{path} is damaged or not a FITS file ({str(error).split('. ')[0]}); a mask is a "
                "HEALPix map, a MOC or a healsparse map, saved as FITS"
            ) from error
        with file:
            yield file


def _data_part(file: Any, path: Location) -> Any:
    """The first table, or the values of a healsparse map."""
    if _card(file[0].header, "PIXTYPE") == "HEALSPARSE":
        return file[1]
    for part in file:
        if not part.is_image and getattr(part, "columns", None):
            if {"XCAPS", "CMCAPS"} <= set(map(str.upper, part.columns.names)):
                raise _mangle(path)
            return part
    raise InputError(f"{path} is not a HEALPix map: it holds no FITS table")


def _mangle(path: Location) -> InputError:
    return InputError(
        f"{path} is a mangle mask of polygons, not a HEALPix map. Give the survey's --randoms in "
        "its place, or make a map: take pymangle's Mangle(FILE).weight(ra, dec) at the pixel "
        "centres from healpy.pix2ang(nside, pixels, lonlat=True), and save it with healpy.write_map"
    )


def _card(header: Any, *names: str) -> str:
    """The first of these cards that the header has, in capitals; or ""."""
    return next((str(header[name]).strip().upper() for name in names if name in header), "")


def _stated_frame(header: dict[str, Any], path: Location) -> str | None:
    code = _card(header, *_FRAME_CARDS)
    if code in ("", "UNKNOWN"):
        return None
    for frame, codes in _FRAMES.items():
        if code in codes:
            return frame
    raise InputError(f"{path} gives its frame as {code!r}, which is not known; pass --mask-frame")


def _healpix_table(
    part: Any, header: dict[str, Any], frame: str, column: str | None, path: Location
) -> tuple[str, SkyMap]:
    """A full map, or a list of pixels with or without values."""
    names = part.columns.names
    listing = next(filter(_PIXEL_COLUMN.fullmatch, names), None)
    scheme = _card(header, "INDXSCHM")
    if scheme == "IMPLICIT":
        listing = None
    elif listing is None and scheme == "EXPLICIT":
        listing = names[0]
    # In HEALPix's own layout of a partial map, the values come first after the pixels.
    is_standard = listing == names[0] and (scheme == "EXPLICIT" or names[0].upper() == "PIXEL")
    nested = _is_nested(header, listing or "", path)
    nside = header.get("NSIDE", header.get("HPXNSIDE"))
    listed = None
    if listing is not None:
        pixels = np.ravel(part.data[listing])
        if not isinstance(nside, int) or pixels.dtype.kind not in "iu":
            raise InputError(
                f"{path}: a list of pixels needs NSIDE, and whole numbers in {listing}"
            )
        if np.any((pixels < 0) | (pixels >= 12 * nside**2)):
            raise InputError(f"{path}: its pixels do not fit NSIDE = {nside}; mend the header")
        listed, names = (nside, pixels.astype(np.int64)), [n for n in names if n != listing]
    if listed and not names and column is None:
        name, values = listing, np.ones(listed[1].size)
    else:
        usual = next(filter(_FRACTION_COLUMN.search, names), None) if listed else None
        usual = None if is_standard and usual != names[0] else usual
        columns = {name: np.ravel(part.data[name]) for name in names}
        name, values = _chosen(columns, column, usual, header.get("BAD_DATA"), path)
    if listed is None and isinstance(nside, int) and values.size != 12 * nside**2:
        raise InputError(
            f"{path} has {values.size:,} values, but NSIDE = {nside} needs {12 * nside**2:,}; "
            "a partial map must list its pixels (INDXSCHM = EXPLICIT)"
        )
    sky_map = from_healpix(values, frame, str(path), nested=nested, listed=listed)
    return f"column {name}, {'NESTED' if nested else 'RING'}", sky_map


def _is_nested(header: dict[str, Any], listing: str, path: Location) -> bool:
    said = _card(header, "ORDERING", "NEST", "HPXNEST") or listing.upper()
    if "NEST" in said or said in ("1", "T", "TRUE"):
        return True
    if "RING" in said or said in ("0", "F", "FALSE"):
        return False
    raise InputError(
        f"{path} is not a HEALPix map: its header needs ORDERING = RING or NESTED. "
        "If it is a random catalogue, pass it as --randoms"
    )


def _chosen(
    columns: dict[str, np.ndarray],
    asked: str | None,
    usual: str | None,
    unseen: Any,
    path: Location,
) -> tuple[str, np.ndarray]:
    """The column or expression `asked` for, else the `usual` or the first. `unseen` becomes 0."""
    spelt = {name.casefold(): name for name in columns}
    if asked is not None and str(asked).casefold() not in spelt:
        expression = parse_expression(asked, "--mask-column")
        if unknown := [name for name in expression.names if name.casefold() not in spelt]:
            raise InputError(f"{path} has no column {unknown[0]}; it has {', '.join(columns)}")
        used = {name: columns[spelt[name.casefold()]] for name in expression.names}
        missing = np.any([_is_unseen(values, unseen) for values in used.values()], axis=0)
        return asked, np.where(missing, 0, expression.numbers(used))
    name = spelt[asked.casefold()] if asked else usual or next(iter(columns))
    if not (asked or usual) and len(columns) > 1:
        warn(f"{path} has the columns {', '.join(columns)}; {name} is used (--mask-column)")
    values = columns[name]
    if values.dtype.kind in "iuf":
        values = np.where(_is_unseen(values, unseen), 0, values)
        _check_not_flags(values, name, path)
    return name, values


def _is_unseen(values: np.ndarray, unseen: Any) -> np.ndarray:
    marked = np.zeros(values.shape, bool) if unseen is None else values == unseen
    return marked | ~(values > -1e30) if values.dtype.kind == "f" else marked


def _check_not_flags(values: np.ndarray, name: str, path: Location) -> None:
    """Refuse a map that plainly holds bit flags, and warn of one that may."""
    if values.max(initial=0) <= 1:
        return
    levels = np.unique(values[values > 0])
    single_bits = levels.size > 1 and levels[-1] >= 4 and np.all(np.frexp(levels)[0] == 0.5)
    advice = (
        f'say which are good, as in --mask-column "{name} == 0". To take them as proportional to '
        f'the completeness, give --mask-column "1 * {name}"'
    )
    shown = ", ".join(f"{level:g}" for level in levels[:4]) + (", …" if levels.size > 4 else "")
    whole = values.dtype.kind in "iu"
    if whole and (single_bits or re.search("(?i)flag|bit", name)):
        raise InputError(f"{path}: {name} holds bit flags ({shown}), not a completeness; {advice}")
    if whole or (single_bits and levels[0] >= 1):
        warn(f"{path}: {name} holds whole numbers ({shown}). If these are bit flags, {advice}")


def _moc(
    part: Any, header: dict[str, Any], frame: str, column: str | None, path: Location
) -> SkyMap:
    """A multi-order coverage map, as NUNIQ numbers or as ranges of the finest pixels."""
    if _card(header, "MOCDIM") not in ("", "SPACE"):
        raise InputError(f"{path} is a MOC in {header['MOCDIM']}; save its spatial part alone")
    if len(part.columns) > 1:
        raise InputError(
            f"{path} is a multi-order map with values; flatten it to one NSIDE, as with "
            "mhealpy's rasterize, or save its UNIQ column alone"
        )
    if column is not None:
        raise InputError(f"{path} is a MOC, which has no columns to choose; drop --mask-column")
    numbers = np.ravel(part.data.field(0)).astype(np.int64)
    if _card(header, "ORDERING") == "RANGE":
        return from_ranges(numbers[0::2], numbers[1::2], frame, str(path))
    if np.any(numbers < 4):
        raise InputError(f"{path} is damaged: it holds {numbers.min()}, which is no NUNIQ number")
    # A pixel's NUNIQ number is its NESTED number plus 4 · 4^order.
    firsts = 4 * 4 ** np.arange(healpix.FINEST_ORDER + 1)
    orders = np.searchsorted(firsts, numbers, "right") - 1
    pixels, parts = numbers - firsts[orders], 4 ** (healpix.FINEST_ORDER - orders)
    return from_ranges(pixels * parts, (pixels + 1) * parts, frame, str(path))


def _healsparse(
    coverage: Any, part: Any, frame: str, column: str | None, path: Location
) -> tuple[str, SkyMap]:
    """The value of NESTED pixel p is at p + the offset of the coverage pixel that holds it."""
    header, nside = part.header, part.header["NSIDE"]
    if header.get("WIDEMASK"):
        raise InputError(
            f"{path} is a healsparse wide mask of bit flags, not a completeness; save a map that "
            "is 1 where its check_bits_pix finds the pixel good"
        )
    if not part.is_image:
        columns = {name: np.ravel(part.data[name]) for name in part.columns.names}
    elif header.get("BITPACK"):
        columns = {"SPARSE": np.unpackbits(part.data.astype(np.uint8), bitorder="little")}
    else:
        columns = {"SPARSE": np.ravel(part.data)}
    primary = header.get("PRIMARY", "SPARSE")
    usual = next(filter(_FRACTION_COLUMN.search, columns), None)
    columns = {primary: columns[primary], **columns}
    name, values = _chosen(columns, column, usual, header.get("SENTINEL"), path)
    values = np.where(_is_unseen(columns[primary], header.get("SENTINEL")), 0, values)

    offsets = np.ravel(coverage.data).astype(np.int64)
    size = 12 * nside**2 // offsets.size
    # The first tile stands for all that is not covered.
    places = offsets // size + np.arange(offsets.size)
    covered, tiles = np.flatnonzero(places), values.reshape(-1, size)
    levels = (size.bit_length() - 1) // 2
    while tiles.size > _MOST_PIXELS and levels:
        tiles = tiles.reshape(len(tiles), -1, 4).mean(axis=2, dtype=np.float32)
        nside, levels = nside // 2, levels - 1
    listed = (nside, healpix.children(covered, levels))
    sky_map = from_healpix(
        tiles[places[covered]].ravel(), frame, str(path), nested=True, listed=listed
    )
    return f"healsparse, column {name}, at nside {nside}", sky_map
