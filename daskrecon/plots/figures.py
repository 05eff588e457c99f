"""What all figures share: their style, colour scales and labels, and saving them.

Figures are made without pyplot and styled one by one, so matplotlib's global state stays as it was.
"""

import io
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import LogLocator, NullFormatter

from daskrecon.core.errors import InputError
from daskrecon.io.locations.atomic import atomic_output, check_output
from daskrecon.io.locations.paths import Location, PathLike, locate

DENSITY_COLOURS = "magma"
UNOBSERVED = "0.75"
UNCERTAINTY_COLOURS = "viridis"
# Okabe and Ito's colours, which readers with any kind of colour blindness can tell apart.
LINE_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
LENGTH_UNIT = "[Mpc/h]"
DENSITY_LABEL = "1 + δ"
PANEL_INCHES = 3.4

_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_DOTS_PER_INCH = 150
_given: ContextVar[list[Axes] | None] = ContextVar("given", default=None)


class _NotebookFigure(Figure):
    """A notebook shows a plain Figure as text until pyplot has set up its backend."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


@contextmanager
def drawing_in(ax: Any) -> Iterator[None]:
    """Have figures made within use the caller's Axes, one for each panel. None changes nothing."""
    panels = None if ax is None else list(np.ravel(np.asarray(ax, dtype=object)))
    if panels is not None and not (panels and all(isinstance(axes, Axes) for axes in panels)):
        raise InputError(f"ax must be a matplotlib Axes, or a list of them; got {ax!r}")
    token = _given.set(panels)
    try:
        yield
    finally:
        _given.reset(token)


def given_axes() -> list[Axes] | None:
    """Those of `drawing_in`."""
    return _given.get()


def new_figure(
    rows: int = 1,
    columns: int = 1,
    *,
    panel: tuple[float, float] = (PANEL_INCHES, PANEL_INCHES),
    margin: tuple[float, float] = (0.9, 0.3),
    **subplot_options: Any,
) -> tuple[Figure, list[Axes]]:
    """A figure and its styled axes, row by row. `panel` and `margin` are in inches."""
    if given := given_axes():
        if len(given) != rows * columns:
            raise InputError(
                f"this figure has {rows * columns} panels, and ax has {len(given)}; give one Axes "
                "for each"
            )
        return given[0].figure.figure, given
    size = (columns * panel[0] + margin[0], rows * panel[1] + margin[1])
    figure = _NotebookFigure(figsize=size, dpi=_DOTS_PER_INCH, layout="constrained")
    FigureCanvasAgg(figure)
    panels = list(figure.subplots(rows, columns, squeeze=False, **subplot_options).flat)
    for axes in panels:
        style(axes)
    return figure, panels


def new_panels(
    count: int, xlabel: str, ylabel: str, *, panel: tuple[float, float], margin: tuple[float, float]
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` like panels, at most four to a row, labelled at the bottom and left."""
    rows = math.ceil(count / 4)
    columns = math.ceil(count / rows)
    if given_axes():
        figure, panels = new_figure(1, count)
    else:
        figure, panels = new_figure(rows, columns, panel=panel, margin=margin)
        figure.set_layout_engine("compressed")
    while len(panels) > count:
        panels.pop().remove()
    for axes in panels[-columns:]:
        axes.set_xlabel(xlabel)
    for axes in panels[::columns]:
        axes.set_ylabel(ylabel)
    return figure, panels


def style(axes: Axes) -> None:
    """Give one panel the shared look."""
    axes.tick_params(which="both", labelsize=9)
    axes.set_prop_cycle(color=LINE_COLOURS)


def plain(text: Text) -> None:
    """Show a user's words as they are: a $ in a file's name starts no formula."""
    text.set_parse_math(False)
    text.set_usetex(False)


def set_title(axes: Axes, title: str) -> None:
    """A panel's title, as plain text."""
    plain(axes.set_title(title, fontsize=10))


def add_legend(axes: Axes, **options: Any) -> None:
    """A legend of the labelled lines, as plain text."""
    # Left to itself, matplotlib drops a label that starts with an underscore.
    lines = [line for line in axes.lines if not str(line.get_label()).startswith("_child")]
    legend = axes.legend(lines, [""] * len(lines), frameon=False, fontsize=8, **options)
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set_text(line.get_label())
        plain(text)


def add_colour_bar(
    figure: Figure, drawn: ScalarMappable, panels: list[Axes], label: str, shrink: float = 1
) -> Colorbar:
    """One colour bar beside `panels`, of `shrink` times their height."""
    aspect = 20 * len({axes.get_position().y0 for axes in panels})
    bar = figure.colorbar(drawn, ax=panels, label=label, pad=0.015, aspect=aspect, shrink=shrink)
    style(bar.ax)
    if isinstance(drawn.norm, LogNorm):
        plain_log_ticks(bar.ax.yaxis)
    return bar


def plain_log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis that spans few decades as 0.5, 1, 2, not in powers of ten."""
    low, high = axis.get_view_interval()
    if high < 1e4 * low:
        steps = (1,) if high > 200 * low else (1, 2, 5) if high > 4 * low else range(1, 10)
        axis.set_major_locator(LogLocator(subs=tuple(steps)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def mark_if_partial(figure: Figure, attrs: Mapping[str, Any], label: str | None = None) -> None:
    """Say above the figure if a solve, the chains or the move to real space stopped short.

    `label` tells the file from others in the figure, each of which may add a line.
    """
    mixed = attrs.get("mixed", True)
    if mixed and attrs.get("converged", True) and attrs.get("real_space_converged", True):
        return
    line = "Not converged: " + ("a partial result" if mixed else "the chains have not mixed")
    lines = [*figure.get_suptitle().splitlines(), line if label is None else f"{line} ({label})"]
    plain(figure.suptitle("\n".join(lines), color=LINE_COLOURS[1]))


def middles(edges: np.ndarray) -> np.ndarray:
    """The middle of each bin."""
    return (edges[:-1] + edges[1:]) / 2


def length(value: float) -> str:
    """A length to two figures, or whole, and never with an exponent."""
    return f"{value:.0f}" if value >= 10 else f"{value:.2g}"


def check_figure_output(path: PathLike, overwrite: bool) -> Location:
    """Raise InputError now, before long work, if `save_figure` would refuse `path`."""
    if (path := locate(path)).suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: a picture's name must end in {', '.join(_SUFFIXES)}")
    return check_output(path, overwrite)


def save_figure(figure: Figure, path: PathLike, overwrite: bool = False) -> None:
    """Write a figure in the format that the suffix names. The file appears whole or not at all.

    Raises InputError for an unknown suffix, or a path that exists or cannot be written.
    """
    with atomic_output(check_figure_output(path, overwrite), overwrite) as temporary:
        figure.savefig(temporary, dpi="figure", facecolor="white", bbox_inches="tight")
