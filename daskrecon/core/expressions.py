"""Arithmetic and conditions on named columns.

Python's grammar parses the text, but nothing is compiled or evaluated as Python: the tree is
walked here, and only the operators and functions listed below are known. Integers stay exact at any
size, and all other arithmetic is in float64.
"""

import ast
import copy
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import TypeAlias

import numpy as np

from daskrecon.core.errors import InputError, warn

Value: TypeAlias = np.ndarray | float | str

_ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
}
_BITS: dict[type, np.ufunc] = {ast.BitAnd: np.bitwise_and, ast.BitOr: np.bitwise_or}
_COMPARISONS: dict[type, Callable] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_FUNCTIONS = {name: getattr(np, name) for name in ("abs", "sqrt", "exp", "log10", "isfinite")}
_WORDS = {word: word for word in ("and", "or", "not", "in")} | {"true": "True", "false": "False"}
_TOKEN = re.compile(
    r"""(?P<literal>'[^'\\]*'|"[^"\\]*"|0x[0-9a-fA-F]+|(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)
    |(?P<function>\w+(?=\s*\())|(?P<name>\w+(\[\d+\])?)|`(?P<quoted>[^`]+)`
    |(?P<sign>\*\*|[=!<>]=|[-+*/%<>&|~()\[\],])|(?P<other>\S)""",
    re.VERBOSE,
)
_KNOWN = (
    "use columns, numbers, 'text', + - * / % **, == != < <= > >=, in (…), and, or, not, & | ~ "
    f"and {', '.join(_FUNCTIONS)}; put a name with other signs in `backticks`"
)
_MOST_TOKENS = 400
_PRECEDENCE = (
    "& and | bind before comparisons; join conditions with 'and' or 'or', and put a test of bits "
    "in parentheses, as in (FLAGS & MASK) == 0"
)
# From here on, float64 lacks some integers.
_EXACT_FLOATS = 2**53
_ROUNDED = (
    "numbers of 2**53 and more are not exact as floats; store such a column as integers with no "
    "missing values, and do not divide it"
)
_TRUTHS = {"true": "1", "t": "1", "false": "0", "f": "0", "": "nan"}


@dataclass(frozen=True)
class Expression:
    """A parsed expression: its `text`, the column `names` in it, and its `flag` for messages."""

    text: str
    flag: str
    names: tuple[str, ...]
    tree: ast.expr

    def numbers(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """Its float64 value in each row; a condition gives 0 or 1. Raises InputError for text."""
        return self._evaluate(columns, _number)

    def truths(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """Whether it holds in each row. Raises InputError if it is no condition."""
        return self._evaluate(columns, _truth)

    def terms(self) -> list["Expression"]:
        """The factors of a product, or the conditions that `and` joins; else itself."""
        return [parse_expression(self._spelt(node), self.flag) for node in _terms(self.tree)]

    def _spelt(self, node: ast.expr) -> str:
        node = copy.deepcopy(node)
        for part in ast.walk(node):
            if isinstance(part, ast.Name) and part.id not in _FUNCTIONS:
                name = self.names[int(part.id[1:])]
                plain = name.isidentifier() and name.lower() not in _WORDS
                part.id = name if plain else f"`{name}`"
        # unparse would drop the parentheses that tell `(a & b) == 0` from `a & (b == 0)`.
        for part in reversed(list(ast.walk(node))):
            if isinstance(part, ast.Compare):
                part.left, *part.comparators = map(_enclosed, [part.left, *part.comparators])
        return ast.unparse(node)

    def _evaluate(
        self, columns: Mapping[str, np.ndarray], convert: Callable[[Value], np.ndarray]
    ) -> np.ndarray:
        values = {f"c{i}": _plain(columns[name]) for i, name in enumerate(self.names)}
        try:
            with np.errstate(all="ignore"):
                return convert(_value(self.tree, values))
        except (_Fault, OverflowError) as fault:
            raise InputError(f"{self.flag} {self.text!r}: {fault}") from None


class _Fault(Exception):
    """What is wrong with an expression. The caller knows which one it is."""


def parse_expression(text: str, flag: str) -> Expression:
    """Raises InputError, naming `flag`, for anything but the listed operators on some columns."""
    if not isinstance(text, str):
        raise InputError(f"{flag} is an expression in a string, got a {type(text).__name__}")
    names: dict[str, str] = {}
    try:
        tokens = [_token(match, names) for match in _TOKEN.finditer(text)]
        if len(tokens) > _MOST_TOKENS:
            raise _Fault(f"it has over {_MOST_TOKENS} parts; store some of it as a column")
        source = " ".join(tokens)
        try:
            tree = ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError, MemoryError):
            raise _Fault(f"it is incomplete or ill-formed; {_KNOWN}") from None
        if not names:
            raise _Fault("it names no column")
        _check(tree)
        for node in ast.walk(tree):
            if isinstance(node, ast.Compare):
                _check_precedence(node, source.encode())
    except _Fault as fault:
        raise InputError(f"{flag} {text!r}: {fault}") from None
    return Expression(text, flag, tuple(names), tree)


def _token(match: re.Match[str], names: dict[str, str]) -> str:
    """A token as Python spells it. Columns get stand-ins, since `class` is a fine name for one."""
    word = match[0]
    if match["other"]:
        raise _Fault("compare with ==, not =" if word == "=" else f"{word!r} is unknown; {_KNOWN}")
    if word.lower() in _WORDS:
        return _WORDS[word.lower()]
    if match["function"] and word.lower() not in _FUNCTIONS:
        raise _Fault(f"there is no function {word!r}; {_KNOWN}")
    if name := match["name"] or match["quoted"]:
        return names.setdefault(name, f"c{len(names)}")
    return word.lower() if match["function"] else word


def _check(node: ast.expr) -> None:
    parts: list[ast.expr]
    match node:
        case ast.Name() | ast.Constant():
            parts = []
        case ast.UnaryOp():
            parts = [node.operand]
        case ast.BoolOp():
            parts = node.values
        case ast.BinOp() if type(node.op) in _ARITHMETIC | _BITS:
            parts = [node.left, node.right]
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
            parts = [argument]
        case ast.Compare(ops=[ast.In() | ast.NotIn()]):
            parts = [node.left, *_choices(node.comparators[0])]
        case ast.Compare() if all(type(op) in _COMPARISONS for op in node.ops):
            parts = [node.left, *node.comparators]
        case _:
            raise _Fault(f"it is ill-formed; {_KNOWN}")
    for part in parts:
        _check(part)


def _check_precedence(node: ast.Compare, source: bytes) -> None:
    """Refuse `a > 1 & b`, which is `a > (1 & b)`. Only a test such as `FLAGS & 4 == 0` is plain."""
    sides = [node.left, *node.comparators]
    for side in sides:
        if not isinstance(side, ast.BinOp) or type(side.op) not in _BITS:
            continue
        before, after = source[: side.col_offset], source[side.end_col_offset :]
        enclosed = before.endswith(b"( ") and after.startswith(b" )")
        # Read the other way, one of the two conditions would name no column.
        inner, other = (side.right, sides[1]) if side is node.left else (side.left, sides[0])
        outer = side.left if side is node.left else side.right
        plain = not _has_column(outer) or not (_has_column(inner) or _has_column(other))
        if enclosed or (plain and len(sides) == 2):
            continue
        is_equality = len(sides) == 2 and isinstance(node.ops[0], ast.Eq | ast.NotEq)
        # `FLAGS & MASK == MASK` asks whether all those bits are set, and can mean nothing else.
        if is_equality and ast.dump(other) in (ast.dump(inner), ast.dump(outer)):
            continue
        is_with_zero = len(sides) == 2 and isinstance(other, ast.Constant) and other.value == 0
        if (
            not (is_equality or is_with_zero)
            or _has_column(other)
            or isinstance(outer, ast.Compare)
        ):
            raise _Fault(_PRECEDENCE)
        # `FLAGS & MASK == 0` has always been a test of bits, and may well be meant as one.
        warn(f"two columns are joined bit by bit, and then compared: {_PRECEDENCE}")


def _has_column(node: ast.expr) -> bool:
    return any(isinstance(part, ast.Name) and part.id not in _FUNCTIONS for part in ast.walk(node))


def _terms(node: ast.expr) -> list[ast.expr]:
    """Constant factors are left out."""
    match node:
        case ast.BinOp(op=ast.Mult()):
            return _terms(node.left) + _terms(node.right)
        case ast.BinOp(op=ast.BitAnd(), right=ast.Compare()):
            return _terms(node.left) + _terms(node.right)
        case ast.BoolOp(op=ast.And()):
            return [term for part in node.values for term in _terms(part)]
    return [node] if _has_column(node) else []


def _enclosed(node: ast.expr) -> ast.expr:
    is_bits = isinstance(node, ast.BinOp) and type(node.op) in _BITS
    return ast.Name(f"({ast.unparse(node)})") if is_bits else node


def _choices(node: ast.expr) -> list[ast.expr]:
    return node.elts if isinstance(node, ast.Tuple | ast.List) and node.elts else [node]


def _value(node: ast.expr, columns: Mapping[str, np.ndarray]) -> Value:
    def of(part: ast.expr) -> Value:
        return _value(part, columns)

    match node:
        case ast.Name():
            return columns[node.id]
        case ast.Constant(value=str() | int() | float() as constant):
            return constant
        case ast.UnaryOp(op=ast.Not() | ast.Invert()):
            return ~_truth(of(node.operand))
        case ast.UnaryOp():
            value, sign = of(node.operand), -1 if isinstance(node.op, ast.USub) else 1
            if isinstance(value, int | float):
                return sign * value
            return _arithmetic(np.multiply, sign, value)
        case ast.BoolOp():
            join = np.logical_and if isinstance(node.op, ast.And) else np.logical_or
            return reduce(join, (_truth(of(part)) for part in node.values))
        case ast.BinOp() if type(node.op) in _BITS:
            return _bits(_BITS[type(node.op)], of(node.left), of(node.right))
        case ast.BinOp():
            return _arithmetic(_ARITHMETIC[type(node.op)], of(node.left), of(node.right))
        case ast.Call(func=ast.Name(id=name)):
            value = of(node.args[0])
            if name == "abs" and _is_integer(value):
                return _arithmetic(np.multiply, np.where(np.asarray(value) < 0, -1, 1), value)
            return _FUNCTIONS[name](_number(value))
        case ast.Compare(ops=[ast.In() | ast.NotIn() as op]):
            left, choices = of(node.left), map(of, _choices(node.comparators[0]))
            found = reduce(np.logical_or, (_compare(ast.Eq(), left, one) for one in choices))
            return found if isinstance(op, ast.In) else ~found
        case ast.Compare():
            sides = [of(node.left), *map(of, node.comparators)]
            return reduce(np.logical_and, map(_compare, node.ops, sides, sides[1:]))
    raise AssertionError(f"{ast.dump(node)} should have been refused")


def _plain(column: np.ndarray) -> np.ndarray:
    """A column as numbers, truth values or text without padding."""
    if column.dtype.kind in "biuf":
        return column
    if column.dtype.kind == "S":
        return np.strings.strip(np.strings.decode(column, errors="replace"))
    items = ("" if item is None else item for item in column.tolist())
    texts = [i.decode(errors="replace") if isinstance(i, bytes) else str(i) for i in items]
    return np.strings.strip(np.array(texts, str))


def _is_text(value: Value) -> bool:
    return np.asarray(value).dtype.kind == "U"


def _number(value: Value) -> np.ndarray:
    """In float64. Text files spell truth values as words."""
    if not _is_text(value):
        return np.asarray(value, np.float64)
    words, place = np.unique(value, return_inverse=True)
    numbers = np.empty(len(words))
    for index, word in enumerate(words.tolist()):
        try:
            numbers[index] = float(_TRUTHS.get(word.lower(), word))
        except ValueError:
            raise _Fault(f"{word!r} is text where a number is needed; text takes quotes") from None
    return numbers[place]


def _truth(value: Value) -> np.ndarray:
    if np.asarray(value).dtype.kind == "b":
        return np.asarray(value)
    numbers = _number(value)
    if (odd := numbers[(numbers != 0) & (numbers != 1) & ~np.isnan(numbers)]).size:
        raise _Fault(f"{odd[0]:g} is neither true nor false; compare it, as in 'FLAG != 0'")
    return numbers == 1


def _is_integer(value: Value) -> bool:
    """Whether it holds NumPy's integers, or as objects Python's, which have no limit."""
    return np.asarray(value).dtype.kind in "iuO"


def _as_integer_if_whole(value: Value) -> Value:
    """So that `ID % 1e3` is as exact as `ID % 1000`."""
    whole = (
        np.ndim(value) == 0 and np.asarray(value).dtype.kind == "f" and float(value).is_integer()
    )
    return int(value) if whole else value


def _largest(*values: Value) -> float:
    """The greatest magnitude among the finite ones."""
    sizes = (np.abs(_number(value)) for value in values)
    return max(float(np.max(size, initial=0, where=np.isfinite(size))) for size in sizes)


def _integers(operation: np.ufunc, left: Value, right: Value, largest: float) -> np.ndarray:
    """In int64, or in Python's slower integers if the `largest` number involved might wrap."""
    kind = np.int64 if largest < 2**62 else object
    sides = (np.asarray(side).astype(kind) for side in (left, right))
    return np.asarray(operation(*sides), kind)


def _arithmetic(operation: np.ufunc, left: Value, right: Value) -> np.ndarray:
    rounded = operation(_number(left), _number(right))
    whole = _as_integer_if_whole(left), _as_integer_if_whole(right)
    fractions = operation is np.divide or (operation is np.power and np.any(_number(right) < 0))
    if all(map(_is_integer, whole)) and not fractions and np.isfinite(rounded).all():
        return _integers(operation, *whole, _largest(left, right, rounded))
    if operation is np.mod and _largest(left, right) >= _EXACT_FLOATS:
        raise _Fault(
            _ROUNDED if np.all(_number(right)) else "it takes a remainder of division by 0"
        )
    return rounded


def _bits(operation: np.ufunc, left: Value, right: Value) -> np.ndarray:
    if all(np.asarray(side).dtype.kind not in "bU" for side in (left, right)):
        return _integers(operation, _whole(left), _whole(right), _largest(left, right))
    if any(isinstance(side, int | float) for side in (left, right)):
        raise _Fault(_PRECEDENCE)
    return operation(_truth(left), _truth(right))


def _whole(value: Value) -> Value:
    if _is_integer(value):
        return value
    numbers = _number(value)
    if (odd := numbers[(numbers % 1 != 0) | (np.abs(numbers) >= _EXACT_FLOATS)]).size:
        raise _Fault(f"& and | need exact whole numbers, not {odd[0]:g}; else use 'and' or 'or'")
    return numbers.astype(np.int64)


def _compare(op: ast.cmpop, left: Value, right: Value) -> np.ndarray:
    """Stored types are kept, so that `z <= 0.7` holds for a float32 0.7 and IDs stay exact."""
    if _is_text(left) != _is_text(right):
        left, right = (_number(side) if _is_text(side) else side for side in (left, right))
    if _is_integer(left) != _is_integer(right):
        integers, floats = (left, right) if _is_integer(left) else (right, left)
        if np.ndim(floats) == 0:
            left, right = _as_integer_if_whole(left), _as_integer_if_whole(right)
        elif _largest(integers) >= _EXACT_FLOATS:
            tied = (_number(integers) == floats) & (np.abs(floats) >= _EXACT_FLOATS)
            if tied.any():
                raise _Fault(_ROUNDED)
    return np.asarray(_COMPARISONS[type(op)](left, right))
