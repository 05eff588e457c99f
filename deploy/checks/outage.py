"""Run a command, and kill a server just after the command's first write or removal that matches.

usage: outage.py PID PATTERN ARGUMENTS...

PATTERN is searched for in "write URL" and in "remove URL".
"""

import os
import re
import signal
import sys
from collections.abc import Callable
from typing import Any

from daskrecon.cli.main import run
from daskrecon.io.locations.paths import Url


def main(server: str, pattern: str, *arguments: str) -> int:
    alive = True

    def watched(verb: str, method: Callable[..., None]) -> Callable[..., None]:
        def call(url: Url, *args: Any, **options: Any) -> None:
            nonlocal alive
            method(url, *args, **options)
            if alive and re.search(pattern, f"{verb} {url}"):
                alive = False
                os.kill(int(server), signal.SIGKILL)

        return call

    Url.write_bytes = watched("write", Url.write_bytes)
    Url.remove_all = watched("remove", Url.remove_all)
    return run(arguments)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
