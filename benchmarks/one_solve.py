"""Time one solve with whichever daskrecon is on the path. It prints its figures as JSON.

usage: one_solve.py SURVEY RESULT OPTIONS, where OPTIONS are `reconstruct`'s, as JSON, and perhaps
`workers` and their `memory`. With a checkpoint, the time includes the writing of the result.
"""

import json
import sys
import time
from contextlib import nullcontext
from pathlib import Path

import dask
import numpy as np

import daskrecon as dr
from daskrecon.engine.cluster import clients


def main(survey: str, output: str, given: str) -> None:
    options = json.loads(given) | {"power": dr.demo_data().power}
    workers, memory = options.pop("workers", 0), options.pop("memory", None)
    with (
        clients.local(workers, memory) if workers else nullcontext(),
        dask.config.set(num_workers=2),
    ):
        _warm_up(survey, options, workers)
        started = time.perf_counter()
        result = dr.reconstruct(survey, **options)
        result.delta.sum().compute()
        solved, status = time.perf_counter(), Path("/proc/self/status").read_text()
        result.save(output, overwrite=True)
        ended = time.perf_counter() if "checkpoint" in options else solved
    peak = 1024 * int(status.split("VmHWM:")[1].split()[0])
    print(json.dumps([ended - started, peak, result.convolutions, result.tile_convolutions]))


def _warm_up(survey: str, options: dict, workers: int) -> None:
    """Load every process's compiled kernels."""
    shape = (32, 32, 32)
    counts = np.random.default_rng(0).poisson(0.1, shape)
    weight = np.ones(shape) if "completeness" in dr.read_meshes(survey) else None
    model = {"estimate": options.get("estimate", "mode"), "chunks": (workers or 1, 1), "tol": 0.01}
    for tiles in ("off", "on") if workers else ("off",):
        dr.reconstruct(counts, dr.Grid(shape, 62.5), options["power"], weight, **model, tiles=tiles)


if __name__ == "__main__":
    main(*sys.argv[1:])
