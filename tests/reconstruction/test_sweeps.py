import functools

import dense
import numpy as np
import pytest
import small_job

import daskrecon as dr
from daskrecon.engine import tiling
from daskrecon.reconstruction import sweeps, workspace

GRID = dr.Grid((45, 38, 27), (135, 114, 81))
# The middle chunks are narrower than their halos.
UNEVEN = ((20, 3, 22), (17, 2, 19))


@functools.cache
def survey():
    """A corner of the N-body field, seen through a mask with a large hole."""
    density = np.asarray(dr.read_meshes(dr.demo_data().field)["counts"], float)[:45, :38, :27]
    completeness = np.linspace(0.2, 1, 38)[:, None] * np.ones(GRID.shape)
    completeness[25:, 12:] = 0
    counts = np.random.default_rng(0).poisson(0.3 * completeness * density / density.mean())
    return {
        "counts": counts,
        "grid": GRID,
        "power": small_job.POWER_FILE,
        "completeness": completeness,
    }


@functools.cache
def without_tiles():
    return dr.reconstruct(**survey(), tiles="off", dtype="float64", tol=1e-7, chunks=(1, 1))


def distance(result, expected):
    """The rms difference in s."""
    s, other = (np.log1p(np.asarray(r.delta, float)) for r in (result, expected))
    return np.sqrt(np.mean((s - other) ** 2))


@pytest.mark.parametrize("chunks", [(1, 1), (2, 1), UNEVEN])
def test_sweeps_reach_the_global_answer_in_few_convolutions(chunks):
    steps = []
    result = dr.reconstruct(**survey(), tiles="on", chunks=chunks, progress=steps.append)
    assert distance(result, without_tiles()) < 1e-3
    assert result.convolutions <= 12 < result.tile_convolutions == result.attrs["tile_convolutions"]
    assert result.history[-1].gradient <= 1e-4
    assert steps[0] == result.history[1]
    assert without_tiles().tile_convolutions == 0


def test_a_chunk_is_cut_into_smaller_tiles_on_workers_too(client, monkeypatch):
    monkeypatch.setattr(tiling, "_MOST_CELLS", 30_000)
    result = dr.reconstruct(**survey(), tiles="on", chunks=(2, 1))
    assert distance(result, without_tiles()) < 1e-3
    assert result.convolutions <= 12


@pytest.mark.parametrize(
    "model",
    [
        {"filter": "wiener"},
        {"bias": 1.5},
        {"bias": dr.PowerLawBias(1.3)},
        {"bias": dr.LocalBias(lambda d: (1 + d) ** 0.8 - 1, lambda d: 0.8 * (1 + d) ** -0.2)},
    ],
)
def test_sweeps_serve_every_local_model(model):
    plain, swept = (
        dr.reconstruct(**survey(), **model, tiles=t, chunks=(2, 1)) for t in ("off", "on")
    )
    expected = np.asarray(plain.delta)
    assert np.linalg.norm(np.asarray(swept.delta) - expected) < 2e-3 * np.linalg.norm(expected)
    assert swept.tile_convolutions > 0
    assert swept.convolutions < plain.convolutions


def test_the_answer_is_that_of_dense_matrices():
    grid = dr.Grid((7, 6, 5), (70, 54, 55))
    counts, completeness = dense.survey(grid, 2.0)
    prior, _ = dense.covariance(grid, lognormal=True)
    noise = dense.poisson(counts, 2.0 * completeness)
    expected = dense.map_estimate(prior, True, lambda d: d, np.ones_like, np.eye(grid.size), noise)
    options = {"dtype": "float64", "tol": 1e-9, "chunks": (2, 3), "tiles": "on"}
    result = dr.reconstruct(counts, grid, dense.power, completeness, 2.0, **options)
    np.testing.assert_allclose(np.asarray(result.delta).ravel(), expected, atol=1e-6)


def test_a_measured_field_takes_sweeps_and_a_beam_does_not():
    given = (np.asarray(without_tiles().delta), GRID, small_job.POWER_FILE)
    options = {"noise": 2 + given[0], "chunks": (2, 1), "filter": "lognormal-additive"}
    plain, swept = (dr.reconstruct_field(*given, **options, tiles=t) for t in ("off", "on"))
    assert distance(swept, plain) < 2e-3 < swept.tile_convolutions
    assert (
        dr.reconstruct_field(*given, **options, beam=3, tiles="on", tol=0.3).tile_convolutions == 0
    )


@pytest.mark.parametrize(("tiles", "chunks"), [("on", (1, 2)), ("off", (1, 1))])
def test_a_run_stopped_amid_its_sweeps_resumes_on_other_chunks(tmp_path, tiles, chunks):
    def stop(step):
        if step.convolutions == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dr.reconstruct(**survey(), tiles="on", chunks=(2, 1), checkpoint=tmp_path, progress=stop)
    result = dr.reconstruct(**survey(), tiles=tiles, chunks=chunks, checkpoint=tmp_path)
    assert distance(result, without_tiles()) < 1e-3
    # Both sweeps were kept: from the start, the next entry's gradient would be ten times this.
    assert result.history[2].gradient < 1e-3 < result.history[1].gradient


def test_sweeps_that_go_astray_are_given_up():
    """Peaks that are measured to a per cent make the energy far from convex."""
    given = (np.asarray(without_tiles().delta), GRID, small_job.POWER_FILE)
    with pytest.raises(dr.NotConvergedError, match="limit of 6") as failure:
        dr.reconstruct_field(*given, noise=2.0, chunks=(2, 1), tiles="on", max_convolutions=6)
    assert np.isfinite(np.asarray(failure.value.result.delta)).all()


def test_splitting_starts_afresh_when_sweeps_diverge(monkeypatch):
    solve_tiles = sweeps.solve_tiles

    def diverging(region, *args):
        x, work = solve_tiles(region, *args)
        return x + np.random.default_rng(0).normal(0, 50, x.shape).astype(x.dtype), work

    monkeypatch.setattr(sweeps, "solve_tiles", diverging)
    result = dr.reconstruct(**survey(), tiles="on", chunks=(2, 1), max_convolutions=60)
    assert distance(result, without_tiles()) < 1e-3


def test_sweeps_heed_the_limit_on_convolutions():
    with pytest.raises(dr.NotConvergedError, match="limit of 3"):
        dr.reconstruct(**survey(), tiles="on", chunks=(2, 1), max_convolutions=3)


def test_sweeps_do_not_hand_over_to_a_solver_that_cannot_fit(monkeypatch):
    monkeypatch.setattr(workspace, "fits", lambda *_: False)
    with pytest.raises(dr.NotConvergedError, match="no room for the global solver"):
        dr.reconstruct(**small_job.problem(), tiles="on", chunks=(2, 1), tol=1e-9)


def test_a_long_sweep_says_how_far_it_is(scheduler, monkeypatch, caplog):
    monkeypatch.setattr(sweeps, "_SECONDS_BETWEEN_LINES", -1)
    with caplog.at_level("INFO", "daskrecon"):
        dr.reconstruct(**small_job.problem(), tiles="on", chunks=(3, 1), tol=0.3)
    lines = [line for line in caplog.messages if line.startswith("sweeping")]
    assert lines[:3] == [f"sweeping: {n} of 3 chunks" for n in (1, 2, 3)]


def test_tiles_must_be_one_of_three_words():
    with pytest.raises(dr.InputError, match="tiles must be one of auto, on, off"):
        dr.reconstruct(**survey(), tiles=True)


def test_draws_in_tiles_are_those_of_the_global_solver(monkeypatch):
    options = survey() | {"estimate": "mean", "draws": 2, "chunks": (2, 1), "tol": 1e-3}
    plain = dr.reconstruct(**options, tiles="off")
    # With room for it, draws would take the global solver.
    monkeypatch.setattr(workspace, "fits", lambda *_: False)
    swept = dr.reconstruct(**options, tiles="on")
    ours, expected = (np.log1p(np.asarray(result.samples[0], float)) for result in (swept, plain))
    assert np.std(ours - expected) < 0.05 * np.asarray(plain.s_std).mean()
