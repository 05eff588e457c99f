"""Choose the filter and the prior's amplitude from the galaxies alone, then check the choice.

    python examples/tuning.py [CELLS]

CELLS along a side is 128, 64, 32 or 16.
"""

import sys

import daskrecon as dr

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 64
data = dr.demo_data()
truth = dr.read_meshes(data.field)
grid = dr.Grid(shape=cells, box=truth.grid.box)
galaxies = dr.mock(dr.coarsen(truth["counts"], 128 // cells), grid, 125_000, seed=1)

# A prior that is ten times too weak, as one in the wrong units might be.
power = dr.read_power(data.power).scaled(0.1)
tuning = dr.tune(galaxies, power=power, amplitudes=[1, 3, 10, 30], rounds=2)
print(tuning)

for label, result in {
    "as given": dr.reconstruct(galaxies, power=power),
    "as tuned": tuning.reconstruct(galaxies, power=power),
}.items():
    print(f"{label}: D_Euc = {dr.compare(result.delta, truth).d_euc:.3f}")
