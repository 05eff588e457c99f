"""The linear flow against formulas, its warnings, and the command, readout and picture."""

import warnings
from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table
from matplotlib.quiver import Quiver
from scipy.special import erf

import daskrecon as dr


def field(grid, delta, chunks=-1, **attrs):
    return dr.Meshes(grid, {"delta": da.from_array(delta, chunks)}, attrs)


def places(grid):
    return np.stack(np.meshgrid(*map(grid.centres, range(3)), indexing="ij"), axis=-1)


def vectors(flow):
    return np.stack(dask.compute(flow["vx"], flow["vy"], flow["vz"]), axis=-1)


@pytest.mark.parametrize(
    ("shape", "chunks"),
    [((15, 9, 21), -1), ((12, 17, 10), ((5, 7), (3, 8, 6), 10)), ((9, 8, 7), (4, 8, 3))],
)
def test_a_plane_wave_falls_towards_its_crests(shape, chunks, scheduler):
    grid = dr.Grid(shape, (90, 120, 70), (-3, 5, 11))
    k = 2 * np.pi * np.array([2, -3, 1]) / grid.box
    phase = places(grid) @ k + 0.3
    flow = dr.velocity(field(grid, 0.2 * np.cos(phase), chunks), smoothing=3, growth_rate=0.5)
    expected = -50 * 0.2 * np.sin(phase)[..., None] * k / (k @ k) * np.exp(-4.5 * k @ k)
    np.testing.assert_allclose(vectors(flow), expected, atol=1e-9)


@pytest.mark.parametrize(("shape", "box"), [((45, 45, 45), 90), ((45, 50, 63), (90, 100, 105))])
def test_a_point_mass_pulls_by_the_inverse_square(shape, box):
    grid, radius = dr.Grid(shape, box), 3.0
    delta = np.zeros(shape, np.float32)
    delta[22, 20, 25] = 1000
    offsets = places(grid) - places(grid)[22, 20, 25]
    r = np.linalg.norm(offsets, axis=-1)
    near = (r > 0) & (r < 20)
    offsets, r = offsets[near], r[near, None]
    enclosed = erf(r / radius / 2**0.5) - (2 / np.pi) ** 0.5 * r / radius * np.exp(-(r**2) / 18)
    pull = -offsets * enclosed / (4 * np.pi * r**3)
    # The box has no net mass, and the rest of it pushes back. Its images are what is left over.
    pull += offsets / (3 * np.prod(grid.box))
    expected = 50 * 1000 * grid.cell_volume * pull
    flow = dr.velocity(field(grid, delta, (20, 30, -1)), smoothing=radius, growth_rate=0.5)
    found = vectors(flow)[near]
    assert found.dtype == np.float32
    error = np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)
    assert error.max() < 0.025
    assert error[r[:, 0] < 8].max() < 0.002


def test_the_flow_of_noise_turns_over_with_it():
    """A Nyquist mode with a slope would break the symmetry."""
    grid, delta = dr.Grid((8, 6, 4), 20), np.random.default_rng(0).normal(size=(8, 6, 4))
    flow, mirrored = (
        vectors(dr.velocity(field(grid, d), smoothing=0)) for d in (delta, delta[::-1])
    )
    np.testing.assert_allclose(mirrored[::-1], flow * [-1, 1, 1], atol=1e-9)


def test_growth_follows_the_fields_cosmology_and_nothing_is_computed():
    grid, cosmology = dr.Grid(8, 80), FlatLambdaCDM(H0=100, Om0=0.27)
    k, x = 2 * np.pi / 80, places(grid)[..., 0]
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        flow = dr.velocity(field(grid, np.cos(k * x), omega_m=0.27, redshift=1.5), smoothing=0)
    scale = cosmology.H(1.5).value / 2.5 * cosmology.Om(1.5) ** 0.55
    np.testing.assert_allclose(flow["vx"], -scale * np.sin(k * x) / k, rtol=1e-9)


def survey_field(padding, **attrs):
    grid = dr.Grid(20, 200, -100)
    seen = (np.abs(places(grid)).max(axis=-1) < 100 - padding / 2).astype(float)
    arrays = {"delta": da.zeros(grid.shape), "completeness": da.from_array(seen, 7)}
    return dr.Meshes(grid, arrays, {"frame": "galactic", "omega_m": 0.3, **attrs})


@pytest.mark.parametrize(
    ("padding", "attrs", "words"),
    [
        (60, {"filter": "lognormal"}, "estimate="),
        (20, {"filter": "wiener"}, "only 20 Mpc/h"),
        (60, {"filter": "wiener", "converged": False}, "did not converge"),
        (60, {"real_space_converged": False}, "did not converge"),
        (60, {"filter": "lognormal", "estimate": "mean"}, None),
        (20, {"frame": "comoving"}, None),
    ],
)
def test_warnings(padding, attrs, words):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dr.velocity(survey_field(padding, **attrs))
    assert [words in str(warning.message) for warning in caught] == [True] * bool(words)


def test_refusals():
    good = survey_field(60)
    counts = replace(good, arrays={"counts": good["delta"], "completeness": good["completeness"]})
    for given, options, words in [
        (good, {"smoothing": -1}, "smoothing radius"),
        (good, {"growth_rate": 0}, "growth_rate="),
        (good, {"growth_rate": 53}, "about 0.5"),
        (survey_field(60, omega_m="Planck"), {}, "omega_m"),
        (counts, {}, "not a density"),
        (good["delta"], {}, "Meshes"),
    ]:
        with pytest.raises(dr.InputError, match=words):
            dr.velocity(given, **options)


def test_from_a_file_to_a_table_and_a_picture(tmp_path, cli):
    grid, k = dr.Grid((64, 8, 8), 200, -100), 2 * np.pi / 200
    delta = 0.3 * np.cos(k * places(grid)[..., 0])
    density, flow = tmp_path / "field.h5", tmp_path / "flow.h5"
    dr.write_meshes(density, grid, {"delta": delta}, {"frame": "galactic", "omega_m": 0.3})
    assert cli("velocity", density, "--smoothing", 0, "--growth-rate", 0.5, "-o", flow).status == 0

    sky = Table({"glon": [0.0, 180, 60, 0], "glat": [0.0] * 4, "cz": [3000.0, 5000, 4000, 20000]})
    sky.write(tmp_path / "sky.fits")
    done = cli("readout", flow, tmp_path / "sky.fits", "-o", tmp_path / "out.fits")
    assert done.status == 0, done.err
    out = Table.read(tmp_path / "out.fits", mask_invalid=False)
    cosine = np.cos(np.radians(sky["glon"]))
    expected = -15 / k * np.sin(k * sky["cz"] / 100 * cosine) * cosine
    np.testing.assert_allclose(out["radial_velocity"], [*expected[:3], np.nan], rtol=0.01)
    assert "distance" not in out.colnames

    at = dr.readout_catalog(flow, np.array([[30.0, 4, 5]]))
    assert at["vx"].compute() == pytest.approx(-15 / k * np.sin(30 * k), rel=0.01)
    assert at["vy"].compute() == pytest.approx(0, abs=1e-6)

    [drawn] = [art for art in dr.plot(flow).axes[0].collections if isinstance(art, Quiver)]
    np.testing.assert_allclose(drawn.U, -15 / k * np.sin(k * drawn.X), atol=1e-6)
    np.testing.assert_allclose(drawn.V, 0, atol=1e-6)
    assert cli("plot", flow, "--kind", "velocity", "-o", tmp_path / "flow.png").status == 0
    assert (
        "daskrecon velocity"
        in cli("plot", density, "--kind", "velocity", "-o", tmp_path / "no.png").err
    )
