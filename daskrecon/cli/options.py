"""Flags that several commands share, and the means to declare groups of them under headings."""

import functools
import math
import re
from collections.abc import Callable
from dataclasses import field, fields
from enum import Enum
from pathlib import Path
from typing import Any

import click

from daskrecon.io.locations.paths import locate

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class PathOrUrl(click.Path):
    """A local path, as a `Path`, or an fsspec URL, as a `Url`."""

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        place = locate(value)
        return Path(str(super().convert(place, param, ctx))) if isinstance(place, Path) else place


class Numbers(click.ParamType):
    """Any count of numbers of one `kind`, between commas or, after `join_numbers`, blanks."""

    name = "numbers"

    def __init__(self, kind: click.ParamType) -> None:
        self.kind = kind

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[Any, ...]:
        words = re.split(",+", value.strip(",")) if isinstance(value, str) else value
        return tuple(self.kind.convert(word, param, ctx) for word in words)


def flag(help: str, kind: Any = str, metavar: str | None = None, **settings: Any) -> Any:
    """A field of a `FlagGroup`, and the flag of its name. `settings` are those of click.option.

    `kind` is a click type, or the list of the choices.
    """
    kind = click.Choice(kind) if isinstance(kind, list) else kind
    return field(default=None, metadata={"help": help, "type": kind, "metavar": metavar} | settings)


def switch(help: str) -> Any:
    """As `flag`, for one that takes no value."""
    return field(default=False, metadata={"help": help, "is_flag": True})


class FlagGroup:
    """The base of a dataclass whose fields are flags, None or False if unused."""

    @classmethod
    def options(cls: Any) -> Decorator:
        """Add the flags to a command, each as an argument of its own."""
        flags = [flag for flag in fields(cls) if flag.metadata]
        return stack(*(click.option(_typed(f.name), f.name, **f.metadata) for f in flags))

    @classmethod
    def gathered(cls: Any, name: str) -> Decorator:
        """Pass a command the arguments that are this group's fields as the one argument `name`."""

        def gather(func: Callable[..., Any]) -> Callable[..., Any]:
            @functools.wraps(func)
            def gathered(**arguments: Any) -> Any:
                values = {flag.name: arguments.pop(flag.name) for flag in fields(cls)}
                return func(**{name: cls(**values)}, **arguments)

            return gathered

        return gather

    @property
    def used(self) -> dict[str, Any]:
        """The values of the flags that were used, by their Python names."""
        # By identity, since 0 == False.
        return {name: v for name, v in vars(self).items() if v is not None and v is not False}

    @property
    def given(self) -> list[str]:
        """The flags that were used, as typed: ["--cell", "--full-sky"]."""
        return [_typed(name) for name in self.used]

    def given_among(self, *names: str) -> list[str]:
        """Those of these flags that were used, as typed."""
        return [_typed(name) for name in names if name in self.used]


def _typed(name: str) -> str:
    return f"--{name.rstrip('_').replace('_', '-')}"


def grouped(name: str, group: type[FlagGroup]) -> Decorator:
    """Add a group's flags to a command, which is passed their values as the one argument `name`."""
    return stack(group.options(), group.gathered(name))


def stack(*decorators: Decorator) -> Decorator:
    """Several click decorators as one, shown in the help in this order."""

    def apply(func: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            func = decorator(func)
        return func

    return apply


def choice_option(name: str, choices: list[str], help: str | None = None) -> Decorator:
    """A flag that takes one of `choices`, and by default the first."""
    kind = click.Choice(choices)
    return click.option(name, type=kind, default=choices[0], show_default=True, help=help)


def count_option(name: str, least: int, default: int | None, help: str) -> Decorator:
    """A flag that takes a whole number."""
    kind = click.IntRange(least)
    return click.option(name, type=kind, default=default, show_default=True, metavar="N", help=help)


def smoothing_option(help: str, **settings: Any) -> Decorator:
    """`--smoothing`, with any further `settings` of click.option."""
    return click.option(
        "--smoothing", type=float, show_default=True, metavar="R", help=help, **settings
    )


def for_json(value: Any) -> Any:
    """What `--json` prints of a value. JSON has no NaN or infinity, so those become null."""
    if isinstance(value, dict):
        return {key: for_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [for_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Heading(Enum):
    """In the order shown. A flag that is put under none is an everyday one."""

    EVERYDAY = "Everyday options"
    READING = "Reading a catalogue"
    BOX = "A periodic box"
    SKY = "A sky catalogue"
    POWER = "The prior's P(k)"
    MODEL = "The tracers and the model"
    SOLVER = "The solver"
    CLUSTER = "Where to compute"


# Lifted out of their groups, since a first run needs them.
_EVERYDAY = (
    "power",
    "cosmology",
    "mesh",
    "cell",
    "mask",
    "randoms",
    "mask_from_galaxies",
    "full_sky",
)


def under(heading: Heading, *flags: Decorator) -> Decorator:
    """Add `flags`, shown under `heading` unless one of them names its own."""

    def apply(func: Callable[..., Any]) -> Callable[..., Any]:
        earlier = len(getattr(func, "__click_params__", ()))
        func = stack(*flags)(func)
        for flag in getattr(func, "__click_params__", [])[earlier:]:
            vars(flag).setdefault("heading", heading)
        return func

    return apply


class HeadedCommand(click.Command):
    """A command whose help has those headings."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        rows: dict[Heading, list[tuple[str, str]]] = {heading: [] for heading in Heading}
        for flag in self.get_params(ctx):
            if isinstance(flag, click.Option) and (row := flag.get_help_record(ctx)):
                own = None if flag.name in _EVERYDAY else getattr(flag, "heading", None)
                rows[own or Heading.EVERYDAY].append(row)
        for heading in filter(rows.get, Heading):
            with formatter.section(heading.value):
                formatter.write_dl(rows[heading])
