"""A small solve for the tests of checkpoints and clusters, and a way to stop it at a set point.

As a program: `small_job.py SIGNAL solve|checkpoint ARGUMENTS...` runs `daskrecon ARGUMENTS...`, and
signals its whole process group in a round after the second checkpoint, or amid the third.
"""

import functools
import os
import signal
import subprocess
import sys
import time

import numpy as np

import daskrecon as dr

POWER_FILE = dr.demo_data().power
TOL = 1e-4


@functools.cache
def problem(side=16):
    """The arguments of `dr.reconstruct`."""
    random = np.random.default_rng(side)
    completeness = random.uniform(0.3, 1, (side,) * 3).astype(np.float32)
    counts = random.poisson(completeness * random.lognormal(0, 0.7, completeness.shape))
    grid, power = dr.Grid(side, 12.0 * side), dr.read_power(POWER_FILE)
    return {"counts": counts, "grid": grid, "power": power, "completeness": completeness}


@functools.cache
def uninterrupted(side=16):
    """δ and the history of the solve on threads."""
    import dask

    with dask.config.set(scheduler="threads"):
        result = dr.reconstruct(**problem(side), tol=TOL)
        return np.asarray(result.delta), result.history


def assert_same_answer(delta, side=16):
    expected = uninterrupted(side)[0]
    assert np.linalg.norm(np.asarray(delta) - expected) < TOL * np.linalg.norm(expected)


def command(folder):
    """Write the problem into `folder`, and return the command that solves it there."""
    meshes = {name: problem()[name] for name in ("counts", "completeness")}
    dr.write_meshes(folder / "counts.h5", problem()["grid"], meshes)
    words = ["reconstruct", folder / "counts.h5", "--power", POWER_FILE, "-o", folder / "out.h5"]
    return [*map(str, words), "--checkpoint", str(folder / "checkpoint")]


def run_until(signal_name, moment, arguments):
    """Run a command in a process group of its own, which gets the signal at that moment."""
    words = [sys.executable, __file__, signal_name, moment, *map(str, arguments)]
    return subprocess.run(
        words, capture_output=True, text=True, start_new_session=True, timeout=600
    )


def _main(signal_name, moment, *arguments):
    from daskrecon.cli.main import main
    from daskrecon.io.stores import zarr_store
    from daskrecon.reconstruction.convergence import Gauge

    write, assess, states = zarr_store.write, Gauge.assess, []

    def stop():
        os.killpg(0, signal.Signals[signal_name])
        time.sleep(60)

    def counted_write(path, arrays, *args, **options):
        if "step-" in path.name:
            states.append(path)
        if moment == "checkpoint" and len(states) == 3:
            write(path, dict(list(arrays.items())[:1]), *args, **options)
            (path / "zarr.json").unlink()
            stop()
        write(path, arrays, *args, **options)

    def watched_assess(*args, **options):
        if moment == "solve" and len(states) == 2:
            stop()
        return assess(*args, **options)

    zarr_store.write, Gauge.assess = counted_write, watched_assess
    # A test runner in the background passes on an ignored SIGINT, and under nohup SIGHUP.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    sys.argv[1:] = arguments
    main()


if __name__ == "__main__":
    _main(*sys.argv[1:])
