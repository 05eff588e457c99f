"""Lines of sight against finely sampled ones, and selections through errors against mocks."""

from itertools import chain

import dask.array as da
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import lambertw
from scipy.stats import kstest

import daskrecon as dr
from daskrecon.engine import graph
from daskrecon.engine.chunks import Layout
from daskrecon.engine.random_draws import normal_by_value
from daskrecon.reconstruction.bundles import Bundles
from daskrecon.sky.radial import Selection
from daskrecon.sky.scatter import depth_of
from daskrecon.sky.sightlines import Box, Lines, couple, distances_along, share_out
from daskrecon.sky.survey import Cosmology

DISTANCES = Cosmology(0.31).distances
GRID = dr.Grid((21, 25, 18), (210, 200, 216), (-101, -99, -110))
WHOLE = Box.of(GRID, tuple(slice(0, n) for n in GRID.shape))
NODES = np.linspace(0, 95, 200)
SELECTION = Selection(NODES, np.exp(-NODES / 60))
DEPTH = depth_of([SELECTION], DISTANCES)
RATE = np.exp(np.random.default_rng(0).normal(size=GRID.size)).astype(np.float32)


def random_rows(count):
    rng = np.random.default_rng(1)
    rows = np.zeros((count, 6), np.float32)
    rows[:, :3], rows[:, 4] = rng.uniform(-50, 50, (count, 3)), rng.uniform(0.5, 2, count)
    rows[:, 3] = rng.choice([1e-4, 1e-3, 4e-3], count)
    rows[0, :3] = 0, 0, 40
    return rows


def sampled(row):
    """The cells, chances and distances of many points on a row's line."""
    seen, deviations = np.linalg.norm(row[:3]), np.linspace(-3, 3, 6001)
    z = DISTANCES.redshift(seen) + row[3] * deviations
    r = DISTANCES(np.maximum(z, 0))
    index = (np.outer(r, row[:3] / seen) - GRID.origin) // GRID.cell_size
    cells = np.ravel_multi_index(tuple(index.astype(int).T), GRID.shape, mode="clip")
    chance = np.exp(-(deviations**2) / 2) * r**2 * np.gradient(r) * SELECTION(r) * RATE[cells]
    return cells, chance / chance.sum(), r


def test_shares_and_distances_are_those_of_many_points_on_each_line():
    rows, nothing = random_rows(40), np.zeros_like(RATE)
    found = distances_along(Lines.of(rows, DEPTH, WHOLE, RATE, nothing), 10)
    for row, mean, std, likely in zip(rows, *found, strict=True):
        cells, chance, r = sampled(row)
        shares = np.bincount(cells, chance, GRID.size)
        painted = share_out(Lines.of(row[None], DEPTH, WHOLE, RATE, nothing)) / row[4]
        # Within a cell the volume and the selection are taken at its middle.
        np.testing.assert_allclose(painted[:, 0], shares, atol=0.02)
        assert painted[:, 1].sum() == pytest.approx(shares @ shares, abs=0.02)
        expected = np.sqrt(np.cov(r, aweights=chance, bias=True))
        assert abs(mean - chance @ r) < 0.06 * expected and std == pytest.approx(expected, rel=0.04)
        behind = np.interp(likely, r, np.cumsum(chance))
        np.testing.assert_allclose(behind, np.linspace(0.05, 0.95, 10), atol=0.03)


def test_the_coupling_and_its_noise_are_those_of_the_dense_matrix():
    rows, rng = random_rows(30), np.random.default_rng(2)
    given = DEPTH, WHOLE, RATE, RATE
    gain, x = rng.uniform(0.5, 2, (2, GRID.size)).astype(np.float32)
    u = np.array([share_out(Lines.of(row[None], *given))[:, 0] / row[4] * gain for row in rows])
    root, noise = u.T * np.sqrt(rows[:, 4] / u.sum(axis=1)), rng.normal(size=len(rows))
    expected = root @ (root.T @ x)
    np.testing.assert_allclose(couple(Lines.of(rows, *given), gain, x)[:, 0], expected, atol=1e-5)
    noisy = couple(Lines.of(rows, *given), gain, x, noise)[:, 0]
    np.testing.assert_allclose(noisy, expected + root @ noise, atol=1e-5)


def test_each_row_has_its_own_normal_draw_in_any_order():
    rows = random_rows(5000)[:, :3]
    draws = normal_by_value(rows, 1, 0)
    np.testing.assert_array_equal(normal_by_value(rows[::-3], 1, 0), draws[::-3])
    assert kstest(draws, "norm").pvalue > 0.01
    assert abs(draws @ normal_by_value(rows, 1, 1)) < 4 * np.sqrt(len(rows))


def test_a_galaxys_own_share_is_taken_out_of_the_rate():
    row, own = np.array([[30, 20, 45, 4e-3, 1, 0]], np.float32), 2.0
    plain, found = (
        share_out(Lines.of(row, DEPTH, WHOLE, RATE, 0 * RATE + k))[:, 0] for k in (0, own)
    )
    scale = brentq(lambda s: lambertw(own * s * plain).real.sum() / own - 1, 1, 100)
    expected = lambertw(own * scale * plain).real / own
    assert np.abs(found - expected).max() < 0.15 * np.abs(plain - expected).max()


def test_an_exact_redshift_stays_in_its_cell():
    rows = random_rows(200)
    rows[:, 3] = 0
    painted = share_out(Lines.of(rows, DEPTH, WHOLE, RATE, RATE))
    expected = dr.paint(rows[:, :3], GRID, weights=rows[:, 4]).compute().ravel()
    np.testing.assert_allclose(painted, np.column_stack([expected, expected]), rtol=1e-6)
    distance, std, likely = distances_along(Lines.of(rows, DEPTH, WHOLE, RATE, RATE), 3)
    np.testing.assert_allclose(distance, np.linalg.norm(rows[:, :3], axis=1), rtol=1e-6)
    assert not std.any() and (distance == likely.T).all()


def test_bundles_on_uneven_chunks_share_as_one_task_would(scheduler, monkeypatch):
    monkeypatch.setattr("daskrecon.reconstruction.bundles._BUNDLE_ROWS", 100)
    rows, layout = random_rows(2000), Layout((3, 7, 11), (14, 11), 18)
    bundles = Bundles.of(da.from_array(rows, ((900, 0, 500, 600), 6)), DEPTH, GRID, layout)
    assert max(len(lines) for lines in graph.evaluate(*chain(*bundles.lines))) < 400
    rate = graph.from_dask(da.from_array(RATE.reshape(GRID.shape), layout.chunks))
    painted = bundles.paint(share_out, 2, rate, rate)
    found = [graph.to_dask(field, layout.chunks, "f4").ravel() for field in painted]
    expected = share_out(Lines.of(rows, DEPTH, WHOLE, RATE, RATE))
    np.testing.assert_allclose(np.transpose(da.compute(*found)), expected, atol=1e-4)
    assert expected[:, 0].sum() == pytest.approx(rows[:, 4].sum(), rel=1e-5)
