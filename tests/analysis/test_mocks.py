import dask.array as da
import numpy as np
import pytest

import daskrecon as dr

GRID = dr.Grid((20, 15, 18), (100, 60, 90), origin=-7)
DENSITY = np.random.default_rng(0).lognormal(2, 1, GRID.shape)


def test_a_mock_depends_on_its_seed_alone(scheduler):
    def draw(chunks, seed=4):
        mesh = da.from_array(DENSITY, chunks)
        made = dr.mock(mesh, GRID, 5e4, seed=seed, radial_scale=40, bias_exponent=1.3)
        return *da.compute(made["counts"], made["completeness"]), made.attrs["nbar"]

    whole = draw(-1)
    for chunks in [(7, -1, -1), (9, 4, -1), (6, 7, 5)]:
        np.testing.assert_equal(draw(chunks), whole)
    assert (draw(-1, seed=5)[0] != whole[0]).mean() > 0.3


@pytest.mark.parametrize("exponent", [1, 1.3])
def test_counts_scatter_about_the_biased_and_selected_density(exponent):
    mask = np.ones(GRID.shape)
    mask[:4] = 0
    options = {"radial_scale": 60, "completeness": mask, "bias_exponent": exponent}
    made = dr.mock(DENSITY, GRID, 1e7, seed=1, **options)
    counts, completeness = da.compute(made["counts"], made["completeness"])

    axes = ((np.arange(n) + 0.5 - n / 2) * h for n, h in zip(GRID.shape, (5, 4, 5), strict=True))
    r = np.linalg.norm(np.meshgrid(*axes, indexing="ij"), axis=0)
    np.testing.assert_allclose(completeness, mask * np.exp(-((r / 60) ** 2)), rtol=1e-6)
    unselected = made.attrs["nbar"] * (DENSITY / DENSITY.mean()) ** exponent
    assert unselected.sum() == pytest.approx(1e7)
    expected = (unselected * completeness)[4:]
    residuals = (counts[4:] - expected) / np.sqrt(expected)
    assert not counts[:4].any()
    assert (residuals.mean(), residuals.std()) == pytest.approx((0, 1), abs=0.05)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"mesh": DENSITY - 5}, "negative or not finite"),
        ({"mesh": DENSITY * np.nan}, "negative or not finite"),
        ({"mesh": DENSITY * 0}, "zero everywhere"),
        ({"mesh": DENSITY[1:]}, "shape"),
        ({"completeness": -DENSITY}, "the completeness is negative"),
        ({"galaxies": 0}, "number of galaxies"),
        ({"galaxies": np.nan}, "number of galaxies"),
        ({"radial_scale": -1}, "radial scale"),
        ({"bias_exponent": 0}, "bias exponent"),
        ({"bias_exponent": 500}, "lower the exponent"),
        ({"seed": -1}, "seed"),
        ({"seed": 1.5}, "seed"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(dr.InputError, match=message):
        dr.mock(**{"mesh": DENSITY, "grid": GRID, "galaxies": 100, "seed": 0, **change})


def test_the_command(cli, tmp_path):
    matter, first, second = (tmp_path / name for name in ("matter.h5", "a.h5", "b.zarr"))
    dr.write_meshes(matter, GRID, {"delta": DENSITY / DENSITY.mean() - 1})
    flags = ("--galaxies", "2e4", "--radial-scale", 30, "--seed", 9)
    ran = cli("mock", matter, *flags, "-o", first)
    assert cli("mock", matter, *flags, "--chunks", 3, 2, "-o", second).status == 0
    a, b = dr.read_meshes(first), dr.read_meshes(second)
    assert (a["counts"] == b["counts"]).all().compute()
    assert a.grid == GRID
    assert a.attrs["nbar"] == 2e4 / GRID.size
    assert f"{a['counts'].sum().compute():,} galaxies" in ran.out

    assert "--overwrite" in cli("mock", matter, *flags, "-o", first).err
    ran = cli("mock", first, *flags, "-o", tmp_path / "c.h5")
    assert ran.status == 2
    assert "under a selection" in ran.err


def test_a_mock_keeps_the_epoch_that_its_prior_and_flows_need(cli, tmp_path):
    matter, galaxies = tmp_path / "matter.h5", tmp_path / "galaxies.h5"
    epoch = {"redshift": 1.5, "omega_m": 0.25}
    dr.write_meshes(matter, GRID, {"delta": DENSITY / DENSITY.mean() - 1}, epoch)
    assert cli("mock", matter, "--galaxies", 1000, "--seed", 0, "-o", galaxies).status == 0
    assert epoch.items() <= dr.read_meshes(galaxies).attrs.items()
