"""Memory for new chunks."""

import numpy as np
from numpy.typing import DTypeLike


def empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An uninitialised C-ordered array."""
    return np.empty(shape, dtype)
