"""Pictures of a survey's field as its observer sees it. Unobserved cells are grey."""

import math
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter, MaxNLocator

from daskrecon.analysis.extent import Extent, observed_extent
from daskrecon.analysis.fields import field_name
from daskrecon.core.errors import InputError
from daskrecon.core.meshes import Meshes
from daskrecon.engine import runtime
from daskrecon.plots import figures
from daskrecon.sky.coordinates import rotation, unit_vectors
from daskrecon.sky.lookup import read_inside
from daskrecon.sky.survey import Survey

_PIXELS = 420
_MOST_LAYERS = 9
_ANGLES = {"galactic": ("galactic longitude", "b"), "equatorial": ("RA", "Dec")}


def sky_slice(
    meshes: Meshes, *, distance: float | None = None, thickness: float | None = None
) -> Figure:
    """The mean field over a shell, `thickness` Mpc/h thick, at `distance` Mpc/h.

    By default half of the galaxies are expected to lie nearer. Computes, without gathering the
    mesh. Raises InputError for meshes that are no survey's, or an unobserved shell.
    """
    view = _View.of(meshes)
    figure, (axes,) = figures.new_figure(panel=(7.0, 3.8))
    view.add_colour_bar(figure, *_draw_slice(view, axes, distance, thickness))
    return figure


def wedge(
    meshes: Meshes, *, latitude: float | None = None, thickness: float | None = None
) -> Figure:
    """The mean field over a fan, `thickness` Mpc/h thick, at `latitude` degrees.

    By default that is the best observed latitude. Computes and raises as `sky_slice` does.
    """
    view = _View.of(meshes)
    figure, (axes,) = figures.new_figure(panel=(6.0, 5.6))
    view.add_colour_bar(figure, *_draw_wedge(view, axes, latitude, thickness))
    return figure


def survey_overview(meshes: Meshes) -> Figure:
    """The default `sky_slice` and `wedge`, side by side on one colour scale."""
    view = _View.of(meshes)
    figure, (left, right) = figures.new_figure(1, 2, panel=(5.2, 3.9), width_ratios=(4, 3))
    _, first = _draw_slice(view, left, None, None)
    _, second = _draw_wedge(view, right, None, None)
    view.add_colour_bar(figure, right, first, second)
    return figure


def _add_redshift_rings(axes: Axes, survey: Survey, turns: tuple[float, float]) -> None:
    """Dotted arcs at round redshifts. They span `turns`, in degrees anticlockwise from up."""
    if survey.cosmology is None or survey.redshift_range is None:
        return
    distances, span = survey.cosmology.distances, survey.redshift_range
    arc = np.radians(np.linspace(*turns, 181))
    box = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1}
    redshifts = MaxNLocator(4, steps=[1, 2, 5]).tick_values(*span)
    shown = [z for z in redshifts if z > 0 and span[0] * 0.999 <= z <= span[1] * 1.001]
    for index, z in enumerate(shown):
        x, y = distances(z) * np.array([-np.sin(arc), np.cos(arc)])
        axes.plot(x, y, ":", color="white", linewidth=0.7, scalex=False, scaley=False)
        # The arcs of a thin shell lie too close for their labels to stand in one line.
        spot = 123 if index % 2 and span[0] > span[1] / 2 else 168
        upright = (np.degrees(arc[spot]) + 90) % 180 - 90
        style = {"ha": "center", "va": "center", "size": 7, "rotation": upright, "bbox": box}
        axes.text(x[spot], y[spot], f"z = {z:g}", **style)


@dataclass(frozen=True)
class _View:
    """One array of a survey's meshes, and where on the sky it was observed."""

    meshes: Meshes
    survey: Survey
    name: str
    is_density: bool
    angles: tuple[str, str]
    extent: Extent

    @classmethod
    def of(cls, meshes: Meshes) -> "_View":
        survey = Survey.of(meshes.attrs)
        if survey is None or survey.frame not in _ANGLES:
            raise InputError(
                f"{meshes.source} was not made from a sky catalogue, so it has no observer; "
                "plot a slice of the box instead, or give reconstruct all that grid_survey returns"
            )
        name = field_name(meshes)
        extent = observed_extent(meshes["completeness"], meshes.grid)
        return cls(meshes, survey, name, name != "counts", _ANGLES[survey.frame], extent)

    def layers(self, thickness: float) -> np.ndarray:
        """Offsets in Mpc/h that sample a slab about twice a cell."""
        if not 0 <= thickness < math.inf:
            raise InputError(f"the thickness must be a length of 0 or more, got {thickness}")
        count = int(np.clip(2 * thickness // min(self.meshes.grid.cell_size), 1, _MOST_LAYERS))
        return ((np.arange(count) + 0.5) / count - 0.5) * thickness

    def within_cuts(self, positions: np.ndarray) -> np.ndarray:
        """Cells straddle the cuts in distance and galactic latitude, which are known exactly."""
        survey, distance = self.survey, np.linalg.norm(positions, axis=-1)
        near, far = survey.distance_range
        height = np.einsum("...i,i", positions, rotation("galactic", survey.frame)[2])
        lowest = distance * math.sin(math.radians(survey.min_latitude))
        return (near <= distance) & (distance <= far) & (abs(height) >= lowest)

    def mean(self, positions: np.ndarray, where: str) -> np.ndarray:
        """The mean over the observed among (layers, ..., 3) positions; NaN if most are not."""
        grid, points = self.meshes.grid, positions.reshape(-1, 3)
        lazy = (read_inside(self.meshes[n], grid, points) for n in (self.name, "completeness"))
        values, completeness = (a.reshape(positions.shape[:-1]) for a in runtime.compute(*lazy))
        seen = (completeness > 0) & self.within_cuts(positions)
        shown = 2 * seen.sum(axis=0) >= len(seen)
        if not shown.any():
            raise InputError(f"{self.meshes.source}: nothing was observed {where}; {self.extent}")
        mean = np.where(seen, values, 0).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
        return np.where(shown, 1 + mean if self.is_density else mean, np.nan)

    def add_colour_bar(self, figure: Figure, axes: Axes, *images: ScalarMappable) -> None:
        arrays: list[Any] = [np.ma.asarray(image.get_array()) for image in images]
        values = np.concatenate([array.compressed() for array in arrays])
        low, high = np.quantile(values, [0.002, 0.9995])
        if self.is_density:
            low = np.clip(low, 0.03, 0.5)
            norm: Normalize = LogNorm(low, max(high, 2), clip=True)
        else:
            norm = Normalize(0, high or 1)
        colours = matplotlib.colormaps[figures.DENSITY_COLOURS]
        for image, array in zip(images, arrays, strict=True):
            if self.is_density:
                # A log scale would grey out the negative densities of a linear filter.
                image.set_array(np.ma.maximum(array, low))
            image.set_norm(norm)
            image.set_cmap(colours.with_extremes(bad=figures.UNOBSERVED))
        label = figures.DENSITY_LABEL if self.is_density else self.name
        figures.add_colour_bar(figure, images[0], [axes], label, shrink=0.7)


def _draw_slice(
    view: _View, axes: Axes, distance: float | None, thickness: float | None
) -> tuple[Axes, ScalarMappable]:
    extent = view.extent
    distance = extent.median_distance if distance is None else distance
    if thickness is None:
        thickness = max((extent.far - extent.near) / 10, *view.meshes.grid.cell_size)
    (west, east), (south, north) = extent.longitudes, extent.latitudes
    whole_sky = east - west > 240
    if whole_sky:
        west, east, south, north = 0, 360, -90, 90
    lon_edges, lat_edges = np.linspace(west, east, _PIXELS), np.linspace(south, north, _PIXELS // 2)
    directions = unit_vectors(figures.middles(lon_edges), figures.middles(lat_edges)[:, None])
    radii = np.maximum(distance + view.layers(thickness), 0)
    values = view.mean(radii[:, None, None, None] * directions, f"at {distance:g} Mpc/h")
    if whole_sky:
        axes = _as_mollweide(axes)
        # Longitude grows to the left, as on the sky.
        x, y = np.radians(180 - lon_edges), np.radians(lat_edges)
        ticks = np.arange(60, 360, 60)
        axes.set_xticks(np.radians(180 - ticks), [f"{tick}°" for tick in ticks])
        for label in axes.get_xticklabels():
            label.set(va="center", path_effects=[withStroke(linewidth=2, foreground="0.9")])
        axes.set_yticks(np.radians(np.arange(-60, 90, 30)))
        figures.style(axes)
    else:
        x, y = lon_edges, lat_edges
        axes.set(xlim=(east, west), aspect=1 / math.cos(math.radians((south + north) / 2)))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda angle, _: f"{angle % 360:g}°"))
        axes.yaxis.set_major_formatter("{x:g}°")
    image = axes.pcolormesh(x, y, np.ma.masked_invalid(values), rasterized=True)
    axes.set(xlabel=view.angles[0], ylabel=view.angles[1])
    title = f"{radii.mean():.0f} ± {figures.length(thickness / 2)} Mpc/h from the observer"
    if cosmology := view.survey.cosmology:
        title += f", z = {cosmology.distances.redshift(radii.mean()):.3g}"
    figures.set_title(axes, title)
    return axes, image


def _as_mollweide(axes: Axes) -> Axes:
    """A panel cannot change its projection, so another takes its place."""
    figure, in_grid, position = axes.figure, axes.get_subplotspec(), axes.get_position()
    axes.remove()
    if in_grid is None:
        return figure.add_axes(position.bounds, projection="mollweide")
    return figure.add_subplot(in_grid, projection="mollweide")


def _draw_wedge(
    view: _View, axes: Axes, latitude: float | None, thickness: float | None
) -> tuple[Axes, ScalarMappable]:
    extent = view.extent
    latitude = extent.best_latitude if latitude is None else latitude
    if not -90 < latitude < 90:
        raise InputError(f"the latitude must lie between -90 and 90 degrees, got {latitude}")
    thickness = 2 * max(view.meshes.grid.cell_size) if thickness is None else thickness
    west, east = extent.longitudes
    # The middle of the footprint points up, and longitude grows to the left.
    up = (west + east) / 2

    def place(longitude: Any, radius: float) -> tuple[Any, Any]:
        turn = np.radians(longitude - up)
        return -radius * np.sin(turn), radius * np.cos(turn)

    arc = np.linspace(west, east, 181)
    outline = np.concatenate([place(arc, extent.near), place(arc, 1.14 * extent.far)], axis=1)
    (left, bottom), (right, top) = outline.min(axis=1), outline.max(axis=1)
    x = figures.middles(np.linspace(left, right, _PIXELS))
    y = figures.middles(np.linspace(bottom, top, _PIXELS))[:, None]
    longitudes = up + np.degrees(np.arctan2(-x, y))
    along, across = (unit_vectors(longitudes, latitude + turn) for turn in (0, 90))
    offsets = view.layers(thickness)[:, None, None, None]
    positions = np.hypot(x, y)[..., None] * along + offsets * across
    values = view.mean(positions, f"at {view.angles[1]} = {latitude:g}°")
    image = axes.imshow(
        np.ma.masked_invalid(values),
        origin="lower",
        extent=(left, right, bottom, top),
        interpolation="nearest",
        # A pencil beam would be a mere line.
        aspect="equal" if east - west > 15 else "auto",
    )
    locator = MaxNLocator(8 if east - west > 60 else 4, steps=[1, 1.5, 3, 4.5, 6, 10])
    for tick in (tick for tick in locator.tick_values(west, east) if west <= tick < east):
        spot = place(tick, 1.07 * extent.far)
        turn = (tick - up + 90) % 180 - 90
        axes.text(*spot, f"{tick % 360:g}°", ha="center", va="center", size=8, rotation=turn)
    _add_redshift_rings(axes, view.survey, (west - up, east - up))
    axes.set(xlabel=figures.LENGTH_UNIT, ylabel=figures.LENGTH_UNIT)
    longitude_name, latitude_name = view.angles
    title = f"{longitude_name} at {latitude_name} = {latitude:.3g}°"
    figures.set_title(axes, f"{title}, {figures.length(thickness)} Mpc/h thick")
    return axes, image
