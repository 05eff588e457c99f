"""The running mean and variance of every cell, so that no draw need be kept."""

from collections.abc import Callable
from typing import Any

import numpy as np

from daskrecon.engine.graph import Field, each, unzip
from daskrecon.engine.linalg import cellwise
from daskrecon.models.priors import Link


def updated(moments: dict[str, Field], x: Field, link: Link, count: int) -> dict[str, Field]:
    """The moments of δ, and of s if there is one, with `x` as draw number `count`. Lazy."""
    result: dict[str, Field] = {}
    for name, value in _quantities(link).items():
        names = (f"{name}_mean", f"{name}_variance")
        before = (moments.get(key, 0.0) for key in names)
        after = unzip(each(cellwise, _welford, x, value, link, *before, count), 2)
        result.update(zip(names, after, strict=True))
    return result


def summaries(moments: dict[str, Field], count: int) -> dict[str, Field]:
    """The means and standard deviations of `count` draws, by their names in a file. Lazy."""
    result = {}
    for name, field in moments.items():
        if name.endswith("_variance"):
            name, field = name.replace("_variance", "_std"), each(cellwise, _std, field, count)
        result[name] = field
    return result


def _quantities(link: Link) -> dict[str, Callable[[Link, np.ndarray], np.ndarray]]:
    return {"delta": Link.delta} | ({"s": _log_density} if link.exponential else {})


def _log_density(link: Link, x: np.ndarray) -> np.ndarray:
    return x + link.mean


def _welford(x: Any, value: Any, link: Link, mean: Any, variance: Any, count: int) -> Any:
    miss = value(link, x) - mean
    return mean + miss / count, (variance + miss * miss / count) * (1 - 1 / count)


def _std(variance: Any, count: int) -> Any:
    return np.sqrt(variance * (count / (count - 1)))
