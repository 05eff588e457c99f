"""Outputs replace only what they may, leave nothing behind, and say when there is no room."""

import errno
import os
import pickle
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import dask.array as da
import h5py
import numpy as np
import pytest
import small_job
import zarr
from astropy.table import Table

import daskrecon as dr
from daskrecon.io.locations import atomic, temporaries

GRID = dr.Grid(8, 100.0)
ONES = np.ones(GRID.shape, np.float32)
POINTS = np.random.default_rng(0).uniform(0, 100, (500, 3))
BOX = ("--box", 100, "--mesh", 8)
POWER = ("--power", small_job.POWER_FILE)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dr.write_meshes("mesh.h5", GRID, {"counts": ONES, "delta": 0 * ONES})


def catalogue(name):
    if name.endswith(".fits"):
        Table(POINTS, names=list("xyz")).write(name)
    elif name.endswith(".zarr"):
        zarr.open_group(name, mode="w").create_array("pos", data=POINTS)
    else:
        with h5py.File(name, "w") as file:
            file["pos" if name.endswith(".h5") else "PartType1/Coordinates"] = POINTS
    return name


def snapshot():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["cat.fits", "cat.h5", "cat.hdf5", "cat.zarr"])
def test_no_catalogue_is_replaced_by_a_mesh(cli, name):
    catalogue(name)
    before = snapshot()
    done = cli("reconstruct", name, *BOX, *POWER, "-o", name, "--overwrite")
    assert (done.status, "replaces only a mesh" in done.err) == (2, True)
    with pytest.raises(dr.InputError, match="replaces only a mesh"):
        dr.write_meshes(name, GRID, {"delta": ONES}, overwrite=True)
    assert snapshot() == before


@pytest.mark.parametrize(
    "line",
    [
        "readout mesh.h5 cat.fits -o mesh.h5",
        "power cube.npy --as counts --box 100 -o cube.npy",
        "reconstruct mesh.h5 --power pk.fits -o pk.fits",
        "grid cat.fits --full-sky --cell 9 --save-mask cat.fits -o new.h5",
        "reconstruct mesh.h5 --checkpoint old.zarr/run -o old.zarr",
        "sample mesh.h5 --seed 1 --checkpoint old.zarr/run -o old.zarr",
        "grid old.zarr/inner.h5 -o old.zarr",
    ],
)
def test_no_output_replaces_another_file_of_the_command(cli, line):
    catalogue("cat.fits")
    np.save("cube.npy", ONES)
    shutil.copy(small_job.POWER_FILE, "pk.fits")
    dr.write_meshes("old.zarr", GRID, {"delta": ONES})
    shutil.copy("mesh.h5", "old.zarr/inner.h5")
    before = snapshot()
    done = cli(*line.split(), "--overwrite")
    assert done.status == 2
    assert "name them apart" in done.err or "a table does not replace" in done.err
    assert snapshot() == before


def test_a_result_is_not_saved_over_its_own_checkpoint():
    dr.write_meshes("old.zarr", GRID, {"delta": ONES})
    result = dr.reconstruct("mesh.h5", power=small_job.POWER_FILE, checkpoint="old.zarr/run")
    with pytest.raises(dr.InputError, match="holds the checkpoint"):
        result.save("old.zarr", overwrite=True)


def test_a_mesh_a_table_and_a_damaged_file_are_rewritten_in_place(cli):
    assert cli("readout", "mesh.h5", catalogue("c.fits"), "-o", "c.fits", "--overwrite").status == 0
    assert "delta" in Table.read("c.fits").colnames
    assert cli("grid", "mesh.h5", "--coarsen", 2, "-o", "mesh.h5", "--overwrite").status == 0
    assert dr.read_meshes("mesh.h5").grid.shape == (4, 4, 4)
    for content in (b"", Path("mesh.h5").read_bytes()[:900]):
        Path("bad.h5").write_bytes(content)
        dr.write_meshes("bad.h5", GRID, {"delta": ONES}, overwrite=True)


@pytest.fixture
def ended_process():
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as process:
        return process.pid


def test_a_later_run_removes_what_a_killed_one_left(ended_process, monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with monkeypatch.context() as patch:
        patch.setattr(os, "getpid", lambda: ended_process)
        dead = [temporaries.new_scratch_folder(), temporaries.partial_name(Path("a.zarr"))]
        whole = temporaries.partial_name(Path("b.zarr"))
    with monkeypatch.context() as patch:
        patch.setattr(temporaries, "machine", lambda: "another")
        living = [temporaries.partial_name(Path("a.zarr"))]
        patch.setattr(temporaries, "_today", lambda: 10_000)
        dead.append(temporaries.partial_name(Path("a.zarr")))
    living += [temporaries.partial_name(Path("a.zarr")), Path("daskrecon-notes")]
    dr.write_meshes("b.zarr", GRID, {"delta": ONES})
    Path("b.zarr").rename(whole)
    for folder in dead + living:
        (folder / "delta").mkdir(parents=True)

    dr.write_meshes("other.h5", GRID, {"delta": ONES})
    temporaries.new_scratch_folder()
    assert [folder.exists() for folder in dead + living] == [False] * 3 + [True] * 3
    with pytest.raises(dr.InputError, match=f"{whole} is a whole copy"):
        dr.read_meshes("b.zarr")
    dr.write_meshes("b.zarr", GRID, {"delta": ONES})
    assert not whole.exists()


def test_a_task_that_outlives_its_run_cannot_keep_a_store_alive(monkeypatch):
    from daskrecon.io.locations.zarr_files import LocationStore

    dr.write_meshes("m.zarr", GRID, {"delta": ONES})
    store, rmdir = LocationStore(Path("m.zarr/delta")), os.rmdir

    def write_first(*arguments, **options):
        with pytest.raises(FileNotFoundError):
            store.write("c/0/0/0", b"late")
        rmdir(*arguments, **options)

    monkeypatch.setattr(os, "rmdir", write_first)
    atomic.remove(Path("m.zarr"))
    assert list(Path().iterdir()) == [Path("mesh.h5")]


@pytest.mark.slow
def test_a_closed_terminal_ends_a_command_as_ctrl_c_does(tmp_path):
    done = small_job.run_until("SIGHUP", "checkpoint", small_job.command(tmp_path))
    assert (done.returncode, list(tmp_path.rglob(".partial*"))) == (130, []), done.stderr


@pytest.mark.parametrize(
    "line",
    [
        "grid cat.h5 --box 100 --mesh 4096 -o out.h5",
        "grid cat.h5 --box 100 --mesh 4096 -o out.zarr",
        "reconstruct big.h5 --estimate mean -o out.fits",
        "reconstruct big.h5 --filter wiener --dtype float64 --checkpoint run -o out.h5",
    ],
)
def test_a_disk_that_is_too_small_is_refused_before_the_work(cli, monkeypatch, line):
    catalogue("cat.h5")
    dr.write_meshes("big.h5", dr.Grid(32, 400), {"counts": np.ones((32,) * 3, np.uint8)})
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=2**30, free=400_000))
    done = cli(*line.split(), *(POWER if line.startswith("rec") else ()))
    assert (done.status, "390.62 kiB free" in done.err) == (2, True), done.err
    assert "prior:" not in done.err


@pytest.mark.parametrize("limit", [100, 3000, 200_000])
@pytest.mark.parametrize("name", ["out.h5", "out.fits", "out.zarr"])
def test_a_write_that_the_system_cuts_short_is_told(name, limit):
    values = da.random.default_rng(0).random((64, 64, 64), chunks=(16, 64, 64))
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    with pytest.raises(dr.InputError, match=f"{name}: File too large"):
        try:
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, before[1]))
            dr.write_meshes(name, dr.Grid(64, 1), {"delta": values})
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert list(Path().iterdir()) == [Path("mesh.h5")]


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (MemoryError("Unable to allocate 8 GiB"), "out of memory (Unable to allocate 8 GiB)"),
        (OSError(errno.ENOSPC, "No space", "/tmp/x"), "no space left on device (/tmp/x)"),
    ],
)
def test_running_out_is_a_message(cli, monkeypatch, error, words):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr("daskrecon.analysis.resampling.coarsen_meshes", fail)
    done = cli("grid", "mesh.h5", "--coarsen", 2, "-o", "out.h5")
    assert (done.status, words in done.err) == (2, True)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("grid cat.h5 --box 100 --mesh 128 --chunks 128 128", "at most 4,096"),
        ("sample mesh.h5 --seed 1 --chains 100000000", "at most 1,000"),
        ("grid mesh.h5 --smoothing 1e200", "wider than the universe"),
    ],
)
def test_sizes_past_the_limits_are_refused(cli, line, words):
    catalogue("cat.h5")
    done = cli(*line.split(), *(POWER if line.startswith("sample") else ()), "-o", "out.h5")
    assert (done.status, words in done.err) == (2, True), done.err


def test_a_spill_folder_that_cannot_be_written_is_named(cli):
    import dask

    with dask.config.set({"temporary-directory": "mesh.h5/spill"}):
        done = cli("grid", "mesh.h5", "--workers", 1, "-o", "out.h5")
    assert (done.status, "cannot spill to mesh.h5/spill" in done.err) == (2, True)


def test_arguments_of_a_wrong_type_are_named():
    with pytest.raises(dr.InputError, match="not by True"):
        dr.reconstruct("mesh.h5", power=small_job.POWER_FILE, checkpoint=True)
    with pytest.raises(dr.InputError, match="got '10'"):
        dr.grid_survey({"ra": [1.0], "dec": [1.0], "z": [0.1]}, cell="10", full_sky=True)


@pytest.mark.slow
def test_a_result_whose_cluster_has_closed_says_what_to_do():
    from distributed import Client

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with Client(n_workers=1, processes=False, **options):
        result = dr.reconstruct("mesh.h5", power=small_job.POWER_FILE)
        with pytest.warns(dr.DaskreconWarning, match="a pickle of it holds none"):
            pickled = pickle.dumps(result)

    def check():
        for lost in (result, pickle.loads(pickled)):
            for use in (lambda r: r.save("out.h5"), lambda r: r.save("o.zarr"), dr.measure_power):
                with pytest.raises(dr.InputError, match="while its Client is open"):
                    use(lost)

    check()
    with Client(n_workers=1, processes=False, **options):
        check()
