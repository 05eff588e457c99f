"""Against NIFTy on the same counts, prior and two threads. It needs the `benchmark` extra.

NIFTy solves the whitened problem s = μ + Hartley(√S_L·ξ) with its Newton-CG, in float64 as its
manuals advise. Its clock stops once s is within 0.01 rms of the optimum, and leaves out building
the prior, compiling, and the comparisons with the optimum. Ours is a whole default solve.
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask
import numpy as np

import daskrecon as dr
from benchmarks.cases import THREADS, mock
from benchmarks.harness import Row, in_own_process, peak_memory
from daskrecon.engine import graph
from daskrecon.reconstruction.solving import build_prior
from daskrecon.reconstruction.workspace import Workspace

CLOSE_ENOUGH = 0.01


def nifty(quick: bool) -> Iterator[Row]:
    for side in (16,) if quick else (128, 256):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            in_own_process(_prepare, side, folder)
            ours = {t: in_own_process(_ours, side, folder, t) for t in ("float32", "float64")}
            theirs = {"NumPy": in_own_process(_timed, _classic, folder, np.inf)}
            # Only the faster of the two matters.
            theirs["JAX"] = in_own_process(_timed, _jax, folder, max(theirs["NumPy"][0], 30))
        runs = {f"daskrecon {t}": run for t, run in ours.items()}
        runs |= {f"NIFTy {back_end}": run for back_end, run in theirs.items()}
        for label, (taken, peak, error) in runs.items():
            cut = f", stopped {error:.2g} rms away" if error > CLOSE_ENOUGH else ""
            yield Row(f"{side}³, {label}{cut}", taken, f"s, {peak / 1e9:.2f} GB")
        taken, peak, error = ours["float32"]
        best = min(run for run in theirs.values() if run[2] <= CLOSE_ENOUGH)
        yield Row(f"{side}³: our rms of s from the optimum", error, at_most=CLOSE_ENOUGH)
        target = 20 if side == 256 else None
        yield Row(f"{side}³: the faster NIFTy's time ÷ ours", best[0] / taken, at_least=target)
        yield Row(f"{side}³: our memory ÷ its", peak / best[1], at_most=target and 1)


def _prepare(side: int, folder: Path) -> None:
    problem = mock(side, "soft")
    optimum = dr.reconstruct(**problem, dtype="float64", tol=1e-6)
    space = Workspace(problem["counts"], "counts", problem["grid"], "float64", None)
    prior = build_prior(problem["power"], space, True, True)
    half = graph.to_dask(prior.covariance.eigenvalues, space.layout.spectral_chunks, np.float64)
    # The eigenvalues are even along each axis.
    whole = half.compute()[:, :, np.minimum(np.arange(side), side - np.arange(side))]
    np.save(folder / "amplitude.npy", np.sqrt(whole / whole.size))
    np.save(folder / "counts.npy", problem["counts"].compute().astype(np.int64))
    at_mode = problem["nbar"] * np.exp(prior.link.mean) * problem["completeness"].astype(float)
    np.save(folder / "at_mode.npy", at_mode.compute())
    np.save(folder / "optimum.npy", (np.log1p(optimum.delta) - prior.link.mean).compute())


def _distance(x: Any, folder: Path) -> float:
    return float(np.sqrt(np.mean((x - np.load(folder / "optimum.npy", mmap_mode="r")) ** 2)))


def _ours(side: int, folder: Path, dtype: str) -> tuple[float, int, float]:
    with dask.config.set(num_workers=THREADS):
        dr.reconstruct(**mock(32, "soft"), dtype=dtype)
        problem = mock(side, "soft")
        with peak_memory() as peak:
            started = time.perf_counter()
            result = dr.reconstruct(**problem, dtype=dtype)
            taken = time.perf_counter() - started
    x = np.log1p(result.delta.compute()) + result.settings["prior_variance"] / 2
    return taken, peak.own, _distance(x, folder)


class _Stop(Exception):
    pass


class _Clock:
    """Runs from `start`. `check` stops the solve when it is close enough or out of time."""

    def __init__(self, folder: Path, limit: float) -> None:
        self.folder, self.limit, self.taken, self.error = folder, limit, 0.0, np.inf

    def start(self) -> None:
        self.started = time.perf_counter()

    def check(self, x: Callable[[], Any]) -> None:
        self.taken += time.perf_counter() - self.started
        self.error = _distance(x(), self.folder)
        if self.error <= CLOSE_ENOUGH or self.taken > self.limit:
            raise _Stop
        self.start()


def _timed(solver: Callable[..., None], folder: Path, limit: float) -> tuple[float, int, float]:
    clock = _Clock(folder, limit)
    meshes = (np.load(folder / f"{name}.npy") for name in ("amplitude", "counts", "at_mode"))
    with peak_memory() as peak, suppress(_Stop):
        solver(clock, *meshes)
    return clock.taken, peak.own, clock.error


def _classic(clock: _Clock, amplitude: Any, counts: Any, at_mode: Any) -> None:
    import nifty.cl as ift

    ift.set_nthreads(THREADS)
    modes = ift.RGSpace(counts.shape, distances=1.0, harmonic=True)
    hartley = ift.HartleyOperator(modes)
    cells = hartley.target
    signal = hartley @ ift.makeOp(ift.makeField(modes, amplitude))
    rate = ift.makeOp(ift.makeField(cells, at_mode)) @ signal.exp()
    energy = ift.StandardHamiltonian(ift.PoissonianEnergy(ift.makeField(cells, counts)) @ rate)

    class Watch(ift.IterationController):
        def start(self, energy: Any) -> int:
            return self.CONTINUE

        def check(self, energy: Any) -> int:
            clock.check(lambda: signal(energy.position).asnumpy())
            return self.CONTINUE

    clock.start()
    ift.NewtonCG(Watch())(ift.EnergyAdapter(ift.full(modes, 0.0), energy, want_metric=True))


def _jax(clock: _Clock, amplitude: Any, counts: Any, at_mode: Any) -> None:
    import jax

    jax.config.update("jax_enable_x64", True)
    import nifty.re as jft
    from jax.tree_util import Partial
    from nifty.re.correlated_field import hartley

    amplitude, counts, at_mode = map(jax.numpy.asarray, (amplitude, counts, at_mode))
    signal = jax.jit(lambda xi, amplitude: hartley(amplitude * xi))
    rate = Partial(lambda a, mode, xi: mode * jax.numpy.exp(hartley(a * xi)), amplitude, at_mode)
    # Passed as an argument, its meshes are not compiled in as constants.
    model = jft.Poissonian(counts).amend(rate)
    energy = jax.jit(jax.value_and_grad(lambda xi, model: model(xi) + jft.vdot(xi, xi) / 2))
    metric = jax.jit(lambda xi, v, model: model.metric(xi, v) + v)
    zeros = jax.numpy.zeros(counts.shape)
    jax.block_until_ready((energy(zeros, model), metric(zeros, zeros, model)))
    last = zeros

    def curvature(xi: Any, v: Any) -> Any:
        nonlocal last
        if xi is not last:  # A new Newton step.
            last = xi
            clock.check(lambda: np.asarray(signal(xi, amplitude)))
        return metric(xi, v, model)

    clock.start()
    options = {"xtol": 0.0, "maxiter": 500}
    jft.newton_cg(x0=zeros, fun_and_grad=lambda xi: energy(xi, model), hessp=curvature, **options)


BENCHMARKS = [nifty]
