"""Flags that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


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
        click.option(
            "-o", "--output", type=click.Path(path_type=Path), required=required, help=what
        ),
        click.option("--overwrite", is_flag=True, help="Replace an existing output."),
    )
