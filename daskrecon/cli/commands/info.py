"""`daskrecon info`."""

import json
from pathlib import Path
from typing import Any

import click

from daskrecon.cli.options import PathOrUrl, for_json

_UNITS = {"box_size": "Mpc/h", "origin": "Mpc/h", "cell_size": "Mpc/h", "k_range": "h/Mpc"}
_LONGEST_LIST = 6


@click.command("info")
@click.argument("file", type=PathOrUrl(readable=False))
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def command(file: Path, as_json: bool) -> None:
    """Say what a file holds, from its header.

    FILE is a mesh file, a cube, a snapshot, haloes, a catalogue, a HEALPix mask or a P(k) table.
    """
    from daskrecon.io.describe import describe

    facts = describe(file)
    if as_json:
        click.echo(json.dumps(for_json(facts), default=str))
        return
    width = max(map(len, facts))
    for name, value in facts.items():
        lines = [f"{_text(value)} {_UNITS.get(name, '')}".rstrip()]
        if isinstance(value, dict):
            lines = [f"{key}: {_text(item)}" for key, item in value.items()] or ["none"]
        click.echo(f"{name:{width}}  " + f"\n{'':{width}}  ".join(lines))


def _text(value: Any) -> str:
    if isinstance(value, list) and len(value) > _LONGEST_LIST:
        return f"{_text(value[:2])}, …, {_text(value[-1])} ({len(value)} values)"
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    return f"{value:.8g}" if isinstance(value, float) else str(value)
