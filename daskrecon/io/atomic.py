"""Outputs that appear whole or not at all."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from daskrecon.core.errors import InputError
from daskrecon.engine import runtime

PathLike = str | os.PathLike[str]


def check_output(path: PathLike, overwrite: bool) -> Path:
    """Raise InputError now, before long work, if `path` cannot or may not be written."""
    path = Path(path)
    if path.is_dir() and not _is_store(path):
        raise InputError(f"{path} is a directory that is not a Zarr store; choose another name")
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} exists; choose another name, or pass --overwrite (overwrite=True)"
        )
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no directory {path.parent}")
    probe = _beside(path)
    with explain_os_errors(path):
        probe.touch()
    probe.unlink()
    return path


def unseen_by_workers(directory: Path) -> list[str]:
    """The cluster's workers that do not share this writable directory with this process."""
    if runtime.current_client() is None:
        return []
    probe = _beside(directory.absolute() / "probe")
    probe.touch()
    try:
        return sorted(_unseen([probe]))
    finally:
        probe.unlink()


def check_visible(*paths: Path) -> None:
    """Raise InputError unless every worker of the cluster can read these inputs."""
    for worker, path in sorted(_unseen(paths).items()):
        raise InputError(
            f"the worker at {worker} cannot see {path}; workers read inputs themselves, so keep "
            "them under the same path on a file system that all of them share"
        )


def check_shared(directory: Path) -> None:
    """Raise InputError unless every worker of the cluster sees this directory."""
    if unseen := unseen_by_workers(directory):
        raise InputError(
            f"the worker at {unseen[0]} cannot see {directory.absolute()}; workers write Zarr "
            "stores themselves, so choose a place on a file system that all of them share"
        )


@contextmanager
def atomic_output(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary name with the same suffix, which becomes `path` if the block succeeds.

    The caller makes a file or a directory there. Raises InputError if it cannot be written.
    """
    path = check_output(path, overwrite).absolute()
    temporary = _beside(path)
    try:
        with explain_os_errors(path):
            yield temporary
            _replace(temporary, path)
    finally:
        _remove(temporary)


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
                f"cannot write {path}: the disk is full; free some space or write elsewhere"
            ) from error
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"cannot write {path}: {error.strerror}") from error
        raise


def _unseen(paths: Sequence[Path]) -> dict[str, str]:
    """For each worker that cannot read all of `paths`, the first that it cannot."""
    client = runtime.current_client()
    if client is None or not paths:
        return {}
    # A worker that dies just now answers with an error, and does not count.
    answers = client.run(_first_unreadable, [str(p.absolute()) for p in paths], on_error="ignore")
    return {worker: path for worker, path in answers.items() if path}


def _first_unreadable(paths: list[str]) -> str | None:
    return next((path for path in paths if not os.access(path, os.R_OK)), None)


def _is_store(path: Path) -> bool:
    return any((path / name).exists() for name in ("zarr.json", ".zgroup"))


def _beside(path: Path) -> Path:
    return path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")


def _replace(new: Path, path: Path) -> None:
    if not (path.exists() and (path.is_dir() or new.is_dir())):
        new.replace(path)
        return
    # A rename cannot replace a directory, so the old one steps aside first.
    old = path.rename(_beside(path))
    try:
        new.rename(path)
    except OSError:
        old.rename(path)
        raise
    _remove(old)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
