"""An expression tied to the columns of one table."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskrecon.core.errors import InputError
from daskrecon.core.expressions import Expression, parse_expression
from daskrecon.io.tables.columns import NoSuchColumn, named_columns, title
from daskrecon.io.tables.table import Column, Table


@dataclass(frozen=True)
class Formula:
    """An expression, and the column for each of its names."""

    expression: Expression
    columns: tuple[Column, ...]

    def named(self, read: Mapping[Column, np.ndarray]) -> dict[str, np.ndarray]:
        """The values that have been read, under the expression's names for them."""
        return {name: read[c] for name, c in zip(self.expression.names, self.columns, strict=True)}


def bind(table: Table, given: str | int, flag: str) -> Formula:
    """`given` is a column's name or number, or an expression. Raises InputError if unusable."""
    text = str(given).strip()
    if not (text.isdigit() or text.lstrip("/").casefold() in _labels(table)):
        try:
            expression = parse_expression(text, flag)
            return Formula(expression, tuple(_column(table, n, flag) for n in expression.names))
        except InputError as error:
            # Names match without their punctuation, so `w-sys` may yet be the column W_SYS.
            if not re.fullmatch(r"[\w ./-]+", text) or not _has(table, text):
                raise error from None
    alone = replace(parse_expression("column", flag), text=text)
    return Formula(alone, (_column(table, text, flag),))


def shared_terms(tables: Sequence[Table], given: str, flag: str) -> str | None:
    """As much of a product, or of conditions joined by `and`, as these tables have columns for.

    Raises InputError for a term of which they have some columns but not all.
    """
    if given.strip().isdigit():
        return None
    if all(given.casefold() in _labels(table) for table in tables):
        return given
    try:
        terms = parse_expression(given, flag).terms()
    except InputError:  # The name of a column that these tables lack.
        return None
    shared = []
    for term in terms:
        names = [re.sub(r"\[\d+\]$", "", name) for name in term.names]
        found = [(name, table.path, _has(table, name)) for name in names for table in tables]
        if all(has for _, _, has in found):
            shared.append(term.text)
        elif any(has for _, _, has in found):
            name, path, _ = next(item for item in found if not item[2])
            raise InputError(
                f"the randoms have only some of the columns in {flag} {term.text!r}: {path} lacks "
                f"{name}; give them their own with --randoms-{flag[2:]} EXPR, or 'none'"
            )
    if len(shared) == len(terms):
        return given
    joint = " and " if flag == "--where" else " * "
    return joint.join(f"({text})" if " " in text else text for text in shared) or None


def _labels(table: Table) -> set[str]:
    return {name.casefold() for c in table.columns for name in (c.label, c.name)} - {""}


def _has(table: Table, name: str) -> bool:
    try:
        return bool(named_columns(table, name))
    except NoSuchColumn:
        return False


def _column(table: Table, name: str, flag: str) -> Column:
    index = None
    if not _has(table, name):
        if numbered := re.fullmatch(r"col(\d+)", name):
            name = numbered[1]
        elif component := re.fullmatch(r"(.+)\[(\d+)\]", name):
            name, index = component[1], int(component[2])
    found = named_columns(table, name)
    chosen = [column for column in found if index in (None, column.component)]
    if len(chosen) != 1:
        held = ", ".join(title(table, column) for column in found[:4])
        raise InputError(f"{table.path}: {flag} takes one number a row, but {name!r} holds {held}")
    return chosen[0]
