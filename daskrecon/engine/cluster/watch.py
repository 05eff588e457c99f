"""Reporting on a cluster while it works, and explaining the ways in which it fails."""

import _thread
import logging
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from dask.utils import format_bytes
from distributed import KilledWorker, Scheduler
from distributed.comm import CommClosedError

from daskrecon.core.errors import InputError

_log = logging.getLogger(__name__)
_POLL_SECONDS = 2.0
# A worker that is paused and spills nothing more for this long never will.
_SECONDS_STUCK = 60.0
_RESUME = "a run with --checkpoint resumes when the command is repeated"


@contextmanager
def watched(client: Any) -> Iterator[None]:
    """Log workers that join and leave. A cluster that fails or is stuck ends in InputError."""
    address, watcher = client.scheduler.address, _Watcher(client)
    watcher.start()
    try:
        yield
    except KeyboardInterrupt:
        if watcher.fault is None:
            raise
        raise InputError(watcher.fault) from None
    except KilledWorker as error:
        raise InputError(
            f"workers died {error.allowed_failures + 1} times in the same task, most likely for "
            f"lack of memory; raise --memory-limit, or cut more --chunks; {_RESUME}"
        ) from error
    except Exception as error:
        if client.status == "running" and not isinstance(error, CommClosedError | CancelledError):
            raise
        raise InputError(f"lost the cluster at {address}; start it again; {_RESUME}") from error
    finally:
        watcher.done.set()


class _Watcher(threading.Thread):
    def __init__(self, client: Any) -> None:
        super().__init__(daemon=True)
        self.done = threading.Event()
        self.fault: str | None = None
        self._client = client
        self._known = set(client.nthreads())
        self._paused_since: dict[tuple[str, int], float] = {}

    def run(self) -> None:
        while not self.done.wait(_POLL_SECONDS):
            try:
                workers = self._client.scheduler_info(n_workers=-1)["workers"]
            except Exception:  # The main thread meets the same failure, and reports it.
                continue
            if self.done.is_set():
                return
            self._report_changes(set(workers))
            if fault := self._stuck(workers):
                self.fault = fault
                # A shell starts background jobs with SIGINT ignored; the command heeds SIGTERM too.
                ignored = signal.getsignal(signal.SIGINT) == signal.SIG_IGN
                _thread.interrupt_main(signal.SIGTERM if ignored else signal.SIGINT)
                return

    def _report_changes(self, now: set[str]) -> None:
        if now != self._known:
            changes = len(now - self._known), len(self._known - now), len(now)
            waiting = "" if now else "; waiting for one to join"
            _log.info("workers: %d joined, %d left, %d now%s", *changes, waiting)
        self._known = now

    def _stuck(self, workers: dict[str, Any]) -> str | None:
        now = time.monotonic()
        paused = [
            (address, worker["metrics"]["spilled_bytes"]["disk"])
            for address, worker in workers.items()
            if worker["status"] == "paused"
        ]
        self._paused_since = {state: self._paused_since.get(state, now) for state in paused}
        for (address, spilled), since in self._paused_since.items():
            if now - since > _SECONDS_STUCK:
                if not self._blocks_this_run(address):
                    _log.info("the worker at %s is paused, and not by this run alone", address)
                    self._paused_since[address, spilled] = now
                    continue
                worker = workers[address]
                return (
                    f"the worker at {address} has filled its {format_bytes(worker['memory_limit'])}"
                    f" and can spill no more: either the disk of {worker['local_directory']} is "
                    f"full, or --memory-limit is too low; {_RESUME}"
                )
        return None

    def _blocks_this_run(self, address: str) -> bool:
        try:
            return self._client.run_on_scheduler(_needed_by_us_alone, address, self._client.id)
        except Exception:  # As above.
            return False


def _needed_by_us_alone(address: str, client: str, dask_scheduler: Scheduler) -> bool:
    """Whether a paused worker is one that we need, and nobody else's work may yet free it."""
    if any(state.wants_what for name, state in dask_scheduler.clients.items() if name != client):
        return False
    worker = dask_scheduler.workers[address]
    return bool(worker.processing or worker.has_what or not dask_scheduler.running)
