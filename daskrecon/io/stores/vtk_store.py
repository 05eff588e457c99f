"""Meshes as VTK's image data (.vti), for ParaView, VisIt and PyVista. They are not read back."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import dask.array as da
import numpy as np

from daskrecon.core.meshes import LENGTH_UNIT, units_of
from daskrecon.io.stores.stored_arrays import write_blocks

_TYPE_NAMES = {"f": "Float", "i": "Int", "u": "UInt"}
# Each array's bytes follow their count.
_COUNT = np.dtype("<u8")


def write(path: Path, arrays: Mapping[str, da.Array], attrs: Mapping[str, Any]) -> None:
    """Write a new file, with a value for each of VTK's cells, holding only a few chunks at once."""
    dtypes = {name: _stored_type(array.dtype) for name, array in arrays.items()}
    shape = next(iter(arrays.values())).shape
    starts = {}
    with path.open("wb") as file:
        file.write(_opening(shape, dtypes, attrs).encode())
        for name, dtype in dtypes.items():
            file.write(np.array(arrays[name].size * dtype.itemsize, _COUNT).tobytes())
            starts[name] = file.tell()
            # Taking the room now makes a full disk an error. Through a map it would be a crash.
            plane = bytes(shape[0] * shape[1] * dtype.itemsize)
            file.writelines(plane for _ in range(shape[2]))
        file.write(b"\n</AppendedData>\n</VTKFile>\n")
    # In VTK, x runs fastest.
    images = {
        name: np.memmap(path, dtype, "r+", starts[name], shape, order="F")
        for name, dtype in dtypes.items()
    }
    write_blocks(arrays, images)
    for image in images.values():
        image.flush()


def _stored_type(dtype: np.dtype) -> np.dtype:
    if dtype.kind == "f":
        return np.dtype("<f4" if dtype.itemsize <= 4 else "<f8")
    return np.dtype("u1") if dtype.kind == "b" else dtype.newbyteorder("<")


def _opening(shape: tuple[int, ...], dtypes: dict[str, np.dtype], attrs: Mapping[str, Any]) -> str:
    """The XML up to the first array's count."""
    extent = " ".join(f"0 {cells}" for cells in shape)
    origin = " ".join(map(repr, attrs["origin"]))
    spacing = " ".join(repr(side / n) for side, n in zip(attrs["box_size"], shape, strict=True))
    offset, entries = 0, []
    for name, dtype in dtypes.items():
        label = "".join(
            f'<InformationKey name="UNITS_LABEL" location="vtkDataArray">{unit}</InformationKey>'
            for unit in units_of(name).values()
        )
        entries.append(
            f'<DataArray type="{_TYPE_NAMES[dtype.kind]}{8 * dtype.itemsize}" '
            f'Name={quoteattr(name)} format="appended" offset="{offset}">{label}</DataArray>'
        )
        offset += _COUNT.itemsize + int(np.prod(shape)) * dtype.itemsize
    lines = [
        '<?xml version="1.0"?>',
        '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">',
        f'<ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}">',
        "<FieldData>",
        _text_entry("length_unit", LENGTH_UNIT),
        _text_entry("attributes", json.dumps(attrs)),
        "</FieldData>",
        f'<Piece Extent="{extent}">',
        f"<CellData Scalars={quoteattr(next(iter(dtypes)))}>",
        *entries,
        "</CellData>",
        "</Piece>",
        "</ImageData>",
        '<AppendedData encoding="raw">',
        "_",
    ]
    return "\n".join(lines)


def _text_entry(name: str, text: str) -> str:
    """VTK spells text as the numbers of its bytes, and then 0."""
    codes = " ".join(map(str, [*text.encode(), 0]))
    return f'<Array type="String" Name="{name}" NumberOfTuples="1" format="ascii">{codes}</Array>'
