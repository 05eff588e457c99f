import pickle
import warnings

import numpy as np
import pytest

import daskrecon as dr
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
