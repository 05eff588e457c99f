"""Inputs, checkpoints and outputs behind URLs: an S3 mock and a web server, both on loopback."""

import asyncio
import contextlib
import functools
import http.server
import logging
import pickle
import re
import signal
import sys
import threading
import traceback
import uuid
from pathlib import Path

import fsspec
import h5py
import numpy as np
import pytest
import small_job
import zarr
from astropy.io import fits
from astropy.table import Table
from snapshot_files import write_set

import daskrecon as dr
from daskrecon.io.locations import atomic, temporaries
from daskrecon.io.locations.paths import Url, locate, matches
from daskrecon.plots.figures import check_figure_output

GRID = dr.Grid((6, 5, 4), 50.0)
VALUES = np.random.default_rng(0).random(GRID.shape)
PARTICLES = np.random.default_rng(1).beta(2, 2, (3000, 3)) * 100


@pytest.fixture(scope="module")
def s3():
    server_module = pytest.importorskip("moto.server")
    s3fs = pytest.importorskip("s3fs")
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = server_module.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3"):
            patch.delenv(name, raising=False)
        for name, value in {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }.items():
            patch.setenv(name, value)
        s3fs.S3FileSystem.clear_instance_cache()
        yield fsspec.filesystem("s3", use_listings_cache=False)
    server.stop()


@pytest.fixture
def bucket(s3, tmp_path, monkeypatch):
    """The URL of a new bucket. The test runs in a folder that must stay empty."""
    s3.mkdir(name := f"b{uuid.uuid4().hex}")
    (here := tmp_path / "here").mkdir()
    monkeypatch.chdir(here)
    yield f"s3://{name}"
    assert not list(here.iterdir())


def names(url):
    return [entry.name for entry in locate(url).iterdir()]


def test_workers_grid_a_snapshot_in_a_bucket_are_killed_and_resume(
    s3, bucket, cli, tmp_path, monkeypatch
):
    pieces = write_set(tmp_path / "snap", PARTICLES, 3, hdf5=True)
    for file in [*pieces, small_job.POWER_FILE]:
        s3.put_file(str(file), f"{bucket}/{file.name}")
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setenv("TMPDIR", str(temporary))
    flags = ["--mesh", 16, "--length-unit", "Mpc/h", "--chunks", 2, 1]
    command = [
        *("reconstruct", f"{bucket}/snap", "--power", f"{bucket}/{small_job.POWER_FILE.name}"),
        *("--checkpoint", f"{bucket}/run", "-o", f"{bucket}/field.zarr", "--workers", 2, *flags),
    ]
    killed = small_job.run_until("SIGKILL", "checkpoint", command)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert "field.zarr" not in names(bucket)
    assert [path.name for path in temporary.iterdir()] == ["dask-scratch-space"]

    resumed = cli(*command)
    assert resumed.status == 0, resumed.err
    assert f"resuming from {bucket}/run/step-000002" in resumed.err
    assert len(names(f"{bucket}/run")) == 2
    local = ["reconstruct", pieces[0], "--power", small_job.POWER_FILE, "-o", tmp_path / "f.h5"]
    assert cli(*local, *flags).status == 0
    expected = dr.read_meshes(tmp_path / "f.h5")["delta"].compute()
    found = zarr.open_array(f"{bucket}/field.zarr/delta", mode="r")[:]
    assert np.linalg.norm(found - expected) < small_job.TOL * np.linalg.norm(expected)


@pytest.mark.parametrize("name", ["m.h5", "m.zarr"])
def test_a_mesh_file_is_replaced_whole_or_not_at_all(bucket, name):
    url = f"{bucket}/deep/{name}"
    dr.write_meshes(url, GRID, {"delta": VALUES, "counts": VALUES})
    with pytest.raises(dr.InputError, match="overwrite=True"):
        dr.write_meshes(url, GRID, {"delta": VALUES})
    old = dr.read_meshes(url, chunks=(2, 2))["delta"]
    broken = old.map_blocks(lambda block: 1 / 0, meta=VALUES[:0])
    with pytest.raises(ZeroDivisionError):
        dr.write_meshes(url, GRID, {"delta": broken}, overwrite=True)
    dr.write_meshes(url, GRID, {"delta": 2 * old}, overwrite=True)
    new = dr.read_meshes(url)
    assert (names(f"{bucket}/deep"), list(new.arrays)) == ([name], ["delta"])
    np.testing.assert_array_equal(new["delta"], 2 * VALUES)


@pytest.mark.parametrize("copies", [0, 1, 2])
def test_a_store_whose_commit_was_cut_short_is_absent(s3, bucket, monkeypatch, copies):
    url, copy, allowed = f"{bucket}/m.zarr", s3.copy, iter(range(copies))

    def cut_short(*paths):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        copy(*paths)

    dr.write_meshes(url, GRID, {"delta": VALUES})
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(s3, "copy", cut_short)
        dr.write_meshes(url, GRID, {"delta": 2 * VALUES}, overwrite=True)
    with pytest.raises(dr.InputError, match="is a whole copy") as refusal:
        dr.read_meshes(url)
    copy = re.search(r"and (\S+) is a whole", str(refusal.value))[1]
    np.testing.assert_array_equal(dr.read_meshes(copy)["delta"], 2 * VALUES)
    monkeypatch.setattr(temporaries, "is_running", lambda pid: False)
    dr.write_meshes(url, GRID, {"delta": 3 * VALUES})
    assert names(bucket) == ["m.zarr"]
    assert ".unfinished" not in names(url)


def test_an_outage_in_the_last_copy_names_the_whole_output(s3, bucket, monkeypatch):
    def outage(*_):
        raise ConnectionError("gone")

    dr.write_meshes(url := f"{bucket}/m.zarr", GRID, {"delta": VALUES})
    monkeypatch.setattr(s3, "copy", outage)
    with pytest.raises(dr.InputError, match=r"gone\. The whole output is at") as refusal:
        dr.write_meshes(url, GRID, {"delta": 2 * VALUES}, overwrite=True)
    copy = str(refusal.value).split()[-1]
    np.testing.assert_array_equal(dr.read_meshes(copy)["delta"], 2 * VALUES)


@pytest.mark.parametrize("suffix", [".zarr", ".h5"])
def test_the_names_of_outputs_are_literal(bucket, suffix):
    stems = ["field1", "field[1]", "field*"]
    for overwrite in (False, True):
        for number, stem in enumerate(stems):
            arrays = {"delta": number + VALUES}
            dr.write_meshes(f"{bucket}/{stem}{suffix}", GRID, arrays, overwrite=overwrite)
    assert sorted(names(bucket)) == sorted(stem + suffix for stem in stems)
    for number, stem in enumerate(stems):
        found = dr.read_meshes(f"{bucket}/{stem}{suffix}")["delta"]
        np.testing.assert_array_equal(found, number + VALUES)


def test_an_output_that_another_run_wrote_meanwhile_is_kept(bucket, tmp_path):
    for place in (locate(f"{bucket}/a.txt"), tmp_path / "a.txt"):
        with pytest.raises(dr.InputError, match="exists"), atomic.atomic_output(place, False) as t:
            t.write_bytes(b"ours")
            place.write_bytes(b"theirs")
        assert place.read_bytes() == b"theirs"


def test_only_the_ranges_that_are_read_are_fetched(s3, bucket, tmp_path, monkeypatch):
    values = np.random.default_rng(0).random((64, 128, 128))
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file["delta"], file.attrs["box_size"] = values, 1.0
    s3.put_file(str(tmp_path / "m.h5"), f"{bucket}/m.h5")
    sizes, read = [], Url.read_bytes

    def counted(*arguments):
        sizes.append(len(data := read(*arguments)))
        return data

    monkeypatch.setattr(Url, "read_bytes", counted)
    slab = dr.read_meshes(f"{bucket}/m.h5", chunks=(8, 1))["delta"].blocks[3].compute()
    np.testing.assert_array_equal(slab, values[24:32])
    assert slab.nbytes <= sum(sizes) < 1.5 * slab.nbytes


def test_a_survey_goes_from_a_bucket_to_a_bucket(s3, bucket, cli, tmp_path):
    random = np.random.default_rng(0)
    sky = {"RA": random.uniform(0, 360, 2000), "DEC": np.degrees(np.arcsin(random.random(2000)))}
    Table(sky | {"Z": random.uniform(0.005, 0.03, 2000)}).write(tmp_path / "galaxies.fits")
    mask = fits.table_to_hdu(Table({"W": np.ones(48)}))
    mask.header.update(ORDERING="RING", NSIDE=2, COORDSYS="C")
    mask.writeto(tmp_path / "mask.fits")
    (tmp_path / "pk.txt").write_bytes(small_job.POWER_FILE.read_bytes())
    for name in ("galaxies.fits", "mask.fits", "pk.txt"):
        s3.put_file(str(tmp_path / name), f"{bucket}/{name}")
    for line in (
        "info @galaxies.fits",
        "info @mask.fits",
        "grid @gal*.fits --mask @mask.fits --cell 25 -o @counts.h5",
        "reconstruct @counts.h5 --power @pk.txt -o @field.h5",
        "readout @field.h5 @galaxies.fits -o @environments.fits",
        "power @field.h5 -o @power.txt",
        "plot @field.h5 -o @field.png",
    ):
        done = cli(*line.replace("@", f"{bucket}/").split())
        assert done.status == 0, f"{line}: {done.err}"
    assert s3.cat_file(f"{bucket}/field.png").startswith(b"\x89PNG")
    with s3.open(f"{bucket}/environments.fits") as file:
        assert np.isfinite(Table.read(file, format="fits")["delta"]).all()


@pytest.mark.parametrize("flag", ["input", "--power", "--checkpoint", "-o"])
def test_a_missing_bucket_driver_or_permission_is_named(bucket, cli, tmp_path, monkeypatch, flag):
    dr.write_meshes(tmp_path / "in.h5", GRID, {"counts": np.ones(GRID.shape)})

    def refusal(root):
        given = {"input": tmp_path / "in.h5", "--power": small_job.POWER_FILE}
        given |= {"-o": tmp_path / "out.h5", flag: f"{root}/name.zarr"}
        done = cli("reconstruct", given.pop("input"), *(x for pair in given.items() for x in pair))
        assert (done.status, "damaged" in done.err) == (2, False)
        return done.err

    assert "there is no bucket nowhere" in refusal("s3://nowhere")
    assert "Protocol not known: s4" in refusal("s4://nowhere")
    monkeypatch.setitem(sys.modules, "gcsfs", None)
    assert "pip install 'daskrecon[gcs]'" in refusal("gs://nowhere")
    # The mock now checks keys, and knows none.
    monkeypatch.setattr("moto.settings.INITIAL_NO_AUTH_ACTION_COUNT", 0)
    assert "permission denied" in refusal(bucket)


@pytest.fixture
def web(tmp_path):
    """A server of `tmp_path` that knows no ranges, and forbids what is called private.

    With "unlisted" in the query it forbids what is absent, as S3 does for a signed URL.
    """
    pytest.importorskip("aiohttp")

    class Handler(http.server.SimpleHTTPRequestHandler):
        def send_head(self):
            absent = not Path(self.translate_path(self.path)).is_file()
            forbidden = "private" in self.path or ("unlisted" in self.path and absent)
            return self.send_error(403) if forbidden else super().send_head()

        def log_message(self, *_):
            pass

    handler = functools.partial(Handler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("name", ["t.fits", "t.csv", "t.parquet", "mesh.fits", "mesh.h5"])
def test_a_server_that_forbids_absent_keys_is_read(web, cli, tmp_path, name):
    table, flags = Table(PARTICLES, names=list("xyz")), ["--box", 100, "--mesh", 2]
    if name.startswith("mesh"):
        dr.write_meshes(tmp_path / name, dr.Grid(2, 100), {"counts": np.full((2, 2, 2), 375)})
    else:
        table.write(tmp_path / name)
    done = cli("grid", f"http://{web}/{name}?unlisted=1", *flags, "-o", tmp_path / "out.h5")
    assert done.status == 0, done.err
    assert dr.read_meshes(tmp_path / "out.h5")["counts"].sum() == len(PARTICLES)


def test_a_dropped_connection_that_is_retried_prints_no_traceback(cli, caplog):
    aiohttp = pytest.importorskip("aiohttp")
    # An older aiohttp raises Python's own.
    reset = getattr(aiohttp, "ClientConnectionResetError", ConnectionResetError)
    cli("--version")
    with contextlib.closing(asyncio.new_event_loop()) as loop:
        for error in (reset("dropped"), KeyError("another fault")):
            loop.create_future().set_exception(error)
    assert ["another fault" in record.message for record in caplog.records] == [True]


def test_credentials_reach_no_message_and_no_file(web, cli, tmp_path):
    def signed(name):
        return f"http://ann:hunter2@{web}/{name}?X-Amz-Signature=hunter3"

    write_set(tmp_path / "snap", PARTICLES, 1, hdf5=True)
    (tmp_path / "pk.txt").write_bytes(small_job.POWER_FILE.read_bytes())
    flags = ["--mesh", 8, "--length-unit", "Mpc/h", "-o", tmp_path / "out.h5", "--overwrite"]
    runs = [
        cli("reconstruct", signed(name), "--power", signed("pk.txt"), *flags, *more)
        for name, *more in (["snap.0.hdf5"], ["private.h5"], ["absent.h5"], ["a", signed("b")])
    ]
    assert [run.status for run in runs] == [0, 2, 2, 2], runs[0].err
    assert "permission denied" in runs[1].err
    assert not any("hunter" in run.out + run.err for run in runs)
    assert b"hunter" not in (tmp_path / "out.h5").read_bytes()
    assert dr.read_meshes(tmp_path / "out.h5").attrs["power"] == f"http://{web}/pk.txt"

    # A sound table is logged, and then the input is missed. The others are refused.
    for rows in ("0.1 1\n1 2\n", "0.1 1\n1 -2\n", "0.1 1 1\n1 2 2\n"):
        (tmp_path / "b.txt").write_text(rows)
        run = cli("reconstruct", "absent.h5", "--bias-table", signed("b.txt"), *flags)
        assert f"http://{web}/b.txt" in run.err and "hunter" not in run.err

    for use in (dr.read_meshes, functools.partial(check_figure_output, overwrite=True)):
        with pytest.raises(dr.InputError) as refusal:
            use(signed("private.h5"))
        assert "hunter" not in "".join(traceback.format_exception(refusal.value))
    notes = {"from": [signed("a")], "paper": "https://example.org/?id=3"}
    dr.write_meshes(tmp_path / "m.zarr", GRID, {"delta": VALUES}, notes)
    copy = dr.read_meshes(f"http://{web}/m.zarr")
    assert (copy.attrs["from"], copy.attrs["paper"]) == ([f"http://{web}/a"], notes["paper"])
    np.testing.assert_array_equal(copy["delta"], VALUES)


@pytest.mark.parametrize(
    ("text", "shown", "name"),
    [
        ("s3://b/snap.?.hdf5", None, "snap.?.hdf5"),
        ("s3://b/a@b/m.zarr/", "s3://b/a@b/m.zarr", "m.zarr"),
        ("https://host:8080/a@b", None, "a@b"),
        ("ftp://ann:se/cr@et@host/m.h5", "ftp://host/m.h5", "m.h5"),
        ("az://b/m.h5?sv=1&sig=a/b", "az://b/m.h5", "m.h5"),
        ("zip://t.csv::https://token@host/a.zip", "zip://t.csv::https://host/a.zip", "t.csv"),
    ],
)
def test_how_a_url_is_shown(text, shown, name):
    url = locate(text)
    assert (str(url), url.name, pickle.loads(pickle.dumps(url))) == (shown or text, name, url)


def test_a_url_is_never_taken_for_a_local_path(tmp_path):
    assert locate(tmp_path.as_uri()) == tmp_path
    with pytest.raises(dr.InputError, match="only a local path"):
        Path(locate("s3://b/run"))
    with pytest.raises(dr.InputError, match="s3://b/run has lost a slash"):
        dr.reconstruct(**small_job.problem(), checkpoint=Path("s3://b/run"))
    with pytest.raises(dr.InputError, match=r"^s3://b/run takes its credentials from the env"):
        locate("s3://key:se/cret@b/run")


def test_patterns_match_in_any_part(bucket):
    for name in ("a1/x.0", "a1/x.1", "a2/x.0", "a2/y.0", "b1/x.0"):
        locate(f"{bucket}/{name}").write_bytes(b"")
    found = matches(locate(f"{bucket}/a?/x.*"))
    assert [str(url).removeprefix(bucket) for url in found] == ["/a1/x.0", "/a1/x.1", "/a2/x.0"]
