"""The grid of a text file whose cells are parted by tabs, semicolons, bars, commas or spaces."""

import csv
import re
from collections import Counter
from itertools import islice, pairwise

import numpy as np
import pyarrow as pa
from pyarrow import ArrowInvalid, concat_tables, large_string
from pyarrow.csv import ConvertOptions, InvalidRow, ParseOptions, ReadOptions, read_csv

from smc_stack.errors import InputError
from smc_stack.reading.tables.arrow import as_array, matches
from smc_stack.reading.tables.grid import Grid, check_width, grid_of

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
"""The name of each separator, in the order in which they are tried."""
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " "}
_WEB_PAGE = r"(?is)<(!doctype|html|head|body|\?xml|!--|table|meta|script|div|title)\b"
_SAMPLE_CHARACTERS = 2**17


def split_text(text: str, encoding: str, separator: str | None, keeps_all: bool = False) -> Grid:
    """Split text into a grid, at a separator that is inferred unless it is given.

    The grid is as wide as the usual line or, with `keeps_all`, as the widest.
    """
    _check_is_table(text)
    lines = _first_lines(text)
    separator = _SPELLED.get(separator, separator) if separator else _find_separator(lines)
    delimiter = separator or "\t"
    if len(delimiter.encode()) != 1 or delimiter in '"\n\r':
        raise InputError(f"--separator must be one character, or tab or space, not {separator!r}.")
    if separator == " ":
        text = _spaces_as_tabs(text, lines)
        delimiter = "\t"
        # A name may hold a space, so the header does not show the number of columns.
        width, _ = _usual_width(_first_lines(text), delimiter)
    else:
        width = _full_width(lines, delimiter)
    if f'{delimiter} "' in text[:_SAMPLE_CHARACTERS]:
        text = re.sub(rf'(?<={re.escape(delimiter)}) +"', '"', text)
    _check_quotes(text, delimiter)
    columns, widths = _parse(text, delimiter, width)
    if keeps_all and widths.max() > width:
        columns, widths = _parse(text, delimiter, widths.max())
    form = f"{encoding}, {SEPARATORS.get(separator, separator) if separator else 'one column'}"
    return grid_of(columns, widths, separator, form)


def _check_is_table(text: str) -> None:
    head = text.lstrip()[:2000]
    if not head:
        raise InputError("It is empty. Check that the download or export finished.")
    if re.match(_WEB_PAGE, head) or "<html" in head.lower() or re.match(r'\[?\s*(\{\s*"|\[)', head):
        raise InputError(
            "It is a web page or JSON, not a table. Export it as CSV; or, if the download gave a "
            "login or error page, download it again."
        )


def _check_quotes(text: str, delimiter: str) -> None:
    if text.count('"') % 2 == 0:
        return
    for number, line in enumerate(text.split("\n"), 1):
        if line.count('"') % 2:
            if re.search(rf'(^|{re.escape(delimiter)})"[^"]*$', line):
                raise InputError(
                    f"Line {number} opens a quotation mark that is never closed. Is the file cut "
                    "short?"
                )
            return


def _first_lines(text: str) -> list[str]:
    """Return up to 300 lines that are neither blank nor comments, or a few if they are long."""
    count = np.clip(text.count("\n", 0, _SAMPLE_CHARACTERS) + 1, 8, 300)
    return [line[0] for line in islice(re.finditer(r"(?m)^(?!# ).*\S.*", text), count)]


def _split(line: str, separator: str) -> list[str]:
    """Split one line into cells, respecting quotation marks."""
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def _usual_width(lines: list[str], separator: str) -> tuple[int, bool]:
    """Return the commonest cell count of lines with digits, and whether that makes them a table."""
    if separator not in "".join(lines):
        return 1, False
    counts = Counter(
        len(_split(line, separator)) for line in reversed(lines) if re.search(r"\d", line)
    )
    width = max(counts, key=counts.__getitem__, default=1)
    if width == 1 and len(counts) > 1 and counts.total() < 6:  # titles outnumber a row or two
        return max(counts), True
    return width, width > 1 and counts[width] / counts.total() > 0.4


def _full_width(lines: list[str], separator: str) -> int:
    """Return the number of columns: the usual cell count, or the header's if that is larger.

    A header may name optional last cells that most lines leave out.
    """
    usual, _ = _usual_width(lines, separator)
    for above, line in pairwise(line for line in lines[:30] if re.search(r"\w", line)):
        if re.search(r"\d", line) and len(_split(line, separator)) >= usual:
            names = _split(above, separator)
            if len(names) > usual > 1 and all(re.search(r"[^\W\d]", name) for name in names[1:]):
                return usual if above.startswith("#") else len(names)
    return usual


def _mixes_tabs_and_spaces(lines: list[str]) -> bool:
    """Return whether plain numbers are separated by tabs and spaces, under a header with no tab."""
    return (
        len(lines) > 2
        and "\t" not in lines[0]
        and all("\t" in line and re.fullmatch(r"[-+\d.\s]+", line) for line in lines[1:])
        and len({len(line.split()) for line in lines}) == 1
    )


def _find_separator(lines: list[str]) -> str | None:
    """Return the character that separates the cells of these lines, or None for one column."""
    if _mixes_tabs_and_spaces(lines):
        return " "
    for separator in SEPARATORS:
        sample = [" ".join(line.split()) for line in lines] if separator == " " else lines
        _, is_table = _usual_width(sample, separator)
        if is_table:
            return "\t" if _is_column_of_decimal_commas(lines) else separator
    return None


def _is_column_of_decimal_commas(lines: list[str]) -> bool:
    """Return whether most lines are such as 0,125, under a header of one name."""
    rows = np.flatnonzero(matches(as_array(lines), r"^\s*[-+]?[\d.]+,[\d.]+%?\s*$"))
    return len(rows) > len(lines) / 2 and rows[0] > 0 and "," not in lines[rows[0] - 1]


def _spaces_as_tabs(text: str, lines: list[str]) -> str:
    """Return text with a tab between its cells. In aligned columns, one space parts no cells."""
    gap = " +"
    if _mixes_tabs_and_spaces(lines):
        text = text.replace("\t", " ")
    elif all(re.search(r"\S {2,}\S", line) for line in lines[len(lines) // 4 : -2] or lines):
        gap = " {2,}"
    text = re.sub(gap, "\t", re.sub(r"(?m)^ +| +$", "", text))
    return re.sub(r"(?m)^#\t", "# ", text)


def _parse(text: str, delimiter: str, width: int) -> tuple[list[pa.Array], np.ndarray]:
    """Split text into `width` columns, and return them with each line's own number of cells."""
    check_width(width)
    ragged: dict[int, list[str]] = {}

    def set_aside(row: InvalidRow) -> str:
        if row.text.count("\n") > 20:
            raise InputError(f"Line {row.number} opens a quotation mark that is never closed.")
        ragged[row.number - 1] = _split(row.text.replace("\n", " "), delimiter)
        return "skip"

    types = dict.fromkeys(map(str, range(width)), large_string())
    try:
        table = read_csv(
            pa.py_buffer((text.removesuffix("\n") + "\n").encode()),
            ReadOptions(column_names=list(types), use_threads=False, block_size=2**24),
            ParseOptions(
                delimiter=delimiter,
                newlines_in_values='"' in text,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            ConvertOptions(column_types=types, check_utf8=False),
        )
    except ArrowInvalid as error:
        raise InputError(
            f"It cannot be split into cells: {str(error)[:200]}. Try --separator."
        ) from None

    # Arrow skips lines with another number of cells. They are put back, padded or cut.
    widths = np.full(len(table) + len(ragged), width)
    for row, cells in ragged.items():
        widths[row] = len(cells) if "".join(cells[width:]).strip() else min(len(cells), width)
        cells += [""] * width
    if ragged:
        order = np.argsort([*np.delete(np.arange(len(widths)), list(ragged)), *ragged])
        padded = dict(zip(types, map(as_array, zip(*ragged.values(), strict=False)), strict=False))
        table = concat_tables([table, pa.table(padded)]).take(order)
    return [column.combine_chunks() for column in table.columns], widths
