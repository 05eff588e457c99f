"""Curves against distance, wavenumber and the solver's work."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from daskrecon.analysis import fields as analysis
from daskrecon.analysis.extent import observed_extent
from daskrecon.analysis.power import Tracer, power_of, through_window, tracer
from daskrecon.analysis.reductions import distance_edges, shell_sums
from daskrecon.analysis.scores import compare_by_distance
from daskrecon.core.errors import InputError
from daskrecon.core.meshes import Meshes
from daskrecon.plots import figures
from daskrecon.sky.survey import Survey
from daskrecon.spectra.power import PowerSpectrum

_PANEL = (4.4, 3.2)
_MARGIN = (0.2, 0.1)
_DISTANCE_LABEL = f"distance from the observer {figures.LENGTH_UNIT}"
_K_LABEL = "k [h/Mpc]"


def selection(fields: Mapping[str, Meshes]) -> Figure:
    """The mean completeness by distance, with the galaxies' own density as points. Computes."""
    figure, (axes,) = figures.new_figure(panel=_PANEL, margin=_MARGIN)
    for label, meshes in fields.items():
        grid, counts = meshes.grid, meshes["counts"]
        bins = min(max(min(grid.shape) // 2, 4), 40)
        place, edges = distance_edges(grid, bins, analysis.observer(meshes))
        arrays = [counts, meshes["completeness"]] if "completeness" in meshes else [counts]
        if surveyed := analysis.observed_cells(meshes) is not None:
            extent = observed_extent(meshes["completeness"], grid)
            bins = int(np.clip(2 * (extent.far - extent.near) / min(grid.cell_size), 8, 40))
            edges = np.linspace(extent.near, extent.far, bins + 1)
        sums = shell_sums(_selection_terms, arrays, grid, place, edges)
        # A survey's shells are mostly padding, which is left out.
        cells, galaxies, observed = sums[[3 if surveyed else 0, 1, 2]]
        filled = cells > 0
        distance, cells = figures.middles(edges)[filled], cells[filled]
        (line,) = axes.plot(distance, observed[filled] / cells, label=label)
        found = galaxies[filled] / cells / analysis.mean_count(meshes)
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
        own = tracer(truth, window=analysis.observed_cells(like) if alike else None)
        found = power_of([replace(own, scheme=None)], truth.grid)
        draw(found.k, found.power, label="truth", color="black")
        spans.append(found.k)
    for label, meshes in fields.items():
        if isinstance(meshes, Meshes):
            observed = analysis.observed_cells(meshes)
            tracers = [replace(tracer(meshes), scheme=None)]
            if truth is not None:
                true_delta = analysis.overdensity_on(truth, meshes)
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


def _selection_terms(
    counts: np.ndarray, completeness: np.ndarray | None = None
) -> list[np.ndarray]:
    completeness = np.ones_like(counts) if completeness is None else completeness
    return [counts, completeness, completeness > 0]
