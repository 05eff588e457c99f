import warnings

import numpy as np
import pytest
import unyt

import daskrecon as dr

PLACES = np.random.default_rng(0).uniform(0, 50, (500, 3))


def test_a_flat_axis_is_a_warning_unless_the_grid_is_flat_too():
    sheet = (PLACES - [0, 25, 0]) * [1, 0.02, 1]
    with pytest.warns(dr.DaskreconWarning, match="form a sheet: y runs only .*columns="):
        dr.paint(sheet, dr.Grid(4, 50)).compute()
    with warnings.catch_warnings(action="error"):
        dr.paint(sheet, dr.Grid((4, 1, 4), 50)).compute()
        dr.paint(sheet, dr.Grid(4, (50, 1, 50), (0, -0.5, 0))).compute()


def test_a_unyt_array_does_not_lose_its_unit():
    with pytest.raises(dr.InputError, match="unit kpc"):
        dr.paint(PLACES * unyt.kpc, dr.Grid(4, 50))
    for box in (np.full(3, 50) * unyt.kpc, [50 * unyt.kpc] * 3):
        with pytest.raises(dr.InputError, match="unit kpc"):
            dr.Grid(4, box)
    table = dr.read_catalog(dict(zip("xyz", PLACES.T * unyt.kpc, strict=True)), hubble=0.5)
    np.testing.assert_allclose(table.positions, PLACES / 2000)
    # As yt defines them.
    registry = unyt.UnitRegistry()
    registry.add("h", 0.7, unyt.dimensions.dimensionless)
    right = unyt.unyt_array(PLACES, "Mpc/h", registry=registry)
    np.testing.assert_array_equal(dr.paint(right, dr.Grid(4, 50)), dr.paint(PLACES, dr.Grid(4, 50)))
