"""Which rows of a sky catalogue are kept, and where they are. Serial kernels on one block."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.sky.coordinates import LARGEST_REDSHIFT, Distances, directions_and_redshifts
from daskrecon.sky.footprint import Footprint
from daskrecon.sky.radial import Selection

# Each reason's name in a file's attributes, and its words in the report. The first to apply counts.
REASONS = {
    "missing": "with a missing value",
    "nonpositive_z": "with z ≤ 0",
    "below_zmin": "below zmin",
    "above_zmax": "above zmax",
    "outside_footprint": "outside the footprint",
    "outside_selection": "outside the radial selection",
}


@dataclass(frozen=True)
class Cuts:
    """The tests that a row must pass. `source` names the catalogue in messages."""

    coordinates: str
    source: str
    distances: Distances
    zmin: float
    zmax: float
    footprint: Footprint | None = None
    selection: Selection | None = None

    @property
    def limits(self) -> tuple[float, float]:
        """The distances of `zmin` and `zmax`, in Mpc/h."""
        near, far = self.distances([self.zmin, self.zmax]).tolist()
        return near, far

    def apply(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The kept rows' indices, directions and distances, and the number lost to each reason."""
        directions, z = directions_and_redshifts(rows, self.coordinates, self.source)
        kept, dropped = np.arange(len(z)), []

        def keep(passed: np.ndarray) -> None:
            nonlocal kept
            dropped.append(kept.size - np.count_nonzero(passed))
            kept = kept[passed]

        keep(np.isfinite(z))
        keep(z[kept] > 0)
        keep(z[kept] >= self.zmin)
        keep(z[kept] <= self.zmax)
        if np.any(z[kept] > LARGEST_REDSHIFT):
            raise InputError(
                f"{self.source} has a redshift of {z[kept].max():g}. If that is cz in km/s, pass "
                f"--coordinates={self.coordinates.partition('-')[0]}-cz; if it marks a failed "
                "measurement, cut it with --zmax"
            )
        everything = np.ones(len(z), bool)
        keep(self.footprint(directions[kept]) > 0 if self.footprint else everything[kept])
        keep(self.selection(self.distances(z[kept])) > 0 if self.selection else everything[kept])
        return kept, directions[kept], self.distances(z[kept]), np.array(dropped)


def place_block(rows: np.ndarray, caps: Sequence[Cuts]) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the rows that any cap's cuts keep, in order, and their comoving positions."""
    kept, directions, distances, _ = zip(*(cuts.apply(rows) for cuts in caps), strict=True)
    indices, first = np.unique(np.concatenate(kept), return_index=True)
    return indices, (np.concatenate(directions) * np.concatenate(distances)[:, None])[first]
