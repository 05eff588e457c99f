"""From a snapshot to the matter field, and to its reconstruction from a sparse sample.

    python examples/snapshot_to_field.py [SNAPSHOT POWER_TABLE [CELLS]]

With no arguments it writes a small snapshot of its own, drawn from the demo's N-body field.
"""

import sys

import h5py
import numpy as np

import daskrecon as dr


def write_small_snapshot(path):
    """Gadget HDF5, with particles spread evenly within each of the demo field's cells."""
    demo, random = dr.read_meshes(dr.demo_data().field), np.random.default_rng(0)
    counts = random.binomial(demo["counts"].compute(), 0.05)
    cells = np.repeat(np.argwhere(counts), counts[counts > 0], axis=0)
    with h5py.File(path, "w") as file:
        file["PartType1/Coordinates"] = (cells + random.random(cells.shape)) * demo.grid.cell_size
        file.create_group("Header").attrs.update(
            NumPart_ThisFile=[0, len(cells)], BoxSize=demo.grid.box, UnitLength_in_cm=3.085678e24
        )
    return path


if len(sys.argv) > 2:
    snapshot, table = sys.argv[1:3]
else:
    snapshot, table = write_small_snapshot("snapshot.hdf5"), dr.demo_data().power

particles = dr.read_catalog(snapshot)
grid = dr.Grid(int(sys.argv[3]) if len(sys.argv) > 3 else 32, particles.box)
matter = dr.paint(particles, grid).persist()
truth = matter / matter.mean() - 1

# About one tracer in every other cell.
fraction = min(0.5 * grid.size / len(particles.positions), 1)
tracers = dr.paint(dr.subsample(particles, fraction, seed=1), grid).persist()
result = dr.reconstruct(tracers, grid, dr.read_power(table))
result.save("field.h5", overwrite=True)

print(f"tracers: r = {dr.compare(tracers / tracers.mean() - 1, truth).r:.3f}")
print(f"reconstruction: r = {dr.compare(result.delta, truth).r:.3f}")
