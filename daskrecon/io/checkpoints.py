"""Checkpoints: a directory of Zarr mesh stores, each of which appears whole or not at all.

`inputs.zarr` holds a run's input meshes and settings, and `step-N.zarr` its latest state. On a
cluster what is stored is also read back, which cuts the lineage that the scheduler remembers: a
lost chunk is then made again from the last checkpoint, not from the start of the run.
"""

import logging
import shutil
import tempfile
import time
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.core.errors import InputError, warn
from daskrecon.core.grid import Grid
from daskrecon.engine import graph, runtime
from daskrecon.engine.chunks import Layout
from daskrecon.engine.graph import Field
from daskrecon.io.atomic import PathLike, explain_os_errors, unseen_by_workers
from daskrecon.io.mesh_files import check_mesh_output, read_description, read_field, write_scratch

CHECKPOINT_VERSION = 1
_SECONDS_BETWEEN_CUTS = 10.0
_log = logging.getLogger(__name__)
_WAY_OUT = "remove it, or name another directory"


class Checkpoint:
    """The checkpoint in `directory`, which is made if need be, for meshes of this layout and type.

    `settings` are numbers, text and lists of numbers. Raises InputError at once if the directory
    cannot be written or holds a run with other settings.
    """

    def __init__(
        self,
        directory: PathLike,
        grid: Grid,
        layout: Layout,
        dtype: np.dtype,
        settings: Mapping[str, Any],
    ) -> None:
        self.directory = Path(directory).absolute()
        self._grid, self._layout, self._dtype = grid, layout, dtype
        self._settings = {**settings, "dtype": dtype.name}
        self._inputs = self.directory / "inputs.zarr"
        with explain_os_errors(directory):
            self.directory.mkdir(parents=True, exist_ok=True)
        check_mesh_output(self._inputs, overwrite=True)
        if self._inputs.exists():
            self._check_settings(self._read(self._inputs)[1]["settings"])
        elif self._steps():
            raise InputError(f"the checkpoint {directory} has lost its inputs.zarr; {_WAY_OUT}")
        for name in ("inputs", "step-*", "sample-*"):
            for remains in self.directory.glob(f".partial-*-{name}.zarr"):
                shutil.rmtree(remains, ignore_errors=True)

    def bind(self, inputs: Mapping[str, Field]) -> dict[str, Field]:
        """Store held input meshes, or check them against those stored. Returns equal held ones.

        Raises InputError if they differ.
        """
        if self._inputs.exists():
            self._check_inputs(inputs, self._read(self._inputs)[0])
        else:
            self._write(self._inputs, inputs, {"settings": self._settings})
        fields = self._read_back(self._inputs, inputs)
        graph.evaluate(keep=fields.values())
        return fields

    def load(self) -> tuple[dict[str, Field], dict[str, Any]] | None:
        """The latest state's lazy meshes and its other values, or None if there is none."""
        if not (steps := self._steps()):
            return None
        fields, attrs = self._read(steps[-1])
        _log.info("resuming from %s", steps[-1])
        return fields, attrs["state"]

    def save(self, fields: Mapping[str, Field], state: Mapping[str, Any]) -> dict[str, Field]:
        """Store held meshes and JSON values in place of the last. Returns equal meshes.

        Use those from here on: whatever derives from an older state can no longer be remade.
        """
        older = self._steps()
        number = int(older[-1].stem.removeprefix("step-")) + 1 if older else 1
        path = self.directory / f"step-{number:06d}.zarr"
        self._write(path, fields, {"state": dict(state)})
        for step in older:
            shutil.rmtree(step, ignore_errors=True)
        return self._read_back(path, fields)

    def archive(self, name: str, field: Field) -> Field:
        """Store a mesh that later states leave in place. Returns it as read from there, lazy."""
        path = self.directory / f"{name}.zarr"
        # A run that was killed may have stored it after its last state.
        shutil.rmtree(path, ignore_errors=True)
        self._write(path, {"mesh": field}, {})
        return self.archived(name)

    def archived(self, name: str) -> Field:
        """What `archive` stored under this name. Lazy. Raises InputError if it is gone."""
        return self._read(self.directory / f"{name}.zarr")[0]["mesh"]

    def _steps(self) -> list[Path]:
        return sorted(self.directory.glob(f"step-{'[0-9]' * 6}.zarr"))

    def _write(self, path: Path, fields: Mapping[str, Field], attrs: dict[str, Any]) -> None:
        arrays = {n: graph.to_dask(f, self._layout.chunks, self._dtype) for n, f in fields.items()}
        write_scratch(path, self._grid, arrays, attrs | {"checkpoint_version": CHECKPOINT_VERSION})

    def _read(self, path: Path) -> tuple[dict[str, Field], dict[str, Any]]:
        grid, types, attrs = read_description(path)
        version = attrs.get("checkpoint_version")
        if version != CHECKPOINT_VERSION:
            raise InputError(
                f"{path} has checkpoint version {version}, and this daskrecon reads "
                f"{CHECKPOINT_VERSION}; upgrade daskrecon, or name another directory"
            )
        if grid != self._grid:
            self._refuse([f"the grid is {self._grid}, and was {grid}"])
        fields = {name: read_field(path, name, kind, self._layout) for name, kind in types.items()}
        return fields, attrs

    def _read_back(self, path: Path, fields: Mapping[str, Field]) -> dict[str, Field]:
        return dict(fields) if runtime.current_client() is None else self._read(path)[0]

    def _check_settings(self, before: Mapping[str, Any]) -> None:
        differences = []
        for name in sorted(before.keys() | self._settings.keys()):
            now, then = self._settings.get(name), before.get(name)
            if isinstance(now, list) and isinstance(then, list):
                if len(now) != len(then) or not np.allclose(now, then, rtol=1e-7, atol=0):
                    differences.append(f"the {name} differs")
            elif now != then:
                differences.append(f"{name} is {now}, and was {then}")
        self._refuse(differences)

    def _check_inputs(self, now: Mapping[str, Field], then: Mapping[str, Field]) -> None:
        self._refuse([f"only one of them has {name}" for name in sorted(now.keys() ^ then.keys())])
        unequal = graph.evaluate(*(graph.total(graph.each(_unequal, now[n], then[n])) for n in now))
        pairs = zip(now, unequal, strict=True)
        self._refuse([f"{name} differs in {n:,.0f} cells" for name, n in pairs if n])

    def _refuse(self, differences: list[str]) -> None:
        if differences:
            raise InputError(
                f"the checkpoint {self.directory} is of another run: {'; '.join(differences)}. "
                f"To start afresh, {_WAY_OUT}"
            )


class _Temporary(Checkpoint):
    """Only there to cut a cluster's lineage, so quick steps need not each be stored."""

    def __init__(self, directory: Path, *args: Any) -> None:
        super().__init__(directory, *args)
        self._stored_at = time.monotonic()
        weakref.finalize(self, shutil.rmtree, directory, ignore_errors=True)

    def save(self, fields: Mapping[str, Field], state: Mapping[str, Any]) -> dict[str, Field]:
        if time.monotonic() - self._stored_at < _SECONDS_BETWEEN_CUTS:
            return dict(fields)
        stored = super().save(fields, state)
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
    temporary = Path(tempfile.mkdtemp(prefix="daskrecon-"))
    if unseen_by_workers(temporary):
        temporary.rmdir()
        warn(
            "with no checkpoint, the scheduler's memory grows with every iteration and a lost "
            "worker restarts the run; pass --checkpoint (checkpoint=) on a shared file system"
        )
        return None
    return _Temporary(temporary, grid, layout, dtype, settings)


def _unequal(a: np.ndarray, b: np.ndarray) -> int:
    # Weighted painting rounds differently on other chunks.
    return int(np.count_nonzero(np.abs(a - b) > 1e-6 * np.abs(b)))
