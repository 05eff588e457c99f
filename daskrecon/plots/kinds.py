"""The one way in to every kind of figure."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import PurePath
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from daskrecon.core.errors import InputError, one_of
from daskrecon.core.meshes import Meshes
from daskrecon.io.inputs.power_reading import read_power
from daskrecon.io.stores.mesh_files import is_mesh_file
from daskrecon.plots import KINDS, figures, graphs, slices, survey_views
from daskrecon.results import MeshesLike, require_meshes
from daskrecon.sky.survey import Survey
from daskrecon.spectra.power import PowerSpectrum

Drawable = MeshesLike | PowerSpectrum
# Each takes the fields by label, and the options of its kind.
_GRAPHS: dict[str, Callable[..., Figure]] = {
    "cell-to-cell": graphs.cell_to_cell,
    "histograms": graphs.histograms,
    "spectra": graphs.spectra,
    "scores": graphs.scores_by_distance,
    "selection": graphs.selection,
    "convergence": graphs.convergence,
}


def plot(
    fields: Drawable | Sequence[Drawable] | Mapping[str, Drawable],
    kind: str = "overview",
    *,
    truth: MeshesLike | None = None,
    axis: str | None = None,
    position: float | None = None,
    thickness: float | None = None,
    smoothing: float | Sequence[float] | None = None,
    distance: float | None = None,
    latitude: float | None = None,
    ax: Axes | Sequence[Axes] | None = None,
) -> Figure:
    """A matplotlib figure of one field, or of a list of them, or of a dict of them by label.

    Computes, without gathering a mesh, and leaves pyplot alone.

    Parameters
    ----------
    fields : path, Meshes or result, or a list or dict of them
        "spectra" also takes P(k) tables.
    kind : str
        - "overview", "slices", "uncertainty": a slab. The overview of a flow is "velocity", and
          that of a `web` is "web".
        - "velocity": arrows over a slab
        - "web": the classes in one plane of cells
        - "cell-to-cell", "scores" (by distance): against `truth`
        - "histograms": of ln(1+δ)
        - "spectra", "selection", "convergence"
        - "sky-slice", "wedge": a shell and a fan of a survey
    truth : path, Meshes or result, optional
    axis : {"x", "y", "z"}, optional
        The slab lies across this axis, by default z.
    position, thickness : float, optional
        The middle of the slab, and the thickness of a slab, shell or fan, in Mpc/h.
    smoothing : float or sequence of float, optional
        A panel of histograms for each Gaussian σ, in Mpc/h.
    distance, latitude : float, optional
        Those of a sky slice in Mpc/h, and of a wedge in degrees.
    ax : Axes or sequence of Axes, optional
        Draw there, one Axes for each panel. In a single one, an overview shows the field alone.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        For an option that the kind does not take, or a field that lacks what it shows.
    """
    view = {"axis": axis, "position": position, "thickness": thickness}
    options = {"truth": truth, "smoothing": smoothing, "distance": distance, "latitude": latitude}
    given = {name: value for name, value in {**options, **view}.items() if value is not None}
    named = labelled(fields, tables=kind == "spectra")
    _check_request(kind, list(given), len(named))
    if truth is not None:
        given["truth"] = require_meshes(truth, "plot")
    with figures.drawing_in(ax):
        if kind == "overview" and truth is None:
            kind = _best_overview(next(iter(named.values())), is_slab=bool(given))
            _check_request(kind, list(given), len(named))
        figure = _GRAPHS[kind](named, **given) if kind in _GRAPHS else _map(kind, named, given)
    shown = [*([("truth", given["truth"])] if truth is not None else []), *named.items()]
    for label, field in shown:
        figures.mark_if_partial(figure, getattr(field, "attrs", {}), label if shown[1:] else None)
    return figure


def _best_overview(meshes: Meshes, is_slab: bool) -> str:
    if "vx" in meshes:
        return "velocity"
    if "web_class" in meshes:
        return "web"
    if _in_one_panel():
        return "slices" if is_slab or not Survey.of(meshes.attrs) else "wedge"
    return "overview"


def _in_one_panel() -> bool:
    return len(figures.given_axes() or ()) == 1


def _map(kind: str, named: dict[str, Meshes], given: dict[str, Any]) -> Figure:
    """A picture of the fields in space."""
    first, shown, truth = next(iter(named.values())), list(named.items()), given.get("truth")
    if kind == "sky-slice":
        return survey_views.sky_slice(first, **given)
    if kind == "wedge":
        return survey_views.wedge(first, **given)
    if kind == "overview" and Survey.of(first.attrs) and not given:
        return survey_views.survey_overview(first)
    view = given.get("axis") or "z", given.get("position"), given.get("thickness")
    slab = slices.Slab.through(first, *view)
    if kind == "velocity":
        return slices.arrows(first, slab)
    if kind == "web":
        return slices.web_classes(first, slab, probability=not _in_one_panel())
    if kind == "overview":
        return slices.overview(first, truth, slab)
    if kind == "uncertainty":
        return slices.uncertainty(first, slab)
    return slices.slices(shown if truth is None else [("truth", truth), *shown], slab)


def labelled(fields: Any, *, tables: bool) -> dict[str, Any]:
    """The `fields` of `plot`, opened, by label: as given, or else the filter or the file's name."""
    if isinstance(fields, Mapping):
        return {str(label): _as_field(field, tables) for label, field in fields.items()}
    listed = fields if isinstance(fields, list | tuple) else [fields]
    opened = [_as_field(field, tables) for field in listed]
    filters = [getattr(field, "attrs", {}).get("filter") for field in opened]
    names = [PurePath(field.source).name for field in opened]
    for labels in (
        [str(own or name) for own, name in zip(filters, names, strict=True)],
        names,
        [field.source for field in opened],
    ):
        if len(set(labels)) == len(opened):
            return dict(zip(labels, opened, strict=True))
    return {f"{i + 1}: {names[i]}": field for i, field in enumerate(opened)}


def _as_field(field: Any, tables: bool) -> Any:
    if tables and isinstance(field, str | os.PathLike) and not is_mesh_file(field):
        return read_power(field)
    if tables and isinstance(field, PowerSpectrum):
        return field
    return require_meshes(field, "plot")


def _check_request(kind: str, given: list[str], count: int) -> None:
    one_of(kind, KINDS, "the kind of plot")
    for name in given:
        if name not in KINDS[kind].options:
            takers = ", ".join(other for other in KINDS if name in KINDS[other].options)
            raise InputError(f"a {kind} plot takes no {name}; that is for {takers}")
    if kind in ("cell-to-cell", "scores") and "truth" not in given:
        raise InputError(f"a {kind} plot needs the true field; give --truth")
    if count == 0:
        raise InputError("there is no field to plot; give at least one")
    if count > 1 and not KINDS[kind].several:
        raise InputError(f"the {kind} shows one field, and got {count}; slices shows several")
