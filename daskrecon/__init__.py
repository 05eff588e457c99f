"""Reconstruct the matter density field behind a galaxy catalogue, on dask.

Lengths are Mpc/h, wavenumbers h/Mpc, spectra (Mpc/h)³ and angles degrees. The names in `__all__`
are the whole public interface; the modules that hold them may move.
"""

import lazy_loader

from daskrecon.core.version import __version__ as __version__

# Imported on first use, so that `daskrecon --help` loads neither dask nor numba.
__getattr__, _, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
