"""One picture of a result: what went in, and what came out."""

from matplotlib.figure import Figure

from daskrecon.analysis.fields import field_name, mean_count, overdensity_on
from daskrecon.core.meshes import Meshes
from daskrecon.io.attributes import sky_frame
from daskrecon.plots import figures
from daskrecon.plots.slices import Slab, draw_densities, slab_figure


def overview(meshes: Meshes, truth: Meshes | None = None, slab: Slab | None = None) -> Figure:
    """The truth if given, the counts over n̄, and the field, in one slab on one colour scale.

    With no truth and no slab, a survey is shown as its observer sees it. Computes, without
    gathering the mesh.
    """
    if sky_frame(meshes) and truth is None and slab is None:
        from daskrecon.plots.survey_views import survey_overview

        figure = survey_overview(meshes)
    else:
        figure = _side_by_side(meshes, truth, slab or Slab.through(meshes, "z", None, None))
    figures.mark_if_partial(figure, meshes.attrs)
    return figure


def _side_by_side(meshes: Meshes, truth: Meshes | None, slab: Slab) -> Figure:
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
