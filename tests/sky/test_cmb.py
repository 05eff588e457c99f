"""Heliocentric redshifts in the CMB frame."""

import warnings

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

import daskrecon as dr
from daskrecon.sky.cmb import in_cmb_frame

C = 299_792.458


def test_the_shift_is_the_suns_speed_towards_the_dipole():
    # The apex, the antapex, a right angle from both, and a failed measurement.
    lon, lat = np.array([264.021, 84.021, 264.021, 10]), np.array([48.253, -48.253, -41.747, 10])
    cz = np.array([3000.0, 3000, 3000, 0])
    expected = cz + 369.82 * np.array([1, -1, 0, 0]) * (1 + cz / C)
    icrs = SkyCoord(lon, lat, unit="deg", frame="galactic").icrs
    for table, unit in (
        ({"glon": lon, "glat": lat, "cz": cz}, 1),
        ({"ra": icrs.ra.deg, "dec": icrs.dec.deg, "redshift": cz / C}, C),
    ):
        moved = in_cmb_frame(dr.read_catalog(table), True).positions.compute()
        np.testing.assert_allclose(moved[:, 2] * unit, expected, atol=0.3)


def named(name):
    table = {"ra": [1.0], "dec": [2.0], name: [0.01]}
    return dr.read_catalog(table, columns=["ra", "dec", name], coordinates="radec-z")


@pytest.mark.parametrize(
    ("name", "expected", "warns"),
    [(name, False, True) for name in ("czHelio", "zHEL", "z_hel", "Vhel", "HRV", "v_sun")]
    + [(name, False, False) for name in ("Z", "zCMB", "shell", "z_help")]
    + [("Z", True, True), ("zCMB", True, False), ("zHD", True, False)],
)
def test_a_missing_flag_is_named(name, expected, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        in_cmb_frame(named(name), False, expected=expected)
    assert ["to_cmb=True" in str(warning.message) for warning in caught] == [True] * warns


def test_no_redshift_is_moved_twice():
    with pytest.raises(dr.InputError, match="already"):
        in_cmb_frame(named("zCMB"), True)
