"""Error bars for a survey that fades with distance, and the posterior mean against the optimum.

    python examples/uncertainty.py [CELLS [SAMPLES]]

CELLS along a side is 128, 64, 32 or 16. It writes uncertainty.h5 and uncertainty.png here.
"""

import sys

import daskrecon as dr

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 64
samples = int(sys.argv[2]) if len(sys.argv) > 2 else 200
data = dr.demo_data()
grid = dr.Grid(shape=cells, box=250.0)
matter = dr.coarsen(dr.read_meshes(data.field)["counts"], 128 // cells)
galaxies = dr.mock(matter, grid, 125_000, radial_scale=71, seed=1)
model = {
    "counts": galaxies["counts"],
    "grid": grid,
    "power": dr.read_power(data.power),
    "completeness": galaxies["completeness"],
    "nbar": galaxies.attrs["nbar"],
}

posterior = dr.sample(**model, seed=1, samples=samples, warmup=samples // 3)
posterior.save("uncertainty.h5", overwrite=True)
dr.plot(posterior, "uncertainty").savefig("uncertainty.png")

# The true mean is 0. Where there are no data the optimum sinks below it.
print(f"mean δ of the optimum:        {float(dr.reconstruct(**model).delta.mean()):+.3f}")
print(f"mean δ of the posterior mean: {float(posterior.delta_mean.mean()):+.3f}")
print(f"{posterior.effective_samples:.0f} effective samples a cell, R-hat {posterior.r_hat:.2f}")
