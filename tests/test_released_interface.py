"""A program written against a release keeps working: names, arguments and flags only grow."""

import json
from pathlib import Path

import interface
import pytest

PINNED = sorted((Path(__file__).parent / "released").glob("interface-*.json"))
# None stands for a mesh file's own noise, and for 0, as released, in every call on arrays.
HARMLESS = {"measure_power: the default of *shot_noise has changed"}


def broken_calls(then, now):
    """How a call that fitted the arguments `then` could fail, or mean something else, `now`."""
    new = {}
    for place, text in enumerate(now):
        name, has_default, default = text.partition("=")
        new[name.lstrip("*")] = (None if name[0] == "*" else place), has_default, default
    for place, text in enumerate(then):
        name, had_default, default = text.partition("=")
        if name.lstrip("*") not in new:
            yield f"{name} is gone"
            continue
        new_place, _, new_default = new.pop(name.lstrip("*"))
        if name[0] != "*" and new_place != place:
            yield f"{name} has moved"
        if had_default and new_default != default:
            yield f"the default of {name} has changed"
    yield from (
        f"{n} is required" for n, (_, has, _) in new.items() if not (has or f"**{n}" in now)
    )


def broken_uses(then, now):
    """The same for what a flag or a command's argument takes."""
    if set(then.get("choices", ())) - set(now.get("choices", then.get("choices", ()))):
        yield "a choice is gone"
    if now.get("values") not in (then.get("values"), -1):
        yield "it takes another number of values"
    if "default" in then and now.get("default") != then["default"]:
        yield "its default has changed"
    if now.get("required") and not then.get("required"):
        yield "it is required"
    if then.get("repeats") and not now.get("repeats"):
        yield "it no longer repeats"


def breaks(then, now):
    found = [f"{name} is gone" for name in then if name not in now]
    commands = {name.split()[0] for name in then if " " in name}
    for name, facts in now.items():
        if isinstance(facts, dict) and name.split()[0] in commands:
            # A new flag only has to be optional.
            before = then.get(name, facts | {"required": False})
            found += [f"{name}: {why}" for why in broken_uses(before, facts)]
        elif then.get(name) is not None:
            found += [f"{name}: {why}" for why in broken_calls(then[name], facts or [])]
    return found


def test_every_released_name_argument_and_flag_stands():
    now = interface.python_names() | interface.flags()
    assert PINNED
    for path in PINNED:
        assert set(breaks(json.loads(path.read_text()), now)) <= HARMLESS


@pytest.mark.parametrize(
    ("change", "why"),
    [
        ({"f": ["a", "*c=1"]}, "b is gone"),
        ({"f": ["a", "new=0", "b=2", "*c=1"]}, "b has moved"),
        ({"f": ["a", "*b=2", "*c=1"]}, "b has moved"),
        ({"f": ["a", "b=3", "*c=1"]}, "the default of b has changed"),
        ({"f": ["a", "b=2", "*c=1", "*d"]}, "d is required"),
        ({"run --x": {"values": 1, "choices": ["p"]}}, "a choice is gone"),
        ({"run --x": {"choices": ["p", "q"]}}, "it takes another number of values"),
        ({"run --y": {"required": True}}, "it is required"),
    ],
)
def test_a_break_is_found(change, why):
    then = {"f": ["a", "b=2", "*c=1"], "run --x": {"values": 1, "choices": ["p", "q"]}}
    assert breaks(then, then | change) == [f"{next(iter(change))}: {why}"]
