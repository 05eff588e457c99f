"""Error bars for a survey that fades with distance: the mode, the mean, draws and samples.

    python examples/uncertainty.py [CELLS [SAMPLES]]

CELLS along a side is 128, 64, 32 or 16. It writes uncertainty.h5 and uncertainty.png here.
"""

import sys

import daskrecon as dr

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 64
samples = int(sys.argv[2]) if len(sys.argv) > 2 else 100
data = dr.demo_data()
matter = dr.coarsen(dr.read_meshes(data.field)["counts"], 128 // cells)
survey = dr.mock(matter, dr.Grid(shape=cells, box=250.0), 125_000, radial_scale=71, seed=1)
power = dr.read_power(data.power)

mean = dr.reconstruct(survey, power=power, estimate="mean", draws=24)
mean.save("uncertainty.h5", overwrite=True)
dr.plot(mean, "uncertainty").savefig("uncertainty.png")

# The true mean is 0. Where there are no data the mode sinks below it.
mode = dr.reconstruct(survey, power=power)
print(f"mean δ of the mode:           {float(mode.delta.mean()):+.3f}")
print(f"mean δ of the posterior mean: {float(mean.delta.mean()):+.3f}")

# The errors of neighbouring cells are correlated, so that of a region needs draws or samples.
posterior = dr.sample(
    survey, power=power, seed=1, samples=samples, warmup=samples // 2, keep_every=1
)
middle = slice(3 * cells // 8, 5 * cells // 8)
for name, result in (("draws", mean), ("samples", posterior)):
    cube = result.samples[:, middle, middle, middle].mean(axis=(1, 2, 3)).compute()
    print(f"δ of the central cube, from {name}: {cube.mean():+.3f} ± {cube.std():.3f}")
