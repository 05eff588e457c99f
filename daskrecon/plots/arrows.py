"""The flow in a slab, as arrows over its density."""

import math

import numpy as np
from matplotlib.figure import Figure

from daskrecon.core.errors import InputError
from daskrecon.core.meshes import Meshes
from daskrecon.flows.linear import COMPONENTS
from daskrecon.plots.slices import Slab, slices

_ARROWS_A_SIDE = 30
_INCHES = 7.0


def arrows(meshes: Meshes, slab: Slab) -> Figure:
    """The two components in the slab's plane, averaged through it. Computes."""
    if "vx" not in meshes:
        raise InputError(f"{meshes.source} has no vx, vy and vz; `daskrecon velocity` makes them")
    grid, slab = meshes.grid, slab.snapped(meshes.grid)
    plane = [axis for axis in range(3) if axis != slab.axis]
    gap = max(grid.box[axis] for axis in plane) / _ARROWS_A_SIDE
    steps = [min(max(round(gap / grid.cell_size[a]), 1), grid.shape[a]) for a in plane]
    every = tuple(slice(step // 2, None, step) for step in steps)
    x, y = (grid.centres(axis)[chosen] for axis, chosen in zip(plane, every, strict=True))
    u, v = (slab.average(meshes[COMPONENTS[a]], grid, meshes.source)[every].T for a in plane)

    figure = slices([("", meshes)], slab)
    figure.set_size_inches(figure.get_size_inches() * _INCHES / figure.get_figwidth())
    axes, fast = figure.axes[0], float(np.percentile(np.hypot(u, v), 95)) or 1.0
    spacing = max(step * grid.cell_size[a] for a, step in zip(plane, steps, strict=True))
    scale = fast / spacing / 1.2
    drawn = axes.quiver(x, y, u, v, angles="xy", scale_units="xy", scale=scale, width=0.003)
    drawn.set(facecolor="white", edgecolor="black", linewidth=0.3)
    key = round(fast, -math.floor(math.log10(fast)))
    axes.set_title(" ")  # Room for the key.
    axes.quiverkey(drawn, 0.95, 1.025, key, f"{key:g} km/s", labelpos="W", color="black")
    return figure
