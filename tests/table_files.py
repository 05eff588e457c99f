"""Small tables, written by each format's own library."""

import h5py
import numpy as np
import pandas as pd
import zarr
from astropy.table import Table

RNG = np.random.default_rng(1)
ROWS = 101
SKY = RNG.uniform([0, -90, 0.01], [360, 90, 0.2], (ROWS, 3))
BOX = RNG.uniform(0, 100, (ROWS, 3))
WEIGHTS = RNG.uniform(size=ROWS)
SUFFIXES = ["csv", "txt", "ecsv", "fits", "h5", "group.h5", "zarr", "parquet", "npy"]


def save(path, columns):
    """Write columns with each format's own library."""
    rows, kind = Table(columns), path.name.split(".", 1)[1]
    if kind == "group.h5":
        with h5py.File(path, "w") as file:
            for name, values in columns.items():
                file[f"galaxies/{name}"] = values
            file["bins"] = np.arange(5.0)
    elif kind == "zarr":
        group = zarr.open_group(path, mode="w")
        for name, values in columns.items():
            values = values.astype("T") if values.dtype.kind == "S" else values
            zarr.create_array(group.store_path / name, data=values)
    elif kind == "npy":
        np.save(path, rows.as_array())
    elif kind == "parquet":
        pd.DataFrame(columns).to_parquet(path, row_group_size=13)
    else:
        options = {"txt": {"format": "ascii.commented_header"}, "h5": {"path": "data"}}
        rows.write(path, **options.get(kind, {}))
    return path
