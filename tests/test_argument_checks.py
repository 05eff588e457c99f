"""A mistaken argument of a public function works as meant, or is named."""

import math

import numpy as np
import pytest
from astropy import units

import daskrecon as dr

GRID = dr.Grid(8, 100.0)
COUNTS = np.random.default_rng(0).poisson(3.0, GRID.shape)
MASKED = np.ma.masked_greater(COUNTS, 5)
POSITIONS = np.random.default_rng(0).uniform(0, 100, (50, 3))
SKY = dr.Catalog(POSITIONS, coordinates="radec-cz")


def solve(counts=COUNTS, **options):
    return dr.reconstruct(counts, GRID, lambda k: 1e3, filter="wiener", **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dr.smooth(GRID, COUNTS, 5.0), "must be a Grid"),
        (lambda: dr.readout(COUNTS, POSITIONS, GRID), "must be a Grid"),
        (lambda: dr.Grid(8, 100 * units.kpc), "the unit kpc"),
        (lambda: dr.paint(POSITIONS * units.Mpc, GRID), "the unit Mpc"),
        (lambda: dr.paint(np.ma.masked_greater(POSITIONS, 90), GRID), "masked array"),
        (lambda: dr.paint("galaxies.fits", GRID), "read_catalog"),
        (lambda: dr.paint(POSITIONS, dr.Grid(8193, 100.0)), "too large"),
        (lambda: solve(MASKED), "counts: a masked array"),
        (lambda: solve(completeness=MASKED), "completeness: a masked array"),
        (lambda: solve(smoothing="3"), "smoothing radius"),
        (lambda: solve(progress=True), "must be a function"),
        (lambda: solve(dtype="half"), "float32 or float64"),
        (lambda: solve(dtype=None), "float32 or float64"),
        (lambda: dr.compare(COUNTS / 3, MASKED / 3), "masked array"),
        (lambda: dr.convolve(COUNTS, GRID, math.exp).compute(), "np.exp"),
        (lambda: dr.mock(COUNTS, GRID, "1e4", seed=1), "positive number"),
        (lambda: dr.grid_survey(SKY, cell=20, min_latitude=5 * units.deg), "the unit deg"),
        (lambda: dr.read_power(np.ones((9, 2))), "PowerSpectrum"),
    ],
)
def test_a_slip_is_named(call, message):
    with pytest.raises(dr.InputError, match=message):
        call()


def test_other_spellings_work():
    assert solve(dtype=float).delta.dtype == np.float64
    assert solve(np.ma.asarray(COUNTS), dtype="f4").delta.dtype == np.float32
    upper, lower = (dr.measure_power(COUNTS, GRID, scheme=s).power for s in ("CIC", "cic"))
    np.testing.assert_array_equal(upper, lower)


def test_a_number_density_given_as_nbar_draws_a_warning():
    with pytest.warns(dr.DaskreconWarning, match="not a number per volume") as caught:
        solve(nbar=COUNTS.mean() / GRID.cell_volume)
    assert caught[0].filename == __file__


def test_counts_given_as_delta_draw_a_warning():
    with pytest.warns(dr.DaskreconWarning, match="the truth holds integers"):
        dr.compare(COUNTS / 3 - 1, COUNTS)
