"""Writers of snapshots, from the formats' layouts. `particles` maps a type to its positions."""

import struct

import h5py
import numpy as np


def counts_of(particles, types=6):
    return [len(particles.get(kind, ())) for kind in range(types)]


def classic_header(
    counts,
    *,
    totals=None,
    masses=(0, 1, 0, 0, 0, 0),
    files=1,
    box=100.0,
    redshift=0.5,
    order="<",
    high_words=(0,) * 6,
):
    header = bytearray(256)
    struct.pack_into(order + "6I6d2d", header, 0, *counts, *masses, 1 / (1 + redshift), redshift)
    struct.pack_into(order + "6I", header, 96, *(totals or counts))
    struct.pack_into(order + "i4d", header, 124, files, box, 0.3, 0.7, 0.7)
    struct.pack_into(order + "6I", header, 168, *high_words)
    return bytes(header)


def gadget4_header(counts, box):
    n = len(counts)
    return struct.pack(f"<{2 * n}Q{n}d3di20x", *counts, *counts, *[1.0] * n, 1.0, 0.0, box, 1)


def write_binary(
    path,
    particles,
    *,
    header=None,
    labelled=False,
    order="<",
    width=4,
    id_width=4,
    own_masses=None,
    extra=(),
    **fields,
):
    positions = np.concatenate([np.empty((0, 3)), *(particles[kind] for kind in sorted(particles))])
    blocks = {"HEAD": header or classic_header(counts_of(particles), order=order, **fields)}
    if len(positions):
        blocks["POS "] = positions.astype(f"{order}f{width}").tobytes()
        blocks["VEL "] = np.full_like(positions, -7e5).astype(f"{order}f{width}").tobytes()
        blocks["ID  "] = np.arange(len(positions)).astype(f"{order}u{id_width}").tobytes()
    if own_masses is not None:
        blocks["MASS"] = own_masses.astype(f"{order}f{width}").tobytes()
    blocks |= {f"X{i:3}": payload for i, payload in enumerate(extra)}

    def record(payload):
        marker = struct.pack(order + "I", len(payload))
        return marker + payload + marker

    with path.open("wb") as file:
        for name, payload in blocks.items():
            if labelled:
                file.write(record(name.encode() + struct.pack(order + "I", len(payload) + 8)))
            file.write(record(payload))
    return path


def write_hdf5(path, particles, *, header=(), groups=(), own_masses=(), types=6, **storage):
    counts = counts_of(particles, types)
    with h5py.File(path, "w") as file:
        file.create_group("Header").attrs.update(
            NumPart_ThisFile=counts,
            NumPart_Total=counts,
            MassTable=[0.0, 1.0] + [0.0] * (types - 2),
            BoxSize=100.0,
            Redshift=0.5,
            NumFilesPerSnapshot=1,
        )
        file["Header"].attrs.update(dict(header))
        for name, attrs in dict(groups).items():
            file.create_group(name).attrs.update(attrs)
        for kind, positions in particles.items():
            file.create_dataset(f"PartType{kind}/Coordinates", data=positions, **storage)
        for kind, masses in dict(own_masses).items():
            file[f"PartType{kind}/Masses"] = masses
    return path


def write_set(base, positions, pieces, *, hdf5=False, **fields):
    """One snapshot of type 1 in several pieces."""
    totals, paths = counts_of({1: positions}), []
    for number, part in enumerate(np.array_split(positions, pieces)):
        path = base.with_name(f"{base.name}.{number}{'.hdf5' * hdf5}")
        if hdf5:
            header = {"NumPart_Total": totals, "NumFilesPerSnapshot": pieces, **fields}
            paths.append(write_hdf5(path, {1: part}, header=header))
        else:
            paths.append(
                write_binary(path, {1: part}, **{"totals": totals, "files": pieces, **fields})
            )
    return paths
