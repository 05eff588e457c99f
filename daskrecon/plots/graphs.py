"""Graphs: curves against distance, wavenumber and the solver's work, and histograms of cells."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from daskrecon.analysis.extent import observed_extent
from daskrecon.analysis.fields import (
    mean_count,
    observed_cells,
    observer,
    overdensity,
    overdensity_on,
)
from daskrecon.analysis.histograms import (
    DensityHistogram,
    delta_range,
    density_edges,
    histogram_within,
)
from daskrecon.analysis.histograms import cell_to_cell as pair_histogram
from daskrecon.analysis.power import Tracer, power_of, through_window, tracer
from daskrecon.analysis.reductions import distance_edges, shell_sums
from daskrecon.analysis.scores import compare, compare_by_distance
from daskrecon.core.errors import InputError
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Meshes
from daskrecon.fourier.convolution import smooth
from daskrecon.plots import figures
from daskrecon.sky.survey import Survey
from daskrecon.spectra.power import PowerSpectrum

_PANEL = (4.4, 3.2)
_MARGIN = (0.2, 0.1)
_DISTANCE_LABEL = f"distance from the observer {figures.LENGTH_UNIT}"
_K_LABEL = "k [h/Mpc]"
_PAIR_BINS = 48
# A field that crosses 1 + δ = 0 has an endless tail, which would squeeze the rest.
_LOWEST_LOGARITHM = -7


def selection(fields: Mapping[str, Meshes]) -> Figure:
    """The mean completeness by distance, with the galaxies' own density as points. Computes."""
    figure, (axes,) = figures.new_figure(panel=_PANEL, margin=_MARGIN)
    for label, meshes in fields.items():
        grid, counts = meshes.grid, meshes["counts"]
        bins = min(max(min(grid.shape) // 2, 4), 40)
        place, edges = distance_edges(grid, bins, observer(meshes))
        arrays = [counts, meshes["completeness"]] if "completeness" in meshes else [counts]
        if surveyed := observed_cells(meshes) is not None:
            extent = observed_extent(meshes["completeness"], grid)
            bins = int(np.clip(2 * (extent.far - extent.near) / min(grid.cell_size), 8, 40))
            edges = np.linspace(extent.near, extent.far, bins + 1)
        sums = shell_sums(_selection_terms, arrays, grid, place, edges)
        # A survey's shells are mostly padding, which is left out.
        cells, galaxies, observed = sums[[3 if surveyed else 0, 1, 2]]
        filled = cells > 0
        distance, cells = figures.middles(edges)[filled], cells[filled]
        (line,) = axes.plot(distance, observed[filled] / cells, label=label)
        found = galaxies[filled] / cells / mean_count(meshes)
        axes.plot(distance, found, "o", color=line.get_color(), markersize=2.5)
    axes.set(xlabel=_DISTANCE_LABEL, ylabel="completeness (lines), N / n̄ (points)")
    axes.set_ylim(bottom=0)
    if (survey := Survey.of(meshes.attrs)) and survey.cosmology:
        distances = survey.cosmology.distances
        top = axes.secondary_xaxis("top", functions=(distances.redshift, distances))
        top.set_xlabel("redshift")
        top.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5]))
        top.tick_params(labelsize=9)
    figures.add_legend(axes)
    return figure


def scores_by_distance(fields: Mapping[str, Meshes], truth: Meshes) -> Figure:
    """r and D_Euc in shells about the observer. Computes."""
    figure, (left, right) = figures.new_figure(1, 2, panel=_PANEL, margin=_MARGIN)
    for label, meshes in fields.items():
        scores = compare_by_distance(meshes, truth)
        left.plot(figures.middles(scores.edges), scores.r, ".-", label=label)
        right.plot(figures.middles(scores.edges), scores.d_euc, ".-")
    left.set(xlabel=_DISTANCE_LABEL, ylabel="correlation with the truth, r")
    right.set(xlabel=_DISTANCE_LABEL, ylabel=r"rms error, $D_\mathrm{Euc}$")
    if right.dataLim.ymax > 20 * right.dataLim.ymin > 0:
        right.set_yscale("log")
        figures.plain_log_ticks(right.yaxis)
    figures.add_legend(left)
    return figure


def spectra(fields: Mapping[str, Meshes | PowerSpectrum], truth: Meshes | None = None) -> Figure:
    """P(k) of meshes and tables and, given a truth, each mesh's correlation with it. Computes.

    Meshes are shown as gridded, less their shot noise, so that equal fields give equal curves.
    """
    crossed = truth is not None and any(isinstance(field, Meshes) for field in fields.values())
    figure, panels = figures.new_figure(1, 2 if crossed else 1, panel=_PANEL, margin=_MARGIN)
    axes, spans = panels[0], []

    def draw(k: np.ndarray, power: np.ndarray, **style: Any) -> Any:
        return axes.plot(k, np.where(power > 0, power, np.nan), **style)[0].get_color()

    if truth is not None:
        like = next((f for f in fields.values() if isinstance(f, Meshes)), truth)
        alike = like.grid.shape == truth.grid.shape
        own = tracer(truth, window=observed_cells(like) if alike else None)
        found = power_of([replace(own, scheme=None)], truth.grid)
        draw(found.k, found.power, label="truth", color="black")
        spans.append(found.k)
    for label, meshes in fields.items():
        if isinstance(meshes, Meshes):
            observed = observed_cells(meshes)
            tracers = [replace(tracer(meshes), scheme=None)]
            if truth is not None:
                true_delta = overdensity_on(truth, meshes)
                tracers.append(Tracer(through_window(true_delta, observed)))
            if observed is not None:
                label += " (windowed)"
            found = power_of(tracers, meshes.grid)
            colour = draw(found.k, (found.autos or [found])[0].power, label=label)
            spans.append(found.k)
            if found.correlation is not None:
                panels[1].plot(found.k, found.correlation, color=colour)
    low, high = (min(k[0] for k in spans) / 2, max(k[-1] for k in spans) * 2) if spans else (0, 1e9)
    for label, table in fields.items():
        if isinstance(table, PowerSpectrum):
            near = (table.k >= low) & (table.k <= high)
            draw(table.k[near], table.power[near], label=label, linestyle="--")

    if not any(np.isfinite(line.get_ydata()).any() for line in axes.lines):
        raise InputError("there is no power above the shot noise to draw")
    axes.set(xscale="log", yscale="log", xlabel=_K_LABEL, ylabel="P(k) [(Mpc/h)³]")
    figures.add_legend(axes)
    if crossed:
        panels[1].set(xscale="log", xlabel=_K_LABEL, ylabel="correlation with the truth, r(k)")
        panels[1].set_ylim(min(panels[1].get_ylim()[0], 0), 1.03)
    for panel in panels:
        figures.plain_log_ticks(panel.xaxis)
    return figure


def convergence(fields: Mapping[str, Meshes]) -> Figure:
    """The gradient's norm at each Newton step, against the convolutions spent."""
    figure, (axes,) = figures.new_figure(panel=_PANEL, margin=_MARGIN)
    for label, meshes in fields.items():
        work, gradient = (meshes.attrs.get(f"history_{x}") for x in ("convolutions", "gradient"))
        if work is None or gradient is None or not 0 < np.size(work) == np.size(gradient):
            raise InputError(
                f"{meshes.source} holds no solver's history; "
                "only the filters that iterate, in `daskrecon reconstruct`, leave one"
            )
        axes.plot(work, gradient, ".-", label=label)
    for tol in {meshes.attrs["tol"] for meshes in fields.values() if "tol" in meshes.attrs}:
        axes.axhline(tol, color="grey", linestyle=":", label=f"tolerance {tol:g}")
    axes.set(yscale="log", xlabel="convolutions", ylabel="‖gradient‖ / ‖first gradient‖")
    figures.add_legend(axes)
    return figure


def histograms(
    fields: Mapping[str, Meshes], truth: Meshes | None = None, smoothing: ArrayLike = 0.0
) -> Figure:
    """The distribution of ln(1+δ), with Poisson bars: a panel for each smoothing radius."""
    shown: list[tuple[str, da.Array, Meshes, str | None]] = [
        (label, overdensity(meshes), meshes, None) for label, meshes in fields.items()
    ]
    if truth is not None:
        like = next(iter(fields.values()))
        shown.insert(0, ("truth", overdensity_on(truth, like), like, "black"))
    radii = np.ravel(smoothing).tolist() or [0.0]
    surveyed = any(observed_cells(meshes) is not None for meshes in fields.values())
    figure, panels = figures.new_figure(1, len(radii), panel=(4.2, 3.6), margin=(0.3, 0.1))
    for axes, radius in zip(panels, radii, strict=True):
        for label, delta, like, colour in shown:
            observed = observed_cells(like)
            if radius:
                delta = _smoothed(delta, observed, like.grid, radius)
            found = histogram_within(delta, observed)
            _draw_histogram(axes, found, label, colour)
        title = f"smoothed on {radius:g} Mpc/h" if radius else "unsmoothed"
        figures.set_title(axes, f"{title}, observed cells" if surveyed else title)
        axes.set(xlabel="ln(1 + δ)", yscale="log" if axes.dataLim.ymax > 0 else "linear")
        axes.set_xlim(left=max(axes.get_xlim()[0], _LOWEST_LOGARITHM))
        figures.add_legend(axes, loc="upper center", bbox_to_anchor=(0.5, -0.22))
    panels[0].set_ylabel("probability density")
    return figure


def cell_to_cell(fields: Mapping[str, Meshes], truth: Meshes) -> Figure:
    """For each field, the cells by true and recovered 1 + δ, and the mean at each true value."""
    pairs = {label: (overdensity(m), overdensity_on(truth, m)) for label, m in fields.items()}
    ranges = [
        delta_range(mesh, source.source)
        for label, pair in pairs.items()
        for mesh, source in zip(pair, (fields[label], truth), strict=True)
    ]
    edges = density_edges(ranges, _PAIR_BINS)
    found = [pair_histogram(*pair, bins=edges) for pair in pairs.values()]
    norm = LogNorm(1, max(10, *(each.counts.max() for each in found)))

    labels = "true 1 + δ", "recovered 1 + δ"
    figure, panels = figures.new_panels(len(pairs), *labels, panel=(3.3, 3.4), margin=(1.3, 0.4))
    for axes, (label, pair), each in zip(panels, pairs.items(), found, strict=True):
        counts = np.ma.masked_equal(each.counts.T, 0)
        drawn = axes.pcolormesh(edges, edges, counts, norm=norm, cmap="viridis", rasterized=True)
        axes.plot(edges[[0, -1]], edges[[0, -1]], color="black", linewidth=0.8)
        known = each.mean > 0
        axes.plot(each.true_mean[known], each.mean[known], color="#D55E00", label="mean")
        scores = compare(*pair)
        note = f"r = {scores.r:.3f}\n$D_\\mathrm{{Euc}}$ = {scores.d_euc:.3g}"
        if each.excluded:
            note += f"\n{_share(each.excluded / pair[0].size)} of cells off the scale"
        box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 2}
        axes.text(0.04, 0.96, note, transform=axes.transAxes, va="top", fontsize=8, bbox=box)
        axes.set(xscale="log", yscale="log", aspect="equal")
        axes.set(xlim=edges[[0, -1]], ylim=edges[[0, -1]])
        for axis in (axes.xaxis, axes.yaxis):
            figures.plain_log_ticks(axis)
        figures.set_title(axes, label)
    figures.add_legend(panels[0], loc="lower right")
    figures.add_colour_bar(figure, drawn, panels, "cells")
    return figure


def _selection_terms(
    counts: np.ndarray, completeness: np.ndarray | None = None
) -> list[np.ndarray]:
    completeness = np.ones_like(counts) if completeness is None else completeness
    return [counts, completeness, completeness > 0]


def _smoothed(delta: da.Array, observed: da.Array | None, grid: Grid, radius: float) -> da.Array:
    """In a survey, the mean over observed cells alone, so that the padding does not leak in."""
    if observed is None:
        return smooth(delta, grid, radius)
    weight = observed.astype(delta.dtype)
    share = da.where(observed, smooth(weight, grid, radius), 1)
    return smooth(delta * weight, grid, radius) / share


def _draw_histogram(axes: Axes, found: DensityHistogram, label: str, colour: str | None) -> None:
    cells = found.counts.sum() + found.excluded
    scale, filled = 1 / (cells * np.diff(found.edges)[0]), found.counts > 0
    s, counts = figures.middles(found.edges)[filled], found.counts[filled]
    notes = []
    if found.std > 0:
        notes.append(f"skewness {found.skewness:.2f}, kurtosis {found.kurtosis:.2f}")
    if found.excluded:
        notes.append(f"{_share(found.excluded / cells)} at δ ≤ −1")
    (line,) = axes.plot(s, counts * scale, ".-", linewidth=1, markersize=3, color=colour)
    line.set_label(f"{label}: {'; '.join(notes)}" if notes else label)
    low, high = ((counts + side * np.sqrt(counts)) * scale for side in (-1, 1))
    axes.vlines(s, np.maximum(low, scale / 3), high, colors=line.get_color(), linewidth=0.7)
    if colour is not None and found.std > 0:
        fine = np.linspace(found.edges[0], found.edges[-1], 200)
        peak = counts.sum() / cells / (found.std * math.sqrt(2 * math.pi))
        normal = peak * np.exp(-0.5 * ((fine - found.mean) / found.std) ** 2)
        seen = normal > scale / 3
        axes.plot(fine[seen], normal[seen], ":", color="grey", label="a lognormal like the truth")


def _share(fraction: float) -> str:
    return f"{100 * fraction:.2g}%" if fraction < 0.1 else f"{100 * fraction:.3g}%"
