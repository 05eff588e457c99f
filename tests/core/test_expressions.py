import numpy as np
import pytest

from daskrecon.core.errors import InputError
from daskrecon.core.expressions import parse_expression

A, B = np.array([0.5, 2.0, -3.0, np.nan]), np.array([0, 4, 6, 255], np.uint8)
COLUMNS = {
    "a": A,
    "b": B,
    "z": np.array([0.7, 0.71, 0.1, 0.43], np.float32),
    "id": np.array([2**60, 2**60 + 1, 3, 4]),
    "class": np.array([b"GALAXY ", b"QSO", b"GALAXY", b""]),
    "good": np.array(["True", "False", "true", None], object),
    "M(200 c)": B,
}


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("a*(b + b - 1)", A * (2.0 * B - 1)),
        ("-a**2 / 1e1 % 3", -(A**2) / 10 % 3),
        ("1/(1 + ABS(a)*`M(200 c)`)", 1 / (1 + abs(A) * B)),
        ("good", [1, 0, 1, np.nan]),
        ("(b > 0) * 2", [0, 2, 2, 2]),
    ],
)
def test_arithmetic(text, wanted):
    np.testing.assert_allclose(parse_expression(text, "--weights").numbers(COLUMNS), wanted)


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("b == 0 and class == 'GALAXY'", [0]),
        ('class != "QSO" AND NOT b > 5', [0]),
        ("0.43 <= z <= 0.7", [0, 3]),
        ("a > 1 or a < -1", [1, 2]),
        ("(a > 0) & ~(b == 4) | (b == 255)", [0, 3]),
        ("b & 0x2 == 0", [0, 1]),
        ("b > -1 and b < 1000", [0, 1, 2, 3]),
        ("id == 1152921504606846977", [1]),
        ("class in ('QSO', '') and b not in [255]", [1]),
        ("good and isfinite(a)", [0, 2]),
        ("good == False", [1]),
    ],
)
def test_conditions(text, rows):
    assert np.flatnonzero(parse_expression(text, "--where").truths(COLUMNS)).tolist() == rows


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("print(a)", "no function 'print'"),
        ("a.real > 0", "'.' is unknown"),
        ("a if b else z", "ill-formed"),
        ("[a for a in b]", "ill-formed"),
        ("(a)(b)", "ill-formed"),
        ("a > ", "incomplete"),
        ("", "incomplete"),
        ("b = 0", "compare with =="),
        ("1 > 0", "names no column"),
        ("a" + " + a" * 300, "over 400 parts"),
        ("b > 1 & b < 5", "bind before"),
        ("b > 1 & good", "bind before"),
        ("a & 1 == 0", "whole numbers"),
        ("b", "4 is neither true nor false"),
        ("class > 3", "'GALAXY' is text"),
        ("a == 'x'", "'x' is text"),
    ],
    ids=lambda value: value[:20],
)
def test_all_else_is_refused(text, message):
    with pytest.raises(InputError, match=f"where= .*{message}"):
        parse_expression(text, "--where").truths(COLUMNS)
