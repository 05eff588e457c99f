import json

import dask.array as da
import numpy as np
import pytest
from scipy import stats

import daskrecon as dr

GRID = dr.Grid((12, 9, 10), (24, 27, 20), origin=(-4, 0, 10))


@pytest.fixture
def fields():
    a, b = np.random.default_rng(0).normal(size=(2, *GRID.shape))
    return np.exp(a + 0.3 * b) - 1.2, np.expm1(a)


def uneven(mesh):
    return da.from_array(mesh, (5, 4, 7))


def scores(delta, truth):
    r = (delta * truth).sum() / np.sqrt((delta**2).sum() * (truth**2).sum())
    return r, np.sqrt(np.mean((delta - truth) ** 2))


def test_scores_are_not_centred(fields, scheduler):
    found = dr.compare(uneven(fields[0]), fields[1])
    assert (found.r, found.d_euc) == pytest.approx(scores(*fields), rel=1e-12)


def test_chunks_larger_than_a_piece_are_summed_whole():
    delta, truth = np.random.default_rng(1).normal(size=(2, 37, 64, 65))
    found = dr.compare_by_distance(delta, truth, dr.Grid(delta.shape, 10), bins=[0, 3])
    axes = ((np.arange(n) + 0.5) * 10 / n - 5 for n in delta.shape)
    near = np.linalg.norm(np.meshgrid(*axes, indexing="ij"), axis=0) < 3
    assert (*found.r, *found.d_euc) == pytest.approx(scores(delta[near], truth[near]))


def test_a_finer_truth_is_averaged(fields):
    delta, truth = fields
    fine = np.kron(truth, np.array([0.5, 1.5] * 4).reshape(2, 2, 2))
    assert dr.compare(delta, uneven(fine)).d_euc == pytest.approx(scores(*fields)[1])
    with pytest.raises(dr.InputError, match="finer by a whole factor"):
        dr.compare(fine, truth)


def test_scores_by_distance(fields):
    observer, edges = (0, 3, 0), [0, 5, 15, 22, 30]
    found = dr.compare_by_distance(*map(uneven, fields), GRID, bins=edges, observer=observer)
    offsets = np.meshgrid(*(GRID.centres(a) - observer[a] for a in range(3)), indexing="ij")
    shell = np.digitize(np.linalg.norm(offsets, axis=0), edges) - 1
    assert found.cells[0] == 0
    assert np.isnan(found.r[0])
    for i in (1, 2, 3):
        expected = scores(*(field[shell == i] for field in fields))
        assert (found.r[i], found.d_euc[i]) == pytest.approx(expected)
    assert dr.compare_by_distance(*fields, GRID, observer=observer).cells.sum() == GRID.size


def test_histogram_and_moments(fields, scheduler):
    delta = fields[0]
    s = np.log1p(delta[delta > -1])
    found = dr.density_histogram(uneven(delta))
    assert found.excluded == delta.size - s.size > 0
    assert np.array_equal(found.counts, np.histogram(s, found.edges)[0])
    np.testing.assert_allclose(np.diff(found.edges), 0.2)
    expected = s.mean(), s.std(), stats.skew(s), stats.kurtosis(s)
    assert (found.mean, found.std, found.skewness, found.kurtosis) == pytest.approx(expected)


def test_a_flat_field_has_no_shape():
    flat = np.zeros((3, 3, 3))
    found = dr.density_histogram(flat)
    assert (found.counts.sum(), found.std) == (27, 0)
    assert np.isnan([found.skewness, found.kurtosis, dr.compare(flat, flat + 1).r]).all()


def test_a_field_that_is_negative_everywhere_has_an_empty_histogram():
    field = dr.Meshes(GRID, {"delta": da.full(GRID.shape, -3.0)})
    found = dr.density_histogram(field)
    assert (found.counts.sum(), found.excluded) == (0, GRID.size)
    assert np.isnan(found.mean)
    figure = dr.plot({"low": field}, "histograms")
    figure.canvas.draw()
    assert figure.axes[0].get_legend().texts[0].get_text() == "low: 100% at δ ≤ −1"


def test_cell_to_cell(fields, scheduler):
    own, true = (1 + field.ravel() for field in fields)
    found = dr.cell_to_cell(uneven(fields[0]), fields[1], bins=9)
    assert np.array_equal(found.counts, np.histogram2d(true, own, [found.edges] * 2)[0])
    assert found.excluded == (own < 0.01).sum() > 0
    np.testing.assert_allclose(found.mean, stats.binned_statistic(true, own, bins=found.edges)[0])


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_cells_that_are_not_finite_are_refused(fields, bad):
    delta, truth = fields
    truth[3, 4, 5] = bad
    for measure in (dr.compare, dr.cell_to_cell, lambda _, field: dr.density_histogram(field)):
        with pytest.raises(dr.InputError, match="NaN or infinite"):
            measure(delta, truth)


def test_the_compare_command(cli, tmp_path, fields):
    counts = np.random.default_rng(2).poisson(3, (24, 18, 20))
    coarse = counts.reshape(12, 2, 9, 2, 10, 2).sum(axis=(1, 3, 5))
    result, truth, moved = (tmp_path / name for name in ("r.zarr", "t.h5", "moved.h5"))
    dr.write_meshes(result, GRID, {"delta": fields[0], "counts": coarse}, {"converged": False})
    dr.write_meshes(truth, dr.Grid(counts.shape, GRID.box, GRID.origin), {"counts": counts})
    dr.write_meshes(moved, dr.Grid(counts.shape, GRID.box), {"counts": counts})
    r, d_euc = scores(fields[0], coarse / coarse.mean() - 1)

    ran = cli("compare", result, "--truth", truth, "--json")
    assert json.loads(ran.out) == pytest.approx({"r": r, "d_euc": d_euc}, rel=1e-4)
    assert "did not converge" in ran.err
    shells = json.loads(cli("compare", result, "--truth", truth, "--json", "--shells", 50).out)
    assert sum(shell["cells"] for shell in shells["shells"]) == GRID.size
    assert shells["shells"][0]["r"] is None
    assert f"{d_euc:.4f}" in cli("compare", result, "--truth", truth, "--shells", 2).out

    ran = cli("compare", result, "--truth", moved)
    assert (ran.status, ran.out) == (2, "")
    assert "different boxes" in ran.err
