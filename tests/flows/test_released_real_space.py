"""Real-space and velocity files that a release wrote keep giving the same distances."""

from pathlib import Path

import numpy as np
import pytest

import daskrecon as dr

V1 = Path(__file__).parents[1] / "released" / "v1"
ROWS = {"glon": [0.0, 0, 180], "glat": [0.0, 0, 0], "cz": [1200.0, 2800, 2000]}
EXPECTED = {"real_space.h5": [11.051, 27.472, 20.17], "velocity.h5": [9.63, 29.064, 20.098]}


@pytest.mark.parametrize("name", ["real_space.h5", "velocity.h5"])
def test_rows_about_a_stored_clump_keep_their_distances(name):
    """The clump lies 20 Mpc/h away, at l = b = 0."""
    found = dr.readout_catalog(V1 / name, ROWS)
    np.testing.assert_allclose(found["distance"].compute(), EXPECTED[name], atol=0.25)
