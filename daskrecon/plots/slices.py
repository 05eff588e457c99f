"""Slabs through meshes, side by side on one colour scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch

from daskrecon.analysis.arrays import WEB_CLASSES
from daskrecon.analysis.fields import (
    field_name,
    mean_count,
    observed_cells,
    observer,
    overdensity,
    overdensity_on,
    same_box,
)
from daskrecon.analysis.reductions import not_finite
from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Meshes
from daskrecon.engine import runtime
from daskrecon.flows.linear import COMPONENTS
from daskrecon.plots import figures

_AXES = "xyz"
_SHARE_OF_BOX = 0.04
_NEGATIVE_COLOUR = "#56B4E9"
_WEB_COLOURS = ("#10243E", "#0072B2", "#E69F00", "#FFF3C4")
_ARROWS_A_SIDE = 30
_ARROW_INCHES = 7.0


@dataclass(frozen=True)
class Slab:
    """The cells across `axis` whose centres lie in `thickness` about `position` (Mpc/h)."""

    axis: int
    position: float
    thickness: float

    @classmethod
    def through(
        cls, meshes: Meshes, axis: str, position: float | None, thickness: float | None
    ) -> "Slab":
        """The slab asked for; by default 4% of the box thick, and through the observer."""
        if axis not in tuple(_AXES):
            raise InputError(f"the axis must be x, y or z, got {axis!r}")
        index = _AXES.index(axis)
        if thickness is None:
            thickness = _SHARE_OF_BOX * meshes.grid.box[index]
        if not 0 < thickness < math.inf:
            raise InputError(f"the thickness must be positive and finite, got {thickness}")
        if position is None:
            centres = meshes.grid.centres(index)
            position = float(np.clip(observer(meshes)[index], centres[0], centres[-1]))
            if (observed := observed_cells(meshes)) is not None:
                [areas] = runtime.compute(observed.sum(tuple({0, 1, 2} - {index})))
                # The plane of the observer is kept unless it misses most of the survey.
                if np.interp(position, centres, areas) < areas.max() / 2:
                    position = float(centres[areas.argmax()])
        return cls(index, position, thickness)

    def cells(self, grid: Grid) -> slice:
        """The slab's planes of `grid`: at least one. Raises InputError outside the box."""
        start, size, n = grid.origin[self.axis], grid.cell_size[self.axis], grid.shape[self.axis]
        if not start <= self.position <= start + grid.box[self.axis]:
            raise InputError(
                f"{_AXES[self.axis]} = {self.position:g} is outside the box, which runs from "
                f"{start:g} to {start + grid.box[self.axis]:g} Mpc/h"
            )
        count = min(max(round(self.thickness / size), 1), n)
        first = min(max(round((self.position - start) / size - count / 2), 0), n - count)
        return slice(first, first + count)

    def snapped(self, grid: Grid) -> "Slab":
        """This slab moved onto whole cells of `grid`, which finer meshes then share."""
        cells, size = self.cells(grid), grid.cell_size[self.axis]
        middle = grid.origin[self.axis] + size * (cells.start + cells.stop) / 2
        return Slab(self.axis, middle, size * (cells.stop - cells.start))

    def average(self, mesh: da.Array, grid: Grid, name: str) -> np.ndarray:
        """The 2-D mean of `mesh` through the slab. Computes. Raises InputError if not finite."""
        part = mesh[tuple(self.cells(grid) if a == self.axis else slice(None) for a in range(3))]
        (image,) = runtime.compute(part.mean(axis=self.axis, dtype=np.float64))
        if not np.isfinite(image).all():
            raise not_finite(name)
        return image

    def observed_average(self, mesh: da.Array, meshes: Meshes) -> np.ndarray:
        """`average` on the grid of `meshes`; in a survey, of observed cells, and NaN if few are."""
        if (observed := observed_cells(meshes)) is None:
            return self.average(mesh, meshes.grid, meshes.source)
        share, part = (
            self.average(one, meshes.grid, meshes.source) for one in (observed, mesh * observed)
        )
        return np.where(share >= 0.5, part / np.maximum(share, 0.5), np.nan)

    @property
    def plane(self) -> tuple[int, int]:
        """The axes that run across and up a picture of the slab."""
        across, up = (axis for axis in range(3) if axis != self.axis)
        return across, up

    def __str__(self) -> str:
        low, high = (self.position + side * self.thickness / 2 for side in (-1, 1))
        return f"{low:.4g} < {_AXES[self.axis]} < {high:.4g} Mpc/h"


def slices(fields: Sequence[tuple[str, Meshes]], slab: Slab) -> Figure:
    """Each labelled field's 1 + δ, averaged through the slab. Computes."""
    for _, meshes in fields:
        same_box(meshes, fields[-1][1])
    coarsest = min((meshes.grid for _, meshes in fields), key=lambda grid: grid.shape[slab.axis])
    slab = slab.snapped(coarsest)
    images = [
        (label, 1 + slab.observed_average(overdensity(meshes), meshes)) for label, meshes in fields
    ]
    figure, panels = slab_figure(len(fields), coarsest, slab)
    draw_densities(figure, panels, images, coarsest, slab, guide=images[0][1])
    return figure


def uncertainty(meshes: Meshes, slab: Slab) -> Figure:
    """A posterior's mean, its standard deviation, and their ratio. Computes."""
    central = "delta_mean" if "delta_mean" in meshes else "delta"
    if "delta_std" not in meshes or central not in meshes:
        raise InputError(
            f"{meshes.source} has no delta_std; `daskrecon reconstruct --estimate mean` and "
            "`daskrecon sample` make one"
        )
    grid, slab = meshes.grid, slab.snapped(meshes.grid)
    mean, std = (slab.average(meshes[name], grid, meshes.source) for name in (central, "delta_std"))
    figure, panels = slab_figure(3, grid, slab, bars=3)
    draw_densities(figure, panels[:1], [("posterior mean", 1 + mean)], grid, slab, 1 + mean)
    ratio = np.divide(std, 1 + mean, out=np.zeros_like(std), where=mean > -1)
    for axes, image, title, label in (
        (panels[1], std, "standard deviation of a cell", "σ(δ)"),
        (panels[2], ratio, "relative uncertainty of a cell", "σ(δ) / (1 + δ)"),
    ):
        norm = (LogNorm if image.min() > 0 else Normalize)(*np.percentile(image, [0.1, 99.9]))
        drawn = _draw(axes, image, grid, slab, norm=norm, cmap=figures.UNCERTAINTY_COLOURS)
        figures.set_title(axes, title)
        figures.add_colour_bar(figure, drawn, [axes], label)
    return figure


def overview(meshes: Meshes, truth: Meshes | None, slab: Slab) -> Figure:
    """The truth if given, the counts over n̄, and the field, on one colour scale. Computes."""
    grid, name, slab = meshes.grid, field_name(meshes), slab.snapped(meshes.grid)
    images = {}
    if truth is not None:
        images["truth"] = 1 + slab.average(overdensity_on(truth, meshes), grid, truth.source)
    if "counts" in meshes:
        counts = slab.observed_average(meshes["counts"], meshes)
        images["galaxies, N / n̄" if name != "counts" else "counts"] = counts / mean_count(meshes)
    if name != "counts":
        is_mean = name == "delta_mean" or meshes.attrs.get("estimate") == "mean"
        title = "posterior mean" if is_mean else "reconstruction"
        if name == "delta" and "filter" in meshes.attrs:
            title += f" ({meshes.attrs['filter']})"
        images[title] = 1 + slab.observed_average(meshes[name], meshes)
    figure, panels = slab_figure(len(images), grid, slab)
    # Sparse counts are all spikes, so a field sets the scale.
    guide = list(images.values())[-1 if truth is None else 0]
    draw_densities(figure, panels, list(images.items()), grid, slab, guide)
    return figure


def arrows(meshes: Meshes, slab: Slab) -> Figure:
    """The two components in the slab's plane, averaged through it. Computes."""
    if "vx" not in meshes:
        raise InputError(f"{meshes.source} has no vx, vy and vz; `daskrecon velocity` makes them")
    grid, slab = meshes.grid, slab.snapped(meshes.grid)
    plane = slab.plane
    gap = max(grid.box[axis] for axis in plane) / _ARROWS_A_SIDE
    steps = [min(max(round(gap / grid.cell_size[a]), 1), grid.shape[a]) for a in plane]
    every = tuple(slice(step // 2, None, step) for step in steps)
    x, y = (grid.centres(axis)[chosen] for axis, chosen in zip(plane, every, strict=True))
    u, v = (slab.average(meshes[COMPONENTS[a]], grid, meshes.source)[every].T for a in plane)

    figure = slices([("", meshes)], slab)
    if (given := figures.given_axes()) is None:
        figure.set_size_inches(figure.get_size_inches() * _ARROW_INCHES / figure.get_figwidth())
    axes, fast = (given or figure.axes)[0], float(np.percentile(np.hypot(u, v), 95)) or 1.0
    spacing = max(step * grid.cell_size[a] for a, step in zip(plane, steps, strict=True))
    scale = fast / spacing / 1.2
    drawn = axes.quiver(x, y, u, v, angles="xy", scale_units="xy", scale=scale, width=0.003)
    drawn.set(facecolor="white", edgecolor="black", linewidth=0.3)
    key = round(fast, -math.floor(math.log10(fast)))
    axes.set_title(" ")  # Room for the key.
    axes.quiverkey(drawn, 0.95, 1.025, key, f"{key:g} km/s", labelpos="W", color="black")
    return figure


def web_classes(meshes: Meshes, slab: Slab, probability: bool = True) -> Figure:
    """The classes in the plane of cells at the slab's position, and their probability. Computes."""
    if "web_class" not in meshes:
        raise InputError(f"{meshes.source} has no web_class; `daskrecon web` makes it")
    # Classes have no average, so the slab is one cell thick.
    grid = meshes.grid
    slab = Slab(slab.axis, slab.position, 0).snapped(grid)
    names = ["web_class"]
    if probability and "web_probability" in meshes:
        names.append("web_probability")
    figure, panels = slab_figure(len(names), grid, slab, bars=len(names))
    for axes, name in zip(panels, names, strict=True):
        image = np.ma.masked_invalid(slab.observed_average(meshes[name], meshes))
        is_class = name == "web_class"
        colours = (
            ListedColormap(_WEB_COLOURS) if is_class else colormaps[figures.UNCERTAINTY_COLOURS]
        )
        style = {"cmap": colours.with_extremes(bad=figures.UNOBSERVED), "interpolation": "nearest"}
        norm = Normalize(-0.5, 3.5) if is_class else Normalize(0, 1)
        drawn = _draw(axes, image, grid, slab, norm=norm, **style)
        bar = figures.add_colour_bar(figure, drawn, [axes], "" if is_class else "probability")
        if is_class:
            bar.set_ticks(range(len(WEB_CLASSES)), labels=WEB_CLASSES)
        figures.set_title(axes, f"the web, {slab}" if is_class else "the chance of that class")
    return figure


def slab_figure(count: int, grid: Grid, slab: Slab, bars: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure with `count` labelled panels in the slab's proportions, and room for colour bars."""
    across, up = slab.plane
    aspect = float(np.clip(grid.box[up] / grid.box[across], 0.3, 1.6))
    panel = (figures.PANEL_INCHES, figures.PANEL_INCHES * aspect + 0.2)
    xlabel, ylabel = (f"{_AXES[axis]} {figures.LENGTH_UNIT}" for axis in (across, up))
    return figures.new_panels(count, xlabel, ylabel, panel=panel, margin=(0.7 + 0.8 * bars, 0.4))


def draw_densities(
    figure: Figure,
    panels: list[Axes],
    images: Sequence[tuple[str, np.ndarray]],
    grid: Grid,
    slab: Slab,
    guide: np.ndarray,
) -> None:
    """Draw images of 1 + δ, with their titles, on the logarithmic scale that suits `guide`."""
    low, high = np.percentile(guide[guide > 0] if (guide > 0).any() else 1.0, [0.5, 99.95])
    low = float(np.clip(low, 0.05, 0.9))
    norm = LogNorm(low, max(high, 1.1))
    colours = colormaps[figures.DENSITY_COLOURS].with_extremes(bad=_NEGATIVE_COLOUR)
    for axes, (title, image) in zip(panels, images, strict=True):
        # A log scale would show empty and negative alike, and only the second is unphysical.
        negative = image < -1e-6
        shown = np.ma.masked_where(negative, np.fmax(image, low))
        drawn = _draw(axes, shown, grid, slab, norm=norm, cmap=colours)
        if (unobserved := np.isnan(image)).any():
            grey = ListedColormap([figures.UNOBSERVED])
            _draw(axes, np.ma.masked_equal(unobserved, False), grid, slab, cmap=grey)
        figures.set_title(axes, title)
        if negative.any():
            key = Patch(color=_NEGATIVE_COLOUR, label="1 + δ < 0")
            axes.legend(handles=[key], loc="lower left", fontsize=8, framealpha=0.9)
    figures.add_colour_bar(figure, drawn, panels, f"{figures.DENSITY_LABEL},  {slab}")


def _draw(axes: Axes, image: np.ndarray, grid: Grid, slab: Slab, **colouring: Any) -> AxesImage:
    across, up = slab.plane
    left, bottom = grid.origin[across], grid.origin[up]
    extent = (left, left + grid.box[across], bottom, bottom + grid.box[up])
    # Meshes are indexed [x, y] and pictures [row, column].
    return axes.imshow(image.T, origin="lower", extent=extent, **colouring)
