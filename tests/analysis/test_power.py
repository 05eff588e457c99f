import dask.array as da
import numpy as np
import pytest

import daskrecon as dr

GRIDS = [dr.Grid(16, 100), dr.Grid(15, 100), dr.Grid((12, 9, 20), (60, 70, 110))]


def full_wavenumbers(grid):
    axes = (
        2 * np.pi * np.fft.fftfreq(n, h) for n, h in zip(grid.shape, grid.cell_size, strict=True)
    )
    return np.linalg.norm(np.meshgrid(*axes, indexing="ij"), axis=0)


def gaussian_field(grid, power, seed):
    white = np.fft.fftn(np.random.default_rng(seed).normal(size=grid.shape))
    return np.fft.ifftn(white * np.sqrt(power(full_wavenumbers(grid)) / grid.cell_volume)).real


def shell_means(grid, values, edges):
    k = full_wavenumbers(grid)
    modes = np.histogram(k, edges)[0]
    return np.histogram(k, edges, weights=values)[0][modes > 0] / modes[modes > 0]


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("chunks", [-1, (5, -1, -1), (7, 4, -1), (6, 5, 4)])
def test_matches_a_sum_over_the_full_spectrum(grid, chunks):
    a, noise = np.random.default_rng(0).normal(size=(2, *grid.shape))
    b, edges = a + noise, np.linspace(0.01, 1.2, 14)
    found = dr.measure_power(da.from_array(a, chunks), grid, other=b, bins=edges)
    fa, fb = (np.fft.fftn(x) * np.sqrt(grid.cell_volume / grid.size) for x in (a, b))
    aa, bb, ab = (
        shell_means(grid, (x * y.conj()).real, edges) for x, y in [(fa, fa), (fb, fb), (fa, fb)]
    )
    assert found.modes.sum() == grid.size - 1
    np.testing.assert_allclose(found.k, shell_means(grid, full_wavenumbers(grid), edges))
    np.testing.assert_allclose([found.autos[0].power, found.autos[1].power], [aa, bb])
    np.testing.assert_allclose([found.power, found.correlation], [ab, ab / np.sqrt(aa * bb)])


def test_the_variance_is_the_sum_of_the_power(scheduler):
    grid = dr.Grid((8, 6, 10), (8, 9, 10))
    mesh = np.random.default_rng(1).normal(3, 2, grid.shape)
    found = dr.measure_power(da.from_array(mesh, (3, 4, -1)), grid, bins=[0, np.inf])
    assert (found.power * found.modes).sum() / 720 == pytest.approx(mesh.var())


@pytest.mark.parametrize("shape, box", [(48, 200), (45, 200), ((40, 33, 64), (200, 150, 300))])
def test_recovers_the_spectrum_of_a_gaussian_field(shape, box):
    grid, power = dr.Grid(shape, box), dr.PowerSpectrum([0.01, 1], [1e4, 1e2])
    found = dr.measure_power(gaussian_field(grid, power, 2).astype(np.float32), grid)
    errors = (found.power / power(found.k) - 1) * np.sqrt(found.modes / 2)
    assert np.abs(errors).max() < 4
    assert 0.4 < errors.std() < 1.6


@pytest.mark.parametrize("scheme", ["ngp", "cic", "tsc", "pcs"])
@pytest.mark.slow
def test_window_and_shot_noise_of_painted_points(scheme):
    grid, rng = dr.Grid((24, 21, 24), 100), np.random.default_rng(3)
    points = rng.uniform(0, 100, (400_000, 3))
    wave = 2 * np.pi * 5 / 100
    points = points[rng.uniform(0, 2, len(points)) < 1 + np.cos(wave * points[:, 0])]
    counts = dr.paint(points, grid, scheme=scheme).compute()
    noise = 100**3 / len(points)
    found = dr.measure_power(counts / counts.mean() - 1, grid, scheme=scheme, shot_noise=noise)
    peak = np.abs(found.k - wave).argmin()
    # A cosine of unit amplitude puts a quarter of the volume in each of two modes.
    assert found.power[peak] * found.modes[peak] == pytest.approx(100**3 / 2, rel=0.02)
    errors = np.delete(found.power / found.shot_noise * np.sqrt(found.modes / 2), peak)
    assert np.abs(errors).max() < 4


def test_removing_aliases_gives_the_spectrum_of_a_finer_mesh():
    counts = dr.read_meshes(dr.demo_data().field)["counts"].compute()
    fine = counts / counts.mean() - 1
    coarse = fine.reshape(32, 4, 32, 4, 32, 4).mean(axis=(1, 3, 5))
    edges = (np.arange(0, 17, 2) + 0.5) * 2 * np.pi / 250
    truth = dr.measure_power(fine, dr.Grid(128, 250), bins=edges, scheme="ngp").power
    plain, clean = (
        dr.measure_power(coarse, dr.Grid(32, 250), bins=edges, scheme="ngp", dealias=on).power
        for on in (False, True)
    )
    assert plain[-1] > 1.3 * truth[-1]
    np.testing.assert_allclose(clean, truth, rtol=0.06)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"bins": [50, 60]}, "no mode"),
        ({"bins": [2, 1]}, "rising edges"),
        ({"bins": 0}, "positive whole"),
        ({"scheme": "sph"}, "ngp, cic"),
        ({"shot_noise": -1}, "not negative"),
        ({"shot_noise": (1, 2)}, "one for each"),
        ({"dealias": True}, "painted"),
        ({"other": np.zeros((4, 4, 5))}, "shape"),
        ({"other": np.full((4, 4, 4), np.nan)}, "other mesh holds NaN"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(dr.InputError, match=message):
        dr.measure_power(np.ones((4, 4, 4)), dr.Grid(4, 10), **options)


def test_the_command_writes_a_table_that_serves_as_a_prior(cli, tmp_path):
    field, table = dr.demo_data()
    assert cli("power", field, "--dealias", "-o", tmp_path / "pk.txt").status == 0
    measured, halofit = dr.read_power(tmp_path / "pk.txt"), dr.read_power(table)
    # A particle-mesh run falls below halofit at higher k.
    k = np.geomspace(0.15, 0.5, 6)
    np.testing.assert_allclose(measured(k), halofit(k), rtol=0.2)
    assert np.loadtxt(tmp_path / "pk.txt")[0, 2] == 18


def test_galaxies_under_a_selection_keep_the_amplitude_of_the_matter(cli, tmp_path):
    grid = dr.Grid(48, 200)
    delta = gaussian_field(grid, lambda k: np.where(k > 0, 3.0, 0), 4)
    drawn = dr.mock(np.maximum(1 + delta, 0), grid, 3e6, seed=1, radial_scale=90)
    dr.write_meshes(tmp_path / "g.h5", grid, drawn.arrays, drawn.attrs)
    ran = cli("power", tmp_path / "g.h5", "--scheme", "none")
    _, power, modes, noise = np.loadtxt(ran.out.splitlines()).T
    assert "selection" in ran.err
    assert noise.min() > 3
    assert np.average(power, weights=modes) == pytest.approx(3, rel=0.1)


def test_the_command_crosses_two_files(cli, tmp_path):
    grid = dr.Grid(8, 10)
    delta = np.random.default_rng(5).normal(size=grid.shape)
    for name, own, mesh in [
        ("a", grid, delta),
        ("b", grid, -2 * delta),
        ("c", dr.Grid(8, 20), delta),
    ]:
        dr.write_meshes(tmp_path / f"{name}.h5", own, {"delta": mesh})
    ran = cli("power", tmp_path / "a.h5", tmp_path / "b.h5")
    _, cross, _, first, second, correlation = np.loadtxt(ran.out.splitlines()).T
    np.testing.assert_allclose([cross / first, second / first], [[-2] * 4, [4] * 4], rtol=1e-5)
    np.testing.assert_allclose(correlation, -1)
    ran = cli("power", tmp_path / "a.h5", tmp_path / "c.h5")
    assert ran.status == 2
    assert "different boxes" in ran.err
