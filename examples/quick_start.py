"""Draw galaxies from the bundled N-body field, recover the field, and score it.

    python examples/quick_start.py [CELLS]

CELLS along a side is 128, 64, 32 or 16. It writes quick_start.h5 and quick_start.png here.
"""

import sys

import daskrecon as dr

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 128
data = dr.demo_data()
truth = dr.read_meshes(data.field)
grid = dr.Grid(shape=cells, box=truth.grid.box)
matter = dr.coarsen(truth["counts"], 128 // cells)

# A survey that thins out with distance from the centre of the box.
galaxies = dr.mock(matter, grid, 125_000, radial_scale=112.5, seed=1)

result = dr.reconstruct(galaxies, power=data.power)
result.save("quick_start.h5", overwrite=True)
dr.plot(result, truth=truth).savefig("quick_start.png")

scores = dr.compare(result.delta, truth)
print(f"r = {scores.r:.3f}, D_Euc = {scores.d_euc:.2f}, in {result.convolutions} convolutions")
