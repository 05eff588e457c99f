import numpy as np
import pytest

import daskrecon as dr
from daskrecon.models.noise import EdgelessPoisson, Poisson


def dense_data_in_a_hard_mask(side):
    """Eight tracers a cell about the demo's highest peak, in a ball with a slot cut through it."""
    density = np.asarray(dr.read_meshes(dr.demo_data().field)["counts"], float)
    peak = np.unravel_index(density.argmax(), density.shape)
    around = np.roll(density, side // 2 + 3 - np.array(peak), (0, 1, 2))[:side, :side, :side]
    place = np.indices(around.shape) - side / 2
    mask = ((place**2).sum(0) < (0.42 * side) ** 2) & (np.abs(place[2]) > 1.5)
    counts = np.random.default_rng(1).poisson(8 * mask * around / density.mean())
    return counts, dr.Grid(side, side * 250 / 128), dr.demo_data().power, mask * 1.0, 8.0


@pytest.mark.slow
def test_dense_data_in_a_hard_mask_converge():
    bias = dr.ScaleDependentBias([0.01, 0.3, 3], [1.3, 1.1, 0.7])
    # With one shift for all cells as the preconditioner, this takes 4,500.
    assert dr.reconstruct(*dense_data_in_a_hard_mask(32), bias=bias).convolutions < 2500


@pytest.mark.slow
def test_cells_of_negative_curvature_are_not_left_behind():
    given = *dense_data_in_a_hard_mask(32)[:4], 8.08
    bias = dr.ScaleDependentBias([0.01, 0.3, 3], [1.3, 1.1, 0.7])
    found = dr.reconstruct(*given, bias=bias)
    exact = dr.reconstruct(*given, bias=bias, dtype="float64", tol=1e-7, max_convolutions=20000)
    error = np.log1p(np.asarray(found.delta)) - np.log1p(np.asarray(exact.delta))
    # Steps that leave that curvature out stop 0.015 away.
    assert np.sqrt(np.mean(error[given[3] > 0] ** 2)) < 5e-4


@pytest.mark.filterwarnings("ignore:.*finds no peak")
@pytest.mark.slow
def test_a_bias_that_leaves_no_peak_is_confined_to_the_observed_cells(tmp_path):
    bias = dr.ScaleDependentBias([0.01, 1], [1.5, 2.0])
    counts, grid, _, mask, nbar = given = dense_data_in_a_hard_mask(24)
    options = {"bias": bias, "checkpoint": tmp_path, "tol": 1e-3}
    with pytest.warns(dr.DaskreconWarning, match="finds no peak"):
        result = dr.reconstruct(*given, **options)
    assert dr.reconstruct(*given, **options).attrs["bias_confined"]
    # The counts of dense data are fitted to within their noise, by NumPy's own convolution.
    axes = [2 * np.pi * np.fft.fftfreq(24, grid.cell_size[0])] * 3
    k = np.linalg.norm(np.meshgrid(*axes, indexing="ij"), axis=0)
    rate = nbar * (1 + np.fft.ifftn(bias(k) * np.fft.fftn(mask * np.asarray(result.delta))).real)
    rich = counts > 20
    assert np.mean((counts - rate)[rich] ** 2 / counts[rich]) < 1


def test_the_edgeless_energy_has_its_own_derivatives():
    noise, observed, expected = EdgelessPoisson(), np.array([[0.0], [1.0], [30.0]]), 8.0
    tracers, h = np.array([-0.3, 0.005, 0.05, 0.5, 4.0]), 1e-6
    first, second = noise.derivatives(tracers, observed, expected)
    up, down = (noise.change(tracers, step, observed, expected) for step in (h, -h))
    np.testing.assert_allclose((up - down) / (2 * h), first, rtol=1e-6)
    np.testing.assert_allclose((up + down) / h**2, second, rtol=1e-2, atol=1e-2)
    assert np.array_equal(first[:, 3:], Poisson().derivatives(tracers[3:], observed, expected)[0])
