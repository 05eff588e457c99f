"""Clients of a local cluster or of a running scheduler, checked before any work."""

import asyncio
import json
import logging
import math
import ssl
import tempfile
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from dask.utils import format_bytes
from distributed import Client, LocalCluster, Security, rpc
from distributed.comm import parse_address
from distributed.comm.addressing import parse_host_port
from distributed.versions import VersionMismatchWarning

from daskrecon.core.errors import InputError, quiet, warn
from daskrecon.engine import runtime
from daskrecon.engine.cluster.watch import watched

_log = logging.getLogger(__name__)
_DEFAULT_PORT = 8786
_SMALLEST_LIMIT = math.ceil((runtime.PROCESS_BYTES / runtime.PAUSE) / 2**20 + 32) * 2**20
# Tasks are pickled by name, so these must agree. The scheduler unpickles them too.
_MUST_MATCH = ("python", "daskrecon", "dask", "distributed")
_SHOULD_MATCH = ("numpy",)
# A terminal sends Ctrl-C to every process. Our workers leave it to the command, which closes them.
_IGNORE_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"
_LOCAL_SETTINGS = {
    # A stolen task drags its chunks to the thief, and the next one drags them back.
    "distributed.scheduler.work-stealing": False,
    # After this long dask gives up on a dead worker, even one that is slowly starting again.
    "distributed.deploy.lost-worker-timeout": "1h",
    # Only a dashboard would show these.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    # dask's clocks tick 50 times a second in every process, only to warn of a blocked one.
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.disk": False,
}


@contextmanager
def local(workers: int, memory: int | None) -> Iterator[Client]:
    """Compute on new worker processes of `memory` bytes each, which listen on loopback alone.

    Raises InputError for a limit that leaves no room to work.
    """
    here = runtime.local_resources()
    memory = memory or here.memory // workers
    if memory < _SMALLEST_LIMIT:
        raise InputError(
            f"a worker of {format_bytes(memory)} has no room beside Python and its libraries; "
            f"give each a --memory-limit of {_SMALLEST_LIMIT >> 20}MiB or more"
        )
    if workers * memory > here.memory:
        warn(
            f"{workers} workers of {format_bytes(memory)} may use more than this machine's "
            f"{format_bytes(here.memory)}, and be killed before they spill"
        )
    _check_spill_folder()
    with (
        _quiet(),
        dask.config.set(_LOCAL_SETTINGS),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=math.ceil(here.threads / workers),
            memory_limit=min(memory, here.memory),
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
            preload=[_IGNORE_CTRL_C],
        ) as cluster,
        Client(cluster) as client,
        watched(client),
    ):
        yield client


@contextmanager
def remote(address: str, security: Security, workers: int, wait: float) -> Iterator[Client]:
    """Compute on a running scheduler, after waiting `wait` seconds at most for it and its workers.

    Raises InputError if it cannot be reached, has too few workers, or runs other versions.
    """
    address = _whole_address(address, security)
    with _quiet(), ExitStack() as stack:
        try:
            asyncio.run(_check_scheduler(address, security, wait))
            client = stack.enter_context(Client(address, security=security, timeout=wait))
        except Exception as error:  # Whatever answers on a wrong port can cause any error.
            raise InputError(_unreachable(address, error)) from error
        try:
            runtime.await_workers(client, workers, wait)
        except TimeoutError:
            found = len(client.nthreads())
            has = f"only {found} of {workers} workers" if found else "no workers"
            raise InputError(
                f"the scheduler at {address} has {has} after {wait:g} s; start them with "
                f"`dask worker {address}`, or allow more time with --wait"
            ) from None
        with watched(client):
            _check_versions(client)
            _log.info("cluster: %s, workers: %d", address, len(client.nthreads()))
            yield client


def credentials(ca_file: str | None, cert: str | None, key: str | None) -> Security:
    """TLS from these PEM files, or with none whatever dask's configuration names."""
    files = {"tls_ca_file": ca_file, "tls_client_cert": cert, "tls_client_key": key}
    security = Security(require_encryption=True, **files) if ca_file else Security()
    try:
        security.get_connection_args("client")
    except OSError as error:
        names = ", ".join(filter(None, (getattr(security, name) for name in files)))
        raise InputError(
            f"cannot use {names} for TLS ({error}); they must be the authority's certificate, "
            "the client's, and its key, in PEM"
        ) from error
    return security


def address_in(path: Path, wait: float) -> str:
    """The address in a scheduler file, which may take `wait` seconds to appear."""
    deadline = time.monotonic() + wait
    while True:
        try:
            return str(json.loads(path.read_text())["address"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            if time.monotonic() < deadline:
                time.sleep(0.1)
                continue
            fault = "does not exist" if not path.exists() else "holds no scheduler's address"
            raise InputError(
                f"{path} {fault} after {wait:g} s; start `dask scheduler --scheduler-file {path}`, "
                "or allow more time with --wait"
            ) from error


def _check_spill_folder() -> None:
    folder = Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"probe")
    except OSError as error:
        raise InputError(
            f"workers cannot spill to {folder}: {error.strerror}; name another folder in "
            "DASK_TEMPORARY_DIRECTORY"
        ) from error


async def _check_scheduler(address: str, security: Security, wait: float) -> None:
    """Raise unless a scheduler answers. A Client would wait for ever on a port that is silent."""
    async with rpc(
        address, connection_args=security.get_connection_args("client"), timeout=wait
    ) as peer:
        # dask's own timeout comes first, as its error holds the cause.
        identity = await asyncio.wait_for(peer.identity(), wait + 1)
    if identity["type"] != "Scheduler":
        raise ConnectionError(identity["type"])


def _check_versions(client: Client) -> None:
    """Raise InputError if the scheduler or a worker lacks a package or has another version."""
    found = client.get_versions(packages=["daskrecon"])
    places = {"the scheduler": found["scheduler"]}
    places |= {f"the worker at {address}": one for address, one in sorted(found["workers"].items())}
    for name in _MUST_MATCH + _SHOULD_MATCH:
        ours = _version(found["client"], name)
        for place, report in places.items():
            if (theirs := _version(report, name)) != ours:
                has = f"{name} {theirs}" if theirs else f"no {name}"
                message = (
                    f"{place} has {has}, and this command runs {name} {ours}; "
                    "start the scheduler and the workers from the same environment"
                )
                if name in _MUST_MATCH:
                    raise InputError(message)
                warn(message)
                break


def _version(report: dict[str, Any], name: str) -> str | None:
    version = report["packages"].get(name)
    # Python's patch releases share their bytecode.
    return ".".join(version.split(".")[:2]) if name == "python" else version


def _whole_address(address: str, security: Security) -> str:
    if "://" not in address:
        address = f"{'tls' if security.require_encryption else 'tcp'}://{address}"
    try:
        scheme, place = parse_address(address)
        if scheme in ("tcp", "tls"):
            host, port = parse_host_port(place, _DEFAULT_PORT)
            if not (host and 0 < port < 2**16):
                raise ValueError
    except ValueError:
        raise InputError(f"{address} is no address; write one as tcp://HOST:8786") from None
    if scheme == "tls" and not (security.tls_ca_file and security.tls_client_cert):
        raise InputError(f"{address} needs certificates; give --tls-ca-file, --tls-cert, --tls-key")
    if scheme == "tcp" and security.require_encryption:
        raise InputError(
            f"{address} is not encrypted, but TLS was asked for; use its tls:// address"
        )
    return address


def _unreachable(address: str, error: BaseException) -> str:
    causes = [error]
    while (cause := causes[-1].__cause__ or causes[-1].__context__) and cause not in causes:
        causes.append(cause)
    if any(isinstance(cause, ssl.SSLError) or "TLS" in str(cause) for cause in causes):
        return (
            f"the TLS handshake with {address} failed; the scheduler's certificate and this "
            "client's must be in date, and signed by the authority in --tls-ca-file"
        )
    return (
        f"no dask scheduler answers at {address}; check that it is running there, its port "
        "(not the dashboard's), and whether it is tcp:// or tls://; --wait allows more time"
    )


def _quiet() -> AbstractContextManager[None]:
    """Hold back dask's own logs: what matters of them reaches the user as our errors."""
    loggers = ("distributed", "tornado", "asyncio")
    return quiet(loggers, logging.CRITICAL + 1, VersionMismatchWarning)
