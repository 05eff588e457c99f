"""The flows of the local universe from 2MRS, fitted to the distances of Cosmicflows-3.

    python examples/2mrs_flows.py 2MRS CF3 [--cell 4] [--draws 24] [--picture 2mrs_flows.png]

Both are your own copies of the group catalogues that Lilow and Nusser compiled for CORAS, with
heliocentric cz. 2MRS (Huchra et al. 2012; Macri et al. 2019) needs the column `group`, and CF3
(Tully et al. 2016) the distance moduli `muGroup` and `muGroupError`. A table of supernovae is
corrected as CF3 is at the end.
"""

import argparse

import numpy as np

import daskrecon as dr

parser = argparse.ArgumentParser(description="Fit the flows of 2MRS to Cosmicflows-3.")
parser.add_argument("catalogue")
parser.add_argument("distances")
parser.add_argument("--cell", type=float, default=4.0, help="in Mpc/h")
parser.add_argument("--draws", type=int, default=24)
parser.add_argument("--picture", default="2mrs_flows.png")
options = parser.parse_args()

model = {"bias": "auto", "power": dr.demo_data().power}
survey = dr.grid_survey(
    options.catalogue,
    cell=options.cell,
    zmax=0.053,
    mask_from_galaxies=True,
    to_cmb=True,
    real_space=True,
    groups="group",
    **model,
)
field = dr.reconstruct(survey, estimate="mean", draws=options.draws, **model)

columns = "longGroup,latGroup,czGroupHelio"
table = dr.read_catalog(options.distances, columns=columns, coordinates="galactic-cz")
flow = dr.velocity(field, distances=table, modulus="muGroup,muGroupError", to_cmb=True)
corrected = dr.readout_catalog(flow, table, to_cmb=True, corrected_redshift=True)

fit = flow.attrs
print(f"{fit['fit_rows']} groups: χ² falls by {fit['fit_chi2_without_flow'] - fit['fit_chi2']:.0f}")
for name in ("scale", "beta", "bulk_flow"):
    print(f"{name}: {np.round(fit[name], 3)} ± {np.round(fit[f'{name}_error'], 3)}")
errors = corrected["radial_velocity_std"].compute()
print(f"median error of a velocity: {np.nanmedian(errors):.0f} km/s")
here = dr.readout_catalog(flow, np.zeros((1, 3)))
print("flow at the observer:", *(f"{here[v].compute()[0]:.0f}" for v in ("vx", "vy", "vz")), "km/s")
dr.plot(flow).savefig(options.picture, bbox_inches="tight")
