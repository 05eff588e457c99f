"""Writing a stream of batches, with new columns, in another format than they came in."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import zarr

from daskrecon.core.errors import InputError
from daskrecon.io.locations.hdf5_files import writing_hdf5
from daskrecon.io.tables.batches import Batches
from daskrecon.io.tables.extend import FITS_BLOCK, Additions, ecsv_entry
from daskrecon.io.tables.names import VECTORS, plain, split_label
from daskrecon.io.tables.text_output import Cells, open_text_output

_DELIMITERS = {"CSV": ",", "TSV": "\t", "text": " ", "ECSV": " "}


def convert(batches: Batches, new: Additions, path: Path, format: str) -> None:
    """Write every batch to `path`, one at a time."""
    if format == "Parquet":
        with pq.ParquetWriter(path, _schema(batches, new)) as file:
            for batch in _widened(batches, new):
                file.write_table(batch)
    elif format in _DELIMITERS:
        _write_text(batches, new, path, format)
    else:
        _write_records(batches, new, path, format)


def _widened(batches: Batches, new: Additions) -> Iterator[pa.Table]:
    for batch in batches:
        for name, values in new.take(len(batch)).items():
            batch = batch.append_column(name, pa.array(values))
        yield batch


def _schema(batches: Batches, new: Additions) -> pa.Schema:
    added = [pa.field(name, pa.from_numpy_dtype(dtype)) for name, dtype in new.dtypes.items()]
    return pa.schema([*batches.schema, *added], batches.schema.metadata)


def _name_and_unit(field: pa.Field) -> tuple[str, str]:
    """For formats that keep units apart from names."""
    if unit := (field.metadata or {}).get(b"unit"):
        return field.name, unit.decode(errors="replace")
    name, unit = split_label(field.name)
    return (name, unit) if field.name.endswith("]") and unit else (field.name, "")


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind)


def _as_text(values: pa.Array, name: str) -> pa.Array:
    try:
        return values.cast(pa.string()).fill_null("")
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise InputError(
            f"column {name!r}, of type {values.type}, has no form in this output format; "
            "write to the table's own format, or to .parquet"
        ) from None


def _flat(name: str, values: pa.Array) -> Iterator[tuple[str, pa.Array]]:
    """A vector as a column for each component."""
    if not pa.types.is_fixed_size_list(values.type):
        yield name, values
        return
    size = values.type.list_size
    suffixes = "xyz" if size == 3 and plain(name) in VECTORS else range(size)
    for index, suffix in enumerate(suffixes):
        yield from _flat(f"{name}_{suffix}", pc.list_element(values, index))


def _write_text(batches: Batches, new: Additions, path: Path, format: str) -> None:
    gap, heads, entries = _DELIMITERS[format], [], []
    for field in _schema(batches, new):
        stem, unit = _name_and_unit(field)
        for name, values in _flat(stem, pa.array([], field.type)):
            kind = np.dtype(values.type.to_pandas_dtype()).name if _is_number(values.type) else ""
            entries.append(ecsv_entry(name, kind or "string", unit))
            heads.append(f"{name}[{unit}]" if unit and format != "ECSV" else name)
    writer = Cells(gap)
    heads = writer.quoted(pa.array(heads)).to_pylist()
    top = ["# %ECSV 1.0", "# ---", "# datatype:", *entries] if format == "ECSV" else []
    top.append(gap.join(["#", *heads] if format == "text" else heads))
    with open_text_output(path) as file:
        file.writelines(line + "\n" for line in top)
        for batch in _widened(batches, new):
            cells = []
            for field, whole in zip(batch.schema, batch.columns, strict=True):
                for name, values in _flat(field.name, whole):
                    text = _as_text(values, name)
                    if pa.types.is_boolean(values.type):
                        text = pc.utf8_capitalize(text)
                    cells.append(writer.quoted(text))
            rows = pc.binary_join_element_wise(*cells, gap).to_pylist()
            file.writelines(row + "\n" for row in rows)


def _to_numpy(values: Any, name: str) -> np.ndarray:
    """Text as UTF-8 bytes, and numbers with gaps as floats with NaN."""
    if pa.types.is_fixed_size_list(values.type):
        inner = _to_numpy(pc.list_flatten(values), name)
        return inner.reshape(len(values), values.type.list_size, *inner.shape[1:])
    if not _is_number(values.type):
        return np.array(_as_text(values, name).cast(pa.binary()).to_pylist(), "S")
    if values.null_count and not pa.types.is_floating(values.type):
        try:
            values = values.cast(pa.float64())
        except pa.ArrowInvalid:
            raise InputError(
                f"column {name!r} has gaps among integers too long for a float; "
                "write to .parquet or .csv, which can hold both"
            ) from None
    return values.to_numpy(zero_copy_only=False)


def _record(batches: Batches, new: Additions) -> tuple[np.dtype, int]:
    """The type that holds every row, and their number. It reads the table through."""
    found: dict[int, tuple[np.dtype, tuple[int, ...]]] = {}
    rows = 0
    for batch in batches:
        rows += len(batch)
        for i, (name, values) in enumerate(zip(batch.column_names, batch.columns, strict=True)):
            array = _to_numpy(values, name)
            found[i] = np.result_type(array.dtype, *found.get(i, ())[:1]), array.shape[1:]
    names = [_name_and_unit(field)[0].replace("/", "_") for field in batches.schema]
    if len(set(names)) < len(names):
        raise InputError(
            "two columns have one name, which this output format cannot hold; write .csv"
        )
    fields = [(name, *found[i]) for i, name in enumerate(names)]
    return np.dtype([*fields, *new.dtypes.items()]), rows


def _write_records(batches: Batches, new: Additions, path: Path, format: str) -> None:
    record, rows = _record(batches, new)
    units = dict(
        zip(record.names or (), (_name_and_unit(f)[1] for f in _schema(batches, new)), strict=True)
    )

    def blocks() -> Iterator[np.ndarray]:
        for batch in _widened(batches, new):
            block = np.empty(len(batch), record)
            for name, values in zip(units, batch.columns, strict=True):
                block[name] = _to_numpy(values, name)
            yield block

    if format == "FITS":
        _write_fits(blocks(), record, rows, units, path)
    elif format == ".npy":
        if odd := [name for name in units if max(name, default="") > "\xff"]:
            raise InputError(f".npy cannot hold the column name {odd[0]!r}; write another format")
        with path.open("wb") as file:
            header = {"descr": record.descr, "fortran_order": False, "shape": (rows,)}
            np.lib.format.write_array_header_2_0(file, header)
            file.writelines(block.tobytes() for block in blocks())
    elif format == "HDF5":
        with writing_hdf5(path, "w", track_order=True) as (group, _):
            _write_group(blocks(), record, rows, units, group)
    else:
        _write_group(blocks(), record, rows, units, zarr.open_group(path, mode="w"))


def _write_group(
    blocks: Iterator[np.ndarray], record: np.dtype, rows: int, units: dict[str, str], group: Any
) -> None:
    if odd := [name for name in units if name in ("", ".", "..")]:
        raise InputError(f"no array can be called {odd[0]!r}; rename that column, or write .csv")
    is_zarr = not isinstance(group, h5py.Group)
    create = group.create_array if is_zarr else group.create_dataset
    # Zarr has no settled type for bytes of fixed length.
    text = {name for name in units if is_zarr and record[name].base.kind == "S"}
    arrays = {}
    for name, unit in units.items():
        dtype = str if name in text else record[name].base
        arrays[name] = create(name, shape=(rows, *record[name].shape), dtype=dtype)
        if unit:
            arrays[name].attrs["unit"] = unit
    start = 0
    for block in blocks:
        for name, array in arrays.items():
            values = np.char.decode(block[name], "utf-8") if name in text else block[name]
            array[start : start + len(block)] = values
        start += len(block)


def _write_fits(
    blocks: Iterator[np.ndarray], record: np.dtype, rows: int, units: dict[str, str], path: Path
) -> None:
    from astropy.io import fits

    if not all(text.isascii() and text.isprintable() for item in units.items() for text in item):
        raise InputError("FITS allows only ASCII in column names and units; write another format")
    wider = {"i1": "i2", "f2": "f4"}
    kinds = {
        name: wider.get(record[name].base.str[1:], record[name].base.str[1:]) for name in units
    }
    stored = np.dtype([(name, ">" + kind, record[name].shape) for name, kind in kinds.items()])
    header = fits.BinTableHDU(np.zeros(1, stored.newbyteorder("=")), uint=True).header
    header["NAXIS2"] = rows
    header.update({f"TUNIT{i}": unit for i, unit in enumerate(units.values(), 1) if unit})
    with path.open("wb") as file:
        file.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode("ascii"))
        for block in blocks:
            block = block.astype(stored)
            for name, kind in kinds.items():
                if kind == "b1":
                    block[name].view("S1")[...] = np.where(block[name], b"T", b"F")
                elif kind in ("u2", "u4", "u8"):
                    # FITS stores them as signed integers, less an offset of half their range.
                    block[name] ^= 1 << (8 * int(kind[1]) - 1)
            file.write(block.tobytes())
        file.write(bytes(-file.tell() % FITS_BLOCK))
