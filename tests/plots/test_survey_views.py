"""Statistics and pictures of a survey leave out what was not observed."""

import numpy as np
import pytest
from scipy import stats

import daskrecon as dr

GRID = dr.Grid((36, 40, 30), (1980, 2200, 1650), (-990, -1100, -825))
X, Y, Z = np.meshgrid(*map(GRID.centres, range(3)), indexing="ij")
R = np.sqrt(X**2 + Y**2 + Z**2)
OBSERVED = (R > 450) & (R < 800) & (X > 0)
ATTRS = {"frame": "galactic", "omega_m": 0.31, "redshift_range": [0.155, 0.286], "min_latitude": 5}
NOISE = np.random.default_rng(0).uniform(-0.5, 1, GRID.shape)


def survey(padding=-0.8):
    arrays = {"delta": np.where(OBSERVED, NOISE, padding), "completeness": OBSERVED * 0.5}
    return dr.Meshes(GRID, arrays | {"counts": OBSERVED * 3}, ATTRS)


def test_histograms_count_the_observed_cells():
    found, s = dr.density_histogram(survey()), np.log1p(NOISE[OBSERVED])
    assert (found.counts.sum(), found.excluded) == (s.size, 0)
    assert (found.skewness, found.kurtosis) == pytest.approx((stats.skew(s), stats.kurtosis(s)))
    first, second = (dr.plot(survey(pad), "histograms", smoothing=60) for pad in (-0.8, 5))
    np.testing.assert_allclose(*(one.axes[0].lines[0].get_xydata() for one in (first, second)))


def test_white_noise_has_its_own_power_through_the_window():
    with pytest.warns(dr.DaskreconWarning, match="windowed"):
        found = dr.measure_power(survey())
    power = np.average(found.power, weights=found.modes)
    assert power == pytest.approx(NOISE.var() * GRID.cell_volume, rel=0.05)


def test_the_shot_noise_of_weighted_counts_is_known():
    rng = np.random.default_rng(1)
    rows = dict(zip("xyzu", rng.uniform(0, 100, (4, 20_000)), strict=True))
    found = dr.measure_power(dr.grid_box(dr.read_catalog(rows, weights="u"), mesh=16, box=100))
    assert abs(np.average(found.power / found.shot_noise, weights=found.modes)) < 0.08


def test_slices_are_grey_where_nothing_was_observed():
    figure = dr.plot(survey(), "slices", position=GRID.centres(2)[17], thickness=1)
    grey = figure.axes[0].images[-1].get_array()
    np.testing.assert_array_equal(grey.mask.T, OBSERVED[:, :, 17])


def test_the_sky_and_the_wedge_have_clean_edges_and_redshifts():
    sky, wedge, _ = sorted(dr.plot(survey()).axes, key=lambda axes: axes.get_position().x0)
    shown = ~sky.collections[0].get_array().mask
    latitudes = sky.collections[0].get_coordinates()[:, 0, 1]
    assert not shown[abs(latitudes[1:] + latitudes[:-1]) / 2 < 5].any()
    assert "z = 0.2" in sky.get_title() and wedge.get_title().endswith("110 Mpc/h thick")
    rings = [text for text in wedge.texts if text.get_text() == "z = 0.2"]
    assert np.hypot(*rings[0].get_position()) == pytest.approx(570.9, abs=0.5)


def test_the_selection_is_drawn_over_the_depth_of_the_survey():
    axes = dr.plot(survey(), "selection").axes[0]
    distances, completeness = axes.lines[0].get_data()
    assert len(distances) > 10 and 440 < distances.min() < distances.max() < 810
    np.testing.assert_allclose(completeness, 0.5)
    assert axes.child_axes[0].get_xlabel() == "redshift"
