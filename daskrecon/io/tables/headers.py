"""The names of a text table's columns, among the lines above its data."""

import re

from daskrecon.io.tables.cells import is_comment, split_line
from daskrecon.io.tables.names import is_familiar

UNIT_CELL = re.compile(
    r"[\[(].*[\])]|-*|deg(rees?)?|rad|mag|km ?/ ?s|km s-1|(h/|1/)?\(?[kM]pc.*|h:m:s|d:m:s", re.I
)
_RULE = re.compile(r"[-=+|;,:\s]*")


def find_header(
    preamble: list[str], delimiter: str | None, used: list[bool]
) -> tuple[list[str], int | None]:
    """The line above the data that best names its columns: the most familiar, then the last."""
    found = []
    for index, line in enumerate(preamble):
        if _RULE.fullmatch(line.lstrip("# ")) or line.startswith("sep="):
            continue
        if labels := _labels(line, delimiter, used):
            found.append((index, labels))
    if found and preamble[0].startswith("# %ECSV"):
        found = [(index, labels) for index, labels in found if not is_comment(preamble[index])]
    if not found:
        return [], None
    index, labels = max(
        found,
        key=lambda item: (
            sum(map(is_familiar, item[1])),
            not all(map(UNIT_CELL.fullmatch, item[1])),
            not is_comment(preamble[item[0]]),
            item[0],
        ),
    )
    units = dict(found).get(index + 1)
    if units and all(map(UNIT_CELL.fullmatch, units)):
        bare = [re.sub(r"^\[(.*)\]$|^\((.*)\)$|^-+$", r"\1\2", unit) for unit in units]
        labels = [f"{a} [{b}]" if b else a for a, b in zip(labels, bare, strict=True)]
    return labels, index


def _labels(line: str, delimiter: str | None, used: list[bool]) -> list[str]:
    """One label for each column, if the line can be cut so."""
    width = len(used)
    text = re.sub(r"(?i)^\s*(#+|%|!|//) *((columns?|fields|format) *[:=] *)?", "", line)
    words = _words(text)
    cuts = [split_line(text, delimiter)] if delimiter else []
    if "," in text:
        cuts.append(split_line(text, ","))
    cuts += [words, re.split(r"\s{2,}|\t", text.strip())]
    if len(words) > width and all(map(is_familiar, words[:width])):
        # A remark may follow the names, but not further names.
        cuts += [] if is_familiar(words[width]) else [words[:width]]
    for cells in cuts:
        named = [cell for cell in cells if cell]
        if len(named) < 2:
            continue
        if len(cells) >= width and not any(cells[width:]) and all(cells[:width]):
            return cells[:width]
        if len(named) == sum(used):
            return [named.pop(0) if filled else "" for filled in used]
        if len(cells) == width:
            return cells
    return []


def _words(text: str) -> list[str]:
    """Cut at blanks, keeping together what belongs together: `x [Mpc / h]`, `log10 k`."""
    if '"' in text:
        return split_line(text, None)
    words: list[str] = []
    for word in text.split():
        last = words[-1] if words else ""
        unclosed = sum(map(last.count, "([")) > sum(map(last.count, ")]"))
        unit = word[0] in "([" and last and last[0] not in "(["
        if unclosed or unit or last.lower() in ("log", "log10", "ln", "lg"):
            words[-1] += " " + word
        else:
            words.append(word)
    return words
