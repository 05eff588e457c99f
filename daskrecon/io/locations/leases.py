"""A folder's lease, which keeps a second run out. It needs neither locks nor clocks that agree.

A run leaves a claim in the folder, and beside it a pulse that changes while the run lives. A
newcomer removes a claim whose process is gone or whose pulse has stopped. Should that run be alive
after all, it finds its claim gone before it next stores or removes a step, and ends.
"""

import json
import logging
import os
import socket
import threading
import time
import uuid
from contextlib import suppress

from daskrecon.core.errors import InputError
from daskrecon.io.locations.paths import Location
from daskrecon.io.locations.temporaries import is_running, machine

_SECONDS_BETWEEN_BEATS = 2.0
_SECONDS_UNTIL_DEAD = 20.0
_log = logging.getLogger(__name__)
_held_here: set[str] = set()


class Lease:
    """Holds `folder` until `release`. Raises InputError if a run that is alive has it."""

    def __init__(self, folder: Location) -> None:
        self._folder, self._pid = folder, os.getpid()
        self._claim = folder / f".run-{uuid.uuid4().hex}.claim"
        self._released = threading.Event()
        self._heartbeat = threading.Thread(target=self._beat, name="daskrecon-lease", daemon=True)
        for claim in self._others():
            self._remove_if_dead(claim)
        holder = {"host": socket.gethostname(), "machine": machine(), "pid": self._pid}
        _held_here.add(self._claim.name)
        try:
            self._claim.write_bytes(json.dumps(holder).encode())
            self._heartbeat.start()
            # Of two that claim at once, at least one sees the other.
            if self._others():
                raise self._in_use("which started at the same moment")
        except BaseException:
            self.release()
            raise

    def check(self) -> None:
        """Raise InputError unless the folder is still this run's."""
        if not self._claim.exists():
            raise InputError(
                f"the checkpoint {self._folder} was removed, or taken over by another run, while "
                "this one used it; give each run a folder of its own"
            )

    def release(self) -> None:
        """Let the next run in. A forked process cannot release its parent's lease."""
        if self._released.is_set() or os.getpid() != self._pid:
            return
        self._released.set()
        _held_here.discard(self._claim.name)
        if self._heartbeat.is_alive() and self._heartbeat is not threading.current_thread():
            self._heartbeat.join(_SECONDS_UNTIL_DEAD)
        with suppress(OSError, InputError):
            _remove(self._claim)

    def _others(self) -> list[Location]:
        return [one for one in self._folder.glob(".run-*.claim") if one.name != self._claim.name]

    def _remove_if_dead(self, claim: Location) -> None:
        try:
            holder = json.loads(_content(claim))
        except ValueError:  # Its run is writing it, or was killed at that.
            holder = {}
        who = f"process {holder['pid']} on {holder['host']}" if holder else "which is starting"
        here = holder.get("machine") == machine()
        if here and holder["pid"] == self._pid:
            if claim.name in _held_here:
                raise self._in_use("in this process")
        elif not here or is_running(holder["pid"]):
            _log.info("%s is claimed by another run (%s); seeing if it lives", self._folder, who)
            first, deadline = _content(_pulse(claim)), time.monotonic() + _SECONDS_UNTIL_DEAD
            while time.monotonic() < deadline and claim.exists():
                time.sleep(_SECONDS_BETWEEN_BEATS / 4)
                if _content(_pulse(claim)) not in (first, b""):
                    raise self._in_use(who)
        _remove(claim)

    def _in_use(self, who: str) -> InputError:
        return InputError(
            f"the checkpoint {self._folder} is in use by another run ({who}); let that finish, "
            "or name another directory"
        )

    def _beat(self) -> None:
        while not self._released.wait(_SECONDS_BETWEEN_BEATS):
            # A beat may be lost, as to a full disk. The run's own writes report that.
            with suppress(OSError, InputError):
                if self._claim.exists():
                    _pulse(self._claim).write_bytes(uuid.uuid4().hex.encode())


def _pulse(claim: Location) -> Location:
    return claim.with_name(f"{claim.stem}.pulse")


def _remove(claim: Location) -> None:
    _pulse(claim).unlink(missing_ok=True)
    claim.unlink(missing_ok=True)


def _content(file: Location) -> bytes:
    try:
        return file.read_bytes()
    except FileNotFoundError:
        return b""
