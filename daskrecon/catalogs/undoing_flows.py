"""The real-space stage of `grid_survey`. It is costly, so it is checked first and checkpointed."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from dask.utils import format_bytes

from daskrecon.assumptions.bias import AUTO
from daskrecon.catalogs.own_table import checksums
from daskrecon.core.catalog import Catalog
from daskrecon.core.errors import InputError, NotConvergedError
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Meshes
from daskrecon.engine import graph, runtime
from daskrecon.engine.chunks import as_pencils, layout_of
from daskrecon.engine.planning import spill_room
from daskrecon.flows.linear import check_growth_rate
from daskrecon.flows.real_space import group_labels, to_real_space
from daskrecon.gridding.rows import held
from daskrecon.io.locations.atomic import is_store
from daskrecon.io.locations.paths import PathLike, locate
from daskrecon.io.stores.checkpoints import Checkpoint, refuse_other_run, releasing_checkpoints
from daskrecon.io.stores.mesh_files import read_description
from daskrecon.models.bias import Bias, TracerBias
from daskrecon.sky.caps import Reach
from daskrecon.sky.survey import Cosmology

# The counts and completeness in both spaces, and one painting.
_BYTES_PER_CELL = 32
_STEPS = 32
_MOVED = ("counts", "completeness")
_log = logging.getLogger(__name__)


def check_real_space(
    catalog: Catalog,
    real_space: bool,
    groups: str | None,
    bias: object,
    growth_rate: float | None,
    light_cone: bool,
) -> None:
    """Raise InputError now for these arguments of `grid_survey`."""
    given: dict[str, object] = {
        "--groups": groups,
        "--growth-rate": growth_rate,
        "--light-cone": light_cone or None,
    }
    given |= {"--bias": None if bias == AUTO else bias}
    given = {flag: value for flag, value in given.items() if value is not None}
    if given and not real_space:
        raise InputError(f"gridding uses {', '.join(given)} only with --real-space")
    check_growth_rate(growth_rate)
    if groups is not None:
        group_labels(catalog, groups)


def check_room(grid: Grid, checkpoint: PathLike | None) -> None:
    """Raise InputError if the stage cannot fit, or if the checkpoint's solve has another grid."""
    resources, spill = runtime.resources(), spill_room()
    room = resources.workers * (resources.memory + (spill[0] if spill else 0))
    if _BYTES_PER_CELL * grid.size > room:
        raise InputError(
            f"--real-space on {' × '.join(map(str, grid.shape))} cells needs about "
            f"{format_bytes(_BYTES_PER_CELL * grid.size)}, and there is room for "
            f"{format_bytes(room)}; use larger cells, a lower --zmax or more workers"
        )
    if checkpoint is not None and is_store(inputs := locate(checkpoint) / "inputs.zarr"):
        before, _, _ = read_description(inputs)
        if before != grid:
            refuse_other_run(checkpoint, [f"the grid is {grid}, and was {before}"])


def with_beta_by_distance(
    survey: Meshes, bias: Bias, growth_rate: float | None, light_cone: bool
) -> Meshes:
    """`survey`, with attributes that give f/b by distance over its typical value, if it changes."""
    if not (light_cone or (isinstance(bias, TracerBias) and bias.by_redshift)):
        return survey
    cosmology, (near, far) = Cosmology.of(survey.attrs), survey.attrs["distance_range"]
    distances = np.linspace(near, far, _STEPS)
    redshifts, relative = cosmology.distances.redshift(distances), np.ones(_STEPS)
    if isinstance(bias, TracerBias):
        relative *= bias.large_scale / bias.large_scale_at(redshifts)
    if growth_rate is None:
        relative *= [cosmology.growth_rate(z) for z in redshifts]
        relative /= cosmology.growth_rate(survey.attrs["redshift"])
    table = {
        "real_space_distances": distances.tolist(),
        "real_space_relative_beta": relative.tolist(),
    }
    return replace(survey, attrs={**survey.attrs, **table})


def undo_flows(
    survey: Meshes,
    catalog: Catalog,
    reach: Reach,
    groups: str,
    bias: float,
    growth_rate: float | None,
    checkpoint: PathLike | None,
) -> Meshes:
    """`survey`, which was gridded from `catalog`, in real space. Computes, or reads a checkpoint.

    Raises NotConvergedError, which carries the meshes, if the galaxies do not come to rest.
    """
    tables = {"table_checksums": checksums(catalog)}
    if catalog.files:
        tables["real_space_tables"] = "; ".join(name for name, _ in catalog.files)
    arrays = dict(zip(survey.arrays, held(*survey.arrays.values()), strict=True))
    survey = replace(survey, arrays=arrays, attrs={**survey.attrs, **tables})

    def move() -> Meshes:
        return to_real_space(survey, reach, groups, bias, growth_rate)

    if checkpoint is None:
        moved = move()
    else:
        settings: dict[str, object] = {
            "groups": groups,
            "growth rate": growth_rate or "the default",
        }
        if (labels := group_labels(catalog, groups)) is not None:
            settings["the sum of the groups"] = str(*runtime.compute(labels.sum()))
        if (by_distance := survey.attrs.get("real_space_relative_beta")) is not None:
            # A measured bias is the same only to rounding.
            settings["f/b, near and far"] = f"{by_distance[0]:.2g} and {by_distance[-1]:.2g}"
        moved = _once(move, survey, checkpoint, settings)
        # A measured bias is the same only to rounding.
        if not math.isclose(before := moved.attrs["real_space_bias"], bias, rel_tol=1e-3):
            refuse_other_run(checkpoint, [f"the bias is {bias:.4g}, and was {before:.4g}"])
    attrs = moved.attrs
    progress = (
        f"iteration {attrs['real_space_iterations']} moved the galaxies by "
        f"{attrs['real_space_last_move']:.2g} Mpc/h rms, and "
        f"{attrs['real_space_largest_move']:.2g} at most"
    )
    if not attrs["real_space_converged"]:
        raise NotConvergedError(
            f"--real-space did not settle: {progress}. The flows are too strong for f/b = "
            f"{attrs['real_space_beta']:.3g}, so check the bias, the footprint and the selection",
            moved,
        )
    _log.info(f"real space: f/b = {attrs['real_space_beta']:.3g}; {progress}")
    return moved


@releasing_checkpoints()
def _once(
    move: Callable[[], Meshes], survey: Meshes, checkpoint: PathLike, settings: dict[str, object]
) -> Meshes:
    """What `move` gave in an earlier run, to the last bit and on any chunks, or else gives now."""
    layout, single = layout_of(survey["counts"]), np.dtype(np.float32)

    def fields(meshes: Meshes) -> dict[str, graph.Field]:
        return {name: graph.from_dask(as_pencils(meshes[name], layout)) for name in _MOVED}

    store = Checkpoint(locate(checkpoint) / "real-space", survey.grid, layout, single, settings)
    store.bind(fields(survey))
    if (stored := store.load()) is None:
        moved = move()
        store.save(fields(moved), {"attrs": _found(moved)})
        return moved
    arrays = held(*(graph.to_dask(stored[0][name], layout.chunks, single) for name in _MOVED))
    arrays_by_name = {**survey.arrays, **dict(zip(_MOVED, arrays, strict=True))}
    return replace(survey, arrays=arrays_by_name, attrs={**survey.attrs, **stored[1]["attrs"]})


def _found(moved: Meshes) -> dict[str, object]:
    """The attributes that hold what was computed on the way, which rounding could change."""
    names = [name for name in moved.attrs if name.startswith(("real_space", "bias", "growth"))]
    return {name: moved.attrs[name] for name in names if name != "real_space_tables"}
