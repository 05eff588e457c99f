"""From a snapshot, or a table of x, y and z, to counts in its periodic box."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from daskrecon.assumptions.bias import AUTO, settled_bias, with_measurement
from daskrecon.assumptions.power import PowerLike
from daskrecon.catalogs.given import CatalogLike, name_unused_weights, open_catalog, provenance
from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Meshes
from daskrecon.engine import runtime
from daskrecon.engine.chunks import Split
from daskrecon.gridding.paint import paint_and_count
from daskrecon.gridding.particles import as_cartesian

_FROM_HEADER = ("types", "length_unit", "redshift", "omega_m", "omega_lambda", "hubble")


def grid_box(
    catalog: CatalogLike,
    *,
    mesh: ArrayLike | None = None,
    box: ArrayLike | None = None,
    origin: ArrayLike | None = None,
    scheme: str = "ngp",
    bias: Literal["auto"] | None = None,
    power: PowerLike | None = None,
    chunks: Split = None,
) -> Meshes:
    """The `counts` of a periodic box. Paints now if the mesh fits in memory, and else is lazy.

    Parameters
    ----------
    catalog : Catalog, path, table or (n, 3) array
        Cartesian positions.
    mesh : int or three ints
        The cells along each side.
    box, origin : float or three floats, optional
        In Mpc/h. They replace the catalogue's own.
    scheme : {"ngp", "cic", "tsc", "pcs"}
        As in `paint`.
    bias : "auto", optional
        Measure the bias now, and record it for `reconstruct` to reuse.
    power : optional
        For `bias="auto"`: the matter's P(k), as in `reconstruct`.
    chunks : (int, int), optional
        In place of the planner's choice.

    Returns
    -------
    Meshes
        Its attributes hold what the file says of itself, such as its redshift.

    Raises
    ------
    InputError
        For a sky catalogue, an unknown box, or no particles.
    """
    if bias not in (None, AUTO):
        raise InputError("a box is gridded with no bias, or with --bias-exponent=auto")
    catalog = as_cartesian(open_catalog(catalog))
    box = catalog.box if box is None else box
    if box is None:
        raise InputError(f"{catalog.source} does not state its box size; give --box, in Mpc/h")
    if mesh is None:
        raise InputError(f"{catalog.source} is a catalogue; give --mesh, the cells along each side")
    grid = Grid(mesh, box, (catalog.origin or 0.0) if origin is None else origin)
    name_unused_weights(catalog, "--weights")
    counts, particles = paint_and_count(catalog, grid, scheme=scheme, chunks=chunks)
    if not particles:
        cuts = {"where": "loosen --where", "subsample": "raise --subsample"}
        advice = " or ".join(cuts[name] for name in cuts if name in catalog.header)
        advice = advice or "check the file"
        raise InputError(f"{catalog.source}: there are no particles to grid; {advice}")
    attrs = {name: catalog.header[name] for name in _FROM_HEADER if name in catalog.header}
    attrs |= {"source": catalog.source, "scheme": scheme, "particles": particles}
    if catalog.weights is not None:
        weights = catalog.weights.astype(np.float64)
        total, squares = runtime.compute(weights.sum(), (weights**2).sum())
        if total > 0:
            attrs["weight_unit"] = float(squares / total)
    meshes = Meshes(grid, {"counts": counts}, attrs | provenance(catalog), catalog.source)
    return with_measurement(meshes, settled_bias(bias, meshes, power))
