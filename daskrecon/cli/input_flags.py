"""The flags that say what to read and how to grid it."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from daskrecon.cli.cube_flags import as_option
from daskrecon.cli.headings import Heading, under
from daskrecon.cli.options import FlagGroup, Numbers, PathOrUrl, grouped, stack
from daskrecon.cli.progress import stage
from daskrecon.cli.sky_flags import Sky, sky_options, survey_meshes
from daskrecon.core.errors import InputError

if TYPE_CHECKING:
    from daskrecon.core.catalog import Catalog
    from daskrecon.core.meshes import Meshes
    from daskrecon.engine.chunks import Split
    from daskrecon.models.bias import Bias

# The other flags of `Inputs` are the arguments of `read_catalog` of the same names.
_NOT_FOR_READING = ("mesh", "scheme", "subsample", "subsample_seed")


def _numbers(flag: str, kind: click.ParamType, metavar: str, text: str) -> Any:
    return click.option(flag, type=Numbers(kind), metavar=metavar, help=text)


table_options = stack(
    click.option(
        "--length-unit",
        metavar="U",
        help="The unit of the file's positions, as kpc/h, Mpc/h or Mpc.",
    ),
    click.option("--hubble", type=float, metavar="H", help="h, to convert a unit that lacks it."),
    click.option(
        "--columns", metavar="A,B,C", help="A table's three columns, by name or number (from 0)."
    ),
    click.option(
        "--coordinates",
        type=click.Choice(["xyz", "radec-z", "radec-cz", "galactic-z", "galactic-cz"]),
        help="What those columns are, longitude first.",
    ),
)

_PATHS = click.argument(
    "paths",
    metavar="INPUT...",
    nargs=-1,
    required=True,
    type=PathOrUrl(readable=False),
)

_BOX_FLAGS = stack(
    _numbers("--mesh", click.IntRange(1), "N", "Cells along each side: one number or three."),
    _numbers(
        "--box",
        click.FLOAT,
        "L",
        "The periodic box in Mpc/h: one number or three.  [default: the file's]",
    ),
    _numbers("--origin", click.FLOAT, "X Y Z", "The box's lowest corner, in Mpc/h.  [default: 0]"),
    click.option(
        "--scheme",
        type=click.Choice(["ngp", "cic", "tsc", "pcs"], case_sensitive=False),
        help="How a particle is shared among cells.  [default: ngp]",
    ),
    _numbers("--types", click.IntRange(0), "T ...", "A snapshot's particle types.  [default: 1]"),
    as_option,
)

_READING_FLAGS = stack(
    click.option(
        "--weights",
        metavar="EXPR",
        help="A table's column, or arithmetic on its columns; for a snapshot, mass.",
    ),
    click.option(
        "--where",
        metavar="EXPR",
        help="Keep these haloes or rows of a table, as in \"ZWARN == 0 and class == 'GALAXY'\".",
    ),
    table_options,
    click.option(
        "--subsample",
        type=float,
        metavar="FRACTION",
        help="Keep each particle with this probability.",
    ),
    click.option(
        "--subsample-seed",
        type=click.IntRange(0),
        metavar="S",
        help="The seed of --subsample.  [default: 0]",
    ),
)


@dataclass(frozen=True)
class Inputs(FlagGroup):
    """The input files, and the values of the catalogue and survey flags."""

    paths: tuple[Path, ...]
    sky: Sky
    mesh: tuple[int, ...] | None = None
    box: tuple[float, ...] | None = None
    origin: tuple[float, ...] | None = None
    scheme: str | None = None
    types: tuple[int, ...] | None = None
    as_: str | None = None
    weights: str | None = None
    where: str | None = None
    length_unit: str | None = None
    hubble: float | None = None
    columns: str | None = None
    coordinates: str | None = None
    subsample: float | None = None
    subsample_seed: int | None = None

    @property
    def used(self) -> dict[str, Any]:
        own = {name: value for name, value in super().used.items() if name not in ("paths", "sky")}
        return own | self.sky.used


input_options = stack(
    _PATHS,
    under(Heading.BOX, _BOX_FLAGS),
    under(Heading.READING, _READING_FLAGS),
    under(Heading.SKY, sky_options),
    grouped("inputs", Inputs),
)


def load_meshes(inputs: Inputs, chunks: "Split", bias: "Bias" = None) -> "Meshes":
    """A mesh file as it is, or the counts (and a survey's completeness) of a catalogue.

    A periodic box is painted here and now if its mesh fits in memory, and is lazy otherwise.
    `bias` is for --real-space.
    """
    from daskrecon.io.stores.mesh_files import is_mesh_file

    if mesh_files := [path for path in inputs.paths[:2] if inputs.as_ or is_mesh_file(path)]:
        return _open_mesh_file(mesh_files[0], inputs, chunks)
    catalog = _open_catalog(inputs)
    if catalog.coordinates == "xyz":
        return _paint_box(catalog, inputs, chunks)
    return _grid_sky(catalog, inputs, chunks, bias)


def _open_mesh_file(path: Path, inputs: Inputs, chunks: "Split") -> "Meshes":
    from daskrecon.io.stores.mesh_files import is_bare_cube, read_meshes

    if len(inputs.paths) > 1:
        raise InputError(f"{path} is a mesh file, which must be the only input")
    cube: dict[str, Any] = {"as_": inputs.as_, "box": inputs.box, "origin": inputs.origin}
    is_cube = inputs.as_ or is_bare_cube(path)
    meshes = read_meshes(path, chunks=chunks, **cube if is_cube else {})
    # Flags that only repeat what the file says do no harm.
    facts = {"--mesh": (inputs.mesh, meshes.grid.shape), "--box": (inputs.box, meshes.grid.box)}
    repeated = [flag for flag, (said, fact) in facts.items() if said and fact in (said, said * 3)]
    repeated += ["--as", "--box", "--origin"] if is_cube else []
    if unused := [flag for flag in inputs.given if flag not in repeated]:
        raise InputError(
            f"{path} is already a mesh, of shape {meshes.grid.shape}; leave out {', '.join(unused)}"
            + "; `daskrecon grid --coarsen` makes a coarser one" * ("--mesh" in unused)
        )
    return meshes


def _open_catalog(inputs: Inputs) -> "Catalog":
    from daskrecon.catalogs.subsample import subsample
    from daskrecon.io.catalog_files import read_catalog

    if inputs.subsample is None and inputs.subsample_seed is not None:
        raise InputError("--subsample-seed needs --subsample FRACTION")
    others = {*_NOT_FOR_READING, *inputs.sky.used}
    reading = {name: value for name, value in inputs.used.items() if name not in others}
    catalog = read_catalog(inputs.paths, **reading)
    if inputs.subsample is None:
        return catalog
    return subsample(catalog, inputs.subsample, seed=inputs.subsample_seed or 0)


def _grid_sky(catalog: "Catalog", inputs: Inputs, chunks: "Split", bias: "Bias") -> "Meshes":
    if inputs.scheme not in (None, "ngp"):
        raise InputError(f"{catalog.source} is a sky catalogue, which is gridded by NGP alone")
    mesh = inputs.mesh[0] if inputs.mesh and len(inputs.mesh) == 1 else inputs.mesh
    return survey_meshes(catalog, inputs.sky, mesh, chunks, bias)


def _paint_box(catalog: "Catalog", inputs: Inputs, chunks: "Split") -> "Meshes":
    from daskrecon.catalogs.boxes import grid_box

    if inputs.sky.given:
        raise InputError(
            f"{catalog.source} was read as x, y and z in a periodic box; leave out "
            f"{', '.join(inputs.sky.given)}, or give --coordinates if it is a sky catalogue"
        )
    with stage("painting"):
        return grid_box(catalog, mesh=inputs.mesh, scheme=inputs.scheme or "ngp", chunks=chunks)
