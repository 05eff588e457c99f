"""An all-to-all through dask's P2P exchange: two tasks a chunk, however many pieces there are.

These modules of dask are private. So only a plan that wants P2P imports this one, and it takes
plain tasks if the import or `check_interface` fails.
"""

import inspect
import itertools
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from distributed import Reschedule
from distributed.shuffle._core import P2PBarrierTask, barrier_key, p2p_barrier
from distributed.shuffle._exceptions import DataUnavailable
from distributed.shuffle._rechunk import ArrayRechunkSpec, rechunk_transfer, rechunk_unpack

from daskrecon.engine.graph import Field, Node

Chunks = tuple[tuple[int, ...], ...]
Index = tuple[int, ...]


def rechunk_into(
    senders: Sequence[Node],
    old: Chunks,
    new: Chunks,
    on_disk: bool,
    func: Callable[..., Any],
    *args: Any,
) -> Field:
    """`func([chunk], *args)` for each `new` chunk of an array. Lazy, and only for a cluster.

    Each sender's value is a tuple of one `old` chunk. Fields among `args` give their own chunk.
    """
    name = uuid.uuid4().hex
    sent = [
        Node(_send, sender, name, index, home=sender.home)
        for sender, index in zip(senders, _indices(old), strict=True)
    ]
    barrier = _Barrier(p2p_barrier, name, *sent)
    barrier.key = barrier_key(name)
    barrier.spec = _HomeRechunk(id=name, new=new, old=old, disk=on_disk)
    wanted = _indices(new)
    receivers = []
    for n, index in enumerate(wanted):
        own = (arg[n] if isinstance(arg, Field) else arg for arg in args)
        receivers.append(Node(_receive, name, index, barrier, func, *own, home=n / len(wanted)))
    return Field(receivers)


def check_interface() -> None:
    """Raise TypeError if dask's functions and classes no longer take what we pass them."""
    inspect.signature(rechunk_transfer).bind("chunk", "name", "index")
    inspect.signature(rechunk_unpack).bind("name", "index", "run")
    inspect.signature(p2p_barrier).bind("name", "run", "another run")
    inspect.signature(P2PBarrierTask).bind("key", "function", spec="spec")
    inspect.signature(ArrayRechunkSpec).bind(id="name", new=(), old=(), disk=False)


@dataclass(frozen=True)
class _HomeRechunk(ArrayRechunkSpec):
    """A P2P rechunk whose new chunks go to their homes, as `plugins.submit` deals those.

    The public one deals them with no regard for the data that they will meet, and asks the global
    configuration whether to use the disk.
    """

    def pick_worker(self, partition: tuple[int, ...], workers: Sequence[str]) -> str:
        number, count = 0, 1
        for index, sizes in zip(partition, self.new, strict=True):
            number, count = number * len(sizes) + index, count * len(sizes)
        return sorted(workers)[int(number / count * len(workers))]


class _Barrier(Node):
    __slots__ = ("spec",)
    spec: _HomeRechunk

    def task(self, *args: Any) -> Any:
        return P2PBarrierTask(self.key, self.func, *args, spec=self.spec)


def _indices(chunks: Chunks) -> list[Index]:
    return list(itertools.product(*(range(len(sizes)) for sizes in chunks)))


def _send(pieces: tuple[np.ndarray], name: str, index: Index) -> int:
    return rechunk_transfer(pieces[0], name, index)


def _receive(name: str, index: Index, run: int, func: Callable[..., Any], *args: Any) -> Any:
    try:
        chunk = rechunk_unpack(name, index, run)
    except RuntimeError as error:
        if not isinstance(error.__cause__, DataUnavailable):
            raise
        # Pieces in memory can be read once. A barrier of unequal runs has all sent again.
        p2p_barrier(name, run, run - 1)
        raise Reschedule from None
    return func([chunk], *args)
