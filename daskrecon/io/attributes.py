"""What a mesh file's attributes say, whichever program wrote them."""

from daskrecon.core.errors import InputError, positive, warn
from daskrecon.core.meshes import Meshes
from daskrecon.sky.coordinates import FRAMES


def stored_nbar(meshes: Meshes) -> float | None:
    """The attribute `nbar`, if there is one. Raises InputError unless it is a positive number."""
    if (stored := meshes.attrs.get("nbar")) is None:
        return None
    # Fortran, IDL and MATLAB store a scalar as an array of one.
    stored = stored[0] if isinstance(stored, list) and len(stored) == 1 else stored
    try:
        return positive(stored, "the attribute nbar")
    except InputError as error:
        raise InputError(f"{meshes.source}: {error}; mend it or remove it") from None


def sky_frame(meshes: Meshes) -> str | None:
    """A survey's frame. None for a periodic box, whose own `frame` might be "comoving"."""
    frame = meshes.attrs.get("frame")
    return frame if isinstance(frame, str) and frame in FRAMES else None


def warn_if_partial(meshes: Meshes) -> None:
    """Warn if the solve, the chains or the move to real space behind a field stopped short."""
    attrs, source = meshes.attrs, meshes.source
    if not (attrs.get("converged", True) and attrs.get("real_space_converged", True)):
        warn(f"{source} did not converge, so these values are those of a partial result")
    if not attrs.get("mixed", True):
        warn(f"the chains of {source} have not mixed, so do not trust these values yet")
