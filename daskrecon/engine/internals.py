"""Every use of a private name of dask or distributed. Each has a test that fails if it changes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from distributed import Client
from distributed.scheduler import TaskState
from distributed.shuffle._core import P2PBarrierTask, barrier_key, p2p_barrier
from distributed.shuffle._exceptions import DataUnavailable
from distributed.shuffle._rechunk import ArrayRechunkSpec, rechunk_transfer, rechunk_unpack

__all__ = [
    "DataUnavailable",
    "HomeRechunk",
    "P2PBarrierTask",
    "adaptive_maximum",
    "barrier_key",
    "forget_p2p_pin",
    "p2p_barrier",
    "rechunk_transfer",
    "rechunk_unpack",
]


def adaptive_maximum(client: Client) -> int:
    """The most workers that the client's cluster adapts to; 0 if it does not, or has no bound."""
    adaptive = getattr(client.cluster, "_adaptive", None)
    if adaptive is None or adaptive.periodic_callback is None:
        return 0
    return int(adaptive.maximum) if math.isfinite(adaptive.maximum) else 0


def forget_p2p_pin(task: TaskState) -> None:
    """P2P pins a task to the worker that has its pieces only once, unless it is made to forget."""
    task.annotations.pop("shuffle_original_restrictions", None)


@dataclass(frozen=True)
class HomeRechunk(ArrayRechunkSpec):
    """A P2P rechunk whose new chunks go to their homes, as `placement` deals those.

    The public one deals them with no regard for the data that they will meet, and asks the global
    configuration whether to use the disk.
    """

    def pick_worker(self, partition: tuple[int, ...], workers: Sequence[str]) -> str:
        number, count = 0, 1
        for index, sizes in zip(partition, self.new, strict=True):
            number, count = number * len(sizes) + index, count * len(sizes)
        return sorted(workers)[int(number / count * len(workers))]
