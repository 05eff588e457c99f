"""Temporary names that say whose they are, so that a later run can remove what a killed one left.

A name holds its machine, its process and its day. It is abandoned once that process has gone or,
since another machine's processes cannot be seen, after a week.
"""

import os
import re
import shutil
import socket
import tempfile
import time
import uuid
import zlib
from contextlib import suppress
from pathlib import Path

import psutil

from daskrecon.io.locations.paths import Location

_DAYS_UNTIL_ABANDONED = 7
_OWNER = r"(?P<machine>[0-9a-f]{8})_(?P<pid>\d{1,9})_(?P<day>\d+)_[0-9a-f]{6}"
_PARTIAL = re.compile(rf"\.partial-{_OWNER}-(?P<name>.*)", re.S)
_SCRATCH = re.compile(rf"daskrecon-{_OWNER}")


def partial_name(path: Location) -> Location:
    """A new hidden name beside `path`, with the same suffix."""
    return path.with_name(f".partial-{_owner()}-{final_name(path)}")


def final_name(path: Location) -> str:
    """The name that a partial file was to take, or else the path's own."""
    match = _PARTIAL.fullmatch(path.name)
    return match["name"] if match else path.name


def partials(folder: Location) -> list[Location]:
    """The partial files and stores in a folder, of any run."""
    return [path for path in folder.glob(".partial-*") if _PARTIAL.fullmatch(path.name)]


def is_abandoned(path: Location) -> bool:
    """Whether this is a partial file or a scratch folder of ours whose run has ended."""
    owner = _PARTIAL.fullmatch(path.name) or _SCRATCH.fullmatch(path.name)
    if owner is None:
        return False
    if owner["machine"] == _machine_code():
        return not is_running(int(owner["pid"]))
    return _today() - int(owner["day"]) > _DAYS_UNTIL_ABANDONED


def new_scratch_folder() -> Path:
    """A private folder in the temporary directory, from which abandoned ones are removed first."""
    root = Path(tempfile.gettempdir())
    for old in filter(is_abandoned, root.glob("daskrecon-*")):
        shutil.rmtree(old, ignore_errors=True)
    folder = root / f"daskrecon-{_owner()}"
    folder.mkdir(mode=0o700)
    return folder


def machine() -> str:
    """The same for processes that can see each other's ids, which containers on a host cannot."""
    names = [socket.gethostname()]
    with suppress(OSError):
        names.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
        names.append(str(Path("/proc/self/ns/pid").readlink()))
    return " ".join(names)


def is_running(pid: int) -> bool:
    """Whether this machine has a live process of that id."""
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)


def _owner() -> str:
    return f"{_machine_code()}_{os.getpid()}_{_today()}_{uuid.uuid4().hex[:6]}"


def _machine_code() -> str:
    return f"{zlib.crc32(machine().encode()):08x}"


def _today() -> int:
    return int(time.time() // 86400)
