"""An all-to-all through dask's P2P exchange: two tasks a chunk, however many pieces there are."""

import itertools
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from distributed import Reschedule

from daskrecon.engine import internals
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
    barrier = _Barrier(internals.p2p_barrier, name, *sent)
    barrier.key = internals.barrier_key(name)
    barrier.spec = internals.HomeRechunk(id=name, new=new, old=old, disk=on_disk)
    wanted = _indices(new)
    own = ([arg[n] if isinstance(arg, Field) else arg for arg in args] for n in itertools.count())
    return Field(
        Node(_receive, name, index, barrier, func, *next(own), home=n / len(wanted))
        for n, index in enumerate(wanted)
    )


class _Barrier(Node):
    __slots__ = ("spec",)
    spec: internals.HomeRechunk

    def task(self, *args: Any) -> Any:
        return internals.P2PBarrierTask(self.key, self.func, *args, spec=self.spec)


def _indices(chunks: Chunks) -> list[Index]:
    return list(itertools.product(*(range(len(sizes)) for sizes in chunks)))


def _send(pieces: tuple[np.ndarray], name: str, index: Index) -> int:
    return internals.rechunk_transfer(pieces[0], name, index)


def _receive(name: str, index: Index, run: int, func: Callable[..., Any], *args: Any) -> Any:
    try:
        chunk = internals.rechunk_unpack(name, index, run)
    except RuntimeError as error:
        if not isinstance(error.__cause__, internals.DataUnavailable):
            raise
        # Pieces in memory can be read once. A barrier of unequal runs has all sent again.
        internals.p2p_barrier(name, run, run - 1)
        raise Reschedule from None
    return func([chunk], *args)
