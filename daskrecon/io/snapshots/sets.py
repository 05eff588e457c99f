"""Finding all the pieces of one snapshot or halo catalogue, and checking that they agree."""

import glob
import re
from collections.abc import Callable, Sequence
from functools import cache
from itertools import chain
from typing import TypeVar

from daskrecon.core.errors import InputError, warn
from daskrecon.io.locations.paths import Location, matches
from daskrecon.io.locations.reading import reading
from daskrecon.io.snapshots.piece import Header

_NUMBERED = re.compile(r"(?P<base>.+)\.(?P<number>[0-9]+)(?P<suffix>\.hdf5|\.h5|)")
_SHARED_FACTS = ("format", "files", "box", "time", "redshift", "totals", "masses", "hubble")

H = TypeVar("H", bound=Header)


def find_pieces(
    paths: Sequence[Location], read_piece: Callable[[Location], H | None], noun: str
) -> list[H] | None:
    """The pieces, in order, of the set that `paths` point to; None if they point to none.

    A path is a piece, a glob, a directory or the pieces' base name. `read_piece` gives None for a
    file of another kind. Raises InputError for a piece that is missing or damaged, and for pieces
    of different sets, each of which is a `noun`.
    """

    @cache
    def header(path: Location) -> H | None:
        with reading(path):
            return read_piece(path)

    def read(path: Location) -> H:
        if piece := header(path):
            return piece
        raise InputError(f"{path} is empty or damaged: it has no {noun} header; copy it again")

    named = {path: candidates(path) for path in paths}
    headers = filter(None, map(header, chain(*named.values())))
    found = list(dict.fromkeys(piece.path for piece in headers))
    if not found:
        return None
    for path, own in named.items():
        if not any(header(file) or _same_set(file, found[0]) for file in own):
            fault = f"is not a {noun}" if path.exists() else "does not exist"
            raise InputError(f"{path} {fault}; give the files of one {noun}, such as {found[0]}")
    first = read(found[0])
    if first.is_index:
        first = read(_pieces_behind(first)[0])
    files = {path.resolve(): path for path in _whole_set(first, found, noun)}
    for path in found:
        is_own_index = read(path).is_index and _same_set(path, first.path)
        if path.resolve() not in files and not is_own_index:
            check_alike(first, read(path), noun)
            raise InputError(
                f"{path} and {first.path} are not pieces of one {noun}; give one at a time"
            )
    pieces = list(map(read, files.values()))
    for piece in pieces:
        check_alike(pieces[0], piece, noun)
    _check_totals(pieces)
    return pieces


def source_of(pieces: Sequence[Header]) -> str:
    """The name of a set in messages."""
    return f"{pieces[0].path} ({len(pieces)} pieces)" if pieces[1:] else str(pieces[0].path)


def totals_of(pieces: Sequence[Header]) -> list[int]:
    """The rows of each type in all the pieces."""
    return [sum(counts) for counts in zip(*(piece.counts for piece in pieces), strict=True)]


def check_alike(first: Header, other: Header, noun: str) -> None:
    """Raise InputError if the two headers cannot be those of one set."""
    for fact in _SHARED_FACTS:
        if getattr(first, fact) != getattr(other, fact):
            raise InputError(
                f"{first.path} and {other.path} are from different {noun}s: they differ in "
                f"{fact}, {getattr(first, fact)} and {getattr(other, fact)}; "
                f"give the pieces of one {noun}"
            )


def candidates(path: Location) -> list[Location]:
    """The files that a name, a directory, a glob or a base name stands for."""
    if path.is_file():
        return [path]
    if path.is_dir():
        # A Parquet directory may hold thousands of files, none of which is worth opening here.
        files = (one for one in path.iterdir() if one.name[0] != "." and one.suffix != ".parquet")
        return sorted((file for file in files if file.is_file()), key=str)
    if path.exists():
        return []
    if found := matches(path):
        return [file for match in found if match.exists() for file in candidates(match)]
    alone = [path.parent / f"{path.name}{suffix}" for suffix in (".hdf5", ".h5")]
    return _numbered(path) or [file for file in alone if file.is_file()]


def _numbered(base: Location) -> list[Location]:
    """The files named base.N, with or without an HDF5 suffix, in order of N."""
    found = (_NUMBERED.fullmatch(f.name) for f in base.parent.glob(f"{glob.escape(base.name)}.*"))
    numbers = sorted((int(m["number"]), m[0]) for m in found if m and m["base"] == base.name)
    return [base.with_name(name) for _, name in numbers]


def _base(path: Location) -> Location:
    match = _NUMBERED.fullmatch(path.name)
    return path.with_name(match["base"] if match else re.sub(r"(?<=.)\.(hdf5|h5)$", "", path.name))


def _same_set(path: Location, other: Location) -> bool:
    return _base(path).resolve() == _base(other).resolve()


def _pieces_behind(index: Header) -> list[Location]:
    pieces = _numbered(_base(index.path))
    if not pieces or pieces[0] == index.path:
        raise InputError(
            f"{index.path} only points to the pieces {_base(index.path).name}.N.hdf5, "
            "which are missing; copy them beside it"
        )
    return pieces


def _whole_set(first: Header, found: list[Location], noun: str) -> list[Location]:
    match = _NUMBERED.fullmatch(first.path.name)
    # Where the number of files is missing or wrong, the totals tell a piece from a whole set.
    partial = _shortfall([first]) or not (first.files or any(first.totals))
    if first.files <= 1 and not (match and partial and len(_numbered(_base(first.path))) > 1):
        return [first.path]
    if not match:
        # Pieces that were merged into one file often keep their header.
        if len(found) != first.files and first.counts != first.totals:
            raise InputError(
                f"{first.path} is one of {first.files} pieces, but its name does not end in its "
                "number; name them base.0, base.1, …, or list them all"
            )
        return found if len(found) == first.files else [first.path]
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
            f"{name} is missing: the {noun} has {count} pieces, of which "
            f"{sum(number < count for number in present)} are there; copy the rest"
        )
    return [present[number] for number in range(count)]


def _shortfall(pieces: Sequence[Header]) -> str | None:
    """How the pieces' counts differ from the totals that the header states, if they do."""
    first = pieces[0]
    for kind, (total, held) in enumerate(zip(first.totals, totals_of(pieces), strict=False)):
        # L-Gadget keeps a high word in the total of a type that it does not have.
        if held and total and (held - total) % 2**32:
            return f"its header counts {total:,} {first.rows_of(kind)}, but {held:,} were found"
    return None


def _check_totals(pieces: Sequence[Header]) -> None:
    first = pieces[0]
    if fault := _shortfall(pieces):
        if first.files == 0 and _NUMBERED.fullmatch(first.path.name):
            raise InputError(f"{first.path}: {fault}; a piece is missing after {pieces[-1].path}")
        warn(f"{first.path}: {fault}; taking those found")
