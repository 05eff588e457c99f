"""numba's compiler, with its cache wherever there is room for one."""

from collections.abc import Callable
from typing import Any

import numba


def jit(**options: object) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit(**options)`, releasing the GIL, and cached on disk if that can be written.

    A read-only installation with no writable home, as in a container, compiles in each process.
    """

    def compiled(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(nogil=True, cache=True, **options)(function)
        except RuntimeError:  # numba has found no place for its cache.
            return numba.njit(nogil=True, **options)(function)

    return compiled
