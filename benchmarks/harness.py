"""What the benchmarks share: timing, peak memory and the rows of the table."""

import multiprocessing
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import psutil


@dataclass(frozen=True)
class Row:
    """One figure, with its target if it has one."""

    name: str
    value: float
    unit: str = ""
    at_most: float | None = None
    at_least: float | None = None

    def __str__(self) -> str:
        target = verdict = ""
        if self.at_most is not None:
            target, verdict = (
                f"≤ {self.at_most:g}",
                "met" if self.value <= self.at_most else "MISSED",
            )
        if self.at_least is not None:
            target, verdict = (
                f"≥ {self.at_least:g}",
                "met" if self.value >= self.at_least else "MISSED",
            )
        return f"| {self.name} | {f'{self.value:.4g} {self.unit}'.strip()} | {target} | {verdict} |"


def seconds(work: Callable[[], object]) -> float:
    """The wall time of one call."""
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def best_seconds(*works: Callable[[], object], repeats: int = 5) -> list[float]:
    """The best time of each, after a warm-up. They take turns, so that drift hits all alike."""
    rounds = [[seconds(work) for work in works] for _ in range(repeats + 1)]
    return [min(times) for times in zip(*rounds[1:], strict=True)]


def in_own_process(func: Callable[..., Any], *args: Any) -> Any:
    """`func(*args)` in a new interpreter, whose memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(func, *args).result()


@contextmanager
def peak_memory() -> Iterator[SimpleNamespace]:
    """Watch resident bytes: `.own` for this process, and `.child` for its largest child."""
    peak, done, process = SimpleNamespace(own=0, child=0), threading.Event(), psutil.Process()

    def watch() -> None:
        children, looks = [], 0
        while not done.wait(0.01):
            if looks % 100 == 0:
                children = process.children(recursive=True)
            looks += 1
            peak.own = max(peak.own, process.memory_info().rss)
            for child in children:
                with suppress(psutil.Error):
                    peak.child = max(peak.child, child.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()
