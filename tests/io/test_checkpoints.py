import errno
import json
import os
import re
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import small_job
from small_job import assert_same_answer, problem, uninterrupted

import daskrecon as dr
from daskrecon.engine import graph
from daskrecon.engine.chunks import as_pencils, plan_layout
from daskrecon.io.locations import leases
from daskrecon.io.stores import zarr_store
from daskrecon.io.stores.checkpoints import Checkpoint, releasing_checkpoints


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


@pytest.mark.slow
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
    claims = [name for name in left if name.startswith(".run-")]
    assert bool(claims) == (name == "SIGKILL")
    left = [name for name in left if name not in claims]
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
    with pytest.raises(dr.InputError, match=r"step-000002\.zarr/x/c/0/0/0 is missing or damaged"):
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


@pytest.mark.parametrize("store", ["inputs.zarr/counts", "step-000002.zarr/pull"])
def test_a_flipped_byte_or_a_wiped_chunk_is_named(checkpoint, store):
    chunk = checkpoint / store / "c/1/1/0"
    sound = chunk.read_bytes()
    for damaged in (bytes([sound[0] ^ 1]) + sound[1:], bytes(len(sound))):
        chunk.write_bytes(damaged)
        with pytest.raises(dr.InputError, match=f"{chunk} is missing or damaged"):
            dr.reconstruct(**problem(), checkpoint=checkpoint)


GRID = dr.Grid((4, 3, 2), 10.0)
LAYOUT = plan_layout(GRID.shape, split=(2, 1))


def opened(directory):
    return Checkpoint(directory, GRID, LAYOUT, np.dtype("f4"), {})


def filled(value, dtype="f4"):
    return graph.generate(np.full, [(2, 3, 2)] * 2, value, dtype)


def run_of(value, directory):
    """The lazy mesh that a run of this value has stored."""
    with releasing_checkpoints():
        run = opened(directory)
        run.bind({"counts": filled(value, "u1")})
        run.save({"x": filled(value)}, {})
        return run.load()[0]["x"]


def test_meshes_keep_their_types_and_integers_are_compared_without_wrapping(tmp_path, scheduler):
    with releasing_checkpoints():
        run = opened(tmp_path)
        held = run.bind({"counts": filled(3, "u1")}) | run.save({"x": filled(0.1, "f8")}, {})
        counts, x = graph.evaluate(held["counts"][0], held["x"][1])
    assert (counts.dtype, counts[0, 0, 0], x.dtype, x[0, 0, 0]) == ("u1", 3, "f8", 0.1)
    with releasing_checkpoints():
        assert (
            graph.evaluate(opened(tmp_path).bind({"counts": filled(3)})["counts"][0])[0].dtype
            == "f4"
        )
    with pytest.raises(dr.InputError, match="counts differs in 24 cells"):
        run_of(2, tmp_path)


def test_a_mesh_is_not_read_from_another_run_that_took_its_place(tmp_path):
    first = run_of(1, tmp_path / "run")
    shutil.rmtree(tmp_path / "run")
    run_of(2, tmp_path / "run")
    with pytest.raises(dr.InputError, match=r"step-000001\.zarr is of another run now"):
        graph.evaluate(*first)


def test_a_step_of_another_run_is_refused(tmp_path):
    run_of(1, tmp_path / "a"), run_of(2, tmp_path / "b")
    (tmp_path / "b/step-000001.zarr").rename(tmp_path / "a/step-000002.zarr")
    with pytest.raises(dr.InputError, match="not made from its inputs"):
        opened(tmp_path / "a").load()


def test_a_folder_in_use_is_refused_and_the_first_run_goes_on(tmp_path):
    refusals = []

    def intrude(_):
        with pytest.raises(dr.InputError, match="in use by another run") as refusal:
            dr.reconstruct(**problem(), filter="wiener", checkpoint=tmp_path)
        refusals.append(refusal)

    result = dr.reconstruct(**problem(), checkpoint=tmp_path, progress=intrude)
    assert refusals
    assert_same_answer(result.delta)
    assert len(names(tmp_path)) == 2


def test_a_run_on_another_host_holds_the_folder_only_while_it_lives(tmp_path, monkeypatch):
    monkeypatch.setattr(leases, "_SECONDS_BETWEEN_BEATS", 0.02)
    first = opened(tmp_path)
    first.bind({"counts": filled(1)})
    monkeypatch.setattr(leases, "machine", lambda: "elsewhere")
    with pytest.raises(dr.InputError, match=rf"in use by another run \(process {os.getpid()} on"):
        opened(tmp_path)

    # Its pulse stops, as when it is killed or suspended.
    first._lease._released.set()
    first._lease._heartbeat.join()
    monkeypatch.setattr(leases, "_SECONDS_UNTIL_DEAD", 0.1)
    second = opened(tmp_path)
    second.save({"x": filled(2)}, {"by": "second"})
    with pytest.raises(dr.InputError, match="taken over by another run"):
        first.save({"x": filled(1)}, {"by": "first"})
    assert second.load()[1] == {"by": "second"}


@pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="names descriptors through /proc")
def test_a_step_is_on_the_device_before_the_last_is_removed(tmp_path, monkeypatch):
    run_of(1, tmp_path)
    flushed = set()

    def note(descriptor):
        if (tmp_path / "step-000001.zarr/zarr.json").exists():
            name = str(Path(f"/proc/self/fd/{descriptor}").readlink())
            flushed.add(Path(re.sub(r"\.partial-\w+-", "", name)))

    monkeypatch.setattr(os, "fsync", note)
    run_of(1, tmp_path)
    step = tmp_path / "step-000002.zarr"
    assert flushed == {tmp_path, step, *step.rglob("*")}
