"""Messages and progress bars, all on stderr."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from daskrecon.core.errors import at_intervals

Report = Callable[[float, str], None]
_SECONDS_BETWEEN_LINES = 30


def say(message: str) -> None:
    """Print one line. During a bar, rich has replaced `sys.stderr` and prints it above the bar."""
    print(message, file=sys.stderr, flush=True)


@contextmanager
def stage(title: str, *, follow_tasks: bool = True) -> Iterator[Report]:
    """Show a bar for one stage of the work; where stderr is no terminal, a line at its end.

    The bar follows the tasks of the graph that is running on threads. A stage of many graphs passes
    `follow_tasks=False`, and calls the yielded `report(fraction done, note)` itself. Its note is
    also printed at times, for a batch job's log.
    """
    from dask.callbacks import Callback
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[note]}", markup=False),
    )
    console = Console(stderr=True)
    bars = Progress(
        *columns,
        console=console,
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
        disable=not console.is_terminal,
    )
    bar = bars.add_task(title, total=None, note="")
    started, tell = time.perf_counter(), at_intervals(_SECONDS_BETWEEN_LINES, say)

    def report(fraction: float, note: str = "") -> None:
        bars.update(bar, total=1.0, completed=min(fraction, 0.999), note=note)
        if note:
            tell(f"{title}: {note}")

    def after_task(key: Any, result: Any, graph: Any, state: dict[str, Any], worker: Any) -> None:
        done = len(state["finished"])
        report(done / (done + sum(len(state[part]) for part in ("ready", "waiting", "running"))))

    shown = bars if console.is_terminal else nullcontext()
    with shown, Callback(posttask=after_task) if follow_tasks else nullcontext():
        yield report
    say(f"{title}: {time.perf_counter() - started:.1f} s")
