"""Files that a release wrote must open whole for good. Never write tests/released/ again."""

import logging
import shutil
from pathlib import Path

import dense
import numpy as np
import pytest

import daskrecon as dr

V1 = Path(__file__).parent / "released" / "v1"
SUMMED = V1.with_name("v1-checksums")
GRID = dr.Grid((6, 5, 4), (66.0, 45.0, 32.0), (-1.0, 0.0, 2.0))
COUNTS = np.arange(120).reshape(GRID.shape) * 7 % 11 // 2
W = np.linspace(0.25, 1, 120, dtype=np.float32).reshape(GRID.shape)
PROBLEM = (COUNTS, GRID, dr.PowerSpectrum(dense.K, dense.P), W, 3.0)


def optimum():
    prior, _ = dense.covariance(GRID, lognormal=True)
    noise, identity = dense.poisson(COUNTS, 3.0 * W), np.eye(GRID.size)
    return dense.map_estimate(prior, True, lambda d: d, lambda d: 1, identity, noise)


@pytest.mark.parametrize(
    "name", ["counts.h5", "counts.zarr", "result.h5", "result.zarr", "posterior.h5"]
)
def test_inputs_and_geometry(name):
    meshes = dr.read_meshes(V1 / name)
    assert (meshes.grid, meshes.attrs["nbar"]) == (GRID, 3.0)
    np.testing.assert_array_equal(meshes["counts"], COUNTS)
    np.testing.assert_array_equal(meshes["completeness"], W)


@pytest.mark.parametrize("name", ["result.h5", "result.zarr"])
def test_results(name):
    meshes = dr.read_meshes(V1 / name)
    assert (meshes.attrs["filter"], meshes.attrs["converged"]) == ("lognormal", True)
    assert meshes.attrs["history_convolutions"][-1] == meshes.attrs["convolutions"]
    np.testing.assert_allclose(meshes["delta"].compute().ravel(), optimum(), atol=1e-3)


def test_sums_of_weights_stand_for_their_counts():
    result = dr.reconstruct(V1 / "weighted.h5", power=PROBLEM[2])
    np.testing.assert_allclose(result.delta.compute().ravel(), optimum(), atol=1e-3)


@pytest.mark.parametrize("name", ["counts.h5", "counts.zarr"])
def test_files_with_checksums(name):
    test_inputs_and_geometry(SUMMED / name)


@pytest.mark.parametrize("tiles", ["off", "on"])
@pytest.mark.parametrize(
    "stored", ["v1/checkpoint", "v1-checksums/checkpoint", "v1-checksums/sweep-checkpoint"]
)
def test_a_stopped_solve_resumes(tmp_path, caplog, stored, tiles):
    caplog.set_level(logging.INFO, "daskrecon")
    checkpoint = shutil.copytree(V1.parent / stored, tmp_path / "c")
    result = dr.reconstruct(*PROBLEM, checkpoint=checkpoint, tiles=tiles)
    assert "resuming" in caplog.text
    np.testing.assert_allclose(result.delta.compute().ravel(), optimum(), atol=1e-3)


@pytest.mark.filterwarnings("ignore::daskrecon.core.errors.DaskreconWarning")
def test_stored_chains_give_their_posterior(tmp_path, caplog):
    caplog.set_level(logging.INFO, "daskrecon")
    checkpoint = shutil.copytree(V1 / "chains", tmp_path / "c")
    posterior = dr.sample(*PROBLEM, seed=1, samples=10, warmup=10, chains=2, checkpoint=checkpoint)
    assert "resuming" in caplog.text
    stored = dr.read_meshes(V1 / "posterior.h5")
    np.testing.assert_allclose(posterior.delta_mean, stored["delta_mean"], atol=1e-6)
    np.testing.assert_allclose(posterior.delta_std, stored["delta_std"], atol=1e-6)
