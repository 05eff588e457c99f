"""The flags that say what to read and how to grid it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from daskrecon.cli.options import FlagGroup, Numbers, PathOrUrl, grouped, stack
from daskrecon.cli.progress import stage
from daskrecon.cli.sky_flags import Sky, sky_options, survey_meshes
from daskrecon.core.errors import InputError, warn

if TYPE_CHECKING:
    from daskrecon.core.catalog import Catalog
    from daskrecon.core.meshes import Meshes
    from daskrecon.engine.chunks import Split

_FROM_HEADER = ("types", "length_unit", "redshift", "omega_m", "omega_lambda", "hubble")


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

_FLAGS = stack(
    click.argument(
        "paths",
        metavar="INPUT...",
        nargs=-1,
        required=True,
        type=PathOrUrl(readable=False),
    ),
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
    click.option(
        "--weights",
        metavar="mass|COLUMN",
        help="Weight a snapshot by mass, or a table by a column.",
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
    weights: str | None = None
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


input_options = stack(_FLAGS, sky_options, grouped("inputs", Inputs))


def load_meshes(inputs: Inputs, chunks: "Split") -> "Meshes":
    """A mesh file as it is, or the counts (and a survey's completeness) of a catalogue.

    A periodic box is painted here and now if its mesh fits in memory, and is lazy otherwise.
    """
    from daskrecon.io.mesh_files import is_mesh_file

    if mesh_files := [path for path in inputs.paths[:2] if is_mesh_file(path)]:
        return _open_mesh_file(mesh_files[0], inputs, chunks)
    catalog = _open_catalog(inputs)
    on_grid = _paint_box if catalog.coordinates == "xyz" else _grid_sky
    meshes = on_grid(catalog, inputs, chunks)
    attrs = {**meshes.attrs, **_from_header(catalog, "subsample", "subsample_seed")}
    if inputs.weights is not None:
        attrs["weights"] = inputs.weights
    return replace(meshes, attrs=attrs)


def load_counts(inputs: Inputs, chunks: "Split") -> "Meshes":
    """`load_meshes` for a model of Poisson counts. Warns of counts that are known not to be so."""
    meshes = load_meshes(inputs, chunks)
    attrs = meshes.attrs
    faults = {
        f"shared among cells by {attrs.get('scheme')}": attrs.get("scheme", "ngp") != "ngp",
        f"weighted by {attrs.get('weights')}": "weights" in attrs,
        "smoothed": "smoothed_by" in attrs,
    }
    if "counts" in meshes and any(faults.values()):
        warn(
            f"the counts of {meshes.source} are {' and '.join(filter(faults.get, faults))}, but "
            "the filter takes their noise to be Poisson's, and so may smooth too much or too "
            "little; it is exact for unweighted counts by --scheme ngp"
        )
    return meshes


def _open_mesh_file(path: Path, inputs: Inputs, chunks: "Split") -> "Meshes":
    from daskrecon.io.mesh_files import read_meshes

    if len(inputs.paths) > 1:
        raise InputError(f"{path} is a mesh file, which must be the only input")
    meshes = read_meshes(path, chunks=chunks)
    # Flags that only repeat what the file says do no harm.
    facts = {"--mesh": (inputs.mesh, meshes.grid.shape), "--box": (inputs.box, meshes.grid.box)}
    repeated = [flag for flag, (said, fact) in facts.items() if said and fact in (said, said * 3)]
    if unused := [flag for flag in inputs.given if flag not in repeated]:
        raise InputError(
            f"{path} is already a mesh, of shape {meshes.grid.shape}; leave out {', '.join(unused)}"
            + "; `daskrecon grid --coarsen` makes a coarser one" * ("--mesh" in unused)
        )
    return meshes


def _open_catalog(inputs: Inputs) -> "Catalog":
    from daskrecon.gridding.subsample import subsample
    from daskrecon.io.catalog_files import read_catalog

    if inputs.subsample is None and inputs.subsample_seed is not None:
        raise InputError("--subsample-seed needs --subsample FRACTION")
    catalog = read_catalog(
        inputs.paths,
        columns=inputs.columns,
        coordinates=inputs.coordinates,
        weights=inputs.weights,
        types=inputs.types,
        box=inputs.box,
        origin=inputs.origin,
        length_unit=inputs.length_unit,
        hubble=inputs.hubble,
    )
    if inputs.subsample is None:
        return catalog
    return subsample(catalog, inputs.subsample, seed=inputs.subsample_seed or 0)


def _from_header(catalog: "Catalog", *names: str) -> dict[str, Any]:
    return {name: catalog.header[name] for name in names if name in catalog.header}


def _grid_sky(catalog: "Catalog", inputs: Inputs, chunks: "Split") -> "Meshes":
    if inputs.scheme not in (None, "ngp"):
        raise InputError(f"{catalog.source} is a sky catalogue, which is gridded by NGP alone")
    mesh = inputs.mesh[0] if inputs.mesh and len(inputs.mesh) == 1 else inputs.mesh
    return survey_meshes(catalog, inputs.sky, mesh, chunks)


def _paint_box(catalog: "Catalog", inputs: Inputs, chunks: "Split") -> "Meshes":
    from daskrecon.core.grid import Grid
    from daskrecon.core.meshes import Meshes
    from daskrecon.gridding.paint import paint_and_count

    if inputs.sky.given:
        raise InputError(
            f"{catalog.source} was read as x, y and z in a periodic box; leave out "
            f"{', '.join(inputs.sky.given)}, or give --coordinates if it is a sky catalogue"
        )
    if catalog.box is None:
        raise InputError(f"{catalog.source} does not state its box size; give --box, in Mpc/h")
    if inputs.mesh is None:
        raise InputError(f"{catalog.source} is a catalogue; give --mesh, the cells along each side")
    grid, scheme = Grid(inputs.mesh, catalog.box, catalog.origin or 0.0), inputs.scheme or "ngp"
    with stage("painting"):
        counts, particles = paint_and_count(catalog, grid, scheme=scheme, chunks=chunks)
    if not particles:
        advice = "raise --subsample" if inputs.subsample else "check the file"
        raise InputError(f"{catalog.source}: there are no particles to grid; {advice}")
    attrs = _from_header(catalog, *_FROM_HEADER)
    attrs |= {"source": catalog.source, "scheme": scheme, "particles": particles}
    return Meshes(grid, {"counts": counts}, attrs, catalog.source)
