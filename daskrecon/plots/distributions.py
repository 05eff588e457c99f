"""Histograms of the density, and fields against the truth cell by cell."""

import math
from collections.abc import Mapping

import dask.array as da
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from daskrecon.analysis import histograms as analysis
from daskrecon.analysis.fields import observed_cells, overdensity, overdensity_on
from daskrecon.analysis.scores import compare
from daskrecon.core.grid import Grid
from daskrecon.core.meshes import Meshes
from daskrecon.fourier.convolution import smooth
from daskrecon.plots import figures

_PAIR_BINS = 48
# A field that crosses 1 + δ = 0 has an endless tail, which would squeeze the rest.
_LOWEST_LOGARITHM = -7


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
            found = analysis.histogram_within(delta, observed)
            _draw_histogram(axes, found, label, colour)
        title = f"smoothed on {radius:g} Mpc/h" if radius else "unsmoothed"
        figures.set_title(axes, f"{title}, observed cells" if surveyed else title)
        axes.set(xlabel="ln(1 + δ)", yscale="log" if axes.dataLim.ymax > 0 else "linear")
        axes.set_xlim(left=max(axes.get_xlim()[0], _LOWEST_LOGARITHM))
        figures.add_legend(axes, loc="upper center", bbox_to_anchor=(0.5, -0.22))
    panels[0].set_ylabel("probability density")
    return figure


def _smoothed(delta: da.Array, observed: da.Array | None, grid: Grid, radius: float) -> da.Array:
    """In a survey, the mean over observed cells alone, so that the padding does not leak in."""
    if observed is None:
        return smooth(delta, grid, radius)
    weight = observed.astype(delta.dtype)
    share = da.where(observed, smooth(weight, grid, radius), 1)
    return smooth(delta * weight, grid, radius) / share


def _draw_histogram(
    axes: Axes, found: analysis.DensityHistogram, label: str, colour: str | None
) -> None:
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


def cell_to_cell(fields: Mapping[str, Meshes], truth: Meshes) -> Figure:
    """For each field, the cells by true and recovered 1 + δ, and the mean at each true value."""
    pairs = {label: (overdensity(m), overdensity_on(truth, m)) for label, m in fields.items()}
    ranges = [
        analysis.delta_range(mesh, source.source)
        for label, pair in pairs.items()
        for mesh, source in zip(pair, (fields[label], truth), strict=True)
    ]
    edges = analysis.density_edges(ranges, _PAIR_BINS)
    found = [analysis.cell_to_cell(*pair, bins=edges) for pair in pairs.values()]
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


def _share(fraction: float) -> str:
    return f"{100 * fraction:.2g}%" if fraction < 0.1 else f"{100 * fraction:.3g}%"
