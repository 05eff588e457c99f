"""`readout` of a large table, against the real-space map that was made from it."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import daskrecon as dr
from benchmarks.harness import Row, best_seconds

_WORKERS = "--workers 2 --memory-limit 700MiB --overwrite"
_MAP = "table.parquet --full-sky --selection flat --zmax 0.15 --real-space --estimate mean"


def readout_against_map(quick: bool = False) -> Iterator[Row]:
    """Three million galaxies on 64³ cells. Each command starts its own two small workers."""
    rows, mesh = (30_000, 16) if quick else (3_000_000, 64)
    ra, sine, volume = np.random.default_rng(0).uniform([0, -1, 0], [360, 1, 1], (rows, 3)).T
    table = pa.table({"ra": ra, "dec": np.degrees(np.arcsin(sine)), "z": 0.15 * np.cbrt(volume)})
    with tempfile.TemporaryDirectory() as folder:
        pq.write_table(table, f"{folder}/table.parquet", row_group_size=500_000)

        def command(words: str, *more: object) -> None:
            arguments = [*words.split(), *map(str, more), *_WORKERS.split()]
            program = [sys.executable, "-m", "daskrecon", *arguments]
            subprocess.run(program, cwd=folder, stdout=sys.stderr, check=True)

        power = dr.demo_data().power
        mapping, reading = best_seconds(
            lambda: command(f"reconstruct {_MAP} -o field.h5 --mesh {mesh} --power", power),
            lambda: command("readout field.h5 table.parquet -o more.parquet"),
            repeats=1,
        )
    yield Row(f"the real-space map of {rows:,} galaxies", mapping, "s")
    yield Row("their readout, over the map's time", reading / mapping, "×", at_most=1)


BENCHMARKS = [readout_against_map]
