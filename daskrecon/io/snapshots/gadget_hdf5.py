"""The HDF5 snapshots of Gadget-2, 3 and 4, AREPO, TNG, EAGLE, GIZMO, Quijote and SWIFT."""

from dataclasses import dataclass

import h5py
import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.io.locations.hdf5_files import check_whole, is_hdf5, open_hdf5
from daskrecon.io.locations.paths import Location, StorageError
from daskrecon.io.snapshots.hdf5_header import is_swift, number, stated_facts
from daskrecon.io.snapshots.piece import Piece, mass_table, per_type

_POSITIONS = "PartType{}/Coordinates"
# EAGLE has the second, and SWIFT's black holes the third.
_MASSES = ("Masses", "Mass", "DynamicalMasses")
_HALO_GROUPS = ("InputHalos", "Subhalo", "Group", "FOF")


@dataclass(frozen=True)
class _Dataset:
    """A dataset by its name, since an open one cannot be sent to workers."""

    path: Location
    name: str
    dtype: np.dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        with open_hdf5(self.path) as file:
            return file[self.name][rows]


def read_piece(path: Location) -> Piece | None:
    """Read the header and check it against the datasets' shapes. No particle is read."""
    if not is_hdf5(path):
        return None
    with open_hdf5(path) as file:
        attrs = file["Header"].attrs if "Header" in file else {}
        # Halo finders copy a snapshot's header.
        has_particles = any(name.startswith("PartType") for name in file)
        only_haloes = not has_particles and any(name in file for name in _HALO_GROUPS)
        if "NumPart_ThisFile" not in attrs or only_haloes:
            return None
        counts = tuple(int(count) for count in np.ravel(attrs["NumPart_ThisFile"]))
        is_virtual = bool(number(file, "Virtual"))
        is_index = is_virtual and _leads_to_pieces(file, path)
        present = {kind: count for kind, count in enumerate(counts) if count and not is_index}
        datasets, faults = {}, {}
        for kind, count in present.items():
            try:
                datasets[kind] = _coordinates(file, kind, count, path)
            except StorageError:
                raise
            except InputError as error:
                faults[kind] = error.args[0]
        return Piece(
            path=path,
            **stated_facts(file, next(iter(datasets.values()), None)),
            format="SWIFT HDF5" if is_swift(file) else "Gadget HDF5",
            counts=counts,
            totals=tuple(map(int, per_type(attrs.get("NumPart_Total", 0), len(counts)))),
            masses=mass_table(attrs.get("MassTable", 0), len(counts)),
            files=1 if is_virtual else max(int(number(file, "NumFilesPerSnapshot") or 0), 0),
            is_index=is_index,
            faults=faults,
            row_step=max((one.chunks[0] for one in datasets.values() if one.chunks), default=1),
            positions={
                kind: _Dataset(path, _POSITIONS.format(kind), dataset.dtype)
                for kind, dataset in datasets.items()
            },
            own_masses={
                kind: _Dataset(path, name, file[name].dtype)
                for kind, count in present.items()
                for name in (f"PartType{kind}/{name}" for name in reversed(_MASSES))
                if getattr(file.get(name), "shape", None) == (count,)
            },
        )


def _leads_to_pieces(file: h5py.File, path: Location) -> bool:
    """Whether to read the pieces beside a file that SWIFT calls virtual, in place of the file.

    FLAMINGO keeps them in another folder, where HDF5 finds them. A subset copies the flag with the
    rest of the header, and has no pieces.
    """
    has_positions = any(f"{name}/Coordinates" in file for name in file if name.startswith("Part"))
    return not has_positions or path.with_name(f"{path.stem}.0{path.suffix}").is_file()


def _coordinates(file: h5py.File, kind: int, count: int, path: Location) -> h5py.Dataset:
    name = _POSITIONS.format(kind)
    dataset = file.get(name)
    claim = f"its header claims {count:,} particles of type {kind}"
    if dataset is None:
        raise InputError(
            f"{path} has no {name}, though {claim}; choose other --types, or a copy of "
            "the snapshot that has them"
        )
    if getattr(dataset, "shape", None) != (count, 3):
        raise InputError(
            f"{path} is incomplete: {claim}, but {name} has shape {dataset.shape}; copy it again"
        )
    if dataset.dtype.kind != "f":
        raise InputError(
            f"{path}: {name} holds {dataset.dtype}; only floating-point positions can be read"
        )
    check_whole(dataset, path)
    return dataset
