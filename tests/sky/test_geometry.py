"""Distances, frames, maps, fits and cell averages, each against an independent calculation."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from ducc0.healpix import Healpix_Base
from scipy.integrate import quad

from daskrecon import Grid, InputError
from daskrecon.io.inputs.masks import read_mask
from daskrecon.sky import radial
from daskrecon.sky.box import fit_grid
from daskrecon.sky.completeness import CellAverager
from daskrecon.sky.coordinates import rotation, unit_vectors
from daskrecon.sky.footprint import Footprint, FootprintBounds
from daskrecon.sky.randoms import denoised_map, resolving_order
from daskrecon.sky.skymap import from_healpix
from daskrecon.sky.survey import Cosmology

UNSEEN = -1.6375e30


def directions(count, seed=0):
    vectors = np.random.default_rng(seed).normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def ring_map(nside, function):
    base = Healpix_Base(nside, "RING")
    return function(base.pix2vec(np.arange(base.npix()))).astype(np.float32)


def patchy(v):
    """A cap with a hole in it and a patch of low completeness."""
    return (v[:, 0] > 0.3) * (v @ [0.8, 0.6, 0] < 0.98) * np.where(v[:, 2] > 0.5, 0.4, 1.0)


def write_map(path, columns, **header):
    table = fits.BinTableHDU.from_columns(
        [fits.Column(name, "K" if name == "PIXEL" else "E", array=a) for name, a in columns.items()]
    )
    table.header.update(header)
    table.writeto(path)
    return path


@pytest.mark.parametrize("omega_m", [0.25, 1.0])
def test_distances_match_the_integral(omega_m):
    distances = Cosmology(omega_m).distances
    for z in (1e-5, 0.003, 0.04, 0.7, 6.0):
        integral = quad(lambda x: (omega_m * (1 + x) ** 3 + 1 - omega_m) ** -0.5, 0, z)[0]
        assert distances(z) == pytest.approx(2997.92458 * integral, rel=1e-6)
        assert distances.redshift(distances(z)) == pytest.approx(z, rel=1e-6)


def test_the_galactic_centre_and_pole_are_where_they_are_known_to_be():
    known = unit_vectors([266.405, 192.8595], [-28.936, 27.1283])
    found = known @ rotation("equatorial", "galactic")
    np.testing.assert_allclose(found, [[1, 0, 0], [0, 0, 1]], atol=1e-4)


def test_a_latitude_cut_is_galactic_in_an_equatorial_frame():
    vectors = directions(2000)
    latitude = SkyCoord(*vectors.T, representation_type="cartesian").galactic.b.deg
    np.testing.assert_array_equal(Footprint("equatorial", None, 20)(vectors), abs(latitude) > 20)


@pytest.mark.parametrize("nside", [1, 16, 128])
@pytest.mark.parametrize("form", ["ring", "nested", "partial"])
def test_every_form_of_map_gives_its_own_pixels(tmp_path, nside, form):
    base, vectors = Healpix_Base(nside, "RING"), directions(3000)
    ring = ring_map(nside, patchy)
    columns, header = {"T": np.where(ring > 0, ring, UNSEEN)}, {"ORDERING": "RING"}
    if form == "nested":
        columns["T"] = np.where(ring > 0, ring, np.nan)[base.nest2ring(np.arange(ring.size))]
        header = {"ORDERING": "NESTED"}
    if form == "partial":
        columns = {"PIXEL": np.flatnonzero(ring), "SIGNAL": ring[ring > 0]}
        header["INDXSCHM"] = "EXPLICIT"
    path = write_map(tmp_path / "mask.fits", columns, NSIDE=nside, COORDSYS="G", **header)
    sky_map = read_mask(path, None, "equatorial")
    assert sky_map.frame == "galactic"
    np.testing.assert_array_equal(sky_map(vectors), ring[base.vec2pix(vectors)])
    assert sky_map.averaged(3).mean() == pytest.approx(ring.mean(), rel=1e-5)


def test_a_ring_map_need_not_have_a_power_of_two():
    ring, vectors = ring_map(24, patchy), directions(5000)
    wanted = ring[Healpix_Base(24, "RING").vec2pix(vectors)]
    assert np.mean(from_healpix(ring, "galactic", "map")(vectors) == wanted) > 0.99


@pytest.mark.parametrize(
    ("values", "header", "complaint"),
    [
        (np.ones(48), {}, "ORDERING"),
        (np.ones(50), {"ORDERING": "RING"}, "12·nside²"),
        (np.ones(48), {"ORDERING": "RING", "NSIDE": 4}, "NSIDE = 4"),
        (-np.ones(48), {"ORDERING": "RING"}, "not negative"),
        (np.full(48, UNSEEN), {"ORDERING": "RING"}, "everywhere"),
        (np.ones(48), {"ORDERING": "RING", "COORDSYS": "X"}, "mask_frame="),
    ],
)
def test_bad_maps_are_refused(tmp_path, values, header, complaint):
    with pytest.raises(InputError, match=f"mask.fits.*{complaint}"):
        read_mask(write_map(tmp_path / "mask.fits", {"T": values}, **header), None, "galactic")


@pytest.mark.parametrize("length", [0, 100, 9000])
def test_a_truncated_map_is_refused(tmp_path, length):
    path = write_map(tmp_path / "mask.fits", {"T": np.ones(3072)}, ORDERING="RING")
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(InputError, match="damaged"):
        read_mask(path, None, "galactic")


def test_bounds_hold_everywhere_in_their_discs():
    speckled = np.random.default_rng(1).random(12 * 32**2) ** 50
    footprint = Footprint("galactic", from_healpix(speckled, "equatorial", "map"), 10)
    centres, radii = directions(20_000), np.geomspace(0.005, 1.5, 20_000)
    low, high = FootprintBounds(footprint, 0.005)(centres, radii)
    for seed in range(1, 6):
        sideways = np.cross(centres, directions(len(centres), seed))
        sideways /= np.linalg.norm(sideways, axis=1, keepdims=True)
        values = footprint(centres * np.cos(radii)[:, None] + sideways * np.sin(radii)[:, None])
        assert np.all((low <= values) & (values <= high))


def test_cell_averages_match_brute_force():
    footprint = Footprint("galactic", from_healpix(ring_map(32, patchy), "galactic", "map"), 10)
    selection = radial.tabulate(lambda r: np.exp(-r / 20) * np.where(r < 30, 1, 0.5), 6, 48)
    grid, fine = Grid((13, 25, 24), (52, 100, 96), (-3, -49, -47)), 8
    found = CellAverager(grid, footprint, selection).average(
        np.s_[:, :, :], np.zeros(grid.shape, bool)
    )

    steps = Grid(np.multiply(grid.shape, fine), grid.box, grid.origin)
    points = np.stack(np.meshgrid(*map(steps.centres, range(3)), indexing="ij"), -1).reshape(-1, 3)
    radius = np.linalg.norm(points, axis=1)
    values = footprint(points / radius[:, None]) * selection(radius)
    wanted = values.reshape(13, fine, 25, fine, 24, fine).mean(axis=(1, 3, 5))
    assert found.sum() == pytest.approx(wanted.sum(), rel=2e-3)
    assert np.abs(found - wanted).max() < 0.03
    assert np.sqrt(np.mean((found - wanted)[wanted > 0] ** 2)) < 0.003


def test_a_galaxy_in_a_sliver_has_some_completeness():
    one_pixel = np.zeros(12 * 256**2)
    one_pixel[400_000] = 0.5
    footprint = Footprint("galactic", from_healpix(one_pixel, "galactic", "map"))
    selection = radial.tabulate(np.ones_like, 0, 100)
    grid = fit_grid([(footprint, selection)], 10, None, 0)
    line = Healpix_Base(256, "RING").pix2vec(np.array([400_000])) * np.arange(1, 100)[:, None]
    occupied = np.zeros(grid.shape, bool)
    occupied[tuple(((line - grid.origin) // 10).astype(int).T)] = True
    averager = CellAverager(grid, footprint, selection)
    assert not averager.average(np.s_[:, :, :], np.zeros_like(occupied))[occupied].all()
    floored = averager.average(np.s_[:, :, :], occupied)[occupied]
    assert np.all((floored > 1e-3) & (floored < 0.02))


@pytest.mark.parametrize(("cell", "mesh"), [(3.7, None), (None, 45), (None, (20, 31, 16))])
def test_the_grid_holds_the_survey_and_its_padding(cell, mesh):
    footprint = Footprint("equatorial", from_healpix(ring_map(16, patchy), "galactic", "map"))
    grid = fit_grid([(footprint, radial.tabulate(np.ones_like, 40, 150))], cell, mesh, 30)
    seen = directions(50_000)[footprint(directions(50_000)) > 0]
    points = np.concatenate([40 * seen, 150 * seen])
    assert np.all((points > grid.origin) & (points < np.add(grid.origin, grid.box)))
    gaps = grid.box - np.ptp(points, axis=0)
    assert 30 <= gaps.min() < 50
    assert grid.cell_size == pytest.approx([cell or grid.cell_size[0]] * 3)
    if cell:
        assert all((2**9 * 3**6 * 5**4) % n == 0 for n in grid.shape)
    else:
        assert mesh in (grid.shape, max(grid.shape))


def map_of_randoms(function, count):
    vectors = directions(count, seed=2)
    vectors = vectors[np.random.default_rng(3).random(count) < function(vectors)]
    coarse = np.bincount(Healpix_Base(128, "NEST").vec2pix(vectors), minlength=12 * 128**2)
    order = resolving_order(coarse, 7)
    pixels, counts = np.unique(Healpix_Base(2**order, "NEST").vec2pix(vectors), return_counts=True)
    return denoised_map(order, pixels, counts, "galactic")


def test_randoms_give_their_footprint_without_their_noise():
    vectors = directions(100_000)
    found, wanted = map_of_randoms(patchy, 1_500_000)(vectors), patchy(vectors)
    # A pixel's own count would scatter by 36%.
    assert np.mean(np.abs(found[wanted == 1] - 1) < 0.01) > 0.9
    assert np.mean(np.abs(found[wanted == 0.4] - 0.4) < 0.04) > 0.85
    assert np.mean(found[wanted == 0] == 0) > 0.99
    assert np.mean(found[wanted > 0] == 0) < 0.003
    assert found.sum() == pytest.approx(wanted.sum(), rel=0.01)


def test_randoms_keep_a_gentle_gradient():
    def tilted(v):
        return 0.9 + 0.1 * v[:, 2]

    vectors = directions(20_000)
    ratio = map_of_randoms(tilted, 1_000_000)(vectors) / tilted(vectors)
    assert ratio.std() < 0.02 < tilted(vectors).std() / 2


def shell_counts(density, near, far, draws):
    generator = np.random.default_rng(4)
    r = np.cbrt(generator.uniform(near**3, far**3, draws))
    r = r[generator.random(draws) < density(r)]
    return radial.RadialCounts(radial.count_shells(r, None), r.min(), r.max())


def test_the_fit_to_galaxies_follows_a_flux_limit_but_not_a_wall():
    def falling(r):
        return np.exp(-((r / 90) ** 2))

    def with_wall(r):
        return falling(r) * np.where(abs(r - 100) < 3, 1, 0.5)

    r = np.linspace(20, 190, 50)
    ratio = radial.fit_galaxies(shell_counts(falling, 0, 200, 500_000), 0, 200)(r) / falling(r)
    assert np.ptp(ratio) < 0.1 * ratio.mean()
    ratio = radial.fit_galaxies(shell_counts(with_wall, 0, 200, 500_000), 0, 200)(r) / falling(r)
    assert np.ptp(ratio) < 0.35 * ratio.mean()


def test_the_fit_to_randoms_follows_fine_detail():
    def wavy(r):
        return 0.7 + 0.3 * np.sin(r / 4)

    counts = shell_counts(wavy, 100, 200, 1_000_000)
    near, far = counts.extent(0, np.inf)
    assert (near, far) == pytest.approx((100, 200), abs=0.01)
    r = np.linspace(101, 199, 200)
    np.testing.assert_allclose(radial.fit_randoms(counts, near, far)(r), wavy(r), atol=0.025)
