"""A result in memory, seen as the mesh file that it would save."""

from collections.abc import Sequence
from typing import Any

from daskrecon.core.meshes import Meshes

_ARRAYS = ("delta", "delta_mean", "delta_std", "counts", "completeness")


def as_meshes(value: Any) -> Any:
    """A reconstruction or a posterior as `Meshes`. Anything else comes back as it is."""

    def known(names: Sequence[str]) -> dict[str, Any]:
        return {n: found for n in names if (found := getattr(value, n, None)) is not None}

    if not (hasattr(value, "grid") and (arrays := known(_ARRAYS))):
        return value
    attrs = {**getattr(value, "settings", {}), **known(("filter", "converged", "mixed", "nbar"))}
    if history := getattr(value, "history", None):
        attrs["history_convolutions"] = [step.convolutions for step in history]
        attrs["history_gradient"] = [step.gradient for step in history]
    return Meshes(value.grid, arrays, attrs, "the result")
