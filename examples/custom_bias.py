"""Reconstruct with a bias of your own, given as a function of δ and its derivative.

    python examples/custom_bias.py [CELLS]

CELLS along a side is 128, 64, 32 or 16. The galaxies here avoid voids: they follow the matter in
dense regions, and its square in empty ones.
"""

import sys

import daskrecon as dr


def bias(delta):
    density = 1 + delta
    return 2 * density**2 / (1 + density) - 1


def slope(delta):
    density = 1 + delta
    return 2 * density * (2 + density) / (1 + density) ** 2


cells = int(sys.argv[1]) if len(sys.argv) > 1 else 64
data = dr.demo_data()
power, truth = dr.read_power(data.power), dr.read_meshes(data.field)
grid = dr.Grid(shape=cells, box=truth.grid.box)
matter = dr.coarsen(truth["counts"], 128 // cells)
delta = matter / matter.mean() - 1
galaxies = dr.mock(1 + bias(delta), grid, 300_000, seed=1)

for name, choice in {"unit bias": None, "own bias": dr.LocalBias(bias, slope)}.items():
    result = dr.reconstruct(galaxies["counts"], grid, power, bias=choice)
    scores = dr.compare(result.delta, delta)
    print(f"{name}: r = {scores.r:.3f}, D_Euc = {scores.d_euc:.3f}")
