"""The flags that say what to read and how to grid it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import daskrecon as dr
from daskrecon.cli.options import (
    FlagGroup,
    Heading,
    Numbers,
    PathOrUrl,
    flag,
    grouped,
    stack,
    under,
)
from daskrecon.cli.progress import stage
from daskrecon.cli.sky_flags import SKY_COORDINATES, Sky
from daskrecon.core.errors import InputError, NotConvergedError

if TYPE_CHECKING:
    from daskrecon.engine.chunks import Split

_UNSETTLED = "daskrecon.unsettled"
# The other flags of `Inputs` are the arguments of `read_catalog` of the same names.
_NOT_FOR_READING = ("mesh", "scheme", "subsample", "subsample_seed")


def _as_flag() -> Any:
    """The field for `--as`."""
    return flag(
        "What a bare .npy or FITS cube holds: counts, a density in any unit, or ρ/mean − 1.",
        click.Choice(["counts", "density", "delta"], case_sensitive=False),
    )


@dataclass(frozen=True)
class Cube(FlagGroup):
    """`--as` and `--box` in a command that takes meshes alone, with the cluster flags' `chunks`."""

    as_: str | None = _as_flag()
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
        read = functools.partial(dr.read_meshes, chunks=self.chunks)
        opened = {path: read(path) for path in paths if path not in bare}
        like = next((meshes.grid for meshes in opened.values()), None)
        box, origin = (self.box or like.box, like.origin) if like else (self.box, None)
        opened |= {path: read(path, as_=self.as_, box=box, origin=origin) for path in bare}
        return [opened[path] for path in paths]


cube_options = grouped("cube", Cube)


@dataclass(frozen=True)
class TableFlags(FlagGroup):
    """Where a table has its positions."""

    length_unit: str | None = flag(
        "The unit of the file's positions, as kpc/h, Mpc/h or Mpc.", metavar="U"
    )
    hubble: float | None = flag("h, to convert a unit that lacks it.", float, "H")
    columns: str | None = flag("A table's three columns, by name or number (from 0).", str, "A,B,C")
    coordinates: str | None = flag(
        "What those columns are, longitude first.",
        ["xyz", *SKY_COORDINATES, "radec-distance", "galactic-distance"],
    )


@dataclass(frozen=True)
class ReadingFlags(TableFlags):
    """Which rows of a catalogue count, and for how much."""

    weights: str | None = flag(
        "A table's column, or arithmetic on its columns; for a snapshot, mass.", metavar="EXPR"
    )
    where: str | None = flag(
        "Keep these haloes or rows of a table, as in \"ZWARN == 0 and class == 'GALAXY'\".",
        metavar="EXPR",
    )
    subsample: float | None = flag("Keep each particle with this probability.", float, "FRACTION")
    subsample_seed: int | None = flag(
        "The seed of --subsample.  [default: 0]", click.IntRange(0), "S"
    )


@dataclass(frozen=True)
class BoxFlags(FlagGroup):
    """A periodic box and its mesh."""

    mesh: tuple[int, ...] | None = flag(
        "Cells along each side: one number or three.", Numbers(click.IntRange(1)), "N"
    )
    box: tuple[float, ...] | None = flag(
        "The periodic box in Mpc/h: one number or three.  [default: the file's]",
        Numbers(click.FLOAT),
        "L",
    )
    origin: tuple[float, ...] | None = flag(
        "The box's lowest corner, in Mpc/h.  [default: 0]", Numbers(click.FLOAT), "X Y Z"
    )
    scheme: str | None = flag(
        "How a particle is shared among cells.  [default: ngp]",
        click.Choice(["ngp", "cic", "tsc", "pcs"], case_sensitive=False),
    )
    types: tuple[int, ...] | None = flag(
        "A snapshot's particle types.  [default: 1]", Numbers(click.IntRange(0)), "T ..."
    )
    as_: str | None = _as_flag()


@dataclass(frozen=True, kw_only=True)
class Inputs(ReadingFlags, BoxFlags):
    """The input files, and the values of the catalogue and survey flags."""

    paths: tuple[Path, ...]
    sky: Sky

    @property
    def used(self) -> dict[str, Any]:
        own = {name: value for name, value in super().used.items() if name not in ("paths", "sky")}
        return own | self.sky.used

    @property
    def are_tracers(self) -> bool:
        """Whether they are several mesh files."""
        from daskrecon.io.stores.mesh_files import is_mesh_file

        return len(self.paths) > 1 and all(map(is_mesh_file, self.paths))


def _failing_if_unsettled(command: Callable[..., None]) -> Callable[..., None]:
    """A command goes on with galaxies that did not come to rest, saves its result, and fails."""

    @functools.wraps(command)
    def checked(**arguments: Any) -> None:
        command(**arguments)
        if error := click.get_current_context().meta.get(_UNSETTLED):
            raise NotConvergedError(f"{error}. The output holds a partial result, marked as such")

    return checked


input_options = stack(
    click.argument(
        "paths", metavar="INPUT...", nargs=-1, required=True, type=PathOrUrl(readable=False)
    ),
    under(Heading.BOX, BoxFlags.options()),
    under(Heading.READING, ReadingFlags.options()),
    under(Heading.SKY, grouped("sky", Sky)),
    Inputs.gathered("inputs"),
    _failing_if_unsettled,
)


def load_meshes(
    inputs: Inputs,
    chunks: "Split",
    check: Callable[[Sequence[int]], None] | None = None,
    **for_real_space: Any,
) -> "dr.Meshes":
    """A mesh file as it is, or the counts (and a survey's completeness) of a catalogue.

    A periodic box is painted here and now if its mesh fits in memory, and is lazy otherwise.
    `check` is given the cells along a catalogue's sides before that, and may refuse them.
    `for_real_space` are more arguments of `grid_survey`, which it gets only with --real-space.
    """
    from daskrecon.io.stores.mesh_files import is_mesh_file

    if mesh_files := [path for path in inputs.paths[:2] if inputs.as_ or is_mesh_file(path)]:
        return _open_mesh_file(mesh_files[0], inputs, chunks)
    catalog = _open_catalog(inputs)
    if catalog.coordinates == "xyz":
        if check and inputs.mesh:
            check(inputs.mesh)
        return _paint_box(catalog, inputs, chunks)
    more = for_real_space if inputs.sky.real_space else {}
    if check:
        more["check_grid"] = lambda grid: check(grid.shape)
    return _grid_sky(catalog, inputs, chunks, **more)


def load_tracers(inputs: Inputs, chunks: "Split") -> "list[dr.Meshes]":
    """Inputs that are several mesh files."""
    if len({path.resolve() for path in inputs.paths}) < len(inputs.paths):
        raise InputError("one mesh file is given twice, which would count its galaxies twice")
    return [_open_mesh_file(path, replace(inputs, paths=(path,)), chunks) for path in inputs.paths]


def _open_mesh_file(path: Path, inputs: Inputs, chunks: "Split") -> "dr.Meshes":
    from daskrecon.io.stores.mesh_files import is_bare_cube

    if len(inputs.paths) > 1:
        raise InputError(f"{path} is a mesh file, which must be the only input")
    cube: dict[str, Any] = {"as_": inputs.as_, "box": inputs.box, "origin": inputs.origin}
    is_cube = inputs.as_ or is_bare_cube(path)
    meshes = dr.read_meshes(path, chunks=chunks, **cube if is_cube else {})
    # Flags that only repeat what the file says do no harm.
    facts = {"--mesh": (inputs.mesh, meshes.grid.shape), "--box": (inputs.box, meshes.grid.box)}
    repeated = [flag for flag, (said, fact) in facts.items() if said and fact in (said, said * 3)]
    repeated += ["--as", "--box", "--origin"] if is_cube else []
    if unused := [flag for flag in inputs.given if flag not in repeated]:
        advice = f"leave out {', '.join(unused)}"
        if "--mesh" in unused:
            advice += "; `daskrecon grid --coarsen` makes a coarser one"
        raise InputError(f"{path} is already a mesh, of shape {meshes.grid.shape}; {advice}")
    return meshes


def _open_catalog(inputs: Inputs) -> "dr.Catalog":
    if inputs.subsample is None and inputs.subsample_seed is not None:
        raise InputError("--subsample-seed needs --subsample FRACTION")
    others = {*_NOT_FOR_READING, *inputs.sky.used}
    reading = {name: value for name, value in inputs.used.items() if name not in others}
    catalog = dr.read_catalog(inputs.paths, **reading)
    if inputs.subsample is None:
        return catalog
    return dr.subsample(catalog, inputs.subsample, seed=inputs.subsample_seed or 0)


def _grid_sky(catalog: "dr.Catalog", inputs: Inputs, chunks: "Split", **more: Any) -> "dr.Meshes":
    if inputs.scheme not in (None, "ngp"):
        raise InputError(f"{catalog.source} is a sky catalogue, which is gridded by NGP alone")
    mesh = inputs.mesh[0] if inputs.mesh and len(inputs.mesh) == 1 else inputs.mesh
    if inputs.sky.save_mask:
        more["overwrite"] = click.get_current_context().params.get("overwrite", False)
    with stage("fitting the survey", follow_tasks=False):
        try:
            return dr.grid_survey(catalog, mesh=mesh, chunks=chunks, **inputs.sky.used, **more)
        except NotConvergedError as error:
            click.get_current_context().meta[_UNSETTLED] = error
            return error.result


def _paint_box(catalog: "dr.Catalog", inputs: Inputs, chunks: "Split") -> "dr.Meshes":
    if inputs.sky.given:
        raise InputError(
            f"{catalog.source} was read as x, y and z in a periodic box; leave out "
            f"{', '.join(inputs.sky.given)}, or give --coordinates if it is a sky catalogue"
        )
    with stage("painting"):
        return dr.grid_box(catalog, mesh=inputs.mesh, scheme=inputs.scheme or "ngp", chunks=chunks)
