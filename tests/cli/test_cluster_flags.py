"""What the command line says of clusters that cannot be used."""

import json
import shutil
import signal
import socket
import subprocess
import threading
import time
from pathlib import Path

import psutil
import pytest
import small_job
from distributed import Client, LocalCluster, Security

import daskrecon as dr
from daskrecon.engine.cluster import clients, watch

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}


@pytest.fixture
def job(cli, tmp_path):
    """Run the small job with more flags, and return the message that it must end in."""
    command = small_job.command(tmp_path)

    def refused(*flags):
        run = cli(*command, *flags)
        assert (run.status, run.out) == (2, ""), run.err
        return run.err

    return refused


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--workers 2 --scheduler tcp://127.0.0.1:1", "--scheduler and --workers each say"),
        ("--scheduler 127.0.0.1:1 --scheduler-file s.json", "give only one"),
        ("--memory-limit 4GiB", "--workers N"),
        ("--workers 1 --memory-limit lots", "a size with its unit"),
        ("--workers 1 --memory-limit 4", "a size with its unit"),
        ("--workers 1 --memory-limit 100MB", "MiB or more"),
        ("--workers 2 --min-workers 2", "--min-workers needs --scheduler"),
        ("--scheduler=", "--scheduler is empty"),
        ("--scheduler tcp://127.0.0.1:port", "is no address"),
        ("--scheduler tls://127.0.0.1:1", "needs certificates"),
        (f"--scheduler 127.0.0.1:1 --tls-cert {__file__}", "needs both"),
        (f"--scheduler 127.0.0.1:1 --tls-cert {__file__} --tls-ca-file {__file__}", "in PEM"),
        ("--scheduler-file nowhere.json --wait 0.1", "nowhere.json does not exist"),
        (f"--scheduler-file {__file__} --wait 0.1", "holds no scheduler's address"),
    ],
)
def test_flags_that_cannot_be_followed(job, flags, message):
    assert message in job(*flags.split())


@pytest.mark.parametrize("listening", [False, True])
def test_an_unreachable_scheduler(job, listening):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if listening:
            silent.listen()
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert f"no dask scheduler answers at {address}" in job(
            "--scheduler", address, "--wait", 0.5
        )


@pytest.mark.slow
def test_no_workers(job, tmp_path):
    with LocalCluster(n_workers=0, protocol="tcp", **LOOPBACK) as empty:
        (tmp_path / "s.json").write_text(json.dumps({"address": empty.scheduler_address}))
        assert "has no workers" in job("--scheduler-file", tmp_path / "s.json", "--wait", 2)


def test_another_version_on_a_worker(job, shared_client, tmp_path):
    def look_first_in(folder, on):
        import sys

        from distributed import versions

        sys.path.insert(0, folder) if on else sys.path.remove(folder)
        if cached := getattr(versions, "_version_cached", None):
            cached.cache_clear()

    older = tmp_path / "site" / "daskrecon-0.0.1.dist-info"
    older.mkdir(parents=True)
    (older / "METADATA").write_text("Metadata-Version: 2.1\nName: daskrecon\nVersion: 0.0.1\n")
    worker = min(shared_client.nthreads())
    shared_client.run(look_first_in, str(older.parent), True, workers=[worker])
    try:
        message = job("--scheduler", shared_client.scheduler.address)
    finally:
        shared_client.run(look_first_in, str(older.parent), False, workers=[worker])
    assert f"the worker at {worker} has daskrecon 0.0.1" in message


@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="needs Linux's /proc")
def test_paths_that_workers_cannot_see(cli, job, client, tmp_path, monkeypatch):
    # The same name leads each process to its own working directory.
    monkeypatch.chdir(tmp_path)
    mine, there = Path("/proc/self/cwd"), ("--scheduler", client.scheduler.address)
    assert f"cannot see {mine}/kept" in job("--checkpoint", mine / "kept", *there)
    assert f"cannot see {mine};" in job("-o", mine / "out.zarr", *there)
    Path("galaxies.txt").write_text("1 2 3\n")
    run = cli("grid", mine / "galaxies.txt", "--mesh", 4, "--box", 8, "-o", "grid.h5", *there)
    assert (run.status, f"cannot see {mine}/galaxies.txt" in run.err) == (2, True)
    with pytest.raises(dr.InputError, match="cannot see"):
        dr.read_meshes(mine / "counts.h5")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_tls_admits_its_own_authority_alone(cli, job, tmp_path):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    for folder in (ours, theirs):
        subprocess.run(["sh", Path(__file__).parents[2] / "deploy/make-certificates.sh", folder])
    files = {
        f"tls_{role}_{part}": str(ours / f"{role}.{suffix}")
        for role in ("scheduler", "worker", "client")
        for part, suffix in (("cert", "pem"), ("key", "key"))
    }
    security = Security(require_encryption=True, tls_ca_file=str(ours / "ca.pem"), **files)

    def flags(folder):
        names = {"ca-file": "ca.pem", "cert": "client.pem", "key": "client.key"}
        return [f"--tls-{flag}={folder / name}" for flag, name in names.items()]

    with LocalCluster(n_workers=1, protocol="tls", security=security, **LOOPBACK) as cluster:
        address = cluster.scheduler_address
        assert cli("plan", "--mesh", 64, "--scheduler", address, *flags(ours)).status == 0
        assert "TLS handshake" in job("--scheduler", address, "--wait", 2, *flags(theirs))
        assert "not encrypted" in job("--scheduler", address.replace("tls", "tcp"), *flags(ours))


@pytest.mark.slow
def test_a_local_cluster_is_quiet_and_listens_on_loopback_alone(capfd):
    before = set(psutil.Process().children(recursive=True))
    with clients.local(1, 2**30):
        workers = set(psutil.Process().children(recursive=True)) - before
        sockets = [c for process in (psutil.Process(), *workers) for c in process.net_connections()]
    assert {c.laddr.ip for c in sockets if c.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
    assert capfd.readouterr() == ("", "")


@pytest.fixture(params=[signal.default_int_handler, signal.SIG_IGN], ids=["terminal", "background"])
def command_signals(request):
    """The handlers that the command has."""
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread can be interrupted")
    handlers = {signal.SIGINT: request.param, signal.SIGTERM: signal.default_int_handler}
    before = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.mark.slow
def test_a_worker_that_can_spill_no_more_ends_the_command(monkeypatch, command_signals):
    monkeypatch.setattr(watch, "_POLL_SECONDS", 0.1)
    monkeypatch.setattr(watch, "_SECONDS_STUCK", 0.3)
    with (
        LocalCluster(n_workers=1, protocol="tcp", memory_limit="10MB", **LOOPBACK) as cluster,
        Client(cluster) as client,
        pytest.raises(dr.InputError, match="can spill no more"),
        watch.watched(client),
    ):
        for _ in range(600):
            time.sleep(0.1)


@pytest.mark.slow
def test_a_scheduler_that_goes_away():
    with LocalCluster(n_workers=1, protocol="tcp", **LOOPBACK) as cluster:
        joined = clients.remote(cluster.scheduler_address, Security(), 1, 2)
        with pytest.raises(dr.InputError, match="lost the cluster"), joined:
            dr.reconstruct(**small_job.problem(), progress=lambda _: cluster.close())
