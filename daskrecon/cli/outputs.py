"""The flags of a command's outputs, what those must not harm, and the room that they need."""

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import click

from daskrecon.cli.cluster_flags import cluster_options
from daskrecon.cli.options import Decorator, PathOrUrl, stack
from daskrecon.core.errors import InputError
from daskrecon.io.locations.paths import Location, lies_in, locate

_OUTPUTS = ("output", "plot", "save_mask")


def output_options(what: str, *, required: bool = True) -> Decorator:
    """`-o` and `--overwrite`, passed as `output` and `overwrite`."""
    return stack(
        click.option("-o", "--output", type=PathOrUrl(), required=required, help=what),
        click.option("--overwrite", is_flag=True, help="Replace an existing output."),
        _after(_check_apart),
    )


def mesh_output_options(what: str = "The mesh file", *, required: bool = True) -> Decorator:
    """Those of a mesh file, and `cluster_options`: it is checked once its workers can look too."""
    return stack(
        output_options(f"{what}: .h5, .zarr, .fits, .nc or .vti.", required=required),
        cluster_options,
        _after(_check_mesh_output),
    )


def _after(check: Callable[[click.Context], None]) -> Decorator:
    def guard(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def guarded(**arguments: Any) -> Any:
            check(click.get_current_context())
            return command(**arguments)

        return guarded

    return guard


def _check_mesh_output(context: click.Context) -> None:
    from daskrecon.io.stores.mesh_files import check_mesh_output

    if output := context.params["output"]:
        check_mesh_output(output, context.params["overwrite"])


def _check_apart(context: click.Context) -> None:
    """Raise InputError if an output would replace another file that the command names.

    An argument may be rewritten in place. The writers see to it that its kind stays the same.
    """
    named = list(_named_paths(context))
    for written, output in named:
        if written.name not in _OUTPUTS:
            continue
        for other, path in named:
            if other is written or not lies_in(path, output):
                continue
            is_argument = isinstance(other, click.Argument)
            if is_argument and written.name == "output" and lies_in(output, path):
                continue
            what = "an input" if is_argument else other.opts[-1]
            raise InputError(
                f"{output} cannot hold both {written.opts[-1]} and {what}; name them apart"
            )


def check_output_room(cells: int) -> None:
    """Raise InputError unless the output of this command's solve has room for so many cells."""
    from daskrecon.io.stores.mesh_files import check_mesh_room

    flags = click.get_current_context().params
    if flags.get("output"):
        has_errors = flags.get("estimate") == "mean" or "chains" in flags
        is_plain = flags.get("smoothing") or flags.get("filter", "lognormal") != "lognormal"
        meshes = (4 if has_errors and not is_plain else 1) + (flags.get("draws") or 0)
        itemsize = 8 if flags.get("dtype") == "float64" else 4
        # Its inputs take at least a byte a cell.
        check_mesh_room(flags["output"], cells * (meshes * itemsize + 1))


def _named_paths(context: click.Context) -> Iterator[tuple[click.Parameter, Location]]:
    for parameter in context.command.params:
        takes_file = "FILE" in (parameter.metavar or "")
        if takes_file or isinstance(parameter.type, click.Path):
            value = context.params.get(str(parameter.name))
            for one in value if isinstance(value, tuple) else [value]:
                if isinstance(one, str | os.PathLike) and one != "":
                    yield parameter, locate(one)
