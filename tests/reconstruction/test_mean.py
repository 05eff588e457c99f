import logging
import shutil

import dask.array as da
import dense
import numpy as np
import pytest
import small_job
from test_released_files import PROBLEM, V1

import daskrecon as dr
from benchmarks import calibration
from daskrecon.reconstruction import updates

GRID = dr.Grid((9, 8, 7), (45.0, 40.0, 42.0))
ARRAYS = ("delta", "delta_std", "s_mean", "s_std")


@pytest.fixture(scope="module")
def survey():
    counts, completeness = dense.survey(GRID, 2.0)
    return {"counts": counts, "grid": GRID, "power": dense.power, "completeness": completeness}


@pytest.fixture(scope="module")
def plain(survey):
    return dr.reconstruct(**survey, estimate="mean")


def arrays(result):
    return np.stack([np.asarray(getattr(result, name)) for name in ARRAYS])


@pytest.mark.parametrize("exponent", [1, 1.4])
def test_it_is_the_closest_gaussian_of_the_dense_model(survey, exponent):
    bias = dr.PowerLawBias(exponent)
    result = dr.reconstruct(**survey, nbar=2, bias=bias, estimate="mean", tol=1e-7, dtype="float64")
    delta, delta_std, m, s_std = arrays(result).reshape(4, -1)
    prior = dense.covariance(GRID, lognormal=True)[0]
    precision, counts = np.linalg.inv(prior), survey["counts"].ravel()
    rate = 2 * survey["completeness"].ravel() * np.exp(exponent * m + (exponent * s_std) ** 2 / 2)
    gradient = precision @ (m + prior[0, 0] / 2) + exponent * (rate - counts)
    assert np.linalg.norm(gradient) < 1e-4 * np.linalg.norm(counts)
    exact = np.sqrt(np.diag(np.linalg.inv(precision + np.diag(exponent**2 * rate))))
    assert np.abs(s_std / exact - 1).max() < 0.06
    assert np.mean(s_std / exact) == pytest.approx(1, abs=0.015)

    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    draws, weights = np.expm1(m + s_std * nodes[:, None]), weights / weights.sum()
    np.testing.assert_allclose(delta, weights @ draws, atol=1e-9)
    np.testing.assert_allclose(delta_std**2, weights @ (draws - delta) ** 2)


@pytest.mark.slow
def test_it_agrees_with_the_sampler(survey, plain):
    sampled = dr.sample(**survey, seed=1, samples=200, warmup=20, chains=1, chunks=(1, 1))
    s_std = np.asarray(sampled.s_std)
    ratio, shift = (
        np.asarray(plain.s_std) / s_std,
        np.asarray(plain.s_mean - sampled.s_mean) / s_std,
    )
    for cells in (survey["completeness"] > 0, survey["completeness"] == 0):
        assert ratio[cells].mean() == pytest.approx(1, abs=0.05)
        assert abs(shift[cells].mean()) < 0.1


def test_far_from_data_it_is_the_prior_and_the_mode_says_so(caplog):
    grid, completeness = dr.Grid((60, 5, 5), (600.0, 50.0, 50.0)), np.zeros((60, 5, 5))
    completeness[:6] = 1
    problem = (np.random.default_rng(0).poisson(3 * completeness), grid, dense.power, completeness)
    with caplog.at_level(logging.INFO, "daskrecon"):
        result = dr.reconstruct(*problem, estimate="mean")
        dr.reconstruct(*problem[:3])
        assert "estimate='mean'" not in caplog.text
        mode = dr.reconstruct(*problem)
    assert caplog.text.count("90% of the volume") == caplog.text.count("estimate='mean'") == 1
    variance = result.settings["prior_variance"]
    assert np.abs(np.asarray(result.delta[33])).max() < 0.02
    np.testing.assert_allclose(result.s_std[33] ** 2, variance, rtol=1e-4)
    assert float(mode.delta[33].max()) < -0.1
    assert mode.delta_std is None


@pytest.mark.parametrize("tiles", ["off", "on"])
def test_chunks_and_tiles_change_nothing(survey, plain, tiles):
    result = dr.reconstruct(**survey, estimate="mean", chunks=((1, 8), (5, 3)), tiles=tiles)
    assert (result.tile_convolutions > 0) == (tiles == "on")
    np.testing.assert_allclose(arrays(result), arrays(plain), rtol=3e-3, atol=3e-3)
    assert result.delta_std.dtype == result.s_mean.compute().dtype == np.float32


def test_the_scale_of_weights_changes_nothing(survey, plain):
    weighted = {
        "counts": da.from_array(10.0 * survey["counts"]),
        "completeness": plain.completeness,
    }
    meshes = dr.Meshes(GRID, weighted, {"weight_unit": 10.0})
    result = dr.reconstruct(meshes, power=dense.power, estimate="mean")
    np.testing.assert_allclose(arrays(result), arrays(plain), rtol=3e-3, atol=3e-3)


def test_a_strong_bias_settles():
    truth, variance = calibration.prior_draw(24, 0, 0.5)
    problem = calibration.survey(truth, 0, 0.5, 2, variance) | {"nbar": None}
    rate = problem["completeness"] * truth**2
    problem["counts"] = np.random.default_rng(0).poisson(100 * rate / rate.sum())
    assert dr.reconstruct(**problem, estimate="mean").attrs["passes"] < 25


def test_converged_means_that_the_variance_has_settled(survey, plain, monkeypatch):
    tight = dr.reconstruct(**survey, estimate="mean", tol=1e-8, dtype="float64")
    assert plain.attrs["variance_change"] < 1e-3
    assert np.std(np.log(np.asarray(plain.s_std / tight.s_std))) < 1e-3
    counted = [step.convolutions for step in plain.history]
    assert counted == sorted(counted)
    assert counted[-1] == plain.convolutions

    # Every solve then reaches the full tolerance, so only the variance can be at fault.
    monkeypatch.setattr(updates, "_FIRST_TOL", 0)
    monkeypatch.setattr(updates, "_MOST_PASSES", 2)
    with pytest.raises(dr.NotConvergedError, match=r"variance .* does not settle") as caught:
        dr.reconstruct(**survey, estimate="mean")
    assert not caught.value.result.converged
    assert caught.value.result.history[-1].gradient <= 1e-4


@pytest.mark.parametrize(
    ("scheduler", "tiles"), [("threads", "off"), ("client", "on")], indirect=["scheduler"]
)
def test_a_stopped_run_resumes_on_other_chunks(survey, plain, tmp_path, scheduler, tiles):
    def stop_after(convolutions):
        def progress(step):
            seen.append(step.convolutions)
            if step.convolutions > convolutions:
                raise KeyboardInterrupt

        return progress

    run, seen = survey | {"estimate": "mean", "checkpoint": tmp_path, "tiles": tiles}, []
    whole = plain.convolutions if tiles == "off" else 6
    with pytest.raises(KeyboardInterrupt):
        dr.reconstruct(**run, chunks=(2, 1), progress=stop_after(0.7 * whole))
    seen.clear()
    result = dr.reconstruct(**run, chunks=(1, 2), progress=stop_after(np.inf))
    assert seen[0] > 0.4 * whole
    assert result.history[0].gradient == 1
    np.testing.assert_allclose(arrays(result), arrays(plain), rtol=3e-3, atol=3e-3)
    assert len(list(tmp_path.glob("variance-*"))) == 1

    again = dr.reconstruct(**run, progress=stop_after(0))
    np.testing.assert_allclose(arrays(again), arrays(result), rtol=1e-5, atol=1e-6)
    assert again.history == result.history
    with pytest.raises(dr.InputError, match="another run: estimate"):
        dr.reconstruct(**survey, checkpoint=tmp_path)


def test_a_limit_gives_a_partial_result(survey, plain):
    with pytest.raises(dr.NotConvergedError, match="max_convolutions") as caught:
        dr.reconstruct(**survey, estimate="mean", max_convolutions=plain.convolutions // 2)
    assert np.isfinite(arrays(caught.value.result)).all()


def test_a_smoothed_mean_has_no_errors(survey, plain):
    with pytest.warns(UserWarning, match="left out"):
        result = dr.reconstruct(**survey, estimate="mean", smoothing=6)
    assert set(result.meshes.arrays) == {"delta", "counts", "completeness"}
    np.testing.assert_allclose(result.delta, dr.smooth(plain.delta, GRID, 6), atol=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        {"filter": "wiener"},
        {"filter": "inverse-weighting"},
        {"bias": 2},
        {"bias": dr.ScaleDependentBias([0.1, 1], [1, 2])},
        {"bias": dr.LocalBias(lambda d: d, np.ones_like)},
    ],
)
def test_other_models_are_sent_to_the_sampler(survey, model):
    with pytest.raises(dr.InputError, match="daskrecon sample"):
        dr.reconstruct(**survey, **model, estimate="mean")


def test_an_unknown_estimate_is_refused(survey):
    with pytest.raises(dr.InputError, match="mode, mean"):
        dr.reconstruct(**survey, estimate="median")


def test_the_commands_write_read_out_and_draw_it(cli, tmp_path):
    words, field = small_job.command(tmp_path)[:-2], tmp_path / "out.h5"
    assert "daskrecon sample" in cli(*words, "--estimate", "mean", "--filter", "flat").err
    assert "posterior mean" in cli(*words, "--estimate", "mean").out
    saved = dr.read_meshes(field)
    assert saved.attrs["estimate"] == "mean"
    expected = dr.reconstruct(**small_job.problem(), estimate="mean")
    np.testing.assert_allclose([saved[name] for name in ARRAYS], arrays(expected), atol=1e-4)

    (tmp_path / "in.csv").write_text("x,y,z\n30,5,100\n")
    assert cli("readout", field, tmp_path / "in.csv", "-o", tmp_path / "out.csv").status == 0
    row = np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True)
    np.testing.assert_allclose([row[n] for n in ARRAYS], arrays(expected)[:, 2, 0, 8], atol=1e-4)
    assert cli("plot", field, "--kind", "uncertainty", "-o", tmp_path / "u.png").status == 0
    assert "estimate" not in dr.reconstruct(saved, power=small_job.POWER_FILE).attrs


def test_a_linear_bias_on_sparse_data_is_warned_of(survey):
    sparse = survey | {"counts": np.random.default_rng(0).binomial(survey["counts"], 0.3)}
    with pytest.warns(UserWarning, match="bias=") as caught:
        result = dr.reconstruct(**sparse, bias=2)
    delta = np.asarray(result.delta)[survey["completeness"] > 0]
    assert f" {np.mean(delta < -0.5):.0%} of the observed" in str(caught[0].message)
    assert f"mean δ of {delta.mean():+.2f}" in str(caught[0].message)


def test_a_released_checkpoint_resumes_to_its_result(tmp_path, caplog):
    caplog.set_level(logging.INFO, "daskrecon")
    checkpoint = shutil.copytree(V1 / "mean-checkpoint", tmp_path / "c")
    result = dr.reconstruct(*PROBLEM, estimate="mean", checkpoint=checkpoint)
    assert "resuming" in caplog.text
    stored = dr.read_meshes(V1 / "mean.h5")
    np.testing.assert_allclose(arrays(result), [stored[name] for name in ARRAYS], atol=2e-3)


def test_a_run_that_is_killed_between_passes_takes_the_same_path(tmp_path, monkeypatch):
    from daskrecon.reconstruction.stored_states import StoredStates

    expected, begin = dr.reconstruct(*PROBLEM, estimate="mean"), StoredStates.begin_pass

    def killed(states, now, estimates):
        if now[0] == expected.attrs["passes"]:
            raise KeyboardInterrupt
        return begin(states, now, estimates)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(StoredStates, "begin_pass", killed)
        dr.reconstruct(*PROBLEM, estimate="mean", checkpoint=tmp_path)
    found = dr.reconstruct(*PROBLEM, estimate="mean", checkpoint=tmp_path)
    assert found.convolutions == expected.convolutions
    np.testing.assert_array_equal(found.delta, expected.delta)
