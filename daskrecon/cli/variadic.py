"""Flags that take any number of words, which click lacks: the words are rewritten for it."""

import re
from itertools import islice
from pathlib import PurePath

import click

from daskrecon.cli.options import Numbers
from daskrecon.core.errors import warn

_NUMBERS = re.compile(r"([+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?(,|$))+")
_FLAG = "--randoms"
_LIKE_RANDOMS = re.compile(r"(?i)(?<![a-z])rand?(oms?|s)?(?![a-z])")


def join_numbers(command: click.Command, words: list[str]) -> list[str]:
    """The command's words with `--types 0 1` as `--types 0,1`."""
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


def repeat_randoms(command: click.Command, words: list[str]) -> list[str]:
    """The command's words with `--randoms A B` as `--randoms A --randoms B`.

    The galaxies may follow the randoms too, as in `--randoms R G`. Then the names decide, and a
    warning says how, wherever there is more than one way.
    """
    options = [p for p in command.params if isinstance(p, click.Option) and not p.is_flag]
    valued = {flag: option.nargs for option in options for flag in option.opts}
    if _FLAG not in valued:
        return words
    # For each flag of randoms: its own file, and the places of the bare words that follow it.
    runs: list[tuple[str, list[int]]] = []
    has_input = in_run = False
    steps = iter(enumerate(words))
    for place, word in steps:
        if word == "--":
            has_input = has_input or place + 1 < len(words)
            break
        if word.startswith("-"):
            values = [value for _, value in islice(steps, valued.get(word, 0))]
            if in_run := word.partition("=")[0] == _FLAG:
                runs.append((values[0] if values else word.partition("=")[2], []))
        elif in_run:
            runs[-1][1].append(place)
        else:
            has_input = True

    following = [(place, first) for first, places in runs for place in places]
    lone = not has_input and len(following) == 1
    more = [p for p, first in following if _is_more(first, words[p], has_input, lone)]
    if not lone and (inputs := [words[place] for place, _ in following if place not in more]):
        warn(
            f"going by their names, reading {', '.join(PurePath(word).name for word in inputs)} as "
            f"galaxies, not randoms. To leave no doubt, put galaxies before {_FLAG}, and repeat "
            "the flag for any randoms in that list"
        )
    rewritten = []
    for place, word in enumerate(words):
        rewritten += [_FLAG, word] if place in more else [word]
    return rewritten


def _is_more(first: str, word: str, has_input: bool, lone: bool) -> bool:
    first, word = PurePath(first).name, PurePath(word).name
    if _LIKE_RANDOMS.search(first):
        return bool(_LIKE_RANDOMS.search(word))
    return has_input or (not lone and re.sub(r"\d+", "", first) == re.sub(r"\d+", "", word))
