"""The one way in to every kind of figure."""

import os
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from daskrecon.core.errors import InputError
from daskrecon.core.meshes import Meshes
from daskrecon.engine.chunks import Split
from daskrecon.io.stores.mesh_files import is_mesh_file, read_meshes
from daskrecon.plots import KINDS, curves, distributions, figures, slices, survey_views
from daskrecon.results import MeshesLike, as_meshes
from daskrecon.sky.survey import Survey
from daskrecon.spectra.power import PowerSpectrum

Drawable = MeshesLike | PowerSpectrum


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
) -> Figure:
    """A matplotlib figure of one field, or of a list of them, or of a dict of them by label.

    A field, and `truth`, is a mesh file's path, `Meshes`, or a result. `kind` is one of:

    - "overview", "slices", "uncertainty": a slab across `axis` ("z"), at `position`, of `thickness`
    - "velocity": arrows over such a slab, which is also the overview of a `velocity`
    - "cell-to-cell", "scores" (by distance): against `truth`
    - "histograms": of ln(1+δ), a panel for each Gaussian radius in `smoothing`
    - "spectra", which also takes P(k) tables; "selection"; "convergence"
    - "sky-slice" at `distance`, and "wedge" at `latitude`, of `thickness`: for surveys

    Lengths are Mpc/h. Computes, without gathering a mesh, and leaves pyplot alone. Raises
    InputError for an option that the kind does not take, or a field that lacks what it shows.
    """
    view = {"axis": axis, "position": position, "thickness": thickness}
    options = {"truth": truth, "smoothing": smoothing, "distance": distance, "latitude": latitude}
    given = {name: value for name, value in {**options, **view}.items() if value is not None}
    named = labelled(fields, tables=kind == "spectra")
    _check_request(kind, list(given), len(named))
    first = next(iter(named.values()))
    true_field: Any = None if truth is None else _as_field(truth, tables=False)
    shown = list(named.items())

    match kind:
        case "cell-to-cell":
            return distributions.cell_to_cell(named, true_field)
        case "histograms":
            radii = np.ravel(0.0 if smoothing is None else smoothing).tolist()
            return distributions.histograms(named, true_field, radii or [0.0])
        case "spectra":
            return curves.spectra(named, true_field)
        case "scores":
            return curves.scores_by_distance(named, true_field)
        case "selection":
            return curves.selection(named)
        case "convergence":
            return curves.convergence(named)
        case "sky-slice":
            figure = survey_views.sky_slice(first, distance=distance, thickness=thickness)
        case "wedge":
            figure = survey_views.wedge(first, latitude=latitude, thickness=thickness)
        case "overview" if Survey.of(first.attrs) and "vx" not in first and not given:
            figure = survey_views.survey_overview(first)
        case _:
            slab = slices.Slab.through(first, axis or "z", position, thickness)
            if kind == "velocity" or (kind == "overview" and "vx" in first and truth is None):
                figure = slices.arrows(first, slab)
            elif kind == "overview":
                figure = slices.overview(first, true_field, slab)
            elif kind == "uncertainty":
                figure = slices.uncertainty(first, slab)
            else:
                shown = shown if truth is None else [("truth", true_field), *shown]
                figure = slices.slices(shown, slab)
    for label, meshes in shown:
        figures.mark_if_partial(figure, meshes.attrs, label if len(shown) > 1 else None)
    return figure


def labelled(fields: Any, *, tables: bool, chunks: Split = None) -> dict[str, Any]:
    """The `fields` of `plot`, opened, by label: as given, or else the filter or the file's name."""
    if isinstance(fields, Mapping):
        return {str(label): _as_field(field, tables, chunks) for label, field in fields.items()}
    listed = fields if isinstance(fields, list | tuple) else [fields]
    opened = [_as_field(field, tables, chunks) for field in listed]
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


def _as_field(field: Any, tables: bool, chunks: Split = None) -> Any:
    if isinstance(field, str | os.PathLike):
        if tables and not is_mesh_file(field):
            from daskrecon.io.inputs.power_reading import read_power

            return read_power(field)
        return read_meshes(field, chunks=chunks)
    field = as_meshes(field)
    if isinstance(field, Meshes) or (tables and isinstance(field, PowerSpectrum)):
        return field
    raise InputError(
        f"cannot plot a {type(field).__name__}; give a mesh file's path, a result, "
        "or an array as Meshes(grid, {'delta': array})"
    )


def _check_request(kind: str, given: list[str], count: int) -> None:
    if kind not in KINDS:
        raise InputError(f"the kind of plot must be one of {', '.join(KINDS)}, got {kind!r}")
    for name in given:
        if name not in KINDS[kind].options:
            takers = ", ".join(other for other in KINDS if name in KINDS[other].options)
            raise InputError(f"a {kind} plot takes no {name}; that is for {takers}")
    if kind in ("cell-to-cell", "scores") and "truth" not in given:
        raise InputError(f"a {kind} plot needs the true field; give --truth (truth=)")
    if count == 0:
        raise InputError("there is no field to plot; give at least one")
    if count > 1 and not KINDS[kind].several:
        raise InputError(f"the {kind} shows one field, and got {count}; slices shows several")
