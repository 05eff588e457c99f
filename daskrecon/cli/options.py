"""Flags that several commands share, and the means to declare groups of them."""

import functools
import re
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from daskrecon.io.locations.paths import locate

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

_NUMBERS = re.compile(r"([+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?(,|$))+")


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


def join_numbers(command: click.Command, words: list[str]) -> list[str]:
    """The command's words with `--types 0 1` as `--types 0,1`: click has no flag of any arity."""
    flags = {flag for p in command.params if isinstance(p.type, Numbers) for flag in p.opts}
    joined: list[str] = []
    for word in words:
        flag, equals, value = word.partition("=")
        if equals and flag in flags:
            joined += [flag, value]
        elif len(joined) > 1 and joined[-2] in flags and _NUMBERS.fullmatch(word):
            joined[-1] += f",{word}"
        else:
            joined.append(word)
    return joined


class FlagGroup:
    """The base of a dataclass that has a field for each of some flags, None or False if unused."""

    @property
    def used(self) -> dict[str, Any]:
        """The values of the flags that were used, by their Python names."""
        # By identity, since 0 == False.
        return {name: v for name, v in vars(self).items() if v is not None and v is not False}

    @property
    def given(self) -> list[str]:
        """The flags that were used, as typed: ["--cell", "--full-sky"]."""
        return [f"--{name.rstrip('_').replace('_', '-')}" for name in self.used]


def grouped(name: str, group: Any, *flags: Decorator) -> Decorator:
    """Add `flags`, passed as the one argument `name`: the dataclass `group` of their values."""

    def gather(func: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(func)
        def gathered(**arguments: Any) -> Any:
            values = {field.name: arguments.pop(field.name) for field in fields(group)}
            return func(**{name: group(**values)}, **arguments)

        return gathered

    return stack(*flags, gather)


def stack(*decorators: Decorator) -> Decorator:
    """Several click decorators as one, shown in the help in this order."""

    def apply(func: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            func = decorator(func)
        return func

    return apply


def output_options(what: str, *, required: bool = True) -> Decorator:
    """`-o` and `--overwrite`, passed as `output` and `overwrite`."""
    return stack(
        click.option("-o", "--output", type=PathOrUrl(), required=required, help=what),
        click.option("--overwrite", is_flag=True, help="Replace an existing output."),
    )
