"""The flags that say what a bare .npy or FITS cube holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import daskrecon as dr
from daskrecon.cli.options import FlagGroup, Numbers, flag, grouped
from daskrecon.core.errors import InputError

if TYPE_CHECKING:
    from daskrecon.engine.chunks import Split


def as_flag() -> Any:
    """The field for `--as`."""
    return flag(
        "What a bare .npy or FITS cube holds: counts, a density in any unit, or ρ/mean − 1.",
        click.Choice(["counts", "density", "delta"], case_sensitive=False),
    )


@dataclass(frozen=True)
class Cube(FlagGroup):
    """`--as` and `--box`, in a command that takes meshes alone."""

    as_: str | None = as_flag()
    box: tuple[float, ...] | None = flag(
        "That cube's box, in Mpc/h.  [default: its header's, or the other file's]",
        Numbers(click.FLOAT),
        "L",
    )


cube_options = grouped("cube", Cube)


def open_fields(paths: Sequence[Path], cube: Cube, chunks: "Split") -> list["dr.Meshes"]:
    """Mesh files and bare cubes, in order. The flags are for the cubes, or for a file alone."""
    from daskrecon.io.stores.mesh_files import is_bare_cube

    bare = [path for path in paths if is_bare_cube(path)]
    if len(paths) == 1:
        bare = list(paths)
    if cube.used and not bare:
        raise InputError(f"no file here is a bare cube, so leave out {', '.join(cube.given)}")
    opened = {path: dr.read_meshes(path, chunks=chunks) for path in paths if path not in bare}
    like = next((meshes.grid for meshes in opened.values()), None)
    box, origin = (cube.box or like.box, like.origin) if like else (cube.box, None)
    for path in bare:
        opened[path] = dr.read_meshes(path, chunks=chunks, as_=cube.as_, box=box, origin=origin)
    return [opened[path] for path in paths]
