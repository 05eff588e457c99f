"""Lets `yt.load` open our mesh files. yt imports this through the entry point "yt.frontends".

yt knows neither our HDF5 nor Zarr, and its own FITS reader takes the first FITS axis for x.
"""

from pathlib import Path
from typing import Any

import numpy as np
import yt
from yt.frontends.fits.data_structures import YTFITSDataset

from daskrecon.core.errors import InputError

_SUFFIXES = (".h5", ".hdf5", ".nc", ".zarr", ".fits")


class DaskreconDataset(YTFITSDataset):
    """Makes a dataset of yt's stream frontend. Its base is only there for yt to prefer it to."""

    @classmethod
    def _is_valid(cls, filename: str, *_args: Any, **_options: Any) -> bool:
        # yt asks this of every file that anyone loads, so others' files cost as little as possible.
        if Path(filename).suffix.lower() not in _SUFFIXES:
            return False
        from daskrecon.io.locations.paths import locate
        from daskrecon.io.stores.mesh_files import read_description

        try:
            return "daskrecon_version" in read_description(locate(filename))[2]
        except InputError:
            return False

    def __new__(cls, filename: str, **options: Any) -> Any:
        """Each chunk is one of yt's grids, and is read when yt wants it."""
        from daskrecon.core.meshes import LENGTH_UNIT, plain_unit
        from daskrecon.engine.chunks import regions
        from daskrecon.io.stores.mesh_files import read_meshes
        from daskrecon.sky.survey import Survey

        meshes = read_meshes(filename)
        origin, cell = np.array(meshes.grid.origin), np.array(meshes.grid.cell_size)
        places = regions(next(iter(meshes.arrays.values())).chunks)

        def read(grid: Any, field: tuple[str, str]) -> np.ndarray:
            return np.asarray(meshes[field[1]][places[grid.id]], np.float64)

        fields = {("stream", name): (read, plain_unit(name)) for name in meshes.arrays}
        grids = [
            {
                "left_edge": origin + cell * [span.start for span in place],
                "right_edge": origin + cell * [span.stop for span in place],
                "dimensions": [span.stop - span.start for span in place],
                "level": 0,
                **fields,
            }
            for place in places
        ]
        return yt.load_amr_grids(
            grids,
            meshes.grid.shape,
            bbox=np.transpose([origin, origin + cell * meshes.grid.shape]),
            length_unit=LENGTH_UNIT,
            periodicity=(Survey.of(meshes.attrs) is None,) * 3,
            parameters=dict(meshes.attrs),
            dataset_name=Path(filename).name,
            **options,
        )
