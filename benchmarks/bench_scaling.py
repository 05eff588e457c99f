"""The figures of docs/scaling.md: large graphs built but not run, and what a task costs."""

import pickle
import time
from collections.abc import Callable, Iterator
from operator import getitem

import dask.array as da
import numpy as np

from benchmarks.bench_cluster import GIB, MIB, held_convolution
from benchmarks.cluster_probe import observe
from benchmarks.harness import Row, seconds
from daskrecon.engine import graph, planning
from daskrecon.engine.cluster import clients
from daskrecon.engine.graph import Field, Node
from daskrecon.engine.runtime import Resources
from daskrecon.fourier import kernels
from daskrecon.fourier.convolution import multiply_modes
from daskrecon.fourier.pencils import PencilFFT
from daskrecon.solvers import cg

# Each mesh with as many workers of 4 threads and 16 GiB as hold it without spilling.
CLUSTERS = {256: 2, 512: 2, 1024: 8, 2048: 64, 4096: 512}


def iteration_graphs(quick: bool) -> Iterator[Row]:
    """One CG iteration in the planner's chunks. Times are this process's CPU."""
    for side, workers in list(CLUSTERS.items())[: 2 if quick else None]:
        plan = planning.plan((side,) * 3, np.float32, None, Resources(workers, 4, 16 * GIB, True))
        started = time.process_time()
        nodes = one_iteration(plan)
        tasks = graph._whole_graph(nodes)[0]
        pickled = len(pickle.dumps(tasks))
        elapsed = time.process_time() - started
        name = "{}³, {} workers, {} × {} chunks".format(side, workers, *plan.layout.split)
        yield Row(f"{name}: tasks", graph.count_tasks(*nodes))
        yield Row("… sent between workers", bytes_between_workers(plan, nodes) / GIB, "GiB")
        yield Row("… building and pickling the graph", elapsed, "s")
        yield Row("… its size", pickled / MIB, "MiB")


def exchanges(quick: bool) -> Iterator[Row]:
    """A convolution on two workers: our tasks, and the same kernels around dask's P2P rechunk."""
    side = 64 if quick else 256
    with clients.local(2, None) as client:
        for p in (4,) if quick else (4, 16, 64):
            ways = {f"{p} slabs, tasks": held_convolution(side, (p, 1))}
            ways[f"{p} slabs, P2P"] = p2p_convolution(side, p)
            if p > 4:
                q = int(p**0.5)
                ways[f"{q} × {q} pencils, tasks"] = held_convolution(side, (q, q))
            for name, convolve in ways.items():
                yield from _costs(f"{side}³ in {name}", convolve, client)


def _costs(name: str, convolve: Callable[[], object], client: object) -> Iterator[Row]:
    def clocks() -> np.ndarray:
        return np.array([time.process_time(), sum(client.run(time.process_time).values())])

    convolve()
    with observe(client) as seen:
        before = clocks()
        elapsed = seconds(convolve)
        here, workers = clocks() - before
    yield Row(f"{name}: tasks", seen.finished[-1])
    yield Row("… time", elapsed, "s")
    yield Row("… CPU of client and scheduler", here, "s")
    yield Row("… CPU of workers", workers, "s")


def p2p_convolution(side: int, slabs: int) -> Callable[[], object]:
    """Like `held_convolution`, with one number for the eigenvalues."""
    mesh = da.random.default_rng(0).random((side,) * 3, np.float32, chunks=(side // slabs, -1, -1))
    mesh, modes = mesh.persist(), np.empty((0, 0, 0), np.complex64)

    def convolve() -> object:
        # A factor of its own, so that the scheduler never takes two runs for the same.
        factor = np.float32(np.random.default_rng().random())
        chunks = (*mesh.chunks[:2], (side // 2 + 1,))
        rows = mesh.map_blocks(_forward, factor, chunks=chunks, meta=modes)
        lines = rows.rechunk((-1, side // slabs, -1), method="p2p")
        rows = lines.map_blocks(_filter, factor, meta=modes).rechunk(chunks, method="p2p")
        return rows.map_blocks(_inverse, side, chunks=(1, 1, 1), meta=mesh._meta).compute()

    return convolve


def _forward(block: np.ndarray, _: float) -> np.ndarray:
    return kernels.forward_real(block, (1, 2), 1, kernels.Cut(block.shape[1:2], True), 1)[0]


def _filter(block: np.ndarray, factor: float) -> np.ndarray:
    return kernels.filter_lines(
        [block], kernels.Cut(block.shape[:1], True), 1, multiply_modes, factor
    )[0]


def _inverse(block: np.ndarray, side: int) -> np.ndarray:
    return kernels.inverse_real([block], 1, (1, 2), side, 1)[:1, :1, :1].copy()


def one_iteration(plan: planning.Plan) -> list[Node]:
    """What the solver submits for an iteration, on meshes that stand in for held ones."""
    count, fft = plan.chunks, PencilFFT(plan.layout, plan.resources, plan.exchange)

    def held() -> Field:
        return Field(Node(None, home=i / count) for i in range(count))

    def precondition(residual: Field) -> cg.Search:
        return cg.Search(fft.convolve(residual, multiply_modes, held()), residual, held(), 1.0)

    last = cg.Search(held(), held(), held(), 1.0)
    solution, residual = cg.advance((held(), held()), (held(), held()), last, 1.0, 0.5)
    return [cg.iteration(residual, precondition)[1], *solution]


def bytes_between_workers(plan: planning.Plan, targets: list[Node]) -> float:
    """The pieces of spectrum in a graph whose sender and receiver have different workers."""
    nx, ny, nz = plan.layout.shape
    chunk = nx * ny * (nz // 2 + 1) * 2 * plan.itemsize / plan.chunks
    workers, moved, seen, pending = plan.resources.workers, 0.0, set(), list(targets)
    while pending:
        if (node := pending.pop()) in seen:
            continue
        seen.add(node)
        for arg in node.args:
            group = arg if isinstance(arg, list) else [arg]
            pending += (item for item in group if isinstance(item, Node))
            if isinstance(arg, list) and arg[0].func is getitem:
                away = sum(int(p.home * workers) != int(node.home * workers) for p in arg)
                moved += chunk * away / len(arg)
    return moved


BENCHMARKS = [iteration_graphs, exchanges]
