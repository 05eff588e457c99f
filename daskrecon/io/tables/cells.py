"""Lines into cells, and cells into numbers. Arrow's kernels do the work, without the GIL."""

import csv
import re
import warnings
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from daskrecon.core.errors import InputError
from daskrecon.io.tables.names import counted

# A row that starts with a spreadsheet's error value is a bad row, not a comment.
_SHEET_ERROR = r"#(N/A|VALUE!|DIV/0!|REF!|NAME\?|NUM!|NULL!|#+[,;\t]+[-\d])"
_ODD_SPACES = "[\u00a0\u2007\u2009\u202f\u3000\ufeff\x1a]"
_NUMBER = re.compile(
    r"[-+−]?((\d[\d.,]*\d|\d\.?|[.,]\d+)([edq][-+]?\d+|(?<=\.\d)[-+]\d{3})?"
    r"|\d*\.\d+[-+]\d{3}|nan|inf|infinity)",
    re.IGNORECASE,
)
_SUMMARY = re.compile(r"(?i)\s*((grand |sub)?totals?|sum|mean|average):?\s*")
_PLAIN_NUMBER = r"(?i)^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)$"
SEXAGESIMAL = re.compile(
    r"[-+−]?\d{1,3}((:\d\d?:| +\d\d? +)\d\d?([.,]\d*)?|[: ]\d\d([.,]\d+)?"
    r"|[hd°] *\d\d?[m'′] *(\d\d?([.,]\d*)?[s\"″]?)?)"
)


class BadLine(Exception):
    """A fault in the line of index `line` within a block. The caller knows where the block is."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(line, cause)
        self.line, self.cause = int(line), cause


@dataclass(frozen=True)
class Rows:
    """The data rows of a block: their `cells`, and the indices of their first and last lines."""

    cells: pa.ListArray
    lines: np.ndarray
    last_lines: np.ndarray

    def column(self, index: int) -> pa.Array:
        """The text of one column, trimmed."""
        return pc.utf8_trim_whitespace(
            self.cells.values.take(self.cells.offsets.to_numpy()[:-1] + index)
        )


def is_comment(line: str) -> bool:
    """Whether a line is a `#` comment."""
    line = line.lstrip()
    return line.startswith("#") and not re.match(_SHEET_ERROR, line)


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number in some spelling, with either decimal mark."""
    return cell.count(",") < 2 and _NUMBER.fullmatch(cell) is not None


def split_line(line: str, delimiter: str | None) -> list[str]:
    """The trimmed cells of one line. A `delimiter` of None stands for any run of blanks."""
    line = re.sub(_ODD_SPACES, " ", line)
    if delimiter is None:
        cells = re.findall(r'"(?:[^"]|"")*"(?!\S)|\S+', line)
        remark = next((i for i, cell in enumerate(cells) if i and cell[0] == "#"), None)
        return [_unquoted(cell) for cell in cells[:remark]]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def split_rows(text: str, delimiter: str | None, width: int) -> Rows:
    """The rows among lines that end in line feeds, leaving out comments and empty rows.

    Raises BadLine for a row that has not `width` cells.
    """
    if not text.isascii():
        text = re.sub(_ODD_SPACES, " ", text)
    lines = pc.split_pattern(pa.array([text.encode("utf-8", "replace")], pa.string()), "\n").values
    if '"' in text and delimiter is not None:
        rows = _split_quoted(lines.to_pylist(), delimiter)
    else:
        bare = pc.ascii_trim(lines, " \t\f\v" + (delimiter or ""))
        keep = pc.not_equal(bare, "")
        if "#" in text:
            comments = pc.and_not(
                pc.starts_with(pc.ascii_ltrim_whitespace(lines), "#"),
                pc.match_substring_regex(bare, "^" + _SHEET_ERROR),
            )
            keep = pc.and_not(keep, comments)
        kept = np.flatnonzero(keep.to_numpy(zero_copy_only=False))
        if delimiter is not None:
            cells = pc.split_pattern(lines.filter(keep), delimiter)
        elif '"' in text:
            split = [split_line(line, None) for line in bare.filter(keep).to_pylist()]
            cells = pa.array(split, pa.list_(pa.string()))
        else:
            bare = bare.filter(keep)
            if "#" in text:
                bare = pc.replace_substring_regex(bare, r"\s+#.*", "")
            cells = pc.ascii_split_whitespace(bare)
        rows = Rows(cells, kept, kept)
    _check_widths(rows, delimiter, width)
    _check_summary(rows)
    return rows


def clean_numbers(
    text: str, delimiter: str | None, decimal: str, width: int, indices: list[int]
) -> np.ndarray | None:
    """Some columns of a flawless delimited block, by Arrow's CSV parser, which is faster.

    Gives None for any other block: `split_rows` and `to_numbers` read those, or name the fault.
    """
    last_line = text[-4096:].rstrip().rpartition("\n")[2]
    if delimiter is None or "#" in text or _SUMMARY.search(last_line):
        return None
    names = [str(index) for index in range(width)]
    wanted = [names[index] for index in indices]
    data = text.encode("utf-8", "replace")
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(data) + 1, column_names=names
            ),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(
                include_columns=list(set(wanted)),
                column_types=dict.fromkeys(wanted, pa.float64()),
                decimal_point=decimal,
            ),
        )
    except pa.ArrowInvalid:
        return None
    # An unclosed quote may have swallowed rows.
    if '"' in text and len(table) != data.count(b"\n") + (not text.endswith("\n")):
        return None
    values = np.array([table[name].to_numpy() for name in wanted])
    return values if np.isfinite(values).all() else None


def to_numbers(cells: pa.Array, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """The cells as float64, correctly rounded, and which of them are no numbers (NaN there)."""
    if decimal == ",":
        # A point among decimal commas may group thousands, so it must not parse.
        cells = pc.replace_substring(pc.replace_substring(cells, ".", "?"), ",", ".")
    try:
        return cells.cast(pa.float64()).to_numpy(), np.zeros(len(cells), bool)
    except pa.ArrowInvalid:
        pass
    cells = pc.replace_substring(cells, "−", "-")
    # Fortran writes 1.5D+03, and drops the letter from an exponent of three digits.
    cells = pc.replace_substring_regex(cells, "[dDqQ]", "e")
    cells = pc.replace_substring_regex(cells, r"(\.\d+)([-+]\d{3})$", r"\1e\2")
    good = pc.match_substring_regex(cells, _PLAIN_NUMBER)
    values = pc.if_else(good, cells, "nan").cast(pa.float64()).to_numpy()
    return values, ~good.to_numpy(zero_copy_only=False)


def cell_text(cell: object) -> str:
    """A cell of any format as text without padding."""
    return (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell or "")).strip()


def sexagesimal_degrees(cells: np.ndarray, unit: str, where: str) -> np.ndarray:
    """Text such as `12 17 01.4` or `12h17m01.4s` in degrees, and NaN for an empty cell.

    `unit`, "hourangle" or "deg", is that of cells that state none. Raises InputError, starting with
    `where`, for a cell that is no angle.
    """
    from astropy.coordinates import Angle
    from astropy.units import UnitsError

    degrees = np.full(len(cells), np.nan)
    with warnings.catch_warnings():
        # Rounding writes 60.0 seconds, which astropy carries over with a warning.
        warnings.simplefilter("ignore")
        for row, cell in enumerate(cells.tolist()):
            if not (text := cell_text(cell)):
                continue
            try:
                if not SEXAGESIMAL.fullmatch(text):
                    raise ValueError(text)
                degrees[row] = Angle(text.replace(",", "."), unit).degree
            except (ValueError, UnitsError):
                raise InputError(
                    f"{where} holds {text[:40]!r} among its sexagesimal angles; mend that row"
                ) from None
    return degrees


def are_gaps(cells: pa.Array) -> np.ndarray:
    """Which cells are empty, or say as databases, R and astropy do that a value is missing."""
    return pc.match_substring_regex(cells, r"(?i)^(|-+|na|null|none|\\N)$").to_numpy(False)


def why_not_a_number(cell: str, decimal: str) -> str:
    """What is wrong with a cell and how to mend it, to follow the name of its column."""
    if not cell:
        return "is empty; fill it in, or remove the row"
    shown = repr(cell if len(cell) <= 40 else cell[:40] + "…")
    if re.fullmatch(r"[-+]?(nan|inf|infinity)", cell, re.IGNORECASE):
        return f"is {shown}, not a finite number; mend or remove the row"
    if re.fullmatch(r"[-+]?\d+[: h]\d+[: m]\d+[.,]?\d*s?", cell):
        return f"is {shown}, sexagesimal among decimal numbers; write the column in one form"
    if re.fullmatch(r"-?\d{1,3}([ ',.]\d{3})+([.,]\d+)?", cell) and not looks_numeric(cell):
        return f"is {shown}; save the file with no thousands separators"
    if looks_numeric(cell) and ("," if decimal == "." else ".") in cell:
        return (
            f"is {shown}, but this file's decimal mark is {decimal!r}; "
            "save it with one decimal mark and no thousands separators"
        )
    return f"is {shown}, not a number; mend it, or start the line with # if it holds no data"


def _unquoted(cell: str) -> str:
    quoted = len(cell) > 1 and cell[0] == cell[-1] == '"'
    return cell[1:-1].replace('""', '"').strip() if quoted else cell


def _split_quoted(lines: list[str], delimiter: str) -> Rows:
    source = ("\n" if is_comment(line) else line.rstrip(" ") + "\n" for line in lines)
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    rows, firsts, lasts, first = [], [], [], 0
    unclosed = 'a quotation mark (") opens here and is not closed; close or remove it'
    try:
        for row in reader:
            # An open quote swallows the rows after it, which must not pass for one long cell.
            if reader.line_num - first > 1 and any(
                cell.count(delimiter) >= max(len(row) - 1, 2) for cell in row if "\n" in cell
            ):
                raise BadLine(first, unclosed)
            if "".join(row).strip():
                rows.append(row)
                firsts.append(first)
                lasts.append(reader.line_num - 1)
            first = reader.line_num
    except csv.Error as error:
        raise BadLine(first, unclosed) from error
    return Rows(pa.array(rows, pa.list_(pa.string())), np.array(firsts, int), np.array(lasts, int))


def _check_widths(rows: Rows, delimiter: str | None, width: int) -> None:
    widths = pc.list_value_length(rows.cells).to_numpy()
    bad = widths < width
    if widths.max(initial=0) > width:
        # Separators that trail a row are harmless; values there are not.
        extra = pc.list_slice(rows.cells, width)
        filled = pc.not_equal(pc.utf8_trim_whitespace(pc.list_flatten(extra)), "")
        bad[pc.list_parent_indices(extra).filter(filled).to_numpy()] = True
    if bad.any():
        row = int(bad.argmax())
        shown = (delimiter or " ").join(rows.cells[row].as_py())
        hint = "; put quotes around text that holds the separator" if widths[row] > width else ""
        raise BadLine(
            rows.lines[row],
            f"{shown[:60]!r} has {counted(widths[row], 'column')} where the "
            f"table has {width}; mend it, or start the line with # if it holds no data{hint}",
        )


def _check_summary(rows: Rows) -> None:
    """A spreadsheet's closing row of sums would pass for one more galaxy."""
    for cell in rows.cells[-1].as_py() if len(rows.lines) else []:
        if _SUMMARY.fullmatch(cell):
            raise BadLine(
                rows.lines[-1],
                f"the row {cell.strip()!r} sums up the others; remove it, or start the line with #",
            )
