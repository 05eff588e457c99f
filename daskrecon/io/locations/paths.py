"""Where a file is: a local path, or a URL of anything that fsspec reaches.

`locate` gives a `pathlib.Path` or a `Url`. A `Url` has the methods of a path that readers need, so
code that keeps to those serves both. Libraries that open files by name must be handed a stream.
"""

import fnmatch
import glob
import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Literal, NamedTuple, NoReturn
from urllib.parse import unquote

from daskrecon.core.errors import InputError

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer
    from fsspec import AbstractFileSystem

PathLike = str | os.PathLike[str]

# A user and a password, which may hold a slash as a cloud's secret keys do. A port is no password.
_LOGIN = r"(?:[^/@\s:]*:(?!\d+/)(?:(?!://)[^@\s])*@(?:[^/\s]*@)?|[^/\s]*@)"
# The scheme with any login, the path, and a query or the rest of a chain. A `?` that starts no
# `name=value` is a wildcard.
_URL = re.compile(rf"((?:\w+::)*[A-Za-z][\w+.-]+://{_LOGIN}?)(.*?)((?:\?[^/=]*=|::).*)?", re.S)
_USER = re.compile(rf"(?<=://){_LOGIN}")
_SECRET = re.compile(r"@|[?&][\w-]*(sig|token|key|credential|secret|pass|auth)[\w-]*=", re.I)
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s/=]*=[^\s'\"]*")
_CLOUDS = {"s3": "s3", "s3a": "s3", "gs": "gcs", "gcs": "gcs"}
_EXTRAS = {**_CLOUDS, "http": "http", "https": "http"}
_BUCKETS = (*_CLOUDS, "abfs", "az")
_FIRST_READ_AHEAD, _MOST_READ_AHEAD = 2**16, 2**23


class StorageError(InputError):
    """A URL's driver, server, bucket or permission is at fault, and not the file's content."""


class _Stat(NamedTuple):
    st_size: int


@dataclass(frozen=True, order=True, repr=False)
class Url:
    """A file or a folder behind fsspec. It prints without credentials, and pickles as text.

    Each process finds its own credentials, in its environment. Methods raise FileNotFoundError
    where a path's would, and StorageError for any other failure.
    """

    _head: str
    _path: str
    _tail: str = ""

    def __str__(self) -> str:
        return redacted(self._whole)

    def __repr__(self) -> str:
        return f"Url({str(self)!r})"

    def __fspath__(self) -> NoReturn:
        # Taken for a path, it would name a local folder called `s3:`.
        raise StorageError(f"{self} is a URL, and only a local path will do here")

    def __truediv__(self, name: str) -> "Url":
        return replace(self, _path=f"{self._path}/{name}" if self._path else name)

    @property
    def name(self) -> str:
        return self._path.rpartition("/")[2]

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    @property
    def stem(self) -> str:
        return PurePosixPath(self.name).stem

    @property
    def parts(self) -> tuple[str, ...]:
        return tuple(self._path.split("/"))

    @property
    def parent(self) -> "Url":
        return replace(self, _path=self._path.rpartition("/")[0])

    def with_name(self, name: str) -> "Url":
        return self.parent / name

    def absolute(self) -> "Url":
        return self

    resolve = absolute

    def relative_to(self, folder: "Url") -> PurePosixPath:
        return PurePosixPath(self._path).relative_to(folder._path)

    def exists(self) -> bool:
        return self._kind() is not None

    def is_file(self) -> bool:
        return self._kind() == "file"

    def is_dir(self) -> bool:
        return self._kind() == "directory"

    def stat(self) -> _Stat:
        with self.reached() as (system, path):
            size = system.info(path)["size"]
            # A web server need not tell a size.
            return _Stat(len(system.cat_file(path)) if size is None else size)

    def iterdir(self) -> Iterator["Url"]:
        with self.reached() as (system, path):
            found = {entry.rstrip("/") for entry in system.ls(path, detail=False)}
        return (self / entry.rpartition("/")[2] for entry in sorted(found - {path.rstrip("/")}))

    def glob(self, pattern: str) -> Iterator["Url"]:
        """What this folder itself holds under a matching name."""
        with suppress(FileNotFoundError):
            yield from (one for one in self.iterdir() if fnmatch.fnmatchcase(one.name, pattern))

    def rglob(self, pattern: str) -> Iterator["Url"]:
        """The files at any depth that have a matching name. Unlike a path's, no folders."""
        with self.reached() as (system, path):
            names = [found.removeprefix(path).strip("/") for found in system.find(path)]
        files = (self / name for name in names if name)
        return (file for file in files if fnmatch.fnmatchcase(file.name, pattern))

    def open(self, mode: Literal["rb"] = "rb") -> io.BufferedReader:
        """A seekable file, which fetches little more than the ranges that are read."""
        assert mode == "rb", "write through atomic_output"
        return io.BufferedReader(_RangedFile(self))

    def read_bytes(self, start: int | None = None, stop: int | None = None) -> bytes:
        with self.reached() as (system, path):
            return system.cat_file(path, start=start, end=stop)

    def read_text(self, encoding: str = "utf-8", errors: str = "strict") -> str:
        return self.read_bytes().decode(encoding, errors)

    def write_bytes(self, data: bytes) -> None:
        with self.reached("write") as (system, path):
            system.pipe_file(path, data)

    def mkdir(self, parents: bool = True, exist_ok: bool = True) -> None:
        """Make the folder where there is such a thing. Never makes a bucket."""
        if self._scheme not in _BUCKETS:
            with self.reached("write") as (system, path):
                system.makedirs(path, exist_ok=True)

    def unlink(self, missing_ok: bool = True) -> None:
        with suppress(FileNotFoundError), self.reached("remove") as (system, path):
            system.rm_file(path)

    def upload(self, local: Path) -> None:
        """Copy a local file, or a folder's files, here."""
        files = [file for file in local.rglob("*") if file.is_file()] if local.is_dir() else [local]
        with self.reached("write") as (system, path):
            targets = ["/".join([path, *file.relative_to(local).parts]) for file in files]
            # Given one name, fsspec would read [, * and ? in it as a pattern. Lists are literal.
            system.put([str(file) for file in files], targets)

    def remove_all(self, keep: str | None = None) -> None:
        """Remove this file or folder, if it is there, or all in it but the file named `keep`."""
        with suppress(FileNotFoundError), self.reached("remove") as (system, path):
            files = [name for name in system.find(path) if name != f"{path}/{keep}"]
            # fsspec's removal of many at once reads every name as a pattern.
            for name in filter(glob.has_magic, files):
                system.rm_file(name)
            if plain := [name for name in files if not glob.has_magic(name)]:
                system.rm(plain)
            if keep is None and self._scheme not in _BUCKETS:
                for folder in sorted(system.find(path, withdirs=True), reverse=True):
                    system.rmdir(folder)

    @contextmanager
    def reached(self, verb: str = "read") -> Iterator[tuple["AbstractFileSystem", str]]:
        """Yield fsspec's file system and the path in it, and explain what fails in the block."""
        from fsspec.core import url_to_fs

        # Other processes write too, so a listing that was kept would be stale.
        options = {"use_listings_cache": False} if self._scheme in _BUCKETS else {}
        try:
            yield url_to_fs(self._whole, **options)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # Each driver has its own types.
            # Not chained, as the driver's own message may hold credentials.
            raise self._explained(error, verb) from None

    @property
    def _whole(self) -> str:
        return self._head + self._path + self._tail

    @property
    def _scheme(self) -> str:
        return self._head.partition("://")[0]

    def _kind(self) -> str | None:
        with suppress(FileNotFoundError), self.reached() as (system, path):
            return system.info(path)["type"]
        return None

    def _explained(self, error: Exception, verb: str) -> Exception:
        origin = error.__cause__ or error
        response = getattr(origin, "response", None)
        code = response.get("Error", {}).get("Code") if isinstance(response, dict) else None
        cause = str(origin) or type(origin).__name__
        if isinstance(error, ImportError) and self._scheme in _EXTRAS:
            cause = f"its driver is missing; pip install 'daskrecon[{_EXTRAS[self._scheme]}]'"
        elif isinstance(error, ImportError):
            cause = f"its driver is missing ({error})"
        elif code == "NoSuchBucket":
            cause = f"there is no bucket {self.parts[0]}"
        elif isinstance(error, PermissionError) or getattr(origin, "status", 0) in (401, 403):
            cause = f"permission denied ({cause}); check the credentials and what they allow"
        elif isinstance(error, FileNotFoundError) and verb != "write" and _is_absence(origin):
            return FileNotFoundError(2, "No such file or directory", str(self))
        for user in _USER.findall(self._whole):
            secret = user[:-1].split(":", 1)[-1]
            cause = cause.replace(user, "").replace(secret, "***") if secret else cause
        return StorageError(f"cannot {verb} {self}: {redacted(cause)}")


Location = Path | Url


def locate(path: PathLike) -> Location:
    """A `Url` for text that starts as `scheme://`, and a `Path` for all else and for `file://`.

    Raises InputError for what is no path, and for a URL that `pathlib` has spoilt, since that would
    name a local folder.
    """
    if isinstance(path, Url):
        return path
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a file or a folder is named by its path or URL, and not by {path!r:.80}")
    text = os.fspath(path)
    if text.startswith(("file://", "local://")):
        return Path(unquote(text.partition("://")[2]).removeprefix("localhost"))
    if match := _URL.fullmatch(text):
        url = Url(match[1], match[2].rstrip("/"), match[3] or "")
        if match[1].endswith("@") and text.partition("://")[0] in _CLOUDS:
            raise InputError(f"{url} takes its credentials from the environment, not from the URL")
        return url
    if (spoilt := re.match(r"(\w{2,}):/", text)) and not Path(text).exists():
        from fsspec import available_protocols

        if spoilt[1] in available_protocols():
            meant = redacted(text.replace(":/", "://", 1))
            raise InputError(f"{meant} has lost a slash; give a URL as text, and not as a Path")
    return Path(text)


def redacted(text: str) -> str:
    """Text whose URLs have no user, password or query, which is where signatures stand."""
    return _QUERY.sub(r"\1", _USER.sub("", text))


def without_secrets(text: str) -> str:
    """Any text, `redacted` if it may hold a login or a signature. A harmless query stays."""
    return redacted(text) if _SECRET.search(text) else text


def lies_in(path: Location, folder: Location) -> bool:
    """Whether `path` is `folder`, or is somewhere inside it."""
    inner, outer = str(path.resolve()), str(folder.resolve())
    return inner == outer or inner.startswith((f"{outer}/", f"{outer}{os.sep}"))


def matches(pattern: Location) -> list[Location]:
    """What a pattern with `*`, `?` or `[]` in any of its parts matches, in order."""
    if isinstance(pattern, Path):
        return sorted(map(Path, glob.glob(str(pattern))))  # noqa: PTH207  It may be absolute.
    if not re.search(r"[*?[]", "/".join(pattern.parts)):
        return [pattern] if pattern.exists() else []
    return [found for folder in matches(pattern.parent) for found in folder.glob(pattern.name)]


def read_range(path: Location, offset: int, size: int) -> bytes:
    """`size` bytes from `offset` on, or fewer if the file ends first."""
    with path.open("rb") as file:
        file.seek(offset)
        return file.read(size)


def _is_absence(error: BaseException) -> bool:
    """fsspec's web driver calls a file missing whatever went wrong; the cause tells."""
    if not type(error).__module__.startswith("aiohttp"):
        return True
    return getattr(error, "status", None) in (404, 410)


class _RangedFile(io.RawIOBase):
    """Reads a little ahead at first, as for a header, and further while reads go on in order."""

    def __init__(self, url: Url) -> None:
        self.name, self.mode = str(url), "rb"
        self._url, self._size, self._position = url, url.stat().st_size, 0
        self._held, self._held_from, self._ahead = b"", 0, _FIRST_READ_AHEAD

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readall(self) -> bytes:
        return self.read(max(self._size - self._position, 0)) or b""

    def readinto(self, buffer: "WriteableBuffer") -> int:
        target = memoryview(buffer).cast("B")
        start, stop = self._position, min(self._position + len(target), self._size)
        if start >= stop:
            return 0
        if start < self._held_from or stop > self._held_from + len(self._held):
            self._fetch(start, stop)
        part = memoryview(self._held)[start - self._held_from : stop - self._held_from]
        target[: len(part)] = part
        self._position += len(part)
        return len(part)

    def _fetch(self, start: int, stop: int) -> None:
        onward = self._held and 0 <= start - self._held_from <= len(self._held) + self._ahead
        self._ahead = min(2 * self._ahead, _MOST_READ_AHEAD) if onward else _FIRST_READ_AHEAD
        stop = min(max(stop, start + self._ahead), self._size)
        self._held = self._url.read_bytes(start, stop)
        # A web server that knows no ranges sends the whole file.
        self._held_from = 0 if len(self._held) == self._size else start
