"""The public interface of the daskrecon that is imported, as plain data.

At a release, `python tests/interface.py > tests/released/interface-N.json` pins it for good.
"""

import dataclasses
import inspect
import json

import click

import daskrecon as dr
from daskrecon.cli.main import _daskrecon

# Users meet these as what a function returns, and read their attributes.
RETURNED_BY = (
    "cell_to_cell",
    "compare",
    "compare_by_distance",
    "demo_data",
    "density_histogram",
    "measure_power",
    "tune",
)


def arguments(function):
    """In order: "name" or "name=default", with a "*" in front if it is keyword-only."""
    return [
        "*" * (p.kind is p.KEYWORD_ONLY)
        + "**" * (p.kind is p.VAR_KEYWORD)
        + p.name
        + f"={p.default!r}" * (p.default is not p.empty)
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def members(cls):
    """The arguments of each method, and None for each other attribute."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("daskrecon")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    fields = {f.name for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    return {
        name: arguments(found) if inspect.isroutine(found := getattr(cls, name, None)) else None
        for name in sorted(names | fields)
        if not name.startswith(("_", "set_"))
    }


def python_names():
    """`arguments` or None, by "function", "Class", "Class.member" and "function().member"."""
    found = {}
    for name in dr.__all__:
        value = getattr(dr, name)
        is_class = inspect.isclass(value)
        plain_error = is_class and not inspect.isfunction(value.__init__)
        found[name] = None if plain_error else arguments(value)
        if is_class:
            found |= {f"{name}.{member}": taken for member, taken in members(value).items()}
    for name in RETURNED_BY:
        returned = inspect.signature(getattr(dr, name)).return_annotation
        found |= {f"{name}().{member}": taken for member, taken in members(returned).items()}
    return found


def flags():
    """What each flag takes, by "command --flag"; a command's nth argument is "command n"."""
    context, found = click.Context(_daskrecon), {}
    for name in _daskrecon.list_commands(context):
        parameters = _daskrecon.get_command(context, name).params
        positional = [p for p in parameters if isinstance(p, click.Argument)]
        for p in parameters:
            info = p.to_info_dict()
            facts = {
                "values": 0 if info.get("is_flag") else p.nargs,
                "required": p.required,
                "repeats": p.multiple,
                "default": info["default"] or None,
                "choices": list(info["type"].get("choices", ())),
            }
            for flag in [positional.index(p)] if p in positional else p.opts:
                found[f"{name} {flag}"] = {key: value for key, value in facts.items() if value}
    return found


if __name__ == "__main__":
    rows = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in (python_names() | flags()).items())
    print("{\n" + ",\n".join(rows) + "\n}")
