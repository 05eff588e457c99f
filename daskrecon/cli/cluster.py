"""The flags that say where a command computes."""

import functools
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import click

from daskrecon.cli.options import stack

_FLAGS = stack(
    click.option("--scheduler", metavar="ADDRESS", help="Run on this dask scheduler."),
    click.option("--scheduler-file", metavar="FILE", help="Run on the scheduler that wrote FILE."),
    click.option("--workers", type=click.IntRange(1), help="Start this many local workers."),
    click.option("--memory-limit", metavar="SIZE", help="Memory of each local worker, as 4GiB."),
    click.option(
        "--chunks",
        type=click.IntRange(1),
        nargs=2,
        metavar="P Q",
        help="Cut meshes into P × Q pencils, in place of the planner's choice.",
    ),
)


def cluster_options(func: Callable[..., Any]) -> Callable[..., Any]:
    """Add the cluster flags and run the command on what they name. It is passed `chunks` alone."""

    @functools.wraps(func)
    def connected(
        scheduler: str | None,
        scheduler_file: str | None,
        workers: int | None,
        memory_limit: str | None,
        **arguments: Any,
    ) -> Any:
        with ExitStack() as stack:
            if scheduler or scheduler_file or workers:
                from distributed import Client, LocalCluster

                if workers:
                    scheduler = stack.enter_context(
                        LocalCluster(
                            n_workers=workers,
                            memory_limit=memory_limit or "auto",
                            host="127.0.0.1",
                            dashboard_address=None,
                        )
                    )
                stack.enter_context(Client(scheduler, scheduler_file=scheduler_file))
            return func(**arguments)

    return _FLAGS(connected)
