import re
import runpy
import shutil
import sys
from pathlib import Path

import dask
import dense
import numpy as np
import pytest

import daskrecon as dr
from daskrecon.reconstruction.solving import Stopping
from daskrecon.sampling import chains
from daskrecon.solvers.hmc import Pace

GRID, NBAR = dr.Grid((7, 6, 5), (70, 66, 60)), 1.5
COUNTS, W = dense.survey(GRID, NBAR)
MESHES = ("delta_mean", "delta_std", "s_mean", "s_std", "samples")
pytestmark = pytest.mark.filterwarnings("ignore:the chains have not mixed")


def run(counts=COUNTS, **options):
    options = {"seed": 3, "samples": 6, "warmup": 4, "keep_every": 2} | options
    return dr.sample(counts, GRID, options.pop("power", dense.power), W, NBAR, **options)


def assert_same(ours, theirs, atol=0.0):
    for name in MESHES:
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=atol, atol=atol)
    assert ours.step_size == theirs.step_size
    assert ours.r_hat == pytest.approx(theirs.r_hat)
    assert ours.acceptance == pytest.approx(theirs.acceptance, abs=1e-3)


@pytest.fixture(scope="module", autouse=True)
def in_this_thread():
    """On meshes this small, handing tasks to threads takes most of the time."""
    with dask.config.set(scheduler="sync"):
        yield


@pytest.fixture(scope="module")
def reference(in_this_thread):
    with pytest.warns(dr.DaskreconWarning, match="have not mixed.*effective samples.*samples="):
        return run()


@pytest.fixture
def survey_file(tmp_path):
    dr.write_meshes(tmp_path / "survey.h5", GRID, {"counts": COUNTS, "completeness": W})
    np.savetxt(tmp_path / "pk.txt", np.c_[dense.K, dense.P])
    return tmp_path / "survey.h5", "--power", tmp_path / "pk.txt", "--power-any-sigma8"


def test_the_wiener_posterior_is_the_known_gaussian():
    prior, _ = dense.covariance(GRID, lognormal=False)
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag(NBAR * W.ravel()))
    mean, std = covariance @ (COUNTS - NBAR * W).ravel(), np.sqrt(np.diag(covariance))
    found = run(filter="wiener", samples=100, warmup=20, keep_every=None)
    assert found.s_mean is found.samples is None
    assert 0.6 < found.acceptance < 0.9
    misses = (np.ravel(found.delta_mean.compute()) - mean) / std
    # This also holds the reported effective samples to the errors that they imply.
    assert 0.5 < np.mean(misses**2) * found.effective_samples < 1.6
    assert np.mean(np.ravel(found.delta_std.compute()) / std) == pytest.approx(1, abs=0.025)


@pytest.mark.slow
def test_intervals_cover_a_field_drawn_from_the_prior():
    grid, rng = dr.Grid(20, 60), np.random.default_rng(0)
    # The spectrum is white, so that 8000 cells are as many independent trials.
    variance = np.log(3)
    s = rng.normal(-variance / 2, np.sqrt(variance), grid.shape)
    w = np.linspace(0.1, 1, 20) * (np.arange(20) < 10)[:, None, None] * np.ones(grid.shape)
    model = (rng.poisson(w * np.exp(s)), grid, lambda k: 2 * grid.cell_volume + 0 * k, w, 1.0)
    found = dr.sample(*model, seed=0, warmup=20, keep_every=1, cell_average=False)
    draws = np.log1p(found.samples.compute())
    assert found.mixed
    assert found.divergences == 0
    for level, allowed in ((0.68, 0.02), (0.95, 0.01)):
        low, high = np.quantile(draws, [0.5 - level / 2, 0.5 + level / 2], axis=0, method="weibull")
        for region in (w > 0, w == 0):
            assert np.mean(((low < s) & (s < high))[region]) == pytest.approx(level, abs=allowed)
    assert abs(found.delta_mean.compute()[w == 0].mean()) < 0.05
    assert dr.reconstruct(*model, cell_average=False).delta.compute()[w == 0].mean() < -0.3


def test_streamed_moments_are_those_of_the_draws(reference):
    found = run(keep_every=1)
    draws = found.samples.compute().astype(float)
    assert draws.shape == (12, *GRID.shape)
    for name, values in {"delta": draws, "s": np.log1p(draws)}.items():
        expected = {"mean": values.mean(axis=0), "std": values.std(axis=0, ddof=1)}
        for part, value in expected.items():
            np.testing.assert_allclose(getattr(found, f"{name}_{part}"), value, atol=2e-5)
    np.testing.assert_array_equal(reference.samples, draws[[2, 3, 6, 7, 10, 11]])
    assert not reference.mixed


def test_a_seed_gives_the_same_draws_on_any_chunks(reference):
    with dask.config.set(scheduler="threads"):
        assert_same(run(chunks=((2, 5), (5, 1))), reference, atol=2e-3)
    assert np.abs(run(seed=4).samples - reference.samples).mean() > 0.1


def test_a_stopped_run_resumes_and_a_finished_one_extends(reference, tmp_path, monkeypatch):
    monkeypatch.setattr(chains, "_CONVOLUTIONS_BETWEEN_STORES", 30)

    def stop_at(done):
        def progress(news):
            if news.done == done:
                raise KeyboardInterrupt

        return progress

    for done in (7, 15):
        with pytest.raises(KeyboardInterrupt):
            run(checkpoint=tmp_path, samples=5, progress=stop_at(done))
    heard = []
    run(checkpoint=tmp_path, samples=5, progress=heard.append)
    assert 7 < heard[0].done <= 15
    extended = run(checkpoint=tmp_path)
    assert_same(extended, reference)
    assert extended.convolutions == reference.convolutions
    assert_same(run(checkpoint=tmp_path, chunks=(2, 2), progress=pytest.fail), reference)

    for change, words in [
        ({"samples": 5}, "already holds 6 samples"),
        ({"seed": 4}, "seed is 4, and was 3"),
        ({"chains": 3}, "chains is 3"),
        ({"warmup": 5}, "warmup is 5"),
        ({"keep_every": None}, "keep_every is None"),
        ({"power": lambda k: 2 * dense.power(k)}, "power spectrum differs"),
        ({"counts": 2 * COUNTS}, "counts differs"),
    ]:
        with pytest.raises(dr.InputError, match=words):
            run(checkpoint=tmp_path, **change)
    with pytest.raises(dr.InputError, match="another run"):
        dr.reconstruct(COUNTS, GRID, dense.power, W, NBAR, checkpoint=tmp_path)
    shutil.rmtree(tmp_path / "sample-000001.zarr")
    with pytest.raises(dr.InputError, match="sample-000001"):
        run(checkpoint=tmp_path)


def test_a_cluster_draws_the_same_and_remembers_little(client, tmp_path, monkeypatch):
    monkeypatch.setattr(chains, "_CONVOLUTIONS_BETWEEN_STORES", 1)
    monkeypatch.setattr(chains, "_START", Stopping(tol=0.5))
    monkeypatch.setattr(Pace, "trajectory", lambda *_: (0.1, 2))
    options, tasks = {"samples": 5, "warmup": 1, "chains": 1, "chunks": (2, 1), "keep_every": 4}, []

    def count(news):
        tasks.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))

    found = run(checkpoint=tmp_path, progress=count, **options)
    with dask.config.set(scheduler="sync"):
        expected = run(**options)
    assert_same(found, expected, atol=1e-6)
    assert found.acceptance > 0.5
    assert tasks[-1] < 1.3 * tasks[2]


def test_divergences_are_counted_and_told():
    with pytest.warns(dr.DaskreconWarning, match="trajectories diverged"):
        found = run(bias=3.0, warmup=1, samples=4, chains=1)
    assert found.divergences > 0
    assert np.isfinite(found.delta_std).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"samples": 3}, "samples must be a whole number from 4"),
        ({"warmup": 0}, "warmup"),
        ({"chains": 1.5}, "chains"),
        ({"keep_every": 7}, "keeps none"),
        ({"seed": -1}, "seed"),
        ({"filter": "inverse-weighting"}, "can be sampled"),
        ({"samples": 10**12}, "keep_every="),
        ({"counts": -COUNTS}, "negative"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(dr.InputError, match=words):
        run(**options)


@pytest.mark.filterwarnings("default:the chains have not mixed")
def test_the_command_and_those_that_read_its_file(cli, survey_file, reference, tmp_path):
    output = tmp_path / "posterior.h5"
    flags = ("--seed", 3, "--samples", 6, "--warmup", 4, "--keep-every", 2, "--nbar", NBAR)
    ran = cli("sample", *survey_file, *flags, "-o", output)
    assert ran.status == 0, ran.err
    assert "warning: the chains have not mixed" in ran.err
    assert re.search("NOT MIXED.*acceptance.*divergences.*effective.*R-hat", ran.out, re.S)
    saved = dr.read_meshes(output)
    np.testing.assert_allclose(saved["delta_std"], reference.delta_std, rtol=1e-2)
    np.testing.assert_allclose(saved["sample_0005"], reference.samples[5], atol=1e-2)
    np.testing.assert_array_equal(saved["counts"], COUNTS)
    assert saved.attrs["r_hat"] == pytest.approx(reference.r_hat, rel=0.02)
    recorded = {"mixed": False, "seed": 3, "samples": 6, "chains": 2, "divergences": 0}
    assert {name: saved.attrs[name] for name in recorded} == recorded
    assert "--overwrite" in cli("sample", *survey_file, *flags, "-o", output).err

    points, table = tmp_path / "points.csv", tmp_path / "out.csv"
    points.write_text("x,y,z\n15,25,37\n")
    assert cli("readout", output, points, "-o", table).status == 0
    row = np.genfromtxt(table, delimiter=",", names=True)
    for name in ("delta_mean", "delta_std"):
        assert row[name] == pytest.approx(saved[name].compute()[1, 2, 3], rel=1e-5)
    assert dr.plot(output, "uncertainty").axes


def test_the_example(monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["uncertainty.py", "16", "6"])
    runpy.run_path(str(Path(__file__).parents[2] / "examples/uncertainty.py"), run_name="__main__")
    assert abs(float(re.search(r"posterior mean: (\S+)", capsys.readouterr().out)[1])) < 0.1
    assert Path("uncertainty.png").exists()
