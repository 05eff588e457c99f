"""What each of a command's own workers runs as it starts."""

import signal
from typing import Any


def dask_setup(worker: Any) -> None:
    """Leave Ctrl-C, which a terminal sends to every process, to the command. It closes us."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
