import ast
import inspect
import pickle
import re
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import daskrecon as dr
from daskrecon.cli.main import _COMMANDS
from daskrecon.core.errors import warn
from daskrecon.core.wording import for_caller, in_command


@pytest.mark.parametrize(
    ("written", "in_python", "in_a_command"),
    [
        ("give --mask-frame", "give mask_frame=", None),
        ("--cell SIZE or --zmax 0.04.", "cell=SIZE or zmax=0.04.", None),
        ("use --chunks 4 2, or", "use chunks=(4, 2), or", None),
        ("pass --full-sky (--power-h)", "pass full_sky=True (h=)", None),
        ("try --estimate=mean; or", "try estimate='mean'; or", "try --estimate mean; or"),
        ("--bias-exponent=1.2", "bias=PowerLawBias(1.2)", "--bias-exponent 1.2"),
        ("--bias-exponent=auto", "bias='auto'", "--bias-exponent auto"),
        ("--length-unit=kpc/h?", "length_unit='kpc/h'?", "--length-unit kpc/h?"),
        ("--where 'a --b > 1' isn't --x", "where= 'a --b > 1' isn't x=", None),
        ("`daskrecon plan --tiles off` on a--b.fits", None, None),
    ],
)
def test_flags_are_spelt_for_the_caller(written, in_python, in_a_command):
    assert for_caller(written) == (in_python or written)
    with in_command():
        assert for_caller(written) == (in_a_command or written)


def test_one_refusal_reaches_both_callers_in_their_own_words(tmp_path, cli):
    np.save(path := tmp_path / "a.npy", np.eye(3))
    told = cli("grid", path, "--mesh", 4, "--length-unit", "Mpc", "-o", tmp_path / "a.h5").err
    assert told.endswith("give --hubble\n")
    with pytest.raises(dr.InputError, match=r"give hubble=$") as refusal:
        dr.read_catalog(path, length_unit="Mpc")
    # An error that a worker raises is worded where it arrives.
    sent = pickle.dumps(refusal.value)
    with in_command():
        assert str(pickle.loads(sent)).endswith("give --hubble")


def test_warnings_and_unconverged_solves_are_worded_too():
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn("pass --to-cmb")
    assert str(caught[0].message) == "pass to_cmb=True"
    assert str(dr.NotConvergedError("raise --max-convolutions")) == "raise max_convolutions="


def messages():
    """Every string of the library that is no docstring, with "§" for what is filled in."""
    package = Path(dr.__file__).parent
    for path in sorted(package.rglob("*.py")):
        if path.is_relative_to(package / "cli") or path.name == "wording.py":
            continue
        tree = ast.parse(path.read_text())
        skipped = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        for node in ast.walk(tree):
            if isinstance(node, ast.JoinedStr):
                skipped.update(node.values)
                parts = (
                    part.value if isinstance(part, ast.Constant) else "§" for part in node.values
                )
                yield path, "".join(parts)
            elif isinstance(node, ast.Constant) and node not in skipped:
                yield path, str(node.value)


@pytest.mark.slow
def test_every_flag_in_a_message_exists_and_has_an_argument():
    commands = (import_module(f"daskrecon.cli.commands.{name}").command for name in _COMMANDS)
    flags = {flag for command in commands for option in command.params for flag in option.opts}
    public = (getattr(dr, name) for name in dr.__all__)
    functions = [*filter(inspect.isfunction, public), dr.ScaleDependentBias]
    arguments = {name for function in functions for name in inspect.signature(function).parameters}
    # dask's own, and those of messages that only a command reaches.
    arguments |= {
        "scheduler",
        "n_workers",
        "memory_limit",
        "wait",
        "tls_ca_file",
        "tls_cert",
        "tls_key",
    }
    faults = []
    for path, message in messages():
        for flag in re.findall(
            r"(?<![^\s(])--[a-z][a-z\d-]*(?![-\w§])", re.sub(r"`[^`]*`", "", message)
        ):
            argument, equals, _ = for_caller(flag).partition("=")
            if flag not in flags or (equals and argument not in arguments):
                faults.append((path.name, flag))
        if re.search(r"--[a-z].*\((\w+=\w*|PowerLawBias)\)", message):
            faults.append((path.name, "names the argument as well as the flag"))
    assert not faults
