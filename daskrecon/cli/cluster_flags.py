"""The flags that say where a command computes."""

import functools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from daskrecon.cli.options import FlagGroup, Heading, flag, grouped, under
from daskrecon.core.errors import InputError
from daskrecon.io.locations.paths import Location, locate

_SECONDS_TO_WAIT = 15.0
_PEM = click.Path(exists=True, dir_okay=False)


@dataclass(frozen=True)
class Cluster(FlagGroup):
    """Where to compute. Raises InputError if the flags conflict."""

    scheduler: str | None = flag("Run on this dask scheduler.", metavar="ADDRESS")
    scheduler_file: str | None = flag("Run on the scheduler that wrote FILE.", metavar="FILE")
    min_workers: int | None = flag(
        "Start once the scheduler has N workers.  [default: 1]", click.IntRange(1), "N"
    )
    wait: float | None = flag(
        f"How long to wait for it, and for them.  [default: {_SECONDS_TO_WAIT:g}]",
        click.FloatRange(0, 1e9, min_open=True),
        "SECONDS",
    )
    tls_ca_file: str | None = flag("The authority of a tls:// scheduler.", _PEM)
    tls_cert: str | None = flag("This client's certificate.", _PEM)
    tls_key: str | None = flag("Its key, unless that is in the same file.", _PEM)
    workers: int | None = flag("Start this many local workers.", click.IntRange(1))
    memory_limit: str | None = flag("Memory of each local worker, as 4GiB.", metavar="SIZE")

    def __post_init__(self) -> None:
        places = self.given_among("scheduler", "scheduler_file", "workers")
        if len(places) > 1:
            raise InputError(f"{' and '.join(places)} each say where to compute; give only one")
        if "" in (self.scheduler, self.scheduler_file):
            raise InputError(f"{places[0]} is empty; give it a value, or leave it out")
        if self.memory_limit is not None and not self.workers:
            raise InputError(
                "--memory-limit is for the local workers that --workers N starts; those of a "
                "running scheduler get theirs from `dask worker --memory-limit`"
            )
        tls = self.given_among("tls_ca_file", "tls_cert", "tls_key")
        if (unused := self.given_among("min_workers", "wait") + tls) and not self._remote:
            raise InputError(f"{unused[0]} needs --scheduler or --scheduler-file")
        if tls and not (self.tls_ca_file and self.tls_cert):
            raise InputError("TLS needs both --tls-ca-file and --tls-cert")

    @property
    def memory(self) -> int | None:
        """--memory-limit in bytes."""
        from dask.utils import parse_bytes

        if self.memory_limit is None:
            return None
        try:
            size = parse_bytes(self.memory_limit)
        except (ValueError, OverflowError):
            size = 0
        if size < 2**20 or not any(map(str.isdigit, self.memory_limit)):
            raise InputError(
                f"--memory-limit takes a size with its unit, as 4GiB; got {self.memory_limit!r}"
            )
        return size

    def running(self) -> AbstractContextManager[Any]:
        """Compute on this cluster within the block. Raises InputError if it cannot be used."""
        if not (self._remote or self.workers):
            return nullcontext()
        from daskrecon.engine.cluster import clients

        if self.workers:
            return clients.local(self.workers, self.memory)
        wait = _SECONDS_TO_WAIT if self.wait is None or math.isnan(self.wait) else self.wait
        return clients.remote(
            self.scheduler or clients.address_in(Path(str(self.scheduler_file)), wait),
            clients.credentials(self.tls_ca_file, self.tls_cert, self.tls_key),
            self.min_workers or 1,
            wait,
        )

    @property
    def _remote(self) -> bool:
        return bool(self.scheduler or self.scheduler_file)


# The cluster flags, passed as `cluster` and `chunks`. Nothing is started.
cluster_flags = under(
    Heading.CLUSTER,
    grouped("cluster", Cluster),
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
    def connected(cluster: Cluster, **arguments: Any) -> Any:
        with cluster.running() as client:
            if client is not None:
                from daskrecon.io.locations.atomic import check_visible

                check_visible(*_read_by_workers(click.get_current_context()))
            return func(**arguments)

    return cluster_flags(connected)


def _read_by_workers(context: click.Context) -> list[Location]:
    """The command's inputs. One that is a pattern or a snapshot's stem stands for its folder."""
    names = [p.name for p in context.command.params if isinstance(p, click.Argument)]
    values = [context.params.get(str(name)) for name in (*names, "randoms")]
    groups = (value if isinstance(value, tuple) else (value,) for value in values)
    paths = [locate(item) for group in groups for item in group if isinstance(item, str | Location)]
    places = (path if path.exists() else path.parent for path in paths)
    return [place for place in dict.fromkeys(places) if place.exists()]
