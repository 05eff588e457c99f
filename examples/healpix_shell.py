"""The mean δ of a spherical shell, as a HEALPix map. It needs `pip install healpy`.

    python examples/healpix_shell.py FIELD [--near 60] [--far 80] [--nside 64] [-o shell.fits]

FIELD is a survey's map, whose observer is at (0, 0, 0).
"""

import argparse

import healpy
import numpy as np

import daskrecon as dr

parser = argparse.ArgumentParser(description="Write a shell of a map in HEALPix.")
parser.add_argument("field")
parser.add_argument("--near", type=float, default=60.0, help="in Mpc/h")
parser.add_argument("--far", type=float, default=80.0, help="in Mpc/h")
parser.add_argument("--nside", type=int, default=64)
parser.add_argument("-o", "--output", default="shell.fits")
options = parser.parse_args()

field = dr.read_meshes(options.field)

# Two points to a cell along each line of sight.
steps = int(2 * (options.far - options.near) / min(field.grid.cell_size)) + 2
distances = np.linspace(options.near, options.far, steps)
directions = np.transpose(healpy.pix2vec(options.nside, np.arange(12 * options.nside**2)))
points = (distances[:, None, None] * directions).reshape(-1, 3)

# Points off the grid get NaN.
columns = dr.readout_catalog(field, points, scheme="cic")
delta, completeness = (
    columns[name].compute().reshape(steps, -1) for name in ("delta", "completeness")
)
shell = np.average(delta, axis=0, weights=distances**2)
observed = (completeness > 0).all(axis=0)

frame = {"equatorial": "C", "galactic": "G"}[field.attrs["frame"]]
shell = np.where(observed, shell, healpy.UNSEEN)
healpy.write_map(options.output, shell, coord=frame, column_names=["DELTA"], dtype="f4")
print(f"{options.output}: {observed.mean():.0%} of the sky is observed")
