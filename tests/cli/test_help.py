"""`--help` is quick, and its flags stand under headings."""

import re
import subprocess
import sys

import click
import pytest

from daskrecon.cli.main import _daskrecon


@pytest.mark.slow
def test_help_loads_nothing_heavy():
    program = (
        "import sys; from daskrecon.cli.main import run;"
        "status = run(['--help']) or run(['reconstruct', '--help']);"
        "sys.exit(status or sorted({'numpy', 'dask', 'numba', 'rich'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "reconstruct" in done.stdout


@pytest.mark.parametrize("name", ["reconstruct", "sample", "tune", "grid"])
def test_each_flag_stands_under_one_heading(cli, name):
    _, *parts = re.split(r"^(\S.*):$", cli(name, "--help").out, flags=re.MULTILINE)
    under = {
        heading: re.findall(r"^  (?:-\w, )?(--[\w-]+)", rows, re.MULTILINE)
        for heading, rows in zip(parts[::2], parts[1::2], strict=True)
    }
    context = click.Context(_daskrecon)
    options = _daskrecon.get_command(context, name).get_params(context)
    flags = [max(p.opts, key=len) for p in options if isinstance(p, click.Option)]
    assert sorted(flag for listed in under.values() for flag in listed) == sorted(flags)
    assert parts[0] == "Everyday options"
    assert {"--cell", "--mesh", "--output"} <= set(under["Everyday options"])
    assert "--zmax" in under["A sky catalogue"]
    assert "--workers" in under["Where to compute"]
