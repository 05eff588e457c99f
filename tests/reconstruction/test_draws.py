"""Draws against the dense inverse of their precision, and on other chunks, disks and workers."""

import gc

import dense
import numpy as np
import pytest

import daskrecon as dr
from daskrecon.reconstruction import draws

GRID = dr.Grid((5, 6, 4), (40, 42, 36))
COUNTS, COMPLETENESS = dense.survey(GRID, 6.0)


def drawn(count=4, **options):
    options = {"estimate": "mean", "draws": count, "seed": 3} | options
    return dr.reconstruct(COUNTS, GRID, dense.power, COMPLETENESS, 6.0, **options)


@pytest.fixture(scope="module")
def usual():
    return drawn().samples.compute()


@pytest.mark.slow
def test_draws_are_white_under_the_dense_precision():
    exponent = 1.5
    result = drawn(80, bias=dr.PowerLawBias(exponent), dtype="float64")
    mean, std = result.s_mean.compute(), result.s_std.compute()
    rate = 6 * COMPLETENESS * np.exp(exponent * mean + (exponent * std) ** 2 / 2)
    prior = np.linalg.inv(dense.covariance(GRID, lognormal=True)[0])
    values, vectors = np.linalg.eigh(prior + np.diag(exponent**2 * rate.ravel()))
    deviations = (np.log1p(result.samples.compute()) - mean).reshape(80, -1)
    np.testing.assert_allclose(deviations[::2], -deviations[1::2], atol=1e-9)
    white = deviations[::2] @ vectors * np.sqrt(values)
    # Thirds of the modes, from the loosest to the stiffest, with 1,600 numbers in each.
    np.testing.assert_allclose(np.square(white.T).reshape(3, -1).mean(axis=1), 1, atol=0.11)
    assert abs(np.mean(white[1:] * white[:-1])) < 0.05


def test_the_seed_alone_decides_them(usual, scheduler):
    found = drawn(3, chunks=((2, 3), 1 if scheduler else (1, 5))).samples.compute()
    np.testing.assert_allclose(np.log1p(found), np.log1p(usual[:3]), atol=2e-3)
    if scheduler is None:
        assert np.std(np.log1p(drawn(seed=4).samples) - np.log1p(usual)) > 0.3


def test_a_checkpoint_keeps_the_pairs_that_were_made(usual, tmp_path, monkeypatch):
    drawn(2, checkpoint=tmp_path)
    made, draw = [], draws._Deviations.draw
    monkeypatch.setattr(draws._Deviations, "draw", lambda *a: made.append(a[2]) or draw(*a))
    found = drawn(4, checkpoint=tmp_path, chunks=(2, 1)).samples.compute()
    assert made == [1]
    np.testing.assert_allclose(np.log1p(found), np.log1p(usual), atol=2e-3)


def test_large_draws_wait_on_disk_for_as_long_as_they_are_needed(usual, monkeypatch):
    folders, temporary = [], draws.temporary_checkpoint

    def watched(*arguments):
        folders.append((store := temporary(*arguments)).directory)
        return store

    monkeypatch.setattr(draws, "temporary_checkpoint", watched)
    monkeypatch.setattr(draws, "_MOST_BYTES_HELD", 0)
    samples = drawn().samples
    gc.collect()
    np.testing.assert_array_equal(samples, usual)
    del samples
    gc.collect()
    assert [folder.exists() for folder in folders] == [False]


@pytest.mark.filterwarnings("error::daskrecon.DaskreconWarning")
def test_smoothing_keeps_its_errors(usual):
    result = drawn(smoothing=9)
    kernel = dense.convolution(GRID, lambda k: np.exp(-0.5 * (9 * k) ** 2))
    each = (usual.reshape(4, -1) @ kernel).reshape(usual.shape)
    np.testing.assert_allclose(result.samples, each, atol=1e-4)
    np.testing.assert_allclose(result.delta_std, each.std(axis=0, ddof=1), atol=1e-4)
    np.testing.assert_allclose(result.s_std, np.log1p(each).std(axis=0, ddof=1), atol=1e-4)


@pytest.mark.parametrize("suffix", ["h5", "zarr"])
def test_the_command_stores_them_as_samples(suffix, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dr.write_meshes("in.h5", GRID, {"counts": COUNTS, "completeness": COMPLETENESS})
    flags = "--power", dr.demo_data().power, "--estimate", "mean", "--draws", 7, "--seed", 5
    assert "with 7 draws" in cli("reconstruct", "in.h5", *flags, "-o", f"out.{suffix}").out
    stored = dr.read_meshes(f"out.{suffix}")
    result = dr.reconstruct("in.h5", power=flags[1], estimate="mean", draws=7, seed=5)
    np.testing.assert_array_equal([stored[f"sample_000{i}"] for i in range(7)], result.samples)
    assert (stored.attrs["draws"], stored.attrs["seed"]) == (7, 5)


def test_a_draw_that_cannot_be_solved_is_no_success(monkeypatch):
    monkeypatch.setattr(draws, "_TOL", 1e-12)
    with pytest.raises(dr.NotConvergedError, match="draw 1") as caught:
        drawn()
    assert (caught.value.result.converged, caught.value.result.samples) == (False, None)


def test_refusals():
    for options, words in [
        ({"estimate": "mode"}, "estimate='mean'"),
        ({"draws": 1}, "from 2 to"),
        ({"draws": 2.5}, "whole number"),
        ({"draws": None}, "nothing else here is random"),
        ({"seed": -1}, "seed"),
    ]:
        with pytest.raises(dr.InputError, match=words):
            drawn(**options)


def test_draws_from_a_checkpoint_are_saved_by_workers(client, tmp_path):
    drawn(2, checkpoint=tmp_path / "run").save(tmp_path / "draws.zarr")
    assert np.isfinite(dr.read_meshes(tmp_path / "draws.zarr")["sample_0001"].compute()).all()
