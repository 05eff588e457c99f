"""The HDF5 snapshots of Gadget-2, 3 and 4, AREPO, TNG, Quijote and SWIFT."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.core.units import LengthUnit, unit_from_cm
from daskrecon.io.hdf5_gaps import check_whole
from daskrecon.io.snapshots.piece import Piece, finite, positive

# Writers differ in where they keep each fact, and in what they call it.
_GROUPS = ("Header", "Parameters", "Cosmology", "Units")


@dataclass(frozen=True, kw_only=True)
class _HDF5Piece(Piece):
    types_with_masses: frozenset[int]

    def read_positions(self, kind: int, rows: slice) -> np.ndarray:
        return self._read(f"PartType{kind}/Coordinates", rows)

    def has_masses(self, kind: int) -> bool:
        return kind in self.types_with_masses

    def read_masses(self, kind: int, rows: slice) -> np.ndarray:
        return self._read(f"PartType{kind}/Masses", rows)

    def _read(self, name: str, rows: slice) -> np.ndarray:
        import hdf5plugin  # noqa: F401  Registers Blosc, for Quijote, in this worker.

        with h5py.File(self.path, "r") as file:
            return file[name][rows]


def recognises(path: Path) -> bool:
    """Whether this is HDF5 with a snapshot's header."""
    if not h5py.is_hdf5(path):
        return False
    with h5py.File(path, "r") as file:
        return "Header" in file and "NumPart_ThisFile" in file["Header"].attrs


def read_piece(path: Path) -> Piece:
    """Read the header and check it against the datasets' shapes. No particle is read."""
    with h5py.File(path, "r") as file:
        header = file["Header"].attrs
        counts = tuple(int(count) for count in np.ravel(header["NumPart_ThisFile"]))
        present = {kind: count for kind, count in enumerate(counts) if count}
        is_index = bool(_number(file, "Virtual"))
        datasets = [] if is_index else [_coordinates(file, *item, path) for item in present.items()]
        sides = np.broadcast_to(np.ravel(header.get("BoxSize", 0.0)), 3).tolist()
        omega_m = positive(_number(file, "Omega0", "Omega_m"))
        return _HDF5Piece(
            path=path,
            format="SWIFT HDF5" if _is_swift(file) else "Gadget HDF5",
            counts=counts,
            totals=tuple(map(int, _per_type(header.get("NumPart_Total", 0), len(counts)))),
            masses=tuple(
                positive(mass) or 0.0 for mass in _per_type(header.get("MassTable", 0), len(counts))
            ),
            files=max(int(_number(file, "NumFilesPerSnapshot") or 0), 0),
            box=tuple(map(float, sides)) if all(map(positive, sides)) else None,  # type: ignore[arg-type]
            dtype=np.result_type(np.float32, *(dataset.dtype for dataset in datasets)),
            time=_number(file, "Time"),
            redshift=_number(file, "Redshift"),
            omega_m=omega_m,
            omega_lambda=_number(file, "OmegaLambda", "Omega_lambda") if omega_m else None,
            hubble=positive(_number(file, "HubbleParam", "h")),
            unit=_length_unit(file, datasets),
            is_index=is_index,
            row_step=max((dataset.chunks[0] for dataset in datasets if dataset.chunks), default=1),
            types_with_masses=frozenset(
                kind
                for kind, count in present.items()
                if getattr(file.get(f"PartType{kind}/Masses"), "shape", None) == (count,)
            ),
        )


def _coordinates(file: h5py.File, kind: int, count: int, path: Path) -> h5py.Dataset:
    name = f"PartType{kind}/Coordinates"
    dataset = file.get(name)
    if getattr(dataset, "shape", None) != (count, 3):
        held = f"{name} has shape {dataset.shape}" if dataset is not None else f"it has no {name}"
        raise InputError(
            f"{path} is incomplete: its header claims {count:,} particles of type {kind}, "
            f"but {held}; copy it again"
        )
    if dataset.dtype.kind != "f":
        raise InputError(
            f"{path}: {name} holds {dataset.dtype}; only floating-point positions can be read"
        )
    check_whole(dataset, path)
    return dataset


def _per_type(values: Any, types: int) -> list[Any]:
    return [*np.ravel(values).tolist(), *[0] * types][:types]


def _number(file: h5py.File, *names: str) -> float | None:
    """The first of these attributes found, whether a scalar or SWIFT's array of one."""
    for group in _GROUPS:
        for name in names:
            if group in file and name in file[group].attrs:
                return finite(float(np.ravel(file[group].attrs[name])[0]))
    return None


def _is_swift(file: h5py.File) -> bool:
    return "Units" in file and "Unit length in cgs (U_L)" in file["Units"].attrs


def _length_unit(file: h5py.File, datasets: list[h5py.Dataset]) -> LengthUnit | None:
    centimetres = positive(_number(file, "UnitLength_in_cm", "Unit length in cgs (U_L)"))
    if centimetres is None:
        return None
    stated = [
        np.ravel(dataset.attrs[name])[0]
        for dataset in datasets
        for name in ("h_scaling", "h-scale exponent")
        if name in dataset.attrs
    ]
    return unit_from_cm(centimetres, per_h=bool(stated[0]) if stated else not _is_swift(file))
