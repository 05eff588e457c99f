"""A scale of redshift beside a survey's distances."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from daskrecon.core.meshes import Meshes
from daskrecon.io.attributes import sky_frame
from daskrecon.sky.coordinates import Distances, flat_distances


def distances_of(meshes: Meshes) -> Distances | None:
    """What turns a survey's redshifts into distances; None for a box."""
    known = sky_frame(meshes) and "omega_m" in meshes.attrs
    return flat_distances(meshes.attrs["omega_m"]) if known else None


def add_redshift_axis(axes: Axes, meshes: Meshes) -> None:
    """Redshifts along the top of a survey's plot against distance."""
    if distances := distances_of(meshes):
        top = axes.secondary_xaxis("top", functions=(distances.redshift, distances))
        top.set_xlabel("redshift")
        top.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5]))
        top.tick_params(labelsize=9)


def add_redshift_rings(axes: Axes, meshes: Meshes, turns: tuple[float, float]) -> None:
    """Dotted arcs at round redshifts. They span `turns`, in degrees anticlockwise from up."""
    distances, span = distances_of(meshes), meshes.attrs.get("redshift_range")
    if distances is None or span is None:
        return
    arc = np.radians(np.linspace(*turns, 181))
    box = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1}
    redshifts = MaxNLocator(4, steps=[1, 2, 5]).tick_values(*span)
    shown = [z for z in redshifts if z > 0 and span[0] * 0.999 <= z <= span[1] * 1.001]
    for index, z in enumerate(shown):
        x, y = distances(z) * np.array([-np.sin(arc), np.cos(arc)])
        axes.plot(x, y, ":", color="white", linewidth=0.7, scalex=False, scaley=False)
        # The arcs of a thin shell lie too close for their labels to stand in one line.
        spot = 168 - 45 * (index % 2) * (span[0] > span[1] / 2)
        upright = (np.degrees(arc[spot]) + 90) % 180 - 90
        style = {"ha": "center", "va": "center", "size": 7, "rotation": upright, "bbox": box}
        axes.text(x[spot], y[spot], f"z = {z:g}", **style)
