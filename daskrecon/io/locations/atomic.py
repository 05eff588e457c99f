"""Outputs that appear whole or not at all, on a disk or behind a URL."""

import asyncio
import errno
import logging
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from dask.utils import format_bytes

from daskrecon.core.errors import InputError
from daskrecon.engine import runtime
from daskrecon.io.locations.paths import Location, PathLike, StorageError, Url, locate
from daskrecon.io.locations.temporaries import (
    final_name,
    is_abandoned,
    new_scratch_folder,
    partial_name,
    partials,
)

_ROOTS = ("zarr.json", ".zgroup")
_METADATA = (*_ROOTS, ".zarray", ".zmetadata")
# Stands in a store behind a URL while it is being filled, so that its remains may be replaced.
_UNFINISHED = ".unfinished"
_log = logging.getLogger(__name__)


def check_output(path: PathLike, overwrite: bool) -> Location:
    """Raise InputError now, before long work, if `path` cannot or may not be written."""
    path = locate(path)
    _check_free(path, overwrite)
    if isinstance(path, Path):
        if not path.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no directory {path.parent}")
        _remove_abandoned(path, replaced=False)
    probe = partial_name(path)
    with explain_os_errors(path):
        try:
            probe.write_bytes(b"")
        except StorageError as error:
            raise StorageError(str(error).replace(probe.name, path.name)) from None
    probe.unlink()
    return path


def check_room(path: Location, size: float, what: str) -> None:
    """Raise InputError if the disk of `path` has no room for `size` bytes. A URL passes."""
    if (free := free_bytes(path)) is not None and size > free:
        raise InputError(
            f"{what} needs at least {format_bytes(int(size))}, and the disk of {path} has "
            f"{format_bytes(free)} free; free some space or write elsewhere"
        )


def free_bytes(path: Location) -> int | None:
    """The room on the disk where `path` is or would be. None for a URL, or if it is not told."""
    if isinstance(path, Path):
        with suppress(OSError):
            nearest = next(one for one in (path, *path.absolute().parents) if one.is_dir())
            usage = shutil.disk_usage(nearest)
            # Some network file systems report no size at all.
            return usage.free if usage.total else None
    return None


def check_finished(path: Location) -> None:
    """For a store that does not open: raise InputError if a whole copy stands beside it."""
    with suppress(OSError, StorageError):
        for copy in partials(path.parent):
            if final_name(copy) == path.name and is_store(copy):
                raise InputError(
                    f"a write of {path} has not finished, and {copy} is a whole copy; if that run "
                    "has ended, read the copy, or repeat the run"
                )


def is_store(path: Location) -> bool:
    """Whether this is a Zarr group, of either Zarr format."""
    try:
        return any((path / name).is_file() for name in _ROOTS)
    except StorageError:
        # To a signed URL, or without the right to list, S3 forbids every key that is absent.
        if path.is_file():
            return False
        raise


def unseen_by_workers(directory: Location) -> list[str]:
    """The cluster's workers that do not share this writable directory with this process."""
    if runtime.current_client() is None:
        return []
    probe = partial_name(directory.absolute() / "probe")
    probe.write_bytes(b"")
    try:
        return sorted(_unseen([probe]))
    finally:
        probe.unlink()


def check_visible(*paths: Location) -> None:
    """Raise InputError unless every worker of the cluster can read these inputs."""
    if faults := _unseen(paths):
        worker, fault = min(faults.items())
        raise InputError(
            f"the worker at {worker} {fault}; workers read inputs themselves, so each needs the "
            "same path on a file system that all of them share, or a URL and its credentials"
        )


def check_shared(directory: Location) -> None:
    """Raise InputError unless every worker of the cluster sees this directory."""
    if unseen := unseen_by_workers(directory):
        remedy = (
            "give each the same driver, endpoint and credentials"
            if isinstance(directory, Url)
            else "choose a URL, or a place on a file system that all of them share"
        )
        raise InputError(
            f"the worker at {unseen[0]} cannot see {directory.absolute()}; workers write Zarr "
            f"stores themselves, so {remedy}"
        )


@contextmanager
def atomic_output(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary local name with the same suffix, which becomes `path` if all goes well.

    The caller makes a file or a Zarr store there. For a URL, that is in the temporary directory
    and is then uploaded. Raises InputError if it cannot be written.
    """
    with staged_output(path, overwrite) as staged:
        if isinstance(staged, Path):
            yield staged
            return
        folder = new_scratch_folder()
        try:
            local = folder / final_name(staged)
            yield local
            staged.upload(local)
        finally:
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def staged_output(path: PathLike, overwrite: bool) -> Iterator[Location]:
    """As `atomic_output`, for a writer that can write to a URL: the name is beside `path`."""
    path = check_output(path, overwrite).absolute()
    staged = partial_name(path)
    try:
        with explain_os_errors(path):
            yield staged
            if not overwrite:
                # Another run may have taken the name meanwhile.
                _check_free(path, overwrite)
            if isinstance(path, Path):
                _rename(Path(staged), path)
    except BaseException:
        _discard(staged)
        raise
    if isinstance(path, Url) and isinstance(staged, Url):
        # The old output may be gone before the copy ends, so a failure leaves the staged one.
        kept = f"The whole output is at {staged}"
        try:
            _copy_root_last(staged, path)
        except StorageError as error:
            raise StorageError(f"{error}. {kept}") from None
        except BaseException:
            _log.warning("%s was not finished. %s", path, kept)
            raise
        _discard(staged)
    _remove_abandoned(path, replaced=True)


@contextmanager
def explain_os_errors(path: PathLike) -> Iterator[None]:
    """Turn the system's refusal to write `path` into an InputError."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        # HDF5 reports the system's error number only in its message.
        full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
        if full or os.strerror(errno.ENOSPC) in str(error):
            raise InputError(
                f"cannot write {locate(path)}: the disk is full; free some space or write elsewhere"
            ) from error
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"cannot write {locate(path)}: {error.strerror}") from error
        raise


def remove(path: Location) -> None:
    """Remove a file or a folder, if it is there. A store ceases to open before it loses a chunk."""
    if isinstance(path, Path) and (path.is_symlink() or not path.is_dir()):
        path.unlink(missing_ok=True)
        return
    for name in _ROOTS:
        with suppress(OSError):
            (path / name).unlink()
    if isinstance(path, Url):
        path.remove_all()
        return
    with suppress(OSError):
        # Tasks that still run write by the old name, and would else fill the folder again.
        path = path.rename(partial_name(path))
    shutil.rmtree(path, ignore_errors=True)


def flush(descriptor: int) -> None:
    """Send an open file or folder to the device, on file systems that can."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise


def flush_folder(folder: Path) -> None:
    """Send the names in a folder to the device. Windows can open no folder, and needs none."""
    with suppress(PermissionError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            flush(descriptor)
        finally:
            os.close(descriptor)


def _unseen(paths: Sequence[Location]) -> dict[str, str]:
    """For each worker that cannot read all of `paths`, its fault with the first."""
    client = runtime.current_client()
    if client is None or not paths:
        return {}
    # With no worker yet, there would be nobody to ask.
    runtime.resources()
    # A worker that dies just now answers with an error, and does not count.
    answers = client.run(_first_fault, [path.absolute() for path in paths], on_error="ignore")
    return {worker: fault for worker, fault in answers.items() if fault}


async def _first_fault(paths: list[Location]) -> str | None:
    for path in paths:
        try:
            # In a thread, as a slow server must not stop the worker's event loop.
            if not await asyncio.to_thread(_is_readable, path):
                return f"cannot see {path}"
        except StorageError as error:
            return str(error)
    return None


def _is_readable(path: Location) -> bool:
    return os.access(path, os.R_OK) if isinstance(path, Path) else path.exists() or is_store(path)


def _check_free(path: Location, overwrite: bool) -> None:
    if not path.exists():
        return
    if path.is_dir() and not is_store(path):
        if (path / _UNFINISHED).exists():
            return
        raise InputError(f"{path} is a directory that is not a Zarr store; choose another name")
    if not overwrite:
        raise InputError(f"{path} exists; choose another name, or pass --overwrite")
    if isinstance(path, Path) and (held := next(path.glob("*/inputs.zarr"), None)):
        raise InputError(
            f"{path} holds the checkpoint {held.parent}, which would go with it; move that, or "
            "choose another name"
        )


def _discard(staged: Location) -> None:
    try:
        remove(staged)
    except StorageError:
        _log.warning("%s could not be removed; a later write there will remove it", staged)


def _remove_abandoned(path: Location, replaced: bool) -> None:
    """Remove what killed runs left in the folder of `path`.

    A whole store may be the only copy of a result, so it stays until its own name is `replaced`.
    """
    with suppress(OSError, StorageError):
        for old in filter(is_abandoned, partials(path.parent)):
            if (replaced and final_name(old) == path.name) or not is_store(old):
                remove(old)


def _rename(new: Path, path: Path) -> None:
    if not (path.exists() and (path.is_dir() or new.is_dir())):
        new.replace(path)
        return
    # A rename cannot replace a directory, so the old one steps aside first.
    old = path.rename(partial_name(path))
    try:
        new.rename(path)
    except OSError:
        old.rename(path)
        raise
    remove(old)


def _copy_root_last(new: Url, path: Url) -> None:
    """Stands in for a rename, within the server. One object appears whole by itself."""
    with new.reached() as (system, source), path.reached("write") as (_, target):
        if new.is_file():
            if path.is_dir():
                remove(path)
            system.cp_file(source, target)
            return
        if path.is_file():
            path.unlink()
        path.mkdir()
        (path / _UNFINISHED).write_bytes(b"")
        for name in _ROOTS:
            (path / name).unlink()
        path.remove_all(keep=_UNFINISHED)
        names = [str(file.relative_to(new)) for file in new.rglob("*")]
        chunks = [name for name in names if name.rpartition("/")[2] not in _METADATA]
        roots = [name for name in names if name in _METADATA]
        for group in (chunks, sorted({*names} - {*chunks, *roots}), roots):
            if group:
                system.copy([f"{source}/{n}" for n in group], [f"{target}/{n}" for n in group])
        (path / _UNFINISHED).unlink()
