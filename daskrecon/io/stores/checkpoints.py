"""Checkpoints: a directory of Zarr mesh stores, each of which appears whole or not at all.

`inputs.zarr` holds a run's input meshes and settings, and `step-N.zarr` its latest state. On a
cluster what is stored is also read back, which cuts the lineage that the scheduler remembers: a
lost chunk is then made again from the last checkpoint, not from the start of the run.

One run at a time holds the directory, by a lease. Its steps carry the identity of its inputs, and
every read checks that the store is still the one that was opened.
"""

import logging
import re
import shutil
import time
import uuid
import weakref
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.core.errors import InputError, warn
from daskrecon.core.grid import Grid
from daskrecon.engine import graph, runtime
from daskrecon.engine.chunks import Layout
from daskrecon.engine.graph import Field
from daskrecon.io.locations import atomic
from daskrecon.io.locations.leases import Lease
from daskrecon.io.locations.paths import Location, PathLike, Url, locate
from daskrecon.io.locations.temporaries import new_scratch_folder
from daskrecon.io.stores import attribute_sums, zarr_store
from daskrecon.io.stores.mesh_files import (
    check_mesh_output,
    read_description,
    read_field,
    root_attributes,
)

CHECKPOINT_VERSION = 1
# A cut writes and reads four meshes, which costs about two rounds of splitting.
_SECONDS_BETWEEN_CUTS = 30.0
_log = logging.getLogger(__name__)
_WAY_OUT = "remove it, or name another directory"
_STEP = re.compile(r"step-(\d{6})(-[0-9a-f]{8})?\.zarr")
_PARTIAL = re.compile(r"\.partial-\w+-(inputs|step-.*|[a-z_]+-\d+|sample-.*)\.zarr")
_behind: "weakref.WeakKeyDictionary[Any, Checkpoint]" = weakref.WeakKeyDictionary()
_run: ContextVar[ExitStack | None] = ContextVar("run", default=None)


@contextmanager
def releasing_checkpoints() -> Iterator[None]:
    """Free the directories of the checkpoints opened within, on leaving. Also a decorator.

    Else they stay in use for as long as anything, such as a result or a traceback, refers to them.
    """
    with ExitStack() as stack:
        stack.callback(_run.reset, _run.set(stack))
        yield


class Checkpoint:
    """The checkpoint in `directory`, which is made if need be, for a run of this layout and type.

    `settings` are numbers, text and lists of numbers. Each mesh is stored in its own type. Raises
    InputError at once if the directory cannot be written, is in use, or is of other settings.
    """

    _durable = True

    def __init__(
        self,
        directory: PathLike,
        grid: Grid,
        layout: Layout,
        dtype: np.dtype,
        settings: Mapping[str, Any],
    ) -> None:
        self.directory = locate(directory).absolute()
        self._grid, self._layout = grid, layout
        self._settings = {**settings, "dtype": dtype.name}
        self._inputs = self.directory / "inputs.zarr"
        with atomic.explain_os_errors(directory):
            self.directory.mkdir(parents=True, exist_ok=True)
            check_mesh_output(self._inputs, overwrite=True)
            if not atomic.is_store(self._inputs):
                # A state goes only when the next is whole, so any run holds two meshes.
                atomic.check_room(self.directory, 2 * grid.size * dtype.itemsize, "a checkpoint")
            self._lease = Lease(self.directory)
        release = weakref.finalize(self, self._lease.release)
        if (run := _run.get()) is not None:
            run.callback(release)
        self._identity: str | None = uuid.uuid4().hex
        if atomic.is_store(self._inputs):
            attrs = self._read(self._inputs)[1]
            self._check_settings(attrs["settings"])
            self._identity = attrs.get("run_id")
        elif self._steps():
            raise InputError(
                f"the checkpoint {self.directory} has lost its inputs.zarr; {_WAY_OUT}"
            )
        stores: list[Location] = [*self.directory.glob("*.zarr")]
        for path in stores:
            unfinished = _STEP.fullmatch(path.name) and not atomic.is_store(path)
            if unfinished or _PARTIAL.fullmatch(path.name):
                atomic.remove(path)

    def bind(self, inputs: Mapping[str, Field]) -> dict[str, Field]:
        """Store held input meshes, or check them against those stored. Returns equal held ones.

        Raises InputError if they differ.
        """
        if atomic.is_store(self._inputs):
            self._check_inputs(inputs, self._read(self._inputs)[0])
        else:
            self._write(self._inputs, inputs, {"settings": self._settings})
        if runtime.current_client() is None:
            fields = dict(inputs)
        else:
            fields = self._read(self._inputs, _types(inputs))[0]
        graph.evaluate(keep=fields.values())
        return fields

    def load(self) -> tuple[dict[str, Field], dict[str, Any]] | None:
        """The latest state's lazy meshes and its other values, or None if there is none."""
        if not (steps := self._steps()):
            return None
        fields, attrs = self._read_own(steps[-1])
        _log.info("resuming from %s", steps[-1])
        return fields, attrs["state"]

    def save(
        self, fields: Mapping[str, Field], state: Mapping[str, Any], outdated: Iterable[str] = ()
    ) -> dict[str, Field]:
        """Store held meshes and JSON values in place of the last. Returns equal meshes.

        Use those from here on: whatever derives from an older state can no longer be remade.
        The archived meshes named in `outdated` go with the older state.
        """
        older = self._steps()
        name = f"step-{int(older[-1].stem.split('-')[1]) + 1 if older else 1:06d}"
        # Behind a URL a step is written in place, where no task of a killed run may write too.
        in_place = isinstance(self.directory, Url)
        path = self.directory / f"{name}{f'-{uuid.uuid4().hex[:8]}' if in_place else ''}.zarr"
        self._write(path, fields, {"state": dict(state)}, in_place)
        self._lease.check()
        for step in (*older, *(self.directory / f"{name}.zarr" for name in outdated)):
            atomic.remove(step)
        return dict(fields) if runtime.current_client() is None else self._read_own(path)[0]

    def archive(self, name: str, field: Field) -> Field:
        """Store a mesh that later states leave in place. Returns it as read from there, lazy."""
        path = self.directory / f"{name}.zarr"
        self._lease.check()
        # A run that was killed may have stored it after its last state.
        atomic.remove(path)
        self._write(path, {"mesh": field}, {})
        return self.archived(name)

    def has(self, name: str) -> bool:
        """Whether `archive` has stored a mesh under this name."""
        return atomic.is_store(self.directory / f"{name}.zarr")

    def archived(self, name: str) -> Field:
        """What `archive` stored under this name. Lazy. Raises InputError if it is gone."""
        return self._read_own(self.directory / f"{name}.zarr")[0]["mesh"]

    def outlive(self, fields: Iterable[Field]) -> None:
        """Last as long as these held meshes, whose lost chunks a cluster makes again from here."""
        if runtime.current_client() is not None:
            for field in fields:
                _behind[field[0].value] = self

    def _steps(self) -> list[Location]:
        found = self.directory.glob("step-*.zarr")
        return sorted((p for p in found if _STEP.fullmatch(p.name) and atomic.is_store(p)), key=str)

    def _write(
        self,
        path: Location,
        fields: Mapping[str, Field],
        attrs: dict[str, Any],
        in_place: bool = False,
    ) -> None:
        chunks, types = self._layout.chunks, _types(fields)
        arrays = {name: graph.to_dask(field, chunks, types[name]) for name, field in fields.items()}
        own = {"checkpoint_version": CHECKPOINT_VERSION, "run_id": self._identity}
        header = attrs | root_attributes(self._grid, own)
        header = attribute_sums.with_sums(header, self._grid.shape, text_only=False)
        self._lease.check()
        with nullcontext(path) if in_place else atomic.staged_output(path, False) as staged:
            zarr_store.write(staged, arrays, header, compress=False, durable=self._durable)
            self._lease.check()
        if self._durable and isinstance(self.directory, Path):
            atomic.flush_folder(self.directory)

    def _read(
        self, path: Location, types: Mapping[str, np.dtype] | None = None
    ) -> tuple[dict[str, Field], dict[str, Any]]:
        grid, arrays, attrs = read_description(path)
        version = attrs.get("checkpoint_version")
        if version != CHECKPOINT_VERSION:
            raise InputError(
                f"{path} has checkpoint version {version}, and this daskrecon reads "
                f"{CHECKPOINT_VERSION}; upgrade daskrecon, or name another directory"
            )
        if grid != self._grid:
            refuse_other_run(self.directory, [f"the grid is {self._grid}, and was {grid}"])
        arrays |= {name: replace(arrays[name], dtype=kind) for name, kind in (types or {}).items()}
        return {n: read_field(path, a, self._layout, same=True) for n, a in arrays.items()}, attrs

    def _read_own(self, path: Location) -> tuple[dict[str, Field], dict[str, Any]]:
        fields, attrs = self._read(path)
        # The first release gave its runs no identity.
        if attrs.get("run_id", self._identity) != self._identity:
            refuse_other_run(self.directory, [f"{path.name} was not made from its inputs.zarr"])
        return fields, attrs

    def _check_settings(self, before: Mapping[str, Any]) -> None:
        differences = []
        for name in sorted(before.keys() | self._settings.keys()):
            now, then = self._settings.get(name), before.get(name)
            if isinstance(now, list) and isinstance(then, list):
                if len(now) != len(then) or not np.allclose(now, then, rtol=1e-7, atol=0):
                    differences.append(f"the {name} differs")
            elif now != then:
                differences.append(f"{name} is {now}, and was {then}")
        refuse_other_run(self.directory, differences)

    def _check_inputs(self, now: Mapping[str, Field], then: Mapping[str, Field]) -> None:
        unshared = [f"only one of them has {name}" for name in sorted(now.keys() ^ then.keys())]
        refuse_other_run(self.directory, unshared)
        unequal = graph.evaluate(*(graph.total(graph.each(_unequal, now[n], then[n])) for n in now))
        pairs = zip(now, unequal, strict=True)
        changed = [f"{name} differs in {n:,.0f} cells" for name, n in pairs if n]
        refuse_other_run(self.directory, changed)


class _Temporary(Checkpoint):
    """Only there to cut a cluster's lineage, so quick steps need not each be stored."""

    _durable = False

    def __init__(self, directory: Path, *args: Any) -> None:
        super().__init__(directory, *args)
        self._stored_at = time.monotonic()
        weakref.finalize(self, shutil.rmtree, directory, ignore_errors=True)

    def save(
        self, fields: Mapping[str, Field], state: Mapping[str, Any], outdated: Iterable[str] = ()
    ) -> dict[str, Field]:
        if time.monotonic() - self._stored_at < _SECONDS_BETWEEN_CUTS:
            return dict(fields)
        stored = super().save(fields, state, outdated)
        self._stored_at = time.monotonic()
        return stored


def open_checkpoint(
    directory: PathLike | None, grid: Grid, layout: Layout, dtype: np.dtype, settings: Any
) -> Checkpoint | None:
    """The user's checkpoint. With none, a cluster still gets a temporary one if it can see it.

    A temporary one is removed with the object. Raises InputError as `Checkpoint` does.
    """
    if directory is not None:
        return Checkpoint(directory, grid, layout, dtype, settings)
    if runtime.current_client() is None:
        return None
    return temporary_checkpoint(grid, layout, dtype, settings)


def temporary_checkpoint(
    grid: Grid, layout: Layout, dtype: np.dtype, settings: Any
) -> Checkpoint | None:
    """One that is removed with the object; None, with a warning, if workers cannot see it."""
    temporary = new_scratch_folder()
    if atomic.unseen_by_workers(temporary):
        temporary.rmdir()
        warn(
            "with no checkpoint, the scheduler's memory grows with every iteration and a lost "
            "worker restarts the run; pass --checkpoint with a URL or a shared folder"
        )
        return None
    return _Temporary(temporary, grid, layout, dtype, settings)


def refuse_other_run(directory: PathLike, differences: list[str]) -> None:
    """Raise InputError if there are any `differences` between a run and its checkpoint."""
    if differences:
        raise InputError(
            f"the checkpoint {locate(directory)} is of another run: {'; '.join(differences)}. "
            f"To start afresh, {_WAY_OUT}"
        )


def _types(fields: Mapping[str, Field]) -> dict[str, np.dtype]:
    firsts = [field[0] for field in fields.values()]
    found = graph.evaluate(*(graph.Node(np.result_type, one, home=one.home) for one in firsts))
    return dict(zip(fields, found, strict=True))


def _unequal(a: np.ndarray, b: np.ndarray) -> int:
    # Weighted painting rounds differently on other chunks.
    gap = np.subtract(a, b, dtype=np.result_type(a, b, np.float32))
    return int(np.count_nonzero(np.abs(gap) > 1e-6 * np.abs(b)))
