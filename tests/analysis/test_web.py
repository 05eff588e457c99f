"""The web's classes against formulas and NumPy's eigenvalues, and what must never blur them."""

import dask.array as da
import numpy as np
import pytest

import daskrecon as dr

GRID = dr.Grid((12, 9, 10), (60, 54, 40), (-5, 3, 0))
CHUNKS = ((5, 7), (2, 4, 3), 10)
PLACES = np.stack(np.meshgrid(*map(GRID.centres, range(3)), indexing="ij"), axis=-1)


def field(chunks=CHUNKS, grid=GRID, **arrays):
    return dr.Meshes(grid, {name: da.from_array(a, chunks) for name, a in arrays.items()})


def reference(delta, radius, threshold=0.0):
    k = np.meshgrid(*map(np.fft.fftfreq, GRID.shape, GRID.cell_size), indexing="ij")
    k = 2 * np.pi * np.stack(k, axis=-1)
    squared = np.maximum((k**2).sum(axis=-1), 1e-30)
    modes = np.fft.fftn(delta) * np.exp(-0.5 * radius**2 * squared) / squared
    tensor = modes[..., None, None] * k[..., :, None] * k[..., None, :]
    return (np.linalg.eigvalsh(np.fft.ifftn(tensor, axes=(0, 1, 2)).real) > threshold).sum(axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize("threshold", [0, 0.03])
def test_a_random_field_has_numpys_classes(threshold, scheduler):
    delta = np.random.default_rng(0).normal(size=GRID.shape)
    found = dr.web(field(delta=delta), smoothing=5, threshold=threshold)["web_class"].compute()
    np.testing.assert_array_equal(found, reference(delta, 5, threshold))
    assert set(np.unique(found)) >= {0, 1, 2}


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("modes", [[(0, 2, 0)], [(2, -1, 1)], [(1, 0, 0), (0, 1, 0), (0, 0, 2)]])
def test_each_plane_wave_adds_one_collapsing_axis_on_its_crests(modes, dtype):
    waves = np.cos(PLACES @ (2 * np.pi * np.array(modes) / GRID.box).T + 0.3)
    found = dr.web(field(delta=waves.sum(axis=-1).astype(dtype)), smoothing=2)
    np.testing.assert_array_equal(found["web_class"], (waves > 0).sum(axis=-1))


def test_a_spherical_peak_is_a_knot_inside_a_shell_of_filament():
    """With δ̄ the mean inside r, the eigenvalues are δ̄/3 twice, and δ − 2δ̄/3 along the radius."""
    grid, delta = dr.Grid(33, 66.0, -33.0), np.zeros((33,) * 3, np.float32)
    delta[16, 16, 16] = 1000
    r = np.linalg.norm(np.meshgrid(*map(grid.centres, range(3))), axis=0)
    peak, hollow = (
        dr.web(field(-1, grid, delta=d))["web_class"].compute() for d in (delta, -delta)
    )
    # For a Gaussian the radial one changes sign at 1.37 σ.
    inside, shell = r < 1.3 * 4, (r > 1.42 * 4) & (r < 20)
    assert [set(np.unique(c)) for c in (peak[inside], peak[shell])] == [{3}, {2}]
    assert [set(np.unique(c)) for c in (hollow[inside], hollow[shell])] == [{0}, {1}]


@pytest.fixture
def voted():
    rng = np.random.default_rng(1)
    delta = rng.normal(size=GRID.shape)
    samples = {f"sample_{i:04}": delta + rng.normal(size=GRID.shape) for i in range(5)}
    return dr.web(field(delta=delta, **samples)), delta, list(samples.values())


def test_samples_vote(voted):
    found, delta, samples = voted
    votes = np.array([reference(sample, 4) for sample in samples])
    np.testing.assert_allclose(found["web_probability"], (votes == reference(delta, 4)).mean(0))
    for number, name in enumerate(("void", "sheet", "filament", "knot")):
        np.testing.assert_allclose(found[f"web_{name}"], (votes == number).mean(axis=0))


def test_classes_are_never_interpolated_or_averaged(voted, cli, tmp_path):
    found = voted[0]
    points = PLACES.reshape(-1, 3) + 0.4 * np.array(GRID.cell_size)
    rows = dr.readout_catalog(found, points, scheme="tsc")
    for name in ("web_class", "web_probability"):
        np.testing.assert_array_equal(rows[name], found[name].ravel())
    found.save(tmp_path / "web.h5")
    done = cli("grid", tmp_path / "web.h5", "--smoothing", 5, "-o", tmp_path / "smooth.h5")
    assert "no average" in done.err
    assert not [name for name in dr.read_meshes(tmp_path / "smooth.h5").arrays if "web" in name]

    classes, chance = (a.images[0].get_array() for a in dr.plot(found, position=9).axes[:2])
    np.testing.assert_array_equal(classes.T, found["web_class"][:, :, 2])
    np.testing.assert_allclose(chance.T, found["web_probability"][:, :, 2])
    with pytest.raises(dr.InputError, match="takes no thickness"):
        dr.plot(found, thickness=20)


def test_the_command_counts_the_smoothing_that_a_field_has(cli, tmp_path):
    delta = np.random.default_rng(2).normal(size=GRID.shape)
    dr.smooth(field(delta=delta), 3).save(tmp_path / "a.h5")
    done = cli("web", tmp_path / "a.h5", "--smoothing", 5, "-o", tmp_path / "web.fits")
    expected = reference(delta, 5)
    assert f"{np.mean(expected == 2):.1%} filament" in done.out
    np.testing.assert_array_equal(dr.read_meshes(tmp_path / "web.fits")["web_class"], expected)
    for flags, words in (("--smoothing=2", "on 3 Mpc/h already"), ("--threshold=nan", "finite")):
        assert words in cli("web", tmp_path / "a.h5", flags, "-o", tmp_path / "no.h5").err


@pytest.mark.parametrize("command", ["web", "velocity", "grid --smoothing 4", "readout"])
def test_one_nan_is_refused_before_a_transform_spreads_it(command, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    delta = np.zeros(GRID.shape)
    delta[1, 2, 3] = np.nan
    field(delta=delta).save("nan.h5")
    np.save("rows.npy", PLACES[0, 0])
    name, *flags = command.split()
    flags += ["rows.npy", "--smoothing", 4] if name == "readout" else []
    done = cli(name, "nan.h5", *flags, "-o", "out.h5")
    assert (done.status, "nan.h5 holds NaN" in done.err) == (2, True)
    assert not (tmp_path / "out.h5").exists()
