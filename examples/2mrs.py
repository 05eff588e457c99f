"""The local universe from the 2MASS Redshift Survey, out to cz = 12,000 km/s.

    python examples/2mrs.py CATALOGUE [--cell 3] [--picture 2mrs.png]

CATALOGUE is your own copy of 2MRS (Huchra et al. 2012; Macri et al. 2019), in any table format,
with galactic or equatorial positions and heliocentric cz under their usual names. The map is in
redshift space; 2mrs_flows.py makes one in real space.
"""

import argparse

import dask.array as da
import numpy as np

import daskrecon as dr

# Galactic longitude, latitude and cz.
CLUSTERS = {
    "Virgo": (283.8, 74.4, 1100),
    "Coma": (58.1, 88.0, 6930),
    "Perseus": (150.6, -13.3, 5370),
}

parser = argparse.ArgumentParser(description="Map the matter behind 2MRS.")
parser.add_argument("catalogue")
parser.add_argument("--cell", type=float, default=3.0, help="in Mpc/h")
parser.add_argument("--picture", default="2mrs.png")
options = parser.parse_args()

# 2MRS leaves out |b| < 5°, and up to 8° beside the Galactic bulge. Its galaxies show both.
survey = dr.grid_survey(
    options.catalogue,
    cell=options.cell,
    zmax=12_000 / 299_792.458,
    mask_from_galaxies=True,
    to_cmb=True,
)
field = dr.reconstruct(survey, bias="auto", estimate="mean")
print(f"{field.attrs['rows_kept']} galaxies, {field.convolutions} convolutions")
exponent, error = field.attrs["bias_exponent"], field.attrs["bias_exponent_error"]
print(f"bias exponent {exponent:.2f} ± {error:.2f}")
dr.plot(field).savefig(options.picture, bbox_inches="tight")

# A cluster is drawn out along the line of sight, so look a cell's length nearer and farther too.
for name, centre in CLUSTERS.items():
    sight = np.add(centre, np.outer([-1, 0, 1], [0, 0, 100 * options.cell]))
    points = dr.Catalog(positions=da.from_array(sight), coordinates="galactic-cz")
    print(
        f"{name}: δ = {dr.readout_catalog(field, points, to_cmb=True)['delta'].max().compute():.1f}"
    )

x, y, z = np.meshgrid(*map(survey.grid.centres, range(3)), indexing="ij", sparse=True)
distance = np.sqrt(x**2 + y**2 + z**2)
delta, observed = np.asarray(field.delta), np.asarray(field.completeness) > 0
for near in range(0, 120, 20):
    shell = observed & (distance >= near) & (distance < near + 20)
    print(f"{near} to {near + 20} Mpc/h: mean δ = {delta[shell].mean():+.2f}")
