"""The data that ships with the package."""

from pathlib import Path
from typing import NamedTuple


class DemoData(NamedTuple):
    """The paths of a mesh file of particle counts and of the P(k) table of its cosmology."""

    field: Path
    power: Path


def demo_data() -> DemoData:
    """The bundled matter field and its P(k).

    The field is a particle-mesh N-body run at z = 0, on 128³ cells in a 250 Mpc/h box.

    Returns
    -------
    DemoData
        The paths `field` and `power`, for `read_meshes` and `read_power`.
    """
    folder = Path(__file__).resolve().parents[2] / "data"
    return DemoData(folder / "nbody_250_128.h5", folder / "pk_halofit.txt")
