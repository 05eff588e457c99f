import functools
import json
import pickle
import queue
import runpy
import sys
import threading
from concurrent.futures import CancelledError
from contextlib import nullcontext
from pathlib import Path

import dask
import dask.array as da
import dense
import numpy as np
import pytest
from distributed import Client
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import KFold

import daskrecon as dr
from daskrecon.engine import runtime
from daskrecon.tuning import estimator, folds, search
from daskrecon.tuning.folds import thinned

GRID, NBAR = dr.Grid((9, 8, 7), (54, 56, 49)), 2.0
COUNTS, W = dense.survey(GRID, NBAR)
# Sorted by cell, as the worst of files would be.
POSITIONS = (np.repeat(np.argwhere(COUNTS >= 0), COUNTS.ravel(), axis=0) + 0.5) * GRID.cell_size
HELD = np.random.default_rng(0).random(len(POSITIONS)) < 0.25
SEARCH = {"amplitudes": (0.05, 1), "rounds": 2}
pytestmark = pytest.mark.filterwarnings("ignore:the best amplitude")


def tune(counts=COUNTS, power=dense.power, **options):
    return dr.tune(counts, GRID, power, W, NBAR, **SEARCH | options)


def scores(result):
    return {(row.filter, row.amplitude): row.score for row in result.candidates}


@pytest.fixture(scope="module")
def reference():
    with dask.config.set(scheduler="threads"):
        return tune()


@pytest.fixture
def fits(monkeypatch):
    """The threads that each fit of this process may use, and the n̄ that it was given."""
    seen = []

    def watched(counts, grid, power, completeness, nbar, *args, **options):
        seen.append(
            (runtime.resources().threads, nbar and nbar / int(*runtime.compute(counts.sum())))
        )
        return dr.reconstruct(counts, grid, power, completeness, nbar, *args, **options)

    monkeypatch.setattr(estimator, "reconstruct", watched)
    with dask.config.set(num_workers=3):
        yield seen


def test_folds_are_a_fair_deal_on_any_chunks():
    counts = np.full((21, 20, 19), 12)
    parts = np.array([thinned(counts, [n], 4, seed=1) for n in range(4)])
    np.testing.assert_array_equal(parts.sum(axis=0), counts)
    pencils = da.from_array(counts, chunks=((4, 17), (9, 1, 10), 19))
    np.testing.assert_array_equal(thinned(pencils, [0, 3], 4, seed=1), parts[0] + parts[3])
    assert np.mean(thinned(counts, [0], 4, seed=2) == parts[0]) < 0.25
    expected = np.diff(stats.binom.cdf(np.arange(-1, 8), 12, 0.25), append=1) * counts.size
    for part in parts:
        found = np.bincount(np.minimum(part, 8).ravel())
        assert stats.chisquare(found, expected).pvalue > 1e-3
    assert abs(np.corrcoef(parts[0, 1:].ravel(), parts[0, :-1].ravel())[0, 1]) < 0.04


@pytest.mark.parametrize(
    ("options", "tracers"),
    [
        ({}, lambda density: density),
        ({"filter": "gaussian"}, lambda density: density),
        ({"bias": dr.PowerLawBias(1.2)}, lambda density: density**1.2),
    ],
)
@pytest.mark.filterwarnings("ignore:the Gaussian prior")
def test_the_score_is_the_poisson_likelihood(options, tracers):
    known = {"completeness": W, "nbar": NBAR, "galaxies": len(POSITIONS)}
    model = clone(dr.DensityEstimator(GRID, dense.power, **known, **options)).fit(POSITIONS[~HELD])
    assert model.result_.nbar == pytest.approx(NBAR * np.mean(~HELD))
    density = 1 + model.result_.delta.compute().astype(float)
    assert (density.min() < 0) == ("filter" in options)
    held = np.asarray(dr.paint(POSITIONS[HELD], GRID))
    uniform = stats.poisson.logpmf(held, W * HELD.sum() / W.sum()).sum()
    best = max(
        stats.poisson.logpmf(held, NBAR * HELD.mean() * W * np.maximum(tracers(density), f)).sum()
        for f in np.geomspace(2**-10, 1, 21)
    )
    model = pickle.loads(pickle.dumps(model))
    assert model.score(POSITIONS[HELD]) == pytest.approx((best - uniform) / HELD.sum(), abs=1e-5)
    np.testing.assert_allclose(model.predict([[13, 8, 48]]), [density[2, 1, 6]], atol=1e-6)


def test_the_estimator_refuses_what_it_cannot_use():
    model = dr.DensityEstimator(GRID, dense.power, completeness=W)
    with pytest.raises(NotFittedError):
        model.score(POSITIONS)
    with pytest.raises(dr.InputError, match="together with galaxies"):
        clone(model).set_params(nbar=1.0).fit(POSITIONS)
    model.fit(POSITIONS)
    with pytest.raises(dr.InputError, match="completeness is 0"):
        model.score((np.argwhere(W == 0) + 0.5) * GRID.cell_size)
    with pytest.raises(dr.InputError, match="no held-out galaxies"):
        model.score(np.empty((0, 3)))


def test_the_estimator_in_dask_mls_own_search(scheduler, fits):
    from dask_ml.model_selection import GridSearchCV

    model = dr.DensityEstimator(GRID, dense.power, completeness=W)
    deal = KFold(2, shuffle=True, random_state=0)
    found = GridSearchCV(model, {"amplitude": [0.02, 1]}, cv=deal, error_score=np.nan)
    # dask-ml needs a Client to be the default one.
    with Client(scheduler.scheduler.address) if scheduler else nullcontext():
        assert found.fit(POSITIONS).best_params_ == {"amplitude": 1}
        assert found.best_estimator_.predict(POSITIONS).mean() > 1.5
    assert fits == ([] if scheduler else [(1, None)] * 5)


def test_tune_gives_one_answer_on_threads_and_on_a_cluster(scheduler, reference, fits):
    heard = []
    found = tune(chunks=(2, 1), progress=lambda *news: heard.append(news))
    assert (found.best.filter, found.best.amplitude) == ("lognormal", 1)
    assert scores(found) == pytest.approx(scores(reference), abs=1e-4)
    assert heard == [(done, 8) for done in range(1, 9)]
    assert fits == ([] if scheduler else [(1, pytest.approx(NBAR / COUNTS.sum()))] * 8)


def test_large_meshes_are_fitted_in_turn_on_the_whole_scheduler(
    scheduler, reference, fits, monkeypatch
):
    monkeypatch.setattr(search, "_MESHES_PER_FIT", 10**12)
    places, place = set(), folds.FoldEstimator._place

    def watched(self):
        with place(self):
            places.add((threading.current_thread(), runtime.current_client()))
        return place(self)

    monkeypatch.setattr(folds.FoldEstimator, "_place", watched)
    found = tune(filters=["wiener"], amplitudes=[1])
    assert found.best.score == pytest.approx(scores(reference)["wiener", 1], abs=1e-4)
    assert places == {(threading.current_thread(), scheduler)}
    assert [threads for threads, _ in fits] == [1 if scheduler else 3] * 2


def test_an_nbody_mock_prefers_the_lognormal_filter_and_a_good_amplitude(scheduler):
    data, grid, amplitudes = dr.demo_data(), dr.Grid(32, 62.5), (0.03, 0.5, 8)
    matter = dr.read_meshes(data.field)["counts"][:32, 32:64, :32].compute()
    power, counts = dr.read_power(data.power), dr.mock(matter, grid, 4000, seed=1)["counts"]
    best = dr.tune(counts, grid, power, amplitudes=amplitudes, rounds=1).best
    assert best.filter == "lognormal"
    truth = matter / matter.mean() - 1
    with runtime.serial():
        distances = {
            a: dr.compare(dr.reconstruct(counts, grid, power.scaled(a)).delta, truth).d_euc
            for a in amplitudes
        }
    assert distances[best.amplitude] < 1.01 * min(distances.values()) < max(distances.values())


def test_candidates_that_fail_are_listed_last():
    def ringing(k):
        return 1e4 * np.exp(-(((k - 0.3) / 0.03) ** 2))

    with pytest.warns(dr.DaskreconWarning, match="1 of the 2 candidates failed"):
        found = tune(power=ringing, amplitudes=[10], rounds=1)
    assert (found.best.filter, found.best.error) == ("wiener", None)
    assert found.candidates[1].score is None
    assert "failed: no lognormal field" in str(found)
    with pytest.raises(dr.InputError, match=r"every candidate failed.*no lognormal field"):
        tune(power=ringing, filters="lognormal", amplitudes=[10], rounds=1)


def test_an_unconverged_fit_has_no_score(monkeypatch):
    hurried = functools.partial(dr.reconstruct, max_convolutions=4)
    monkeypatch.setattr(estimator, "reconstruct", hurried)
    with pytest.raises(dr.NotConvergedError, match="no candidate converged"):
        tune(filters="lognormal", amplitudes=[1], rounds=1)


def test_an_interrupted_search_stops_its_fits(monkeypatch):
    first, interrupted, ended = threading.Lock(), threading.Event(), queue.Queue()

    def fit(*args, **options):
        if first.acquire(blocking=False):
            interrupted.wait(60)
            try:
                ended.put(dr.reconstruct(*args, **options))
            except CancelledError as error:
                ended.put(error)
        raise KeyboardInterrupt

    monkeypatch.setattr(estimator, "reconstruct", fit)
    with dask.config.set(num_workers=2), pytest.raises(KeyboardInterrupt):
        tune(amplitudes=[1], rounds=1)
    interrupted.set()
    assert isinstance(ended.get(timeout=60), CancelledError)


def test_an_error_in_a_task_ends_the_search(client):
    def broken(k):
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        tune(power=broken, amplitudes=[1], rounds=1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"counts": COUNTS / 2}, "not whole numbers.*NGP"),
        ({"counts": COUNTS + 1}, "completeness is 0"),
        ({"counts": 1 * (COUNTS.max() == COUNTS)}, "too few"),
        ({"filters": ["flat"]}, "filters must be one of lognormal, .*got .flat."),
        ({"amplitudes": []}, "at least one"),
        ({"amplitudes": [0]}, "amplitude must be a positive"),
        ({"smoothings": [-1]}, "smoothing radius"),
        ({"folds": 1}, "folds must"),
        ({"rounds": 6}, "rounds must"),
        ({"power": None}, "give power="),
    ],
)
@pytest.mark.filterwarnings("ignore:nbar is")
def test_bad_input(options, words):
    with pytest.raises(dr.InputError, match=words):
        tune(**options)


@pytest.mark.filterwarnings("default:the best amplitude")
def test_the_command(cli, reference, tmp_path):
    survey, table, output = (tmp_path / name for name in ("survey.h5", "pk.txt", "best.h5"))
    dr.write_meshes(survey, GRID, {"counts": COUNTS, "completeness": W}, {"nbar": NBAR})
    np.savetxt(table, np.c_[dense.K, dense.P / 2])
    flags = ("--power", table, "--power-any-sigma8", "--amplitudes", "0.1,2", "--rounds", 2)
    ran = cli("tune", survey, *flags, "--json", "-o", output)
    assert ran.status == 0, ran.err
    assert "the best amplitude, 2, is at an end" in ran.err
    assert json.loads(ran.out)["best"]["score"] == pytest.approx(reference.best.score, abs=1e-4)
    saved = dr.read_meshes(output)
    expected = dr.reconstruct(COUNTS, GRID, dense.power, W, NBAR).delta
    np.testing.assert_allclose(saved["delta"], expected, atol=1e-2)
    assert saved.attrs["power_amplitude"] == 2

    ran = cli("tune", survey, "--filters", "inverse-weighting", "--smoothings", "0,3,50")
    assert ran.out.splitlines()[1].split()[:2] == ["inverse-weighting", "3"]
    assert cli("tune", survey, *flags, "--smoothings", "a").status == 2


def test_the_example(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["tuning.py", "16"])
    runpy.run_path(str(Path(__file__).parents[2] / "examples/tuning.py"), run_name="__main__")
    assert "D_Euc" in capsys.readouterr().out


def test_the_mean_is_fitted_scored_and_reconstructed(reference):
    found = tune(estimate="mean", amplitudes=[1])
    assert {row.filter: row.estimate for row in found.candidates} == {
        "lognormal": "mean",
        "wiener": "mode",
    }
    assert scores(found)["wiener", 1] == pytest.approx(scores(reference)["wiener", 1])
    assert scores(found)["lognormal", 1] != pytest.approx(scores(reference)["lognormal", 1])
    best = tune(estimate="mean", amplitudes=[1], filters=["lognormal"], rounds=1)
    assert best.reconstruct(COUNTS, grid=GRID, power=dense.power, completeness=W).s_std is not None
    with pytest.raises(dr.InputError, match="for the lognormal filter"):
        tune(estimate="mean", filters=["wiener"])


def test_a_biased_mean_is_scored_by_its_mean_rate():
    options = {"completeness": W, "bias": dr.PowerLawBias(1.5), "estimate": "mean"}
    fitted = dr.DensityEstimator(GRID, dense.power, **options).fit(POSITIONS[~HELD])
    result, held = fitted.result_, dr.paint(POSITIONS[HELD], GRID).compute()
    tracers = np.exp(1.5 * result.s_mean + 1.5**2 / 2 * result.s_std**2).compute()
    scale, uniform = result.nbar * HELD.sum() / (~HELD).sum(), W * HELD.sum() / W.sum()
    rates = [scale * W * np.maximum(tracers, 2 ** (-step / 2)) for step in range(21)]
    best = max(stats.poisson.logpmf(held, rate).sum() for rate in rates)
    gain = best - stats.poisson.logpmf(held, uniform).sum()
    assert fitted.score(POSITIONS[HELD]) == pytest.approx(gain / HELD.sum(), abs=1e-4)
