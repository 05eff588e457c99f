"""Holding counts and their completeness for a solve, with the checks that need every cell."""

from typing import NamedTuple

import numpy as np

from daskrecon.core.errors import MeshValueError, naming, warn
from daskrecon.core.meshes import Meshes
from daskrecon.engine.chunks import as_pencils
from daskrecon.engine.graph import Field, Node, each, evaluate, total
from daskrecon.engine.linalg import narrowed
from daskrecon.reconstruction.observed import Observed, warn_of_fractions
from daskrecon.reconstruction.workspace import Fault, Workspace, not_an_amount, refuse

# Cosmic variance and a nonlinear bias part n̄ from ΣN/Σw by less than this factor.
_NBAR_SLACK = 10
# With this many galaxies in a typical plane of cells, clustering does not leave two empty.
_NEVER_BY_CHANCE = 20


class HeldCounts(NamedTuple):
    """One tracer's checked `meshes`, with the counts `narrowed`; ΣN; ΣN/Σw; and the largest N."""

    observed: Observed
    meshes: dict[str, Field]
    galaxies: float
    mean_count: float
    largest: float

    def as_given(self, space: Workspace) -> Meshes:
        """The inputs again. Held meshes spare a second painting, if they are exact. Lazy."""
        counts = self.observed.counts
        floats = self.meshes | {"counts": each(np.asarray, self.meshes["counts"], space.dtype)}
        inputs = {name: space.array(field) for name, field in floats.items()}
        if counts.dtype.kind != "f":
            exact = self.largest < 2 ** np.finfo(space.dtype).nmant
            source = inputs["counts"] if exact else as_pencils(counts, space.layout)
            inputs["counts"] = source.astype(counts.dtype)
        return Meshes(space.grid, inputs, self.observed.attrs, self.observed.source or "the mesh")


def hold_counts(space: Workspace, observed: Observed, if_fractional: str = "") -> HeldCounts:
    """Check one tracer's meshes, and hold them. Computes.

    Given `if_fractional`, a `Fault`'s message, counts that are not whole numbers are refused.
    """
    n = space.field(observed.counts, "counts")
    held = {"counts": each(narrowed, n)}
    faults = [Fault("counts are negative, infinite or NaN in {}", not_an_amount, (n,))]
    if observed.completeness is not None:
        w = held["completeness"] = space.field(observed.completeness, "completeness")
        faults += [
            Fault("completeness is negative, infinite or NaN in {}", not_an_amount, (w,)),
            Fault(
                "there are galaxies where the completeness is 0, in {}; "
                "drop them, or widen the mask",
                lambda n, w: (n > 0) & (w == 0),
                (n, w),
            ),
        ]
    if if_fractional:
        faults.append(Fault(if_fractional, lambda n: n != np.floor(n), (n,)))
    sums = (total(each(np.sum, field, None, np.float64)) for field in held.values())
    census = (
        Node(np.max, list(each(np.max, n, (0, 1))), 0),
        Node(np.sum, list(each(_fractions, n)), 0),
        Node(_widest, list(each(np.result_type, held["counts"]))),
    )
    with naming(observed.source, MeshValueError):
        found = refuse(faults, space, *census, *sums, keep=held.values())
        peaks, cells, dtype, galaxies, *weight = found
        if galaxies == 0:
            raise MeshValueError("there are no galaxies: every count is 0")
    mean_count = float(galaxies / (weight[0] if weight else space.grid.size))
    warn_of_fractions(observed, *cells.tolist())
    _warn_of_odd_nbar(observed.nbar, mean_count)
    if observed.completeness is None:
        _warn_of_empty_padding(peaks > 0, galaxies)
    held["counts"] = each(np.asarray, held["counts"], dtype)
    evaluate(keep=[held["counts"]])
    return HeldCounts(observed, held, float(galaxies), mean_count, float(peaks.max()))


def _widest(types: list[np.dtype]) -> np.dtype:
    return np.result_type(*set(types))


def _fractions(counts: np.ndarray) -> tuple[int, int]:
    """How many cells hold no whole number, and how many hold anything."""
    return int(np.count_nonzero(counts != np.rint(counts))), int(np.count_nonzero(counts))


def _warn_of_odd_nbar(nbar: float | None, mean_count: float) -> None:
    if nbar is not None and not 1 / _NBAR_SLACK < nbar / mean_count < _NBAR_SLACK:
        warn(
            f"nbar is {nbar:.4g}, but the counts have ΣN/Σw = {mean_count:.4g}; "
            "nbar is the mean count in a cell, not a number per volume"
        )


def _warn_of_empty_padding(occupied: np.ndarray, galaxies: float) -> None:
    """A survey's box is padded, so its outermost planes along z are not `occupied`."""
    if not (occupied[0] or occupied[-1]) and galaxies > _NEVER_BY_CHANCE * occupied.sum():
        warn(
            "no completeness was given, so every cell counts as observed, but the box's top and "
            "bottom hold no galaxy; if this is a survey, give the whole of what grid_survey "
            "returns, or completeness="
        )
