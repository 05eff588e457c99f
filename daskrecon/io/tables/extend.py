"""Adding columns to a copy of a file in its own format, so that all else in it stays as it was."""

import json
import posixpath
import re
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
import pyarrow as pa
import zarr

from daskrecon.core.errors import InputError
from daskrecon.engine import runtime
from daskrecon.io.locations.hdf5_files import writing_hdf5
from daskrecon.io.locations.paths import Location
from daskrecon.io.locations.reading import open_bytes
from daskrecon.io.tables.arrays import ArrayTable
from daskrecon.io.tables.cells import split_line
from daskrecon.io.tables.positions import Positions
from daskrecon.io.tables.source import BLOCK_BYTES
from daskrecon.io.tables.text import TextTable
from daskrecon.io.tables.text_output import Cells, open_text_output

NewColumn: TypeAlias = da.Array | np.ndarray

FITS_BLOCK = 2880
_BLOCKS_AT_ONCE = 8


class Additions:
    """The values of the new columns, in row order. `rows` counts those taken so far."""

    def __init__(self, new: Mapping[str, NewColumn], source: Location) -> None:
        self.source = source
        self.streams = {name: _stream(column) for name, column in new.items()}
        self.held = {name: next(stream) for name, stream in self.streams.items()}
        self.dtypes = {name: values.dtype for name, values in self.held.items()}
        self.rows = 0

    def take(self, count: int) -> dict[str, np.ndarray]:
        """The next `count` values of each column."""
        taken = {}
        for name, stream in self.streams.items():
            held = self.held[name]
            while len(held) < count:
                more = next(stream, None)
                if more is None:
                    raise ValueError(f"{name!r} has fewer values than {self.source} has rows")
                held = np.concatenate([held, more.astype(held.dtype, copy=False)])
            taken[name], self.held[name] = held[:count], held[count:]
        self.rows += count
        return taken

    def finish(self) -> None:
        """Raise ValueError if values are left over: they would belong to other rows."""
        for name, stream in self.streams.items():
            if len(self.held[name]) or any(map(len, stream)):
                raise ValueError(f"{name!r} has more values than {self.source} has rows")


def _stream(column: NewColumn) -> Iterator[np.ndarray]:
    lazy = da.asarray(column)
    for start in range(0, lazy.numblocks[0], _BLOCKS_AT_ONCE):
        values = np.asarray(runtime.compute(lazy.blocks[start : start + _BLOCKS_AT_ONCE])[0])
        if values.ndim != 1 or values.dtype.kind not in "fi":
            raise InputError(
                "a new column must be one float or signed integer a row, "
                f"not {values.dtype} of shape {values.shape}"
            )
        yield values


def extend_text(table: TextTable, names: list[str], new: Additions, path: Path) -> None:
    """Append to each row, in the file's own separator and decimal mark. `names` head the old."""
    layout = table.layout
    gap = layout.delimiter or " "
    with open_text_output(path, "utf-8-sig" if table.source.begin else "utf-8") as file:
        file.writelines(line + "\n" for line in _preamble(table, names, new))
        watch = Cells(gap)
        watch.look_for_formulas(
            pa.array([name.encode(errors="replace") for name in names], pa.string())
        )
        for _, text, rows in table.blocks():
            watch.look_for_formulas(rows.cells.values)
            lines = text.split("\n")
            cells = [
                pa.array(values).cast(pa.string()).to_pylist()
                for values in new.take(len(rows.lines)).values()
            ]
            spare = np.diff(rows.cells.offsets.to_numpy()) - layout.width
            for line, extra, *values in zip(
                rows.last_lines.tolist(), spare.tolist(), *cells, strict=True
            ):
                if layout.decimal == ",":
                    values = [quoted(value.replace(".", ","), gap) for value in values]
                lines[line] = _appended(lines[line], values, layout.delimiter, extra)
            file.write("\n".join([*lines, ""] if lines[-1] else lines))


def _appended(line: str, values: list[str], delimiter: str | None, spare: int) -> str:
    """The line with more cells, put before any remark and in place of `spare` empty ones."""
    if delimiter is not None:
        return delimiter.join([line.rsplit(delimiter, spare)[0], *values])
    cut = len(line)
    if "#" in line:
        cells = split_line(line, None)
        marks = (i for i in range(1, cut) if line[i] == "#" and line[i - 1].isspace())
        cut = next((i for i in marks if split_line(line[:i], None) == cells), cut)
    return " ".join([line[:cut].rstrip(), *values, line[cut:]]).rstrip()


def _preamble(table: TextTable, names: list[str], new: Additions) -> list[str]:
    layout, lines = table.layout, list(table.layout.preamble)
    gap, header = layout.delimiter or " ", layout.header_line
    old = names if header is None or table.labels_from_comment else list(layout.labels)
    if layout.delimiter or table.format == "ECSV":
        old = [quoted(label, gap) for label in old]
    heading = gap.join([*old, *new.dtypes])
    if table.labels_from_comment and header is not None:
        # A comment that held the names alone gives way; one with more to say stays.
        said = re.sub(r"\W", "", lines[header])
        if said == re.sub(r"\W", "", "".join(old)):
            del lines[header]
    if header is None or table.labels_from_comment:
        return [*lines, "# " + heading]
    lines[header] = heading
    # A row of units has joined the names, and a rule would now be too short.
    lines[header + 1 :] = [
        line if line.lstrip().startswith("#") or not line.strip() else "# " + line
        for line in lines[header + 1 :]
    ]
    if table.format == "ECSV":
        start = next(i for i, line in enumerate(lines) if line.startswith("# datatype:"))
        end = next(i for i in range(start + 1, header + 1) if lines[i][:3] not in ("# -", "#  "))
        lines[end:end] = [ecsv_entry(name, dtype.name) for name, dtype in new.dtypes.items()]
    return lines


def quoted(cell: str, delimiter: str) -> str:
    """A cell as CSV writes it."""
    plain = not any(mark in cell for mark in (delimiter, '"', "\n"))
    return cell if plain else '"' + cell.replace('"', '""') + '"'


def ecsv_entry(name: str, datatype: str, unit: str = "") -> str:
    """The line that declares one column in an ECSV header. JSON is YAML too."""
    return "# - " + json.dumps(
        {"name": name, "datatype": datatype} | ({"unit": unit} if unit else {})
    )


def extend_fits(table: Any, new: Additions, path: Path) -> None:
    """Widen the records of a binary table, and copy the other extensions and the heap."""
    from daskrecon.io.tables.fits import open_fits

    with open_fits(table.path) as file:
        hdu = file[table.extension]
        header, place = hdu.header.copy(), hdu.fileinfo()
    width, heap = header["NAXIS1"], header["PCOUNT"]
    added = {
        name: "f4" if dtype == np.float32 else dtype.kind + "8"
        for name, dtype in new.dtypes.items()
    }
    record = np.dtype([("", f"V{width}"), *((name, ">" + code) for name, code in added.items())])
    for name, code in added.items():
        header["TFIELDS"] += 1
        header[f"TTYPE{header['TFIELDS']}"] = name
        header[f"TFORM{header['TFIELDS']}"] = {"f4": "E", "f8": "D", "i8": "K"}[code]
    header["NAXIS1"] = record.itemsize
    if "THEAP" in header:
        header["THEAP"] += table.rows * (record.itemsize - width)
    for stale in ("CHECKSUM", "DATASUM"):
        header.remove(stale, ignore_missing=True)

    step = max(BLOCK_BYTES // width, 1)
    with open_bytes(table.path) as source:
        blocks = [source.read(place["hdrLoc"]), header.tostring().encode("ascii")]
    with path.open("wb") as file:
        file.writelines(blocks)
        for data in _ranges(table.path, place["datLoc"], table.rows * width, step * width):
            rows = np.empty(len(data) // width, record)
            rows["f0"] = np.frombuffer(data, f"V{width}")
            for name, values in new.take(len(rows)).items():
                rows[name] = values
            file.write(rows.tobytes())
        file.writelines(_ranges(table.path, place["datLoc"] + table.rows * width, heap))
        file.write(bytes(-file.tell() % FITS_BLOCK))
        file.writelines(_ranges(table.path, place["datLoc"] + place["datSpan"], 1 << 62))


def _ranges(path: Location, start: int, size: int, step: int = BLOCK_BYTES) -> Iterator[bytes]:
    """Up to `size` bytes from `start`, `step` at a time."""
    with open_bytes(path) as file:
        file.seek(start)
        while size and (data := file.read(min(step, size))):
            size -= len(data)
            yield data


def extend_group(positions: Positions, new: Additions, path: Path) -> None:
    """Copy an HDF5 file or a Zarr group, and put new arrays beside those of the positions."""
    table = positions.table
    assert isinstance(table, ArrayTable)
    array = positions.columns[0].key[0]
    shape, group = (table.lengths[array],), posixpath.dirname(array)
    if table.format == "HDF5":
        _copy(table.path, path)
        with writing_hdf5(path, "r+") as (file, _):
            _fill(positions, new, file[group or "/"].create_dataset, shape)
    else:
        # File by file, so that a read-only store does not make a read-only copy.
        for source in (item for item in table.path.rglob("*") if item.is_file()):
            target = path.joinpath(*source.parts[len(table.path.parts) :])
            target.parent.mkdir(parents=True, exist_ok=True)
            _copy(source, target)
        root = zarr.open_group(path, mode="r+", use_consolidated=False)
        _fill(positions, new, (root[group] if group else root).create_array, shape)
        if zarr.open_group(path, mode="r").metadata.consolidated_metadata is not None:
            zarr.consolidate_metadata(path)


def _copy(source: Location, target: Path) -> None:
    with source.open("rb") as old, target.open("wb") as new:
        shutil.copyfileobj(old, new)


def _fill(positions: Positions, new: Additions, create: Any, shape: tuple[int]) -> None:
    arrays = {name: create(name, shape=shape, dtype=dtype) for name, dtype in new.dtypes.items()}
    for part in positions.table.parts(positions.columns):
        for name, values in new.take(int(part.rows)).items():
            arrays[name][part.start : part.stop] = values
