"""Figures. The table of their kinds stands here, so that `--help` need not import matplotlib."""

from typing import NamedTuple


class Kind(NamedTuple):
    """What a kind of figure shows, the options that it takes, and whether of several fields."""

    shows: str
    options: tuple[str, ...] = ()
    several: bool = True


_SLAB = ("axis", "position", "thickness")
KINDS = {
    "overview": Kind("the counts beside the field; a survey on the sky", ("truth", *_SLAB), False),
    "slices": Kind("a slab of each file, on one colour scale", ("truth", *_SLAB)),
    "uncertainty": Kind("the mean and its error, from --estimate mean or `sample`", _SLAB, False),
    "velocity": Kind("arrows over a slab, for a file from `velocity`", _SLAB, False),
    "web": Kind("the classes in one plane, for a file from `web`", ("axis", "position"), False),
    "cell-to-cell": Kind("each file against --truth", ("truth",)),
    "histograms": Kind("of ln(1+δ), with skewness and kurtosis", ("truth", "smoothing")),
    "spectra": Kind("P(k) of meshes and tables; with --truth, the correlation by k", ("truth",)),
    "scores": Kind("r and D_Euc against --truth, by distance from the observer", ("truth",)),
    "selection": Kind("completeness and counts by distance from the observer"),
    "convergence": Kind("the gradient against the convolutions spent"),
    "sky-slice": Kind("a shell of a survey, at --distance", ("distance", "thickness"), False),
    "wedge": Kind("a fan of a survey, at --latitude", ("latitude", "thickness"), False),
}
