"""The flows of the local universe from 2MRS, tested against the distances of Cosmicflows-3.

    python examples/2mrs_flows.py 2MRS CF3 [--cell 4] [--picture 2mrs_flows.png]

Both are your own copies of the group catalogues that Lilow and Nusser compiled for CORAS, with
heliocentric cz. 2MRS (Huchra et al. 2012; Macri et al. 2019) needs the column `group`, and CF3
(Tully et al. 2016) the distance moduli `muGroup` and `muGroupError`.
"""

import argparse

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.cosmology import FlatLambdaCDM

import daskrecon as dr

LIGHT = 299_792.458  # km/s
SUN, SUN_SPEED = SkyCoord(264.021, 48.253, unit="deg", frame="galactic"), 369.82
LOCAL_GROUP, LOCAL_GROUP_SPEED = SkyCoord(271.9, 29.6, unit="deg", frame="galactic"), 620

parser = argparse.ArgumentParser(description="Test the flows of 2MRS against Cosmicflows-3.")
parser.add_argument("catalogue")
parser.add_argument("distances")
parser.add_argument("--cell", type=float, default=4.0, help="in Mpc/h")
parser.add_argument("--picture", default="2mrs_flows.png")
options = parser.parse_args()

survey = dr.grid_survey(
    options.catalogue,
    cell=options.cell,
    zmax=16_000 / LIGHT,
    min_latitude=5,
    to_cmb=True,
    real_space=True,
    groups="group",
)
field = dr.reconstruct(survey, power=dr.demo_data().power, estimate="mean")
flow = dr.velocity(field)
dr.plot(flow, "velocity").savefig(options.picture, bbox_inches="tight")

columns = "longGroup,latGroup,czGroupHelio"
table = dr.read_catalog(options.distances, columns=columns, coordinates="galactic-cz")
predicted = dr.readout_catalog(flow, table, to_cmb=True)["radial_velocity"].compute()
modulus, error = (table.column(name).compute() for name in ("muGroup", "muGroupError"))
longitude, latitude, heliocentric = table.positions.compute().T
towards = SkyCoord(longitude, latitude, unit="deg", frame="galactic").cartesian.xyz.value.T
cz = heliocentric + SUN_SPEED * (1 + heliocentric / LIGHT) * (towards @ SUN.cartesian.xyz.value)
used = (cz > 1500) & (cz < 10_000)
cz, towards, predicted = cz[used], towards[used], predicted[used]

# A galaxy that recedes by v more than the Hubble flow is nearer than its redshift says, by v/cz.
residual = (
    modulus[used] - FlatLambdaCDM(H0=100, Om0=flow.attrs["omega_m"]).distmod(cz / LIGHT).value
)
per_speed = -5 / np.log(10) / cz
sigma = np.hypot(error[used], 250 * per_speed)


def fit(*terms: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The best multiples of these terms of the residuals, their errors, and χ²."""
    design = np.column_stack(terms) / sigma[:, None]
    best, (chi2,), *_ = np.linalg.lstsq(design, residual / sigma)
    return best, np.sqrt(np.diag(np.linalg.inv(design.T @ design))), chi2


# The zero point stands for H0, and the bulk flow for the pull of all that lies beyond the survey.
nuisance = (towards * per_speed[:, None], np.ones(cz.size))
*_, before = fit(*nuisance)
(scale, *bulk, _), (scale_error, *_), after = fit(predicted * per_speed, *nuisance)
print(f"{cz.size} groups: χ² falls by {before - after:.0f}, to {after:.0f}")
print(f"fitted scale: {scale:.2f} ± {scale_error:.2f}")

here = dr.readout_catalog(flow, np.zeros((1, 3)))
own = np.array([here[name].compute()[0] for name in ("vx", "vy", "vz")])
for name, vector in (("flow at the observer", own), ("scaled, with the bulk", scale * own + bulk)):
    apex = SkyCoord(*vector, representation_type="cartesian", frame="galactic")
    print(
        f"{name}: {np.linalg.norm(vector):.0f} km/s, {apex.separation(LOCAL_GROUP).deg:.0f}° from "
        f"the Local Group's {LOCAL_GROUP_SPEED} km/s"
    )
