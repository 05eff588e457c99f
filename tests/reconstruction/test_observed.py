"""The filters take `Meshes`, files and results as they take bare arrays."""

import warnings

import numpy as np
import pytest

import daskrecon as dr

GRID = dr.Grid((6, 5, 7), 100.0)
W = np.random.default_rng(0).uniform(0.5, 1, GRID.shape)
COUNTS = np.random.default_rng(0).poisson(3 * W)
SURVEY = dr.Meshes(GRID, {"counts": COUNTS, "completeness": W}, {"nbar": 4, "frame": "galactic"})
PATH = dr.demo_data().power
POWER = dr.read_power(PATH)


def weighted(*given, **options):
    return dr.reconstruct(*given, filter="inverse-weighting", **options)


def test_meshes_bring_their_completeness_nbar_and_attributes(tmp_path):
    first = weighted(SURVEY, smoothing=10)
    first.save(tmp_path / "first.h5")
    for given in (SURVEY, first, tmp_path / "first.h5"):
        result = weighted(given)
        np.testing.assert_allclose(result.delta, COUNTS / (4 * W) - 1, atol=1e-6)
        assert result.attrs["frame"] == "galactic"
        assert "smoothing" not in result.attrs


def test_what_is_given_apart_wins():
    result = weighted(SURVEY, GRID, completeness=np.ones(GRID.shape), nbar=2)
    np.testing.assert_allclose(result.delta, COUNTS / 2 - 1)


def test_a_partial_result_knows_its_survey():
    with pytest.raises(dr.NotConvergedError) as raised:
        dr.reconstruct(SURVEY, power=POWER, max_convolutions=3)
    assert raised.value.result.to_xarray().attrs["frame"] == "galactic"


def test_a_measured_field_brings_its_noise_and_mask():
    arrays = {"data": COUNTS / 3 - 1, "noise": W, "mask": 1.0 * (W > 0.6)}
    whole = dr.reconstruct_field(dr.Meshes(GRID, arrays, {"telescope": "T"}), power=PATH)
    apart = dr.reconstruct_field(grid=GRID, power=POWER, **arrays)
    np.testing.assert_array_equal(whole.delta, apart.delta)
    assert whole.attrs == apart.attrs | {"telescope": "T"}


def test_a_spectrum_may_be_a_path_or_a_pair():
    forms = POWER, PATH, str(PATH), (POWER.k, POWER.power)
    first, *others = (dr.reconstruct(SURVEY, power=form, filter="wiener").delta for form in forms)
    for other in others:
        np.testing.assert_array_equal(other, first)
    np.testing.assert_allclose(dr.ScaleDependentBias.from_spectra(POWER.scaled(4), PATH).b, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: weighted(SURVEY, POWER), "as in power="),
        (lambda: weighted(SURVEY, dr.Grid(GRID.shape, 50.0)), "leave the grid out"),
        (lambda: weighted(COUNTS), "has no grid"),
        (lambda: weighted(dr.Meshes(GRID, {"counts": -COUNTS}, source="mine")), "mine: counts"),
        (lambda: dr.reconstruct(COUNTS, GRID), "give power="),
        (lambda: dr.reconstruct_field(W, GRID, POWER), "give noise="),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(dr.InputError, match=message):
        call()


def test_a_forgotten_completeness_draws_a_warning():
    inside = np.ones(GRID.shape)
    inside[:, :, [0, -1]] = 0
    with pytest.warns(dr.DaskreconWarning, match="no completeness was given"):
        weighted(COUNTS * inside, GRID, chunks=(2, 2))
    with warnings.catch_warnings(action="error"):
        weighted(COUNTS * inside, GRID, completeness=inside)
        weighted((COUNTS > 5) * inside, GRID)
        weighted(COUNTS, GRID)
