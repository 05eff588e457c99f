"""One message for two callers: a command is told of flags, and Python of arguments.

Messages are written with flags. A literal value follows `=`, as in `--estimate=mean`, while a
number or a placeholder in capitals may follow a blank. For Python, `--zmax 0.1` becomes
`zmax=0.1`, `--estimate=mean` becomes `estimate='mean'`, and `--full-sky` becomes `full_sky=True`.
The package's errors and `warn` do this themselves; a line of the log passes through `for_caller`.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager

# Where the argument is not the flag with underscores. Those for workers are LocalCluster's.
_ARGUMENTS = {
    "as": "as_",
    "bias-table": "bias",
    "workers": "n_workers",
    **{f"power-{name}": name for name in ("column", "units", "h", "log", "sigma8")},
}
# Flags that stand for a whole argument, or for something else.
_PHRASES = {
    "subsample": "the share given to subsample()",
    "power-any-sigma8": "check_sigma8=False",
    **{
        name.replace("_", "-"): f"{name}=True"
        for name in (
            "full_sky",
            "geometry",
            "light_cone",
            "mask_from_galaxies",
            "corrected_redshift",
            "one_cap",
            "overwrite",
            "real_space",
            "to_cmb",
        )
    },
}
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?(?![\w/])"
_MENTION = re.compile(
    # Whole commands, and the user's own text in quotes, stay as they are.
    r"""(?<![^\s(])(?:`[^`]*`|'[^']*'|"[^"]*"|--(?P<flag>[a-z][a-z\d]*(?:-[a-z\d]+)*)"""
    rf"(?:=(?P<literal>[^\s;)]*[^\s;).,:?])|(?P<values>(?: {_NUMBER})+| [A-Z]+\b))?)"
)
# Not a context variable, since dask's threads issue messages too.
_in_command = False


@contextmanager
def in_command() -> Iterator[None]:
    """Within the block, this process's messages name flags."""
    global _in_command
    before, _in_command = _in_command, True
    try:
        yield
    finally:
        _in_command = before


def for_caller(message: str) -> str:
    """The message with each flag spelt as the present caller would give it."""
    return _MENTION.sub(_as_flag if _in_command else _as_argument, message)


def _as_flag(mention: re.Match[str]) -> str:
    return f"--{mention['flag']} {mention['literal']}" if mention["literal"] else mention[0]


def _as_argument(mention: re.Match[str]) -> str:
    flag, values = mention["flag"], (mention["values"] or "").split()
    if flag is None:
        return mention[0]
    if flag in _PHRASES:
        return " ".join([_PHRASES[flag], *values])
    literal = mention["literal"] or ""
    is_text = literal and not re.fullmatch(_NUMBER, literal)
    if literal:
        value = repr(literal) if is_text else literal
    else:
        value = f"({', '.join(values)})" if values[1:] else "".join(values)
    if flag == "bias-exponent":
        # A bare number would be a linear bias.
        return f"bias={value}" if is_text else f"bias=PowerLawBias({value or '…'})"
    return f"{_ARGUMENTS.get(flag, flag.replace('-', '_'))}={value}"
