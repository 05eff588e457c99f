"""Finding all the pieces of one snapshot, and checking that they belong together."""

import glob
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from daskrecon.core.errors import InputError, warn
from daskrecon.io.snapshots import gadget_binary, gadget_hdf5
from daskrecon.io.snapshots.piece import Piece

# Each has `recognises(path) -> bool` and `read_piece(path) -> Piece`.
FORMATS = (gadget_binary, gadget_hdf5)

_NUMBERED = re.compile(r"(?P<base>.+)\.(?P<number>[0-9]+)(?P<suffix>\.hdf5|\.h5|)")
_SHARED_FACTS = ("format", "files", "box", "time", "redshift", "totals", "masses", "hubble")


def find_snapshot(paths: Sequence[Path]) -> list[Piece] | None:
    """The pieces, in order, of the snapshot that `paths` point to; None if they point to none.

    A path is a piece, a glob, a directory or the pieces' base name. Raises InputError for a piece
    that is missing or damaged, and for pieces of different snapshots.
    """
    named = list(dict.fromkeys(file for path in paths for file in _candidates(path)))
    found = [path for path in named if _format_of(path)]
    if not found:
        return None
    for path in paths:
        if not any(file in found or _same_set(file, found[0]) for file in _candidates(path)):
            fault = "is not a snapshot" if path.exists() else "does not exist"
            raise InputError(f"{path} {fault}; give the files of one snapshot, such as {found[0]}")
    first = _read(found[0])
    if first.is_index:
        first = _read(_pieces_behind(first)[0])
    files = _whole_set(first, found)
    for path in found:
        if path.resolve() not in files and not (
            _same_set(path, first.path) and _read(path).is_index
        ):
            _check_alike(first, _read(path))
            raise InputError(
                f"{path} and {first.path} are not pieces of one snapshot; give one at a time"
            )
    pieces = [first if path == first.path else _read(path) for path in files.values()]
    for piece in pieces:
        _check_alike(pieces[0], piece)
    _check_totals(pieces)
    return pieces


@contextmanager
def explain_damage(path: Path) -> Iterator[None]:
    """Turn a library's failure to read `path` into an InputError."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{path} is missing; on a cluster, every worker must see it") from error
    except PermissionError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}); copy it again") from error


def _candidates(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    if path.is_dir():
        return sorted(file for file in path.iterdir() if file.is_file() and file.name[0] != ".")
    if path.exists():
        return []
    matches = sorted(map(Path, glob.glob(str(path))))  # noqa: PTH207  The pattern may be absolute.
    if matches:
        return [file for match in matches if match.exists() for file in _candidates(match)]
    alone = [Path(f"{path}{suffix}") for suffix in (".hdf5", ".h5")]
    return _numbered(path) or [file for file in alone if file.is_file()]


def _numbered(base: Path) -> list[Path]:
    """The files named base.N, with or without an HDF5 suffix, in order of N."""
    matches = map(
        _NUMBERED.fullmatch, (f.name for f in base.parent.glob(f"{glob.escape(base.name)}.*"))
    )
    numbers = sorted((int(m["number"]), m[0]) for m in matches if m and m["base"] == base.name)
    return [base.with_name(name) for _, name in numbers]


def _base(path: Path) -> Path:
    match = _NUMBERED.fullmatch(path.name)
    return path.with_name(match["base"] if match else re.sub(r"(?<=.)\.(hdf5|h5)$", "", path.name))


def _same_set(path: Path, other: Path) -> bool:
    return _base(path).resolve() == _base(other).resolve()


def _format_of(path: Path) -> ModuleType | None:
    with explain_damage(path):
        return next((module for module in FORMATS if module.recognises(path)), None)


def _read(path: Path) -> Piece:
    module = _format_of(path)
    if module is None:
        raise InputError(f"{path} is empty or damaged: it has no snapshot header; copy it again")
    with explain_damage(path):
        return module.read_piece(path)


def _pieces_behind(index: Piece) -> list[Path]:
    pieces = _numbered(_base(index.path))
    if not pieces or pieces[0] == index.path:
        raise InputError(
            f"{index.path} only points to the pieces {_base(index.path).name}.N.hdf5, "
            "which are missing; copy them beside it"
        )
    return pieces


def _whole_set(first: Piece, found: list[Path]) -> dict[Path, Path]:
    """The set's files in order, by their resolved names."""
    match = _NUMBERED.fullmatch(first.path.name)
    # Where the number of files is missing or wrong, the totals tell a piece from a whole snapshot.
    partial = _shortfall([first]) or not (first.files or any(first.totals))
    if first.files <= 1 and not (match and partial and len(_numbered(_base(first.path))) > 1):
        files = [first.path]
    elif not match:
        files = found
        if len(files) != first.files:
            raise InputError(
                f"{first.path} is one of {first.files} pieces, but its name does not end in its "
                "number; name them base.0, base.1, …, or list them all"
            )
    else:
        present = {
            int(sibling["number"]): path
            for path in _numbered(_base(first.path))
            if (sibling := _NUMBERED.fullmatch(path.name)) and sibling["suffix"] == match["suffix"]
        }
        count = first.files if first.files > 1 else max(present) + 1
        absent = next((number for number in range(count) if number not in present), None)
        if absent is not None:
            name = first.path.with_name(f"{match['base']}.{absent}{match['suffix']}")
            raise InputError(
                f"{name} is missing: the snapshot has {count} pieces, of which "
                f"{sum(number < count for number in present)} are there; copy the rest"
            )
        files = [present[number] for number in range(count)]
    return {path.resolve(): path for path in files}


def _check_alike(first: Piece, other: Piece) -> None:
    for fact in _SHARED_FACTS:
        if getattr(first, fact) != getattr(other, fact):
            raise InputError(
                f"{first.path} and {other.path} are from different snapshots: they differ in "
                f"{fact}, {getattr(first, fact)} and {getattr(other, fact)}; "
                "give the pieces of one snapshot"
            )


def _shortfall(pieces: list[Piece]) -> str | None:
    """How the pieces' counts differ from the totals that the header states, if they do."""
    for kind, total in enumerate(pieces[0].totals):
        held = sum(piece.counts[kind] for piece in pieces)
        # L-Gadget keeps a high word in the total of a type that it does not have.
        if held and total and (held - total) % 2**32:
            return f"its header counts {total:,} particles of type {kind}, but {held:,} were found"
    return None


def _check_totals(pieces: list[Piece]) -> None:
    first = pieces[0]
    if fault := _shortfall(pieces):
        if first.files == 0 and _NUMBERED.fullmatch(first.path.name):
            raise InputError(f"{first.path}: {fault}; a piece is missing after {pieces[-1].path}")
        warn(f"{first.path}: {fault}; taking those found")
