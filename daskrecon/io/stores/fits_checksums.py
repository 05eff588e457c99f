"""FITS's DATASUM and CHECKSUM, summed as a stream: astropy's own need the whole image at once."""

from itertools import chain
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

if TYPE_CHECKING:
    from astropy.io import fits

# In ones' complement this is −0, which a sound header and its data add up to.
ALL_ONES = 2**32 - 1
_PIECE_BYTES = 2**22
_PUNCTUATION = frozenset(b":;<=>?@[\\]^_`")


def sum_of(file: BinaryIO, offset: int, size: int, start: int = 0) -> int:
    """`start` and the 32-bit words of these bytes, added in ones' complement."""
    file.seek(offset)
    pieces = (file.read(min(_PIECE_BYTES, size - done)) for done in range(0, size, _PIECE_BYTES))
    return _with_carries(start + sum(map(_word_sum, pieces)))


def sign_header(header: "fits.Header", datasum: int) -> None:
    """Set both keywords, which always take the same room."""
    header["CHECKSUM"], header["DATASUM"] = "0" * 16, str(datasum)
    whole = _with_carries(_word_sum(header.tostring().encode("ascii")) + datasum)
    header["CHECKSUM"] = _as_text(ALL_ONES - whole)


def _word_sum(piece: bytes) -> int:
    words = np.frombuffer(piece + bytes(-len(piece) % 4), ">u4")
    return int(words.sum(dtype=np.uint64))


def _with_carries(total: int) -> int:
    """The sum with its carries added back, which is 0 only if every word was."""
    return (total - 1) % ALL_ONES + 1 if total else 0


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
