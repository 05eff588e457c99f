"""How a text table is laid out, told from its first lines: separator, decimal mark and header."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

from daskrecon.core.errors import InputError
from daskrecon.io.tables.cells import SEXAGESIMAL, is_comment, looks_numeric, split_line
from daskrecon.io.tables.names import LONGEST_LABEL, is_familiar
from daskrecon.io.tables.source import TextSource

_SAMPLE_LINES, _MOST_COLUMNS = 300, 20_000
# A comma may be a decimal mark and a blank may be part of a name, so they are tried last.
_DELIMITERS = (";", "|", "\t", ",", None)
_UNIT_CELL = re.compile(
    r"[\[(].*[\])]|-*|deg(rees?)?|rad|mag|km ?/ ?s|km s-1|(h/|1/)?\(?[kM]pc.*|h:m:s|d:m:s", re.I
)
_RULE = re.compile(r"[-=+|;,:\s]*")

Sample = dict[int, list[str]]


@dataclass(frozen=True)
class Layout:
    """A text table's form.

    `delimiter` is None for runs of blanks. `labels` are the headings as written, units included,
    or empty; `header_line` is the index of their line. `preamble` holds every line above the data,
    which start at byte `offset`. `numeric` marks the columns whose first rows are mostly numbers.
    """

    delimiter: str | None
    decimal: str
    width: int
    labels: tuple[str, ...]
    header_line: int | None
    preamble: tuple[str, ...]
    offset: int
    numeric: tuple[bool, ...]

    @property
    def comments(self) -> tuple[str, ...]:
        """The lines above the data that hold anything, without their `#`."""
        return tuple(filter(None, map(_uncommented, self.preamble)))


def find_layout(source: TextSource) -> Layout:
    """Work out the layout from the head of the file. Raises InputError if it holds no table."""
    ended = re.findall(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", source.head())
    lines = [line.rstrip("\r\n") for line in ended]
    filled = (i for i, line in enumerate(lines) if line.strip(" \t,;") and not is_comment(line))
    delimiter, sample = _split_sample({i: lines[i] for i in islice(filled, _SAMPLE_LINES)})
    rows = {i: cells for i, cells in sample.items() if _numbers(cells) >= 2}
    if not rows:
        raise InputError(_why_no_table(source, lines, sample))

    width = _commonest([len(cells) for cells in rows.values()])
    if width > _MOST_COLUMNS:
        raise InputError(
            f"{source.path} has {width:,} columns, and text may have {_MOST_COLUMNS:,}; if each "
            "line holds one coordinate of all objects, transpose it"
        )
    rows = {i: cells for i, cells in rows.items() if len(cells) == width}
    columns = list(zip(*rows.values(), strict=True))
    numeric = [2 * _numbers(column) > sum(map(bool, column)) for column in columns]
    used = [any(column) for column in columns]
    first = _first_row(sample, rows, numeric)
    angles = [2 * sum(map(_is_angle, column)) > sum(map(bool, column)) for column in columns]
    numeric = [number and not angle for number, angle in zip(numeric, angles, strict=True)]
    labels, header_line = _find_header(lines[:first], delimiter, used)
    while not used[width - 1] and not (labels and labels[width - 1]):
        width -= 1
    return Layout(
        delimiter=delimiter,
        decimal=_decimal_mark(source, {i: rows[i] for i in rows if i >= first}, delimiter),
        width=width,
        labels=tuple(labels[:width]),
        header_line=header_line,
        preamble=tuple(lines[:first]),
        offset=source.begin + len("".join(ended[:first]).encode(source.encoding, source.errors)),
        numeric=tuple(numeric[:width]),
    )


def _numbers(cells: list[str] | tuple[str, ...]) -> int:
    return sum(looks_numeric(cell) or _is_angle(cell) for cell in cells)


def _is_angle(cell: str) -> bool:
    return SEXAGESIMAL.fullmatch(cell) is not None


def _commonest(widths: list[int]) -> int:
    """In a tie the later one wins, as titles come before data."""
    return Counter(reversed(widths)).most_common(1)[0][0]


def _split_sample(lines: dict[int, str]) -> tuple[str | None, Sample]:
    """The first delimiter that cuts about as many lines into numbers as any does, and its cells."""
    samples = {
        delimiter: {i: split_line(line, delimiter) for i, line in lines.items()}
        for delimiter in _DELIMITERS
        if delimiter is None or any(delimiter in line for line in lines.values())
    }
    rows = {
        delimiter: [i for i, cells in sample.items() if _numbers(cells) >= 2]
        for delimiter, sample in samples.items()
    }
    if ";" in samples:
        # Numbers with thousands separators count too, lest the comma in them be cut at.
        spelt = re.compile(r"[-+]?\d[\d .,']*").fullmatch
        rows[";"] = [
            i
            for i, cells in samples[";"].items()
            if sum(bool(looks_numeric(cell) or spelt(cell)) for cell in cells) >= 2
        ]
    most = max(map(len, rows.values()))
    for delimiter, sample in samples.items():
        if not rows[delimiter] or 2 * len(rows[delimiter]) < most:
            continue
        own, blank = ([cut[i] for i in rows[delimiter]] for cut in (sample, samples[None]))
        if delimiter in ("\t", ",") and _blanks_fit_better(own, blank, delimiter):
            continue
        return delimiter, sample
    return None, samples[None]


def _blanks_fit_better(own: list[list[str]], blank: list[list[str]], delimiter: str) -> bool:
    """Whether the tabs only line columns up, or the commas are decimal marks."""
    if len(set(map(len, blank))) > 1 or len(blank[0]) < 2:
        return False
    if delimiter == "\t" and len(set(map(len, own))) > 1:
        return True
    all_numbers = all(_numbers(cells) == len(cells) for cells in blank)
    spaced = [cell for cell in own[0] if len(cell.split()) > 1]
    # Sexagesimal angles come in pairs.
    angles = len(spaced) > 1 and all(_is_angle(cell) for cell in spaced)
    return all_numbers and bool(spaced) and not angles


def _first_row(sample: Sample, rows: Sample, numeric: list[bool]) -> int:
    """The index of the first line of data, taking care that a damaged row is not called a title."""

    def share(cells: list[str]) -> float:
        found = [_numbers([cell]) for cell, wanted in zip(cells, numeric, strict=True) if wanted]
        return sum(found) / max(len(found), 1)

    first = next((i for i, cells in rows.items() if share(cells) > 0.5), min(rows))
    after = [cells for i, cells in rows.items() if i > first]
    numbered = [cell for cell in rows[first] if cell]
    # pandas heads unnamed columns 0, 1, 2.
    if numbered == list(map(str, range(len(numbered)))) and len(numbered) > 2 and after:
        fractions = (re.search("[.,]", cell) for row in after[:5] for cell in row[-len(numbered) :])
        if all(fractions):
            return min(i for i in sample if i > first)
    above = [i for i in sample if i < first]
    for i in reversed(above):
        cells = sample[i]
        if not _numbers(cells) and sum(map(is_familiar, cells)) >= 2:
            # All that follows a header is data, but for its units and a rule.
            rest = (j for j in above if j > i and not all(map(_UNIT_CELL.fullmatch, sample[j])))
            return next((j for j in rest if any(map(str.isdigit, "".join(sample[j])))), first)
    for i in reversed(above):
        cells = [cell for cell in sample[i] if cell]
        fits = len(sample[i]) == len(numeric) and share(sample[i]) >= 0.5
        figures = sum(bool(re.match(r"[-+−]?[.,]?\d(?!\d*: ?[a-zA-Z])", cell)) for cell in cells)
        if not (fits or 2 * figures >= len(cells) > 0):
            break
        first = i
    return first


def _uncommented(line: str) -> str:
    return re.sub(r"^\s*(#+|%|!|//)?|(?<![\s,;])[\s,;]+$", "", line).strip(" \t,;")


def _decimal_mark(source: TextSource, rows: Sample, delimiter: str | None) -> str:
    numbers = [(i, cell) for i, cells in rows.items() for cell in cells if looks_numeric(cell)]
    commas = [(i, cell) for i, cell in numbers if cell.rfind(",") > cell.rfind(".")]
    points = sum(cell.rfind(".") > cell.rfind(",") for _, cell in numbers)
    if len(commas) <= points:
        return "."
    if delimiter != ";" and all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for _, cell in commas):
        line, cell = commas[0]
        raise InputError(
            f"{source.path}, line {line + 1}: the comma in {cell!r} may mark decimals or "
            "thousands; save the file with decimal points and no thousands separators"
        )
    return ","


def _why_no_table(source: TextSource, lines: list[str], sample: Sample) -> str:
    if not any(line.strip() for line in lines):
        return f"{source.path} is empty; export or copy it again"
    if len(sample) <= 1 and not any(map(_numbers, sample.values())):
        return f"{source.path} has no rows of numbers, only a header or comments; export it again"
    line = list(sample)[min(1, len(sample) - 1)]
    return (
        f"{source.path}, line {line + 1}: {lines[line][:60]!r} is not a row of two or more "
        "numbers; write plain numbers, separated by blanks, tabs, commas or semicolons"
    )


def _find_header(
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
            not all(map(_UNIT_CELL.fullmatch, item[1])),
            not is_comment(preamble[item[0]]),
            item[0],
        ),
    )
    units = dict(found).get(index + 1)
    if units and all(map(_UNIT_CELL.fullmatch, units)):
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
        if len(last) > LONGEST_LABEL:
            return []
        unclosed = sum(map(last.count, "([")) > sum(map(last.count, ")]"))
        unit = word[0] in "([" and last and last[0] not in "(["
        if unclosed or unit or last.lower() in ("log", "log10", "ln", "lg"):
            words[-1] += " " + word
        else:
            words.append(word)
    return words
