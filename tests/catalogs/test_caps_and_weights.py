"""Surveys as they are published: caps in files of their own, and weights on both sides."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from ducc0.healpix import Healpix_Base
from sky_mocks import cells_of, patch

import daskrecon as dr

POWER = dr.read_power(dr.demo_data().power).scaled(0.6)
CAPS = {"NGC": ((150, 210), 0.12, 130_000, 2), "SGC": ((-15, 15), 0.25, 40_000, 3)}


@pytest.fixture(scope="module")
def desi(tmp_path_factory):
    """The caps differ in n(z) and in randoms per galaxy. The north loses galaxies that the randoms'
    weights allow for, and the east loses others, which their neighbours' weights restore."""
    folder, rng = tmp_path_factory.mktemp("desi"), np.random.default_rng(0)
    for cap, (ra, depth, count, files) in CAPS.items():

        def density(z, depth=depth):
            return np.exp((0.45 - z) / depth)

        for name in ["clustering.dat", *(f"{i}_clustering.ran" for i in range(files))]:
            rows = patch(rng, count * (1 + name.endswith("ran")), ra, density=density)
            tiled = np.where(rows["DEC"] > 20, 0.7, 1)
            seen = np.where(rows["RA"] > 180, 0.7, 1)
            rows["WEIGHT_FKP"] = 1 / (1 + 4 * density(rows["Z"]))
            rows["WEIGHT"] = tiled if name.endswith("ran") else 1 / seen
            if name.endswith("dat"):
                rows = rows[rng.random(len(rows)) < tiled * seen]
            rows.write(folder / f"LRG_{cap}_{name}.fits")
    np.savetxt(folder / "pk.txt", np.column_stack([POWER.k, POWER.power]))
    return folder


def map_of(cli, desi, output, weights):
    galaxies, randoms = (sorted(desi.glob(f"*.{kind}.fits")) for kind in ("dat", "ran"))
    options = ["--weights", weights, "--cell", 60, "--power", desi / "pk.txt", "-o", output]
    done = cli("reconstruct", *galaxies, "--randoms", *randoms, *options)
    assert done.status == 0, done.err
    assert done.err.count("warning") == done.err.count("cluster no more than shot noise") == 1
    assert "2 separate parts of the sky" in done.err
    return dr.read_meshes(output)


@pytest.mark.slow
def test_an_unclustered_survey_in_the_layout_of_desi_is_flat(cli, desi, tmp_path):
    field = map_of(cli, desi, tmp_path / "one.h5", "WEIGHT*WEIGHT_FKP")
    delta, completeness = np.asarray(field["delta"]), np.asarray(field["completeness"])
    ra, dec, z = cells_of(field.grid)
    parts = [dec > 20, dec < 20, ra > 180, ra < 180, z < 0.5, abs(z - 0.525) < 0.025, z > 0.55]
    for cap in (abs(ra - 180) < 90, abs(ra - 180) > 90):
        for part in (True, *parts):
            assert abs(delta[cap & part & (completeness > 0.1)].mean()) < 0.03
    assert 0.8 < completeness.max() < 1
    scaled = map_of(cli, desi, tmp_path / "ten.h5", "10*WEIGHT*WEIGHT_FKP")
    for name in ("delta", "counts", "completeness"):
        np.testing.assert_allclose(scaled[name], field[name], atol=1e-5, rtol=1e-5)


@pytest.mark.slow
def test_weighted_counts_have_the_noise_that_the_filter_assumes():
    rng = np.random.default_rng(1)
    rows = patch(rng, 100_000)
    trend = np.where(rows["DEC"] > 20, 3, 1) * (rows["Z"] - 0.3)
    rows["W"] = rng.choice([1, 3], len(rows), p=[0.8, 0.2]) * trend
    randoms = patch(rng, 300_000)
    randoms["W"] = np.where(randoms["DEC"] > 20, 3, 1) * (randoms["Z"] - 0.3)
    survey = dr.grid_survey(rows, weights="W", randoms=randoms, cell=35, chunks=(2, 3))
    result = dr.reconstruct(survey, filter="inverse-weighting")
    counts, completeness = (np.asarray(result.meshes[name]) for name in ("counts", "completeness"))
    mean, (_, dec, z) = result.nbar * completeness, cells_of(survey.grid)
    for part in (dec > 20, dec < 20, z < 0.5, z > 0.55):
        cells = part & (completeness > 0.5)
        assert np.mean((counts - mean)[cells] ** 2 / mean[cells]) == pytest.approx(1, abs=0.1)


@pytest.mark.filterwarnings("ignore:the P.k. is for z = 0")
@pytest.mark.slow
def test_a_constant_weight_changes_nothing():
    rng = np.random.default_rng(2)
    sky = dict(patch(rng, 3000).columns)
    box = dict(zip("xyz", rng.uniform(0, 100, (3, 3000)), strict=True))
    for rows, to_meshes in (
        (sky, lambda rows: dr.grid_survey(rows, cell=150, randoms=sky)),
        (box, lambda rows: dr.grid_box(rows, mesh=6, box=100)),
    ):
        weighted = dr.read_catalog(rows | {"u": np.full(3000, 0.2)}, weights="u")
        plain, same = (dr.reconstruct(to_meshes(one), power=POWER) for one in (rows, weighted))
        np.testing.assert_allclose(same.delta, plain.delta, atol=1e-5)
        again = dr.reconstruct(same, power=POWER)
        np.testing.assert_allclose(again.delta, plain.delta, atol=1e-5)


def test_the_randoms_take_what_they_can_of_the_weights_and_the_cut():
    rng = np.random.default_rng(3)
    rows, randoms = patch(rng, 3000), patch(rng, 20_000)
    rows["WEIGHT_CP"], rows["WEIGHT_NOZ"], rows["ZWARN"] = 1.0, 1.0, 0
    for table in (rows, randoms):
        table["WEIGHT_FKP"] = table["Z"] - 0.4
    options = {"randoms": randoms, "cell": 100, "where": "ZWARN == 0 and DEC > 20"}
    survey = dr.grid_survey(rows, weights="(WEIGHT_CP+WEIGHT_NOZ-1)*WEIGHT_FKP", **options)
    assert survey.attrs["randoms_weights"] == "WEIGHT_FKP"
    assert not np.asarray(survey["completeness"])[cells_of(survey.grid)[1] < 14].any()
    with pytest.raises(dr.InputError, match=r"lacks WEIGHT_CP.*randoms_weights="):
        dr.grid_survey(rows, weights="WEIGHT_CP + WEIGHT_FKP", **options)
    with pytest.warns(dr.DaskreconWarning) as caught:
        dr.grid_survey(rows, weights="WEIGHT_FKP", randoms_weights="none", **options)
    assert "go unused: WEIGHT_FKP; randoms_weights=" in str(caught[0].message)
    assert "may have a radial trend" in str(caught[1].message)
    with pytest.warns(dr.DaskreconWarning, match="unused: WEIGHT_CP, WEIGHT_NOZ, WEIGHT_FKP"):
        dr.grid_survey(rows, randoms_weights="WEIGHT_FKP", **options)


def _levels(survey, *parts):
    counts, completeness = np.asarray(survey["counts"]), np.asarray(survey["completeness"])
    levels = np.array([counts[part].sum() / completeness[part].sum() for part in parts])
    return levels / levels[0]


@pytest.mark.slow
def test_which_files_make_a_cap():
    rng = np.random.default_rng(4)
    north, south = patch(rng, 8000), patch(rng, 2000, (-15, 15))
    randoms = [patch(rng, 40_000), patch(rng, 20_000, (-15, 15))]
    joined = {name: np.concatenate([one[name] for one in randoms]) for name in north.colnames}
    for options, south_level in (
        ({"randoms": joined}, 1),
        ({"randoms": randoms}, 1),
        ({"randoms": [one["RA", "DEC"] for one in randoms]}, 1),
        ({"randoms": randoms, "one_cap": True}, 0.5),
    ):
        survey = dr.grid_survey([north, south], cell=150, **options)
        x = survey.grid.centres(0)
        assert _levels(survey, x < 0, x > 0)[1] == pytest.approx(south_level, abs=0.03)
        kept, dropped = (survey.attrs[f"rows_{fate}"] for fate in ("kept", "dropped"))
        assert (kept, kept + dropped) == (survey["counts"].sum().compute(), 10_000)
        assert dropped < 100
    with pytest.warns(dr.DaskreconWarning, match="lies where table 1 do"):
        assert "caps" not in dr.grid_survey(north, randoms=randoms, cell=150).attrs
    tiles = [randoms[0][randoms[0]["RA"] // 10 == strip] for strip in range(15, 21)]
    halves = [north[north["DEC"] > 20], north[north["DEC"] <= 20]]
    assert "caps" not in dr.grid_survey(halves, randoms=tiles, cell=150).attrs
    with pytest.warns(dr.DaskreconWarning, match="under 1,000 rows, so they share"):
        dr.grid_survey(north, randoms=[randoms[0], randoms[1][:500]], cell=150)


def test_caps_under_one_mask_in_another_frame():
    rng, pixels = np.random.default_rng(6), Healpix_Base(16, "RING")
    sines = pixels.pix2vec(np.arange(pixels.npix()))[:, 2]
    rows = patch(rng, 30_000, (0, 360), (-90, 90), (0, 0.05))
    b = SkyCoord(rows["RA"], rows["DEC"], unit="deg").galactic.b.deg
    caps = [rows[b > 25], rows[b < -25][::2]]
    survey = dr.grid_survey(caps, mask=abs(sines) > 0.5, mask_frame="galactic", cell=25)
    ra, dec, _ = cells_of(survey.grid)
    b = SkyCoord(ra, dec, unit="deg").galactic.b.deg
    assert _levels(survey, b > 0, b < 0)[1] == pytest.approx(1, abs=0.01)


def test_two_sets_of_randoms_that_adjoin_are_two_caps(client):
    rng = np.random.default_rng(5)
    north = patch(rng, 8000)
    adjoining = [patch(rng, 40_000, dec=(0, 20)), patch(rng, 15_000, dec=(20, 40))]
    survey = dr.grid_survey(north, randoms=adjoining, cell=100)
    dec = cells_of(survey.grid)[1]
    assert _levels(survey, dec < 17, dec > 23)[1] == pytest.approx(1, abs=0.03)
