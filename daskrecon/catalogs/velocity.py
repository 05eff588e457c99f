"""The peculiar velocity of a density field, as users call it."""

import numpy as np

from daskrecon.analysis.fields import field_name, overdensity
from daskrecon.core.errors import InputError, warn
from daskrecon.core.meshes import Meshes, warn_if_partial
from daskrecon.engine import runtime
from daskrecon.flows.linear import COMPONENTS, growth_of, linear_flow
from daskrecon.fourier.convolution import gaussian_kernel
from daskrecon.results import MeshesLike, as_meshes
from daskrecon.sky.box import DEFAULT_PADDING
from daskrecon.sky.survey import Survey


def velocity(
    field: MeshesLike, *, smoothing: float = 4.0, growth_rate: float | None = None
) -> Meshes:
    """The linear peculiar velocity, v(k) = aHf·i k δ(k)/k², as `vx`, `vy` and `vz` in km/s.

    `field` is a result, `Meshes` or a mesh file's path; its δ, completeness and attributes are
    carried along. `smoothing` is a Gaussian's σ in Mpc/h: linear theory fails below about 4, and 0
    turns it off. aH and f = Ω_m(z)^0.55 are those of flat ΛCDM at the attributes `omega_m` and
    `redshift`, unless f is given here or was to `grid_survey`. The box is periodic and the mean
    velocity is zero, so the pull of the matter outside a survey is missing.

    Lazy, but for one pass over any completeness, or over counts. Warns of a most probable field
    with unobserved regions, and of a tightly padded survey. Raises InputError if there is no δ.
    """
    meshes = as_meshes(field)
    if not isinstance(meshes, Meshes):
        raise InputError(
            f"velocity takes a result, Meshes or a path, got a {type(meshes).__name__}; "
            "give an array as Meshes(grid, {'delta': array})"
        )
    gaussian_kernel(smoothing)
    if field_name(meshes) == "counts" and "completeness" in meshes:
        raise InputError(
            f"{meshes.source} holds counts under a selection, which are not a density; "
            "run `reconstruct --estimate mean` on it first"
        )
    if growth_rate is None:
        growth_rate = meshes.attrs.get("growth_rate")
    growth_rate, expansion = growth_of(meshes.attrs, growth_rate)
    warn_if_partial(meshes)
    if "completeness" in meshes:
        _warn_of_gaps(meshes)
    delta = overdensity(meshes)
    flow = linear_flow(delta, meshes.grid, growth_rate * expansion, smoothing)
    carried = ["completeness"]
    if "real_space" in meshes.attrs:
        # Counts tell a readout the galaxies' spacing, if it has to find their groups.
        carried += ["counts", "relative_weight"]
    arrays = {**dict(zip(COMPONENTS, flow, strict=True)), "delta": delta}
    arrays |= {name: meshes[name] for name in carried if name in meshes}
    own = {
        "velocity_unit": "km/s",
        "velocity_smoothing": float(smoothing),
        "growth_rate": growth_rate,
        "expansion_rate": expansion,
    }
    return Meshes(meshes.grid, arrays, {**meshes.attrs, **own}, meshes.source)


def _warn_of_gaps(meshes: Meshes) -> None:
    seen, grid, attrs = meshes["completeness"] > 0, meshes.grid, meshes.attrs
    planes = (seen.any(axis=others) for others in ((1, 2), (0, 2), (0, 1)))
    share, *planes_seen = runtime.compute(seen.mean(), *planes)
    mode = "delta" in meshes and attrs.get("estimate", "mode") == "mode"
    if share < 0.99 and mode and attrs.get("filter") in ("lognormal", "lognormal-additive"):
        warn(
            f"{meshes.source} is a most probable field, and {1 - share:.0%} of it is unobserved. "
            "There it sinks below the mean density, and pushes like a huge void; reconstruct it "
            "with --estimate mean (estimate='mean')"
        )
    if Survey.of(meshes.attrs) is None or not share:
        return
    gaps = [
        (used.size - np.ptp(np.flatnonzero(used)) - 1) * cell
        for used, cell in zip(planes_seen, grid.cell_size, strict=True)
    ]
    # A survey's edge may reach into one more cell on either side.
    if min(gaps) + 2 * max(grid.cell_size) < DEFAULT_PADDING:
        warn(
            f"{meshes.source} has only {min(gaps):.0f} Mpc/h between the survey and its periodic "
            f"image, which pulls on its edge; grid it with --padding {DEFAULT_PADDING:g} or more"
        )
