"""The flags that say what a bare .npy or FITS cube holds."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import click

import daskrecon as dr
from daskrecon.cli.options import FlagGroup, Numbers, flag, grouped
from daskrecon.core.errors import InputError


def as_flag() -> Any:
    """The field for `--as`."""
    return flag(
        "What a bare .npy or FITS cube holds: counts, a density in any unit, or ρ/mean − 1.",
        click.Choice(["counts", "density", "delta"], case_sensitive=False),
    )


@dataclass(frozen=True)
class Cube(FlagGroup):
    """`--as` and `--box` in a command that takes meshes alone, with the cluster flags' `chunks`."""

    as_: str | None = as_flag()
    box: tuple[float, ...] | None = flag(
        "That cube's box, in Mpc/h.  [default: its header's, or the other file's]",
        Numbers(click.FLOAT),
        "L",
    )
    chunks: tuple[int, int] | None = None

    def open(self, *paths: Path) -> list["dr.Meshes"]:
        """Mesh files and bare cubes, in order. The flags are for the cubes, or for a file alone."""
        from daskrecon.io.stores.mesh_files import is_bare_cube

        bare = [path for path in paths if len(paths) == 1 or is_bare_cube(path)]
        if (given := self.given_among("as_", "box")) and not bare:
            raise InputError(f"no file here is a bare cube, so leave out {', '.join(given)}")
        read = partial(dr.read_meshes, chunks=self.chunks)
        opened = {path: read(path) for path in paths if path not in bare}
        like = next((meshes.grid for meshes in opened.values()), None)
        box, origin = (self.box or like.box, like.origin) if like else (self.box, None)
        opened |= {path: read(path, as_=self.as_, box=box, origin=origin) for path in bare}
        return [opened[path] for path in paths]


cube_options = grouped("cube", Cube)
