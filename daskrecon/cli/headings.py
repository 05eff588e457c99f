"""The headings under which `--help` lists a command's flags."""

from collections.abc import Callable
from enum import Enum
from typing import Any

import click

from daskrecon.cli.options import Decorator, stack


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
