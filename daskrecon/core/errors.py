"""The errors and the warning that daskrecon raises, and the holding back of its other messages."""

import logging
import math
import pickle
import time
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from inspect import currentframe
from itertools import takewhile
from numbers import Real
from traceback import walk_stack
from typing import Any

from daskrecon.core.wording import for_caller


class _Worded(Exception):
    """An error whose message names flags or arguments, as its caller needs. `args` has flags."""

    def __str__(self) -> str:
        return for_caller(super().__str__())

    def __reduce__(self) -> Any:
        # A worker sends an error with its causes. If one of them does not survive that, as some of
        # zarr's do not, dask sends a bare Exception in place of ours.
        try:
            pickle.loads(pickle.dumps((self.__cause__, self.__context__)))
        except Exception:
            self.__cause__ = self.__context__ = None
        return super().__reduce__()


class InputError(_Worded, ValueError):
    """Something given cannot be used. The message names the cause and the way out."""


class MeshValueError(InputError):
    """The cells of an input mesh cannot be used. A filter puts the input's name in front."""


class ColumnTakenError(InputError):
    """A table already has a column of the name that is to be added."""


class NotConvergedError(_Worded, RuntimeError):
    """A solve stopped short of its tolerance. `result` holds the field as far as it got."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class DaskreconWarning(UserWarning):
    """The work went on, but its result needs care."""


def warn(message: str) -> None:
    """Issue a `DaskreconWarning`, from the line that called into the package."""
    callers = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(currentframe()))
    ours = takewhile(lambda name: name.startswith(("daskrecon.", "contextlib")), callers)
    warnings.warn(for_caller(message), DaskreconWarning, stacklevel=len(list(ours)) + 1)


@contextmanager
def quiet(loggers: Iterable[str], below: int, warning: type[Warning]) -> Iterator[None]:
    """Hold back what these loggers say `below` a level, and one kind of warning."""
    with ExitStack() as stack, warnings.catch_warnings(action="ignore", category=warning):
        for logger in map(logging.getLogger, loggers):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(below)
        yield


def at_intervals(seconds: float, say: Callable[..., None]) -> Callable[..., None]:
    """`say` for long work: it is passed over until `seconds` have gone by since it last spoke."""
    last = time.monotonic()

    def if_due(*args: object) -> None:
        nonlocal last
        if time.monotonic() - last > seconds:
            last = time.monotonic()
            say(*args)

    return if_due


@contextmanager
def naming(source: object, kind: type[InputError] = InputError) -> Iterator[None]:
    """Put `source`, unless it is None, in front of a complaint of this `kind`."""
    try:
        yield
    except kind as error:
        if source is None:
            raise
        raise kind(f"{source}: {error}") from None


def positive(value: Any, name: str) -> float:
    """`value` as a float. Raises InputError unless it is a finite number above zero."""
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise InputError(f"{name} must be a positive number, got {value!r}")
    return float(value)


def one_of(value: Any, choices: Collection[str], name: str) -> None:
    """Raise InputError unless `value` is among the `choices`."""
    if not (isinstance(value, str) and value in choices):
        raise InputError(f"{name} must be one of {', '.join(choices)}, got {value!r}")
