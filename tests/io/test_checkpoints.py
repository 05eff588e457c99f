import errno
import json
import os
import shutil
import signal

import numpy as np
import pytest
import small_job
from small_job import assert_same_answer, problem, uninterrupted

import daskrecon as dr
from daskrecon.engine.chunks import as_pencils, plan_layout
from daskrecon.io import zarr_store


def stopped_after(steps, directory, **options):
    def progress(_):
        if (directory / f"step-{steps:06d}.zarr").exists():
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dr.reconstruct(**problem(), checkpoint=directory, progress=progress, **options)
    return directory


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return stopped_after(2, tmp_path_factory.mktemp("checkpoint"), chunks=(3, 2))


@pytest.fixture
def checkpoint(original, tmp_path):
    return shutil.copytree(original, tmp_path / "checkpoint")


def names(directory):
    return sorted(path.name for path in directory.iterdir())


@pytest.mark.parametrize(
    ("name", "moment", "status", "flags"),
    [
        ("SIGKILL", "solve", -signal.SIGKILL, ["--workers", 2]),
        ("SIGKILL", "checkpoint", -signal.SIGKILL, []),
        ("SIGINT", "solve", 130, ["--workers", 1]),
        ("SIGTERM", "checkpoint", 130, []),
    ],
)
def test_a_stopped_job_resumes_from_its_last_step(cli, tmp_path, name, moment, status, flags):
    command = small_job.command(tmp_path)
    stopped = small_job.run_until(name, moment, [*command, "--chunks", 2, 1, *flags])
    assert stopped.returncode == status, stopped.stderr
    assert not (tmp_path / "out.h5").exists()
    left = names(tmp_path / "checkpoint")
    assert left[-2:] == ["inputs.zarr", "step-000002.zarr"]
    assert len(left) == 2 + ((name, moment) == ("SIGKILL", "checkpoint"))
    if name != "SIGKILL":
        assert stopped.stderr.endswith("interrupted\n")
        assert "Traceback" not in stopped.stderr

    resumed = cli(*command)
    assert resumed.status == 0
    assert "step-000002.zarr" in resumed.err
    assert len(names(tmp_path / "checkpoint")) == 2
    assert_same_answer(dr.read_meshes(tmp_path / "out.h5")["delta"])


def test_resuming_on_other_chunks_and_workers_repeats_no_step(scheduler, checkpoint):
    reports, history = [], uninterrupted()[1]
    result = dr.reconstruct(
        **problem(), checkpoint=checkpoint, chunks=(2, 1), progress=reports.append
    )
    assert reports[0].convolutions > history[2].convolutions
    assert len(result.history) == len(history)
    assert_same_answer(result.delta)


def test_a_finished_checkpoint_gives_its_answer_with_no_iteration(checkpoint):
    dr.reconstruct(**problem(), checkpoint=checkpoint)
    again = dr.reconstruct(**problem(), checkpoint=checkpoint, progress=pytest.fail)
    assert_same_answer(again.delta)


def one_more_galaxy():
    counts = problem()["counts"].copy()
    counts[3, 4, 5] += 1
    return counts


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"counts": one_more_galaxy()}, "counts differs in 1 cell"),
        ({"completeness": None}, "only one of them has completeness"),
        ({"completeness": 0.99 * problem()["completeness"]}, "completeness differs in 4,096"),
        ({"power": lambda k: 1.001 * problem()["power"](k)}, "the power spectrum differs"),
        ({"grid": dr.Grid(16, 200.0)}, "the grid is"),
        ({"filter": "wiener"}, "filter is wiener, and was lognormal"),
        ({"nbar": 2}, "nbar is 2.0"),
        ({"bias": 1.5}, "bias is"),
        ({"tol": 1e-3}, "tol is 0.001, and was 0.0001"),
        ({"dtype": "float64"}, "dtype is float64, and was float32"),
    ],
)
def test_another_run_is_refused_and_left_untouched(checkpoint, change, message):
    with pytest.raises(dr.InputError, match=message):
        dr.reconstruct(**problem() | change, checkpoint=checkpoint)
    assert names(checkpoint) == ["inputs.zarr", "step-000002.zarr"]


def test_a_later_version_is_refused(checkpoint):
    header = checkpoint / "inputs.zarr" / "zarr.json"
    content = json.loads(header.read_text())
    content["attributes"]["checkpoint_version"] += 1
    header.write_text(json.dumps(content))
    with pytest.raises(dr.InputError, match="upgrade daskrecon"):
        dr.reconstruct(**problem(), checkpoint=checkpoint)


def test_a_lost_chunk_is_not_read_as_zeros(checkpoint):
    (checkpoint / "step-000002.zarr/x/c/0/0/0").unlink()
    with pytest.raises(dr.InputError, match=r"step-000002\.zarr.*missing or damaged"):
        dr.reconstruct(**problem(), checkpoint=checkpoint)


def test_a_full_disk_leaves_the_last_step(checkpoint, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(zarr_store, "_write_region", refuse)
    with pytest.raises(dr.InputError, match="the disk is full"):
        dr.reconstruct(**problem(), checkpoint=checkpoint)
    assert names(checkpoint) == ["inputs.zarr", "step-000002.zarr"]


def test_a_memory_map_is_not_copied(tmp_path):
    mapped = np.memmap(tmp_path / "mesh", np.float32, "w+", shape=(5, 4, 3))
    lazy = as_pencils(mapped, plan_layout(mapped.shape, split=(2, 2)))
    mapped[:] = np.arange(60).reshape(mapped.shape)
    np.testing.assert_array_equal(lazy, mapped)


def test_uneven_slabs_of_large_planes_are_stored_as_they_are(tmp_path):
    import dask.array as da

    values = np.random.default_rng(0).random((8, 256, 512), np.float32)
    slabs = da.from_array(values, chunks=((3, 2, 3), 256, 512))
    assert zarr_store._aligned(slabs).chunks == slabs.chunks
    dr.write_meshes(tmp_path / "m.zarr", dr.Grid(values.shape, 1.0), {"delta": slabs})
    np.testing.assert_array_equal(dr.read_meshes(tmp_path / "m.zarr")["delta"], values)
