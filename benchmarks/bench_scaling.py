"""The figures of docs/scaling.md: large graphs built but not run, and what a task costs."""

import pickle
import time
from collections.abc import Callable, Iterator
from operator import getitem

import numpy as np
from dask.task_spec import Task

import daskrecon as dr
from benchmarks import cases
from benchmarks.bench_cluster import GIB, held_convolution
from benchmarks.cluster_probe import observe
from benchmarks.harness import Row, seconds
from daskrecon.engine import graph, planning
from daskrecon.engine.cluster import clients
from daskrecon.engine.graph import Field, Node
from daskrecon.engine.methods import Exchange
from daskrecon.engine.planning import estimated_seconds
from daskrecon.engine.runtime import Resources
from daskrecon.fourier.convolution import multiply_modes
from daskrecon.fourier.pencils import PencilFFT
from daskrecon.solvers import cg

# Meshes, with numbers of workers of 4 threads and 16 GiB.
CLUSTERS = {1024: (8, 32, 128), 2048: (8, 32, 128, 512), 4096: (128, 512)}


def projection(quick: bool) -> Iterator[Row]:
    """`plan`'s times for large clusters, and the graph of a global iteration, built but not run."""
    times = {}
    for side, sizes in ({256: (8,)} if quick else CLUSTERS).items():
        for workers in sizes:
            resources = Resources(workers, 4, 16 * GIB, True)
            plan = planning.plan((side,) * 3, np.float32, None, resources, tiles="auto")
            started = time.process_time()
            nodes = one_iteration(plan)
            pickle.dumps(graph._whole_graph(nodes)[0])
            elapsed = time.process_time() - started
            times[side, workers] = estimated_seconds(plan)
            name = "{}³, {} workers, {} × {} chunks".format(side, workers, *plan.layout.split)
            most = 20 if side >= 2048 else None
            yield Row(f"{name}: tasks a chunk", count_tasks(nodes) / plan.chunks, "", most)
            yield Row("… CPU to build and pickle them", elapsed, "s")
            yield Row("… cells in tiles ÷ cells", plan.tiling.overlap)
            yield Row("… spill of a worker", plan.spill / GIB, "GiB")
            yield Row("… projected time", times[side, workers], "s")
    if not quick:
        yield Row(
            "2048³: 8 workers ÷ 128, projected", times[2048, 8] / times[2048, 128], at_least=8
        )


def exchanges(quick: bool) -> Iterator[Row]:
    """A convolution on two workers, with each kind of exchange."""
    side = 64 if quick else 256
    with clients.local(2, None) as client:
        for p in (4,) if quick else (4, 8, 16):
            for exchange in Exchange:
                name = f"{side}³ in {p} × {p} pencils, {exchange.value}"
                yield from _costs(name, held_convolution(side, (p, p), exchange), client)


def many_chunks(quick: bool) -> Iterator[Row]:
    """A whole solve on 64 chunks, and so by P2P, against that on threads."""
    problem = cases.mock(32 if quick else 128, "soft")
    expected = np.log1p(dr.reconstruct(**problem).delta.compute())
    with clients.local(2, None) as client, observe(client) as seen:
        result = dr.reconstruct(**problem, chunks=(8, 8), tiles="on", progress=seen.mark)
        error = np.sqrt(np.mean((np.log1p(result.delta.compute()) - expected) ** 2))
    yield Row("8 × 8 chunks by P2P: global convolutions", result.convolutions)
    yield Row("… tasks a chunk in a sweep", np.diff(seen.finished)[0] / 64)
    yield Row("… rms difference in s from threads", error, at_most=0.002)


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


def count_tasks(nodes: list[Node]) -> int:
    """How many tasks `graph.evaluate` would run for these."""
    return sum(isinstance(task, Task) for task in graph._collect(nodes)[0].values())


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


BENCHMARKS = [projection, exchanges, many_chunks]
