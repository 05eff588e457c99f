"""Reading a large text catalogue, against NumPy and pandas."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import daskrecon as dr
from benchmarks.harness import Row, best_seconds


def _read(path: Path, **options: str) -> np.ndarray:
    return dr.read_catalog(path).positions.compute(**options)


def text_tables(quick: bool = False) -> Iterator[Row]:
    """Three of five columns, from whitespace text and from CSV."""
    values = np.random.default_rng(0).uniform(0, 500, (20_000, 5))
    copies = 1 if quick else 100
    for kind, gap in (("whitespace text", " "), ("CSV", ",")):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "galaxies.txt"
            np.savetxt(path, values, fmt="%.6f", delimiter=gap)
            path.write_text(gap.join("xyzvm") + "\n" + path.read_text() * copies)
            ours, serial, pandas, numpy = best_seconds(
                partial(_read, path),
                partial(_read, path, scheduler="sync"),
                partial(pd.read_csv, path, sep=r"\s+" if gap == " " else gap, usecols=[0, 1, 2]),
                partial(
                    np.loadtxt, path, delimiter=gap.strip() or None, skiprows=1, usecols=(0, 1, 2)
                ),
                repeats=2,
            )
            yield Row(f"{kind}: read", path.stat().st_size / ours / 1e6, "MB/s")
            yield Row(f"{kind}: all threads against one", serial / ours, "×")
            yield Row(f"{kind}: against pandas.read_csv", pandas / ours, "×")
            yield Row(f"{kind}: against numpy.loadtxt", numpy / ours, "×")


BENCHMARKS = [text_tables]
