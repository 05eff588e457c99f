"""The `daskrecon` command: its subcommands, messages and exit statuses."""

import errno
import logging
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import click

from daskrecon.cli.progress import say
from daskrecon.cli.variadic import join_numbers, repeat_randoms
from daskrecon.core.errors import DaskreconWarning, InputError, NotConvergedError
from daskrecon.core.version import __version__
from daskrecon.core.wording import in_command

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130
_FOR_MEMORY = "use a coarser mesh, or --workers, which spill to disk; `daskrecon plan` tells a need"
_FOR_DISK = "free some space, or name a larger disk in TMPDIR"
_EXHAUSTED = {errno.ENOSPC: _FOR_DISK, errno.EDQUOT: _FOR_DISK, errno.ENOMEM: _FOR_MEMORY}

# Each is `command` in the module of its name, which imports nothing heavy until it runs.
_COMMANDS = [
    "demo",
    "info",
    "grid",
    "mock",
    "reconstruct",
    "sample",
    "tune",
    "velocity",
    "web",
    "compare",
    "power",
    "plot",
    "readout",
    "plan",
]


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return _COMMANDS

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        return import_module(f"daskrecon.cli.commands.{cmd_name}").command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, words = super().resolve_command(ctx, args)
        if command is not None:
            words = repeat_randoms(command, join_numbers(command, words))
        return name, command, words


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="daskrecon")
def _daskrecon() -> None:
    """Reconstruct the matter density field behind a galaxy catalogue.

    Lengths are Mpc/h. Exit status: 0 done, 2 bad input or no room, 3 not converged.
    """


class _ToStderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"warning: {message}")


def _is_not_a_dropped_connection(record: logging.LogRecord) -> bool:
    """asyncio logs a traceback for each. The driver tries again, and raises if that fails too."""
    return not (record.exc_info and isinstance(record.exc_info[1], ConnectionError))


@in_command()
def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command in this process, and return its exit status."""
    logger, handler = logging.getLogger("daskrecon"), _ToStderr()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    # For good, since it logs a task when that is collected, which may be after the command.
    logging.getLogger("asyncio").addFilter(_is_not_a_dropped_connection)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", DaskreconWarning)
            warnings.showwarning = _show_warning
            return _daskrecon.main(arguments, "daskrecon", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        return BAD_INPUT
    except (InputError, NotConvergedError) as error:
        say(f"error: {error}")
        return BAD_INPUT if isinstance(error, InputError) else NOT_CONVERGED
    except MemoryError as error:
        detail = f" ({error})" if str(error) else ""
        say(f"error: out of memory{detail}; {_FOR_MEMORY}")
        return BAD_INPUT
    except OSError as error:
        if error.errno not in _EXHAUSTED:
            raise
        place = f" ({error.filename})" if error.filename else ""
        say(f"error: {os.strerror(error.errno).lower()}{place}; {_EXHAUSTED[error.errno]}")
        return BAD_INPUT
    except (click.Abort, KeyboardInterrupt):
        say("interrupted")
        return INTERRUPTED
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def main() -> None:
    """The entry point."""
    # A queue's SIGTERM unwinds as Ctrl-C does, which removes half-written files.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # So does a closed terminal, unless nohup has that ignored.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    sys.exit(run())
