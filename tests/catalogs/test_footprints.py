"""Footprints that are found from the galaxies, checked against them, and saved."""

import re
import warnings

import dask.array as da
import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack
from scipy.ndimage import gaussian_filter
from sky_mocks import cells_of, patch, sky_of

import daskrecon as dr

pytestmark = pytest.mark.filterwarnings("error::daskrecon.DaskreconWarning")
WHOLE_SKY = {"ra": (0, 360), "dec": (-90, 90), "z": (0.01, 0.05)}


def sky(rows):
    return SkyCoord(rows["RA"], rows["DEC"], unit="deg")


def beyond(rows, ra, dec, radius):
    return rows[sky(rows).separation(SkyCoord(ra, dec, unit="deg")).deg > radius]


def warnings_of(galaxies, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dr.grid_survey(galaxies, **{"mesh": 8, **options})
    return [str(warning.message) for warning in caught]


@pytest.fixture(scope="module")
def clustered():
    """A volume-limited sample over the whole sky, from the demo's N-body field, with its voids."""
    counts = np.asarray(dr.read_meshes(dr.demo_data().field)["counts"], float)
    rng = np.random.default_rng(0)
    cells = rng.choice(counts.size, 30_000, p=counts.ravel() / counts.sum())
    points = (np.transpose(np.unravel_index(cells, counts.shape)) + rng.random((30_000, 3))) * 1.95
    rows = Table(sky_of(*(points - 125).T), names=("RA", "DEC", "Z"))
    return rows[(rows["Z"] > 0.015) & (rows["Z"] < 0.04)]


def traced(rows, folder, **options):
    """The survey, and its footprint as healpy reads it: a function of a table's rows."""
    path = folder / "mask.fits"
    survey = dr.grid_survey(rows, mesh=8, mask_from_galaxies=True, save_mask=path, **options)
    values = healpy.read_map(path)
    nside = healpy.get_nside(values)
    return survey, lambda at: values[healpy.ang2pix(nside, at["RA"], at["DEC"], lonlat=True)] > 0


@pytest.mark.slow
def test_the_outline_has_the_area_and_the_hole_of_the_survey(tmp_path, scheduler):
    rng, field = np.random.default_rng(1), {"ra": (-30, 40), "dec": (-60, -20)}
    rows = beyond(patch(rng, 6000, **field), 5, -40, 5)
    chunked = da.from_array(rows.to_pandas().to_numpy(), ((1, 999, len(rows) - 1000), 3))
    survey, inside = traced(dr.Catalog(positions=chunked, coordinates="radec-z"), tmp_path)
    assert survey.attrs["rows_dropped"] == 0
    probes = patch(rng, 40_000, ra=(-40, 50), dec=(-70, -10))
    truth = ((probes["RA"] + 30) % 360 < 70) & (abs(probes["DEC"] + 40) < 20)
    truth &= sky(probes).separation(SkyCoord(5, -40, unit="deg")).deg > 5
    assert inside(probes).sum() == pytest.approx(truth.sum(), rel=0.015)
    assert np.mean(inside(probes) != truth) < 0.02
    again = dr.grid_survey(rows, mesh=8, mask=tmp_path / "mask.fits")
    np.testing.assert_array_equal(again["completeness"], survey["completeness"])


@pytest.mark.slow
@pytest.mark.parametrize(("zmax", "step"), [(0.04, 1), (0.04, 30), (0.02, 1)])
def test_voids_are_no_holes(clustered, tmp_path, zmax, step):
    rows = clustered[clustered["Z"] < zmax][::step]
    _, inside = traced(rows, tmp_path)
    assert inside(patch(np.random.default_rng(0), 20_000, **WHOLE_SKY)).all()
    assert warnings_of(rows, full_sky=True) == []


def test_a_strip_narrower_than_the_voids_is_found_by_its_length(clustered, tmp_path):
    rows = clustered[abs(clustered["DEC"]) > 5]
    _, inside = traced(rows, tmp_path)
    probes = patch(np.random.default_rng(0), 20_000, **WHOLE_SKY)
    assert not inside(probes[abs(probes["DEC"]) < 3]).any()
    assert inside(probes[abs(probes["DEC"]) > 12]).mean() > 0.99


def test_the_outline_takes_galaxies_beyond_the_cuts_too(tmp_path):
    rows = patch(np.random.default_rng(0), 3000)
    cut, _ = traced(rows, tmp_path, zmax=0.47)
    traced(rows, tmp_path)  # Any other mask would be refused, as the file exists.
    assert cut.attrs["rows_kept"] < 500


def test_a_deep_field_within_a_shallow_survey_is_warned_of(tmp_path):
    rng = np.random.default_rng(0)
    rows = vstack([patch(rng, 5000, ra=(180, 183), dec=(10, 13)), patch(rng, 300)])
    with pytest.warns(dr.DaskreconWarning, match="of one depth"):
        _, inside = traced(rows, tmp_path)
    assert inside(patch(rng, 1000)).mean() > 0.95


def test_clustering_is_not_fitted_as_a_selection(clustered):
    options = {"mesh": 8, "mask_from_galaxies": True}
    wall = patch(np.random.default_rng(0), 500, ra=(0, 50), dec=(0, 40), z=(0.026, 0.029))
    clustered = vstack([clustered, wall])
    assert dr.grid_survey(clustered, **options).attrs["selection"] == "flat"
    assert dr.grid_survey(clustered, selection="fit", **options).attrs["selection"] == "fit"
    fading = np.random.default_rng(0).random(len(clustered)) < 1.3 - 20 * clustered["Z"]
    assert dr.grid_survey(clustered[fading], **options).attrs["selection"] == "fit"


def test_a_saved_mask_holds_every_cap_and_the_cut_in_latitude(cli, tmp_path):
    rng = np.random.default_rng(0)
    caps = [{"ra": (60, 120), "dec": (0, 40)}, {"ra": (330, 360), "dec": (-40, 0)}]
    for number, cap in enumerate(caps):
        patch(rng, 30_000, **cap).write(tmp_path / f"randoms{number}.fits")
    vstack([patch(rng, 600, **cap) for cap in caps]).write(tmp_path / "galaxies.fits")
    words = ["grid", tmp_path / "galaxies.fits", "--mesh", 8, "--save-mask", tmp_path / "mask.fits"]
    words += ["--randoms", tmp_path / "randoms?.fits", "--min-latitude"]
    assert cli(*words, 10, "-o", tmp_path / "a.h5").status == 0
    values = healpy.read_map(tmp_path / "mask.fits")
    # In each cap, in the galactic plane, and in neither cap.
    places = healpy.ang2pix(256, [115, 345, 90, 200], [30, -20, 23, 0], lonlat=True)
    np.testing.assert_allclose(values[places], [1, 1, 0, 0], atol=0.1)

    assert "--overwrite" in cli(*words, 12, "-o", tmp_path / "b.h5").err
    assert cli(*words, 12, "-o", tmp_path / "b.h5", "--overwrite").status == 0
    assert healpy.read_map(tmp_path / "mask.fits").sum() < values.sum()


@pytest.mark.parametrize(
    ("count", "options", "complaint"),
    [
        (20, {}, "at least 30"),
        (99, {"full_sky": True}, "contradicts"),
        (99, {"mask_column": "T"}, "needs a file"),
        (99, {"save_mask": "mask.h5"}, "saved as FITS"),
        (99, {"save_mask": "rows.fits", "overwrite": True}, "is no mask"),
    ],
)
def test_refusals(tmp_path, monkeypatch, count, options, complaint):
    monkeypatch.chdir(tmp_path)
    patch(np.random.default_rng(0), count).write("rows.fits")
    with pytest.raises(dr.InputError, match=complaint):
        dr.grid_survey("rows.fits", mesh=8, mask_from_galaxies=True, **options)


def test_an_empty_patch_is_named_with_its_place(clustered):
    [text] = warnings_of(beyond(clustered, 70, -30, 20), full_sky=True)
    place = re.search(r"([\d,]+) deg² about RA (\S+)°, Dec (\S+)°", text)
    area, ra, dec = (float(number.replace(",", "")) for number in place.groups())
    assert area == pytest.approx(np.pi * 20**2, rel=0.15)
    assert (ra, dec) == pytest.approx((70, -30), abs=3)


@pytest.mark.parametrize("count", [40, 400])
def test_a_small_catalogue_does_not_fill_the_sky(count):
    rows = patch(np.random.default_rng(0), count, ra=(10, 40), dec=(-5, 5))
    assert any("holds no galaxy" in text for text in warnings_of(rows, min_latitude=20))


@pytest.mark.slow
def test_a_hole_in_a_pencil_beam_is_found_and_the_beam_is_no_sheet():
    rng, beam = np.random.default_rng(0), {"ra": (89.6, 90.4), "dec": (-0.4, 0.4), "z": (0.1, 0.6)}
    rows, randoms = patch(rng, 2000, **beam), patch(rng, 40_000, **beam)
    assert dr.grid_survey(rows, randoms=randoms, cell=10)["counts"].sum().compute() > 1990
    [text] = warnings_of(beyond(rows, 90.1, 0.1, 0.12), randoms=randoms)
    assert "RA 90.1" in text


def test_a_low_completeness_is_no_hole():
    rng = np.random.default_rng(0)
    mask = np.where(healpy.pix2ang(8, np.arange(768), lonlat=True)[1] > 30, 0.01, 1)
    rows = patch(rng, 10_000, **WHOLE_SKY)
    rows = rows[rng.random(10_000) < mask[healpy.ang2pix(8, rows["RA"], rows["DEC"], lonlat=True)]]
    assert warnings_of(rows, mask=mask) == []


@pytest.mark.parametrize("floor", [0, 0.3])
def test_a_mask_in_another_frame_is_told_from_few_galaxies(floor):
    rng = np.random.default_rng(0)
    mask = np.where(abs(healpy.pix2ang(16, np.arange(3072), lonlat=True)[1]) > 25, 1, floor)
    rows = patch(rng, 800, **WHOLE_SKY)
    seen = sky(rows).barycentricmeanecliptic
    rows = rows[rng.random(800) < mask[healpy.ang2pix(16, seen.lon.deg, seen.lat.deg, lonlat=True)]]
    assert (
        "footprint is ecliptic, and not galactic"
        in warnings_of(rows, mask=mask, mask_frame="galactic")[0]
    )
    assert warnings_of(rows, mask=mask, mask_frame="ecliptic") == []


def test_galactic_angles_under_equatorial_names_are_told_by_the_plane():
    rows = patch(np.random.default_rng(0), 1000, **WHOLE_SKY)
    text = warnings_of(rows[abs(rows["DEC"]) > 10], min_latitude=10)[0]
    assert "its angles are galactic, and not equatorial" in text


def test_randoms_made_of_the_galaxies_are_told(clustered):
    shuffled = vstack([clustered[::4]] * 3)
    shuffled["Z"] = np.random.default_rng(0).permutation(shuffled["Z"].value)
    texts = warnings_of(clustered[::2], randoms=shuffled)
    assert any("are the galaxies themselves" in text for text in texts)


@pytest.mark.slow
def test_repeated_rows_are_counted_in_a_sample_of_many_chunks():
    rows = patch(np.random.default_rng(0), 90_000).to_pandas().to_numpy()
    rows = da.from_array(np.vstack([rows, rows[:10_000]]), (30_000, 3))
    mask = (abs(healpy.pix2ang(1, np.arange(12))[1] - np.pi) < 2).astype(float)
    texts = warnings_of(dr.Catalog(positions=rows, coordinates="radec-z"), mask=mask)
    assert any(text.startswith("10% of the rows") for text in texts)


def two_depths(rng, count, **columns):
    """A field whose eastern third has more of its galaxies far away."""
    west = patch(rng, 2 * count, ra=(150, 190), density=lambda z: 1 - 3 * (z - 0.45))
    east = patch(rng, count, ra=(190, 210), density=lambda z: 0.55 + 3 * (z - 0.45))
    for name, (first, second) in columns.items():
        west[name], east[name] = first, second
    return vstack([west, east])


@pytest.mark.slow
def test_each_imaging_region_has_its_own_selection():
    rng = np.random.default_rng(0)
    rows, randoms = two_depths(rng, 40_000), two_depths(rng, 150_000, PHOTSYS=("S", "N"))
    survey = dr.grid_survey(rows, randoms=randoms, cell=40)
    counts, completeness = np.asarray(survey.counts), np.asarray(survey.completeness)
    ra, _, z = cells_of(survey.grid)
    for part in (ra < 190, ra >= 190):
        for shell in (part & (z < 0.525), part & (z >= 0.525)):
            density = counts[shell].sum() / completeness[shell].sum()
            assert density == pytest.approx(counts.sum() / completeness.sum(), rel=0.025)


def test_randoms_of_two_depths_are_warned_of():
    rng = np.random.default_rng(0)
    [text] = warnings_of(two_depths(rng, 500), randoms=two_depths(rng, 10_000))
    assert "changes across the sky" in text


def test_the_bulge_that_2mrs_leaves_out(data, tmp_path):
    path, options = data / "catalogues" / "2MRS_group_member_catalog.dat", {"to_cmb": True}
    [text] = warnings_of(path, min_latitude=5, zmax=0.04, **options)
    assert text.count("by the Galactic bulge") == 2
    survey = dr.grid_survey(path, cell=6, zmax=0.04, mask_from_galaxies=True, **options)
    field = dr.reconstruct(survey, power=dr.demo_data().power, estimate="mean")
    longitude, latitude, z = cells_of(survey.grid)
    behind = (abs(longitude - 180) > 150) & (abs(latitude) < 8) & (z > 0.0134) & (z < 0.04)
    for cells in (behind, behind & (abs(latitude) > 5)):
        assert abs(np.asarray(field.delta)[cells].mean()) < 0.15


def test_an_sdss_mock_needs_no_randoms(data):
    folder = data / "catalogues"
    reading = {"columns": "0,1,2", "coordinates": "radec-cz"}
    galaxies = dr.read_catalog(folder / "Mr19_mock_northonly.rdcz.dat", **reading)
    fields = []
    for footprint in ({"mask_from_galaxies": True}, {"randoms": folder / "Mr19_randoms.fits"}):
        survey = dr.grid_survey(galaxies, cell=8, **footprint)
        delta = dr.reconstruct(survey, power=dr.demo_data().power).delta
        fields.append(gaussian_filter(np.asarray(delta), 1, mode="wrap"))
    seen = np.asarray(survey.completeness) > 0
    assert np.corrcoef(fields[0][seen], fields[1][seen])[0, 1] > 0.98
