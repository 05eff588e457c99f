"""Mesh files in FITS: an image for each array, and the attributes as JSON in the first header.

astropy gives an image as [x, y, z], so the first FITS axis is z. An image whose CTYPEn name the
axes in another order is transposed to that. Checksums are checked only in files that we wrote, as
other programs often leave stale ones. They are summed as a stream, since astropy's own need the
whole image at once.
"""

import json
import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import dask.array as da
import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.core.meshes import LENGTH_UNIT, plain_unit
from daskrecon.core.units import MPC_H
from daskrecon.engine.chunks import Region
from daskrecon.io.locations.paths import Location, read_range
from daskrecon.io.locations.reading import reading
from daskrecon.io.stores.cubes import BARE
from daskrecon.io.stores.stored_arrays import Header, write_blocks
from daskrecon.io.tables.text_heads import box_in_fits

if TYPE_CHECKING:
    from astropy.io import fits

_ATTRIBUTES, _ARRAYS, _BLOCK_BYTES = "DASKREC", "NARRAYS", 2880
_IF_EDITED = "after an edit, save it with astropy's checksum=True"

# In ones' complement this is −0, which a sound header and its data add up to.
_ALL_ONES = 2**32 - 1
_PIECE_BYTES = 2**22
_PUNCTUATION = frozenset(b":;<=>?@[\\]^_`")


def recognises(path: Location) -> bool:
    """Whether this is FITS with a 3-D image, and no table."""
    if not (path.is_file() and read_range(path, 0, 9) == b"SIMPLE  ="):
        return False
    with suppress(OSError, ValueError, KeyError, TypeError), _open(path) as file:
        return all(hdu.is_image for hdu in file) and bool(_images(file))
    return False


def has_table(path: Location) -> bool:
    """Whether this is FITS with a table. Raises OSError if it is damaged."""
    if not (path.is_file() and read_range(path, 0, 9) == b"SIMPLE  ="):
        return False
    with _open(path) as file:
        return not all(hdu.is_image for hdu in file)


def read_header(path: Location) -> tuple[dict[str, Any], dict[str, Header]]:
    """The attributes, and the shape and type of each image. Raises OSError if it is damaged."""
    with _open(path) as file, path.open("rb") as stream:
        images, first = _images(file), file[0].header
        for hdu in file:
            if "CHECKSUM" in hdu.header and (datasum := _datasum(file, hdu)) is not None:
                start, end = (hdu.fileinfo()[place] for place in ("hdrLoc", "datLoc"))
                if _sum_of(stream, start, end - start, datasum) != _ALL_ONES:
                    raise OSError(f"a header fails its CHECKSUM; {_IF_EDITED}")
        attrs = json.loads(first.get(_ATTRIBUTES, "{}"))
        # A file that ends between two images is valid FITS.
        if len(images) < first.get(_ARRAYS, 0):
            raise OSError(f"it has {len(images)} of its {first[_ARRAYS]} arrays")
        for hdu in images.values():
            place = hdu.fileinfo()
            # A compressed image takes less room than its size.
            if place["datLoc"] + min(place["datSpan"], hdu.size) > path.stat().st_size:
                raise OSError("it ends inside an image")
            box, unit = box_in_fits(hdu.header)
            if box and (unit := unit or MPC_H).per_h:
                attrs.setdefault("box_size", [side * unit.megaparsecs for side in box])
        return attrs, {name: _header(hdu) for name, hdu in images.items()}


def check_array(path: Location, name: str) -> None:
    """Read one array through, a piece at a time. Raises InputError if it fails its DATASUM."""
    with reading(path, f"the array {name!r}"), _open(path) as file, path.open("rb") as stream:
        hdu = _images(file)[name]
        datasum, offset = _datasum(file, hdu), hdu.fileinfo()["datLoc"]
        if datasum is not None and _sum_of(stream, offset, hdu.size) != datasum:
            raise OSError(f"it fails its DATASUM; {_IF_EDITED}")


def read_region(path: Location, name: str, region: Region) -> tuple[np.ndarray, None]:
    """Part of one array, which has no write id."""
    planes, rows, within = region
    with _open(path) as file:
        section = _images(file)[name].section
        # Whole rows of one plane are a single read.
        stored = [section[i, rows, :][:, within].copy() for i in range(planes.start, planes.stop)]
    return np.stack(stored), None


def write(path: Path, arrays: Mapping[str, da.Array], attrs: Mapping[str, Any]) -> None:
    """Write a new file, holding only a few chunks at a time."""
    with path.open("w+b") as file:
        images: dict[str, _Image] = {}
        for name, array in arrays.items():
            dtype = _stored_type(name, array.dtype)
            header = _image_header(name, array.shape, dtype, attrs, primary=not images)
            if not images:
                header[_ARRAYS] = (len(arrays), "images in this file")
                header[_ATTRIBUTES] = json.dumps(attrs)
            _sign_header(header, 0)
            file.write(header.tostring().encode("ascii"))
            images[name] = _Image(file, header, file.tell(), array.shape, dtype)
            file.seek(-(-array.size * dtype.itemsize // _BLOCK_BYTES) * _BLOCK_BYTES, 1)
        file.truncate()
        write_blocks(arrays, images)
        for image in images.values():
            image.sign()


@dataclass(frozen=True)
class _Image:
    """Where an image's values go in an open file."""

    file: BinaryIO
    header: "fits.Header"
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def __setitem__(self, region: Region, pencil: np.ndarray) -> None:
        _, ny, nz = self.shape
        for x, plane in enumerate(pencil, region[0].start):
            self.file.seek(self.offset + (x * ny + region[1].start) * nz * self.dtype.itemsize)
            self.file.write(plane.astype(self.dtype).tobytes())

    def sign(self) -> None:
        """Write the header again, with the checksums of the values that are now in place."""
        size = math.prod(self.shape) * self.dtype.itemsize
        _sign_header(self.header, _sum_of(self.file, self.offset, size))
        cards = self.header.tostring().encode("ascii")
        self.file.seek(self.offset - len(cards))
        self.file.write(cards)


@contextmanager
def _open(path: Location) -> Iterator["fits.HDUList"]:
    from astropy.io import fits

    with warnings.catch_warnings(), path.open("rb") as stream:
        warnings.filterwarnings("ignore", "File may have been|Error validating|Missing padding")
        try:
            with fits.open(stream, memmap=False) as file:
                yield file
        except (fits.VerifyError, AttributeError, IndexError) as error:
            raise OSError(f"a header cannot be parsed: {error}") from error


def _images(file: "fits.HDUList") -> dict[str, "fits.ImageHDU"]:
    images: dict[str, fits.ImageHDU] = {}
    ours = _ATTRIBUTES in file[0].header
    for hdu in file:
        if hdu.is_image and len(hdu.shape) == 3 and all(hdu.shape):
            name = str(hdu.header.get("EXTNAME", BARE))
            images.setdefault(name if ours else name.lower(), hdu)
    return images


def _datasum(file: "fits.HDUList", hdu: "fits.ImageHDU") -> int | None:
    from astropy.io import fits

    ours = _ATTRIBUTES in file[0].header or _ARRAYS in file[0].header
    # A compressed copy keeps the sums of the image that it was made from.
    plain = not isinstance(hdu, fits.CompImageHDU)
    return int(hdu.header["DATASUM"]) if ours and plain and "DATASUM" in hdu.header else None


def _header(hdu: "fits.ImageHDU") -> Header:
    names = tuple(str(hdu.header.get(f"CTYPE{number}", "")).strip() for number in (3, 2, 1))
    return Header(hdu.shape, hdu.section[0, 0, :].dtype, names, {})


def _stored_type(name: str, dtype: np.dtype) -> np.dtype:
    """The narrowest of FITS's own types that holds this one."""
    for stored in map(np.dtype, ("u1", ">i2", ">i4", ">i8", ">f4", ">f8")):
        if np.can_cast(dtype, stored) and (stored.kind == "f") == (dtype.kind == "f"):
            return stored
    if dtype.kind != "u":
        raise InputError(f"FITS cannot hold '{name}', of type {dtype}; write .h5 or .zarr")
    return np.dtype(">i8")


def _image_header(
    name: str, shape: tuple[int, ...], dtype: np.dtype, attrs: Mapping[str, Any], *, primary: bool
) -> "fits.Header":
    from astropy.io import fits

    if not (name.isascii() and name.isprintable()):
        raise InputError(f"FITS names are ASCII, and {name!r} is not; write .h5 or .zarr")
    header = (fits.PrimaryHDU if primary else fits.ImageHDU)(np.empty((1, 1, 1), dtype)).header
    header["EXTNAME"] = header["BTYPE"] = name
    header["BUNIT"] = plain_unit(name)
    # With these two, yt takes the box from the coordinates below, and not in pixels.
    header["WCSNAME"] = "yt"
    header["LUNIT"] = (1.0, f"[{LENGTH_UNIT}]")
    sides, origin = attrs["box_size"], attrs["origin"]
    for number, axis in enumerate((2, 1, 0), 1):
        cell = sides[axis] / shape[axis]
        header[f"NAXIS{number}"] = shape[axis]
        header[f"CTYPE{number}"] = ("XYZ"[axis], "comoving Mpc/h")
        header[f"CUNIT{number}"] = LENGTH_UNIT
        header[f"CRPIX{number}"] = 1.0
        header[f"CRVAL{number}"] = origin[axis] + cell / 2
        header[f"CDELT{number}"] = cell
    if len(set(sides)) == 1:
        header["BOXSIZE"] = (sides[0], "[Mpc/h]")
    return header


def _sum_of(file: BinaryIO, offset: int, size: int, start: int = 0) -> int:
    """`start` and the 32-bit words of these bytes, added in ones' complement."""
    file.seek(offset)
    pieces = (file.read(min(_PIECE_BYTES, size - done)) for done in range(0, size, _PIECE_BYTES))
    return _with_carries(start + sum(map(_word_sum, pieces)))


def _sign_header(header: "fits.Header", datasum: int) -> None:
    """Set both keywords, which always take the same room."""
    header["CHECKSUM"], header["DATASUM"] = "0" * 16, str(datasum)
    whole = _with_carries(_word_sum(header.tostring().encode("ascii")) + datasum)
    header["CHECKSUM"] = _as_text(_ALL_ONES - whole)


def _word_sum(piece: bytes) -> int:
    words = np.frombuffer(piece + bytes(-len(piece) % 4), ">u4")
    return int(words.sum(dtype=np.uint64))


def _with_carries(total: int) -> int:
    """The sum with its carries added back, which is 0 only if every word was."""
    return (total - 1) % _ALL_ONES + 1 if total else 0


def _as_text(value: int) -> str:
    """Sixteen letters and digits that add `value` to the sum of as many zeros."""
    shares = []
    for byte in value.to_bytes(4):
        codes = [ord("0") + byte // 4] * 4
        codes[0] += byte % 4
        for i in (0, 2):
            while _PUNCTUATION.intersection(codes[i : i + 2]):
                codes[i], codes[i + 1] = codes[i] + 1, codes[i + 1] - 1
        shares.append(codes)
    text = bytes(chain.from_iterable(zip(*shares, strict=True))).decode()
    # A card's text starts one byte before a word does.
    return text[-1] + text[:-1]
