"""Heliocentric redshifts in the CMB frame."""

import warnings

import numpy as np
import pytest
from astropy.coordinates import LSR, SkyCoord
from astropy.table import Table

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


def speed_and_apex(*velocity):
    apex = SkyCoord(*velocity, representation_type="cartesian").spherical
    return apex.distance.value, (apex.lon.deg, apex.lat.deg)


@pytest.mark.parametrize(
    ("name", "specsys", "speed", "apex"),
    # The Sun's motion in each frame.
    [
        ("cz_lg", "", 299, (98.4, -3.6)),
        ("cz", "LOCALGRP", 299, (98.4, -3.6)),
        ("Vlsr", "", *speed_and_apex(*LSR().v_bary.to_cartesian().xyz.value)),
        # The Extragalactic Distance Database's formula.
        ("Vgsr", "", *speed_and_apex(11.1, 251, 7.25)),
        ("v_helio", "LOCALGRP", 0, (0, 0)),
    ],
)
def test_every_frame_arrives_at_the_same_redshifts(tmp_path, name, specsys, speed, apex):
    sky = SkyCoord([10, 100, 200, 270], [-60, 5, 40, 30], unit="deg")

    def towards(*apex):
        return np.cos(sky.separation(SkyCoord(*apex, unit="deg")).radian)

    stored = 100 - 369.82 * towards(264.021, 48.253) + speed * towards(*apex)
    rows = Table({"glon": sky.ra, "glat": sky.dec, name: stored}, meta={"SPECSYS": specsys})
    rows.write(tmp_path / "a.fits")
    catalog = dr.read_catalog(tmp_path / "a.fits")
    # The velocities above add without relativity, which is right to v²/c, or about 1 km/s.
    np.testing.assert_allclose(in_cmb_frame(catalog, True).positions.compute()[:, 2], 100, atol=1)
    with pytest.warns(dr.DaskreconWarning, match="That frame's motion shifts"):
        in_cmb_frame(catalog, False)


def test_a_column_that_names_no_frame_is_not_called_heliocentric():
    with pytest.warns(dr.DaskreconWarning, match="If they are, change nothing.*Only if"):
        in_cmb_frame(named("redshift"), False, expected=True)
