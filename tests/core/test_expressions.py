import contextlib
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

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
    "big": np.array([2**64 - 1, 2**64 - 2, 0, 1], np.uint64),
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
        ("id % 2 == 1", [1, 2]),
        ("id % 1e3 == 977 and -id + 2**60 == -1", [1]),
        ("abs(-id) * id % 10 == 9", [1, 2]),
        ("id > 1.152921504606846976e18", [1]),
        ("big & 1 == 1 and big - 2 == 18446744073709551613", [0]),
        ("0 == b & 2 and (b & id) == 0", [0, 1]),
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
        ("a > 1 & b", "bind before"),
        ("b | id > 3", "bind before"),
        ("(a > 0) & b == 4", "bind before"),
        ("(a) > (1) & (b)", "bind before"),
        ("id / 2 % 2 == 0", "not exact"),
        ("id * 1.5 == 1729382256910270465", "not exact"),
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


def test_bits_of_two_columns_are_still_tested_without_parentheses():
    with pytest.warns(UserWarning, match="bit by bit"):
        expression = parse_expression("b & id == 0", "--where")
    assert np.flatnonzero(expression.truths(COLUMNS)).tolist() == [0, 1]
    with pytest.warns(UserWarning, match="bit by bit"):
        expression = parse_expression("b & id > 0", "--where")
    assert np.flatnonzero(expression.truths(COLUMNS)).tolist() == [2, 3]


def test_terms_keep_the_parentheses_around_bits():
    terms = parse_expression("(b & id) == 0 and a > 0", "--where").terms()
    assert [term.text for term in terms] == ["(b & id) == 0", "a > 0"]


def expressions(leaves, operators, functions):
    def grow(parts):
        pairs = st.tuples(parts, st.sampled_from(operators), parts)
        calls = st.tuples(st.sampled_from(functions), parts)
        return pairs.map(lambda p: "({} {} {})".format(*p)) | calls.map(
            lambda p: "{}({})".format(*p)
        )

    return st.recursive(st.sampled_from(leaves), grow, max_leaves=6)


SEEDED = settings(derandomize=True, deadline=None, max_examples=150)
COMPARISONS = st.sampled_from(["==", "!=", "<", "<=", ">", ">="])
RANDOM = np.random.default_rng(0)
FLOATS = {"x": np.append(RANDOM.normal(size=9), [np.nan, 0]), "y": RANDOM.normal(size=11) * 100}
INTEGERS = {
    "i": RANDOM.integers(-128, 128, 8).astype(np.int8),
    "j": RANDOM.integers(-(2**63), 2**63, 8),
    "k": RANDOM.integers(0, 2**64, 8, np.uint64),
}


@SEEDED
@given(expressions(["x", "y", "0.5", "1.5e-3"], ["+", "-", "*", "/"], ["-", "abs", "sqrt", "exp"]))
def test_floats_agree_with_numpy(text):
    text = f"x + {text}"
    as_arrays = re.sub(r"\d[\d.e-]*", r"float64(\g<0>)", text)
    with np.errstate(all="ignore"):
        wanted = eval(as_arrays, vars(np) | FLOATS)
    np.testing.assert_allclose(parse_expression(text, "--weights").numbers(FLOATS), wanted, 1e-13)


@SEEDED
@given(
    expressions(
        ["i", "j", "k", "3", "0xFF", str(2**63 + 1)], ["+", "-", "*", "&", "|"], ["-", "abs"]
    ),
    st.sampled_from([2, 7, 1000]),
    COMPARISONS,
)
def test_integers_agree_with_pythons(text, divisor, comparison):
    columns = {name: values.tolist() for name, values in INTEGERS.items()}
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    first = eval(f"j + {text}", dict(rows[0]))
    for condition in (
        f"(j + {text}) % {divisor} {comparison} 1",
        f"j + {text} {comparison} {first + 1}",
    ):
        wanted = [eval(condition, dict(row)) for row in rows]
        assert parse_expression(condition, "--where").truths(INTEGERS).tolist() == wanted


WORDS = [
    *list(COLUMNS)[:6],
    "big",
    *"+-*/%&|~()[],<02",
    "**",
    "==",
    "in",
    "not",
    "or",
    "1e999",
    "'a'",
    "abs(",
]


@settings(SEEDED, max_examples=400)
@given(st.lists(st.sampled_from(WORDS), min_size=1, max_size=7))
def test_any_words_give_a_value_a_row_or_a_refusal(words):
    with contextlib.suppress(InputError):
        assert parse_expression(" ".join(words), "--weights").numbers(COLUMNS).shape == (4,)


@pytest.mark.filterwarnings("error")
def test_asking_for_all_the_bits_of_a_mask_needs_no_parentheses():
    columns = {"flags": np.array([7, 5, 2]), "mask": np.array([6, 6, 2])}
    for text in ("flags & mask == mask", "mask == flags & mask", "flags | mask == flags"):
        assert parse_expression(text, "--where").truths(columns).tolist() == [True, False, True]
