"""The kinds of array in a mesh file, and the samples among them."""

import re
from collections.abc import Iterable
from enum import Enum
from typing import Any

import dask.array as da
import numpy as np

from daskrecon.core.meshes import Meshes
from daskrecon.engine import graph
from daskrecon.engine.chunks import as_pencils, float_type
from daskrecon.engine.linalg import cellwise

WEB_CLASSES = ("void", "sheet", "filament", "knot")
WEB_VOTES = tuple(f"web_{name}" for name in WEB_CLASSES)
# A Gaussian that is narrower than a cell rings, and can take 1 + δ to zero beside a peak.
_EMPTIEST = 1e-3


class Kind(Enum):
    """What an array is, by the pattern of its name. The first that matches holds."""

    COUNTS = r"counts(_.*)?"
    # Standard deviations do not average as the fields that they belong to.
    ERROR = r".*_std|noise"
    INPUT = r"(completeness|relative_weight)(_.*)?|data|mask"
    SAMPLE = r"sample_\d+"
    CLASS = "|".join(("web_class", "web_probability", *WEB_VOTES))
    FIELD = r".*"

    @classmethod
    def of(cls, name: str) -> "Kind":
        return next(kind for kind in cls if re.fullmatch(kind.value, name, re.DOTALL))


def samples_of(meshes: Meshes) -> list[da.Array]:
    """The δ of each draw of the mean, or kept sample of the chains; none if there is only one."""
    names = sorted(name for name in meshes.arrays if Kind.of(name) is Kind.SAMPLE)
    return [meshes[name] for name in names] if len(names) > 1 else []


def has_logarithm(meshes: Meshes) -> bool:
    """Whether its samples keep 1 + δ positive, as those of a Gaussian prior do not."""
    return meshes.attrs.get("filter") not in ("wiener", "gaussian")


def log_density(delta: np.ndarray) -> np.ndarray:
    """ln(1 + δ) of a smoothed sample."""
    return np.log1p(np.maximum(delta, _EMPTIEST - 1))


class Spread:
    """The mean and standard deviation of meshes or columns that come one at a time.

    It holds two arrays however many are added, and updates them by Welford's rule.
    """

    mean: graph.Field
    _variance: graph.Field
    _count = 0

    def add(self, blocks: graph.Field) -> list[graph.Field]:
        """Take in one more. Lazy: returns what to keep, before the next is added."""
        self._count += 1
        before = (self.mean, self._variance) if self._count > 1 else (0.0, 0.0)
        updated = graph.each(welford, blocks, *before, self._count)
        self.mean, self._variance = graph.unzip(updated, 2)
        return [self.mean, self._variance]

    @property
    def std(self) -> graph.Field:
        """Lazy."""
        return graph.each(sample_std, self._variance, self._count)


def cell_errors(samples: Iterable[da.Array], logarithm: bool = True) -> dict[str, da.Array]:
    """`delta_std` of samples of δ, and with `logarithm`, `s_mean` and `s_std`.

    Computes, one sample at a time.
    """
    of_delta, of_s = Spread(), Spread()
    for sample in map(as_pencils, samples):
        dtype = float_type(sample.dtype)
        blocks = graph.from_dask(sample.astype(dtype))
        kept = of_delta.add(blocks)
        if logarithm:
            kept += of_s.add(graph.each(cellwise, log_density, blocks))
        graph.evaluate(keep=kept)
    errors = {"delta_std": of_delta.std}
    if logarithm:
        errors |= {"s_mean": of_s.mean, "s_std": of_s.std}
    return {name: graph.to_dask(field, sample.chunks, dtype) for name, field in errors.items()}


def welford(values: np.ndarray, mean: Any, variance: Any, count: int) -> tuple[Any, Any]:
    """The mean and variance of `count` values, from those of all but the last; 0 for none."""
    gap = values - mean
    return mean + gap / count, (variance + gap * gap / count) * (1 - 1 / count)


def sample_std(variance: np.ndarray, count: int) -> np.ndarray:
    """The standard deviation that `count` values of this variance estimate."""
    return np.sqrt(variance * (count / (count - 1)))
