"""Settings of the whole process, which any of its threads may want for a while."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager


class Switch:
    """Each call is a context. `setting()` is entered by the first user, and left by the last."""

    def __init__(self, setting: Callable[[], AbstractContextManager[object]]) -> None:
        self.users = 0
        self._setting, self._entered, self._lock = setting, ExitStack(), threading.Lock()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self.users == 0:
                self._entered.enter_context(self._setting())
            self.users += 1
        try:
            yield
        finally:
            with self._lock:
                self.users -= 1
                if self.users == 0:
                    self._entered.close()
