"""What the second release stored that the first did not. Never write tests/released/ again."""

import logging
import shutil

import numpy as np
import pytest
from test_released_files import PROBLEM, V1, optimum

import daskrecon as dr

V2 = V1.with_name("v2")
MEAN_ARRAYS = ("delta", "delta_std", "s_mean", "s_std")


@pytest.fixture
def resume(tmp_path, caplog):
    def from_copy(name, **options):
        caplog.set_level(logging.INFO, "daskrecon")
        checkpoint = shutil.copytree(V2 / name, tmp_path / "c")
        result = dr.reconstruct(*PROBLEM, checkpoint=checkpoint, **options)
        assert "resuming" in caplog.text
        return result

    return from_copy


@pytest.mark.parametrize("name", ["mean.h5", "real_space.h5"])
def test_a_mean_opens_with_errors_that_agree_with_it(name):
    stored = dr.read_meshes(V2 / name)
    assert (stored.attrs["estimate"], stored.attrs["daskrecon_version"]) == ("mean", "0.1.0")
    delta, delta_std, s_mean, s_std = (stored[name].compute() for name in MEAN_ARRAYS)
    np.testing.assert_allclose(1 + delta, np.exp(s_mean + s_std**2 / 2), rtol=1e-5)
    np.testing.assert_allclose(delta_std, (1 + delta) * np.sqrt(np.expm1(s_std**2)), rtol=1e-5)


@pytest.mark.parametrize("tiles", ["off", "on"])
def test_a_solve_that_was_stopped_in_a_sweep_resumes(resume, tiles):
    result = resume("sweep-checkpoint", tiles=tiles)
    np.testing.assert_allclose(result.delta.compute().ravel(), optimum(), atol=1e-3)


@pytest.mark.parametrize("tiles", ["off", "on"])
@pytest.mark.parametrize(
    ("name", "options", "answer"),
    [
        ("mean-checkpoint", {"bias": dr.PowerLawBias(6.0)}, "biased_mean.h5"),
        ("mean-sweep-checkpoint", {}, "mean.h5"),
    ],
)
def test_a_mean_that_was_stopped_in_a_pass_resumes(resume, name, options, answer, tiles):
    result = resume(name, estimate="mean", tiles=tiles, **options)
    stored = dr.read_meshes(V2 / answer)
    for array in MEAN_ARRAYS:
        np.testing.assert_allclose(getattr(result, array), stored[array], atol=2e-3)


@pytest.mark.parametrize("name", ["real_space", "velocity"])
def test_a_real_space_map_gives_its_own_galaxies_the_released_columns(name):
    """The table has a clump and a finger of God. `readouts.npz` is what the release read out."""
    found = dr.readout_catalog(V2 / f"{name}.h5", V2 / "galaxies.csv")
    with np.load(V2 / "readouts.npz") as released:
        columns = {key.split(".")[1]: released[key] for key in released if key.startswith(name)}
    assert "distance" in columns
    for column, values in columns.items():
        atol = 0.01 * np.nanstd(values)
        np.testing.assert_allclose(found[column].compute(), values, atol=atol, err_msg=column)
