"""`daskrecon readout` and the sky plots, on fields whose value says where they are."""

import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from astropy.cosmology import FlatLambdaCDM
from snapshot_files import write_hdf5

import daskrecon as dr
from daskrecon.plots import survey_views

GRID = dr.Grid((30, 25, 20), (300, 250, 200), (-150, -125, -100))
X, Y, Z = np.meshgrid(*map(GRID.centres, range(3)), indexing="ij")
RADIUS = np.sqrt(X**2 + Y**2 + Z**2)
SURVEY = {"frame": "galactic", "omega_m": 0.2}


def field(path, attrs=SURVEY, **arrays):
    dr.write_meshes(path, GRID, arrays, attrs)
    return path


def test_readout_places_a_sky_table_in_the_fields_frame(cli, tmp_path, scheduler):
    arrays = {"delta": X + 2 * Y - 3 * Z, "completeness": 1.0 * (Z > 0)}
    generator = np.random.default_rng(0)
    table = pd.DataFrame({"name": [f"NGC {n:04}" for n in range(60)]})
    table["ra"], table["dec"], table["z"] = generator.uniform(
        (0, -90, 0), (360, 90, 0.03), (60, 3)
    ).T
    table.loc[:2, "z"] = (-0.001, 0.3, 99)
    table.to_csv(tmp_path / "galaxies.csv", index=False)
    words = [field(tmp_path / "field.h5", **arrays), tmp_path / "galaxies.csv", "--scheme", "cic"]
    done = cli("readout", *words, "--chunks", 3, 2, "-o", tmp_path / "out.csv")
    assert done.status == 0, done.err
    assert "3 rows lie outside the grid" in done.err

    written = pd.read_csv(tmp_path / "out.csv")
    assert list(written) == [*table, "delta", "completeness"]
    assert list(written["name"]) == list(table["name"])
    assert written[["delta", "completeness"]][:3].isna().all(axis=None)
    rest = table[3:]
    x, y, z = SkyCoord(rest.ra, rest.dec, unit="deg").galactic.cartesian.xyz.value
    distance = FlatLambdaCDM(H0=100, Om0=0.2).comoving_distance(rest.z.to_numpy()).value
    np.testing.assert_allclose(written["delta"][3:], (x + 2 * y - 3 * z) * distance, atol=1e-3)
    wanted = np.clip(z * distance / 10 + 0.5, 0, 1)
    np.testing.assert_allclose(written["completeness"][3:], wanted, atol=1e-4)


def test_readout_of_samples_in_a_box_wraps_and_converts_units(cli, tmp_path):
    path = field(tmp_path / "samples.h5", {}, delta_mean=X, delta_std=Y)
    (tmp_path / "haloes.csv").write_text("x,y,z\n12000,-31000,0\n151000,1000,0\n")
    words = ["readout", path, tmp_path / "haloes.csv", "--length-unit", "kpc/h"]
    assert cli(*words, "-o", tmp_path / "out.parquet").status == 0
    assert pd.read_parquet(tmp_path / "out.parquet").to_dict("list") == {
        "x": [12000, 151000],
        "y": [-31000, 1000],
        "z": [0, 0],
        "delta_mean": [15, -145],
        "delta_std": [-30, 0],
        "completeness": [1, 1],
    }


def test_readout_of_unnamed_columns_and_beside_names_that_are_taken(cli, tmp_path):
    path, table = field(tmp_path / "field.h5", delta=X), tmp_path / "galaxies.csv"
    table.write_text("delta,a,b,c\n7,3,1,1250\n")
    words = ["readout", path, table, "--columns", "2,1,3", "--coordinates", "galactic-cz"]
    assert "--prefix" in cli(*words, "-o", tmp_path / "out.csv").err
    assert cli(*words, "--prefix", "env_", "-o", tmp_path / "out.csv").status == 0
    assert pd.read_csv(tmp_path / "out.csv").loc[0, ["delta", "env_delta"]].tolist() == [7, 15]


def test_readout_refusals(cli, tmp_path):
    table, box = tmp_path / "galaxies.csv", field(tmp_path / "box.h5", {}, delta=X)
    table.write_text("ra,dec,z\n1,2,0.01\n")
    write_hdf5(tmp_path / "snap.hdf5", {1: np.ones((5, 3), np.float32)})
    for words, complaint in (
        ((box, tmp_path / "snap.hdf5"), "is a snapshot"),
        ((box, table, "--prefix", "a,b"), "--prefix may hold"),
        ((box, table), "records no frame"),
        ((table, box), "the field first"),
        ((field(tmp_path / "counts.h5", counts=RADIUS), table), "no density field"),
    ):
        refused = cli("readout", *words, "-o", tmp_path / "out.csv")
        assert refused.status == 2
        assert complaint in refused.err
    assert not (tmp_path / "out.csv").exists()


def test_readout_warns_of_chains_that_have_not_mixed(cli, tmp_path):
    path, table = field(tmp_path / "a.h5", {"mixed": False}, delta_mean=X), tmp_path / "a.csv"
    table.write_text("x,y,z\n1,2,3\n")
    assert "have not mixed" in cli("readout", path, table, "-o", tmp_path / "out.csv").err


def test_readout_of_a_catalogue_made_by_hand():
    rows = dr.Catalog(positions=np.array([[1, 1, 1250.0]]), coordinates="galactic-cz")
    meshes = dr.Meshes(GRID, {"delta": X}, SURVEY)
    assert dr.readout_catalog(meshes, rows)["delta"].compute().tolist() == [15]
    with pytest.raises(dr.InputError, match="takes Meshes"):
        dr.readout_catalog(X, rows)


def shown(figure):
    """The picture's values, and the colour that it gives to missing ones."""
    axes = next(axes for axes in figure.axes if axes.get_title())
    image = (axes.images or axes.collections)[0]
    return axes, image, image.get_array()


def test_a_sky_slice_shows_the_sky_from_inside(tmp_path):
    arrays = {"delta": np.where(Y > 0, 9.0, -2.0), "completeness": 1.0 * (abs(Z) > 20)}
    meshes = dr.read_meshes(field(tmp_path / "field.h5", **arrays))
    _, image, values = shown(survey_views.sky_slice(meshes, distance=80, thickness=0))
    longitude = 180 - np.degrees(image.get_coordinates()[0, :-1, 0])
    latitude = np.degrees(image.get_coordinates()[:-1, 0, 1])
    assert values.mask[abs(latitude) < 13].all()
    # Even a negative density is not taken for an unobserved cell.
    assert not image.norm(values).mask[abs(latitude) > 16].any()
    assert tuple(image.cmap.get_bad()) == (0.75, 0.75, 0.75, 1)
    row = values[np.searchsorted(latitude, 30)]
    assert np.all(row[(longitude > 10) & (longitude < 170)] == 10)
    assert np.all(row[(longitude > 190) & (longitude < 350)] < 1)


def test_plots_of_a_patch_across_longitude_zero_are_cropped_to_it(tmp_path):
    seen = (abs(Y) < X / 2) & (Z > 0) & (Z < X / 2) & (RADIUS < 140)
    arrays = {"delta": np.where(Y > 0, 9.0, 0.0), "completeness": 1.0 * seen}
    meshes = dr.read_meshes(field(tmp_path / "field.h5", **arrays), chunks=(2, 2))
    axes, _, values = shown(survey_views.sky_slice(meshes))
    assert np.subtract(axes.get_xlim(), 360) == pytest.approx((29, -29), abs=3)
    assert 0.6 < np.mean(~values.mask) < 1
    _, _, values = shown(survey_views.wedge(meshes, latitude=10))
    left, right = np.array_split(values, 2, axis=1)
    assert (np.ma.median(left), np.ma.median(right)) == (10, 1)
    assert values.mask[0, 0]
    with pytest.raises(dr.InputError, match="nothing was observed at b = -40°"):
        survey_views.wedge(meshes, latitude=-40)


def test_a_box_has_no_sky(tmp_path):
    with pytest.raises(dr.InputError, match="no observer"):
        survey_views.wedge(dr.read_meshes(field(tmp_path / "box.h5", {}, delta=X)))
