"""Checksums of the attributes that a format leaves unguarded: all of Zarr's, and HDF5's text.

Each attribute has two numbers, for its name and for its value, so others may add and remove
attributes freely. A value that was edited cannot be told from one that is damaged.
"""

import json
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

CHECKSUMS = "attribute_checksums"
# Zarr's shapes have no checksum either, so the mesh's is summed as if it were an attribute.
# It is sorted, since a copy may transpose its named axes.
_SHAPE = "the shape"


def with_sums(attrs: Mapping[str, Any], shape: Sequence[int], text_only: bool) -> dict[str, Any]:
    """`attrs` with their checksums. With `text_only`, numbers are left to the format."""
    attrs = {name: value for name, value in attrs.items() if name != CHECKSUMS}
    summed = {name: value for name, value in attrs.items() if _is_text(value) or not text_only}
    if not text_only:
        summed[_SHAPE] = sorted(shape)
    pairs = ((_sum(name), _sum(value)) for name, value in summed.items())
    return attrs | {CHECKSUMS: [number for pair in pairs for number in pair]}


def changed(attrs: Mapping[str, Any], shape: Sequence[int]) -> list[str]:
    """The attributes that are not as `with_sums` saw them."""
    numbers = np.ravel(attrs.get(CHECKSUMS, [])).tolist()
    recorded = dict(zip(numbers[::2], numbers[1::2], strict=False))
    now = {**attrs, _SHAPE: sorted(shape)}
    missing = {recorded[name] for name in recorded.keys() - set(map(_sum, now))}
    found = []
    for name, value in now.items():
        if _sum(name) in recorded:
            differs = recorded[_sum(name)] != _sum(value)
        else:
            # A damaged name leaves a known value under an unknown one.
            differs = _sum(value) in missing
        if differs:
            found.append(name)
    return found


def _is_text(value: object) -> bool:
    return any(isinstance(item, str) for item in (value if isinstance(value, list) else [value]))


def _sum(value: object) -> int:
    # 31 bits, which netCDF's and FITS's integers hold too.
    return zlib.crc32(json.dumps(value, default=str).encode()) >> 1
