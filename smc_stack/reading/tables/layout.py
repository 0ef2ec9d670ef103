"""The rows of data among a grid's titles, headers and footers, as their values show them.

A row is never dropped for being wrong. If it holds values, it is data, and a bad cell in it is
reported later by its line.
"""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from smc_stack.errors import InputError
from smc_stack.notices import warn
from smc_stack.reading.tables.arrow import is_empty, matches, matches_word
from smc_stack.reading.tables.cells import kind_of, usual_kinds
from smc_stack.reading.tables.grid import Grid
from smc_stack.reading.tables.labels import commented_labels, header_labels
from smc_stack.reading.tables.numbers import MISSING
from smc_stack.reading.tables.shapes import unsplit_lines, wrong_widths
from smc_stack.reading.tables.table import Table, text_columns
from smc_stack.reading.tables.words import roles_of

COMMENT = "^(# |//|#$)"
_NAMES_TIME = r"(?i)\W*(dat|time|day|fecha|step|index|ticker|symbol)[^\d]*"
_NAMES_TOTAL = (
    r"(?i)\W*(total\w*|sum(me|ma|mary)?|mean|averages?|avg|count|rows|min(imum)?|max(imum)?|median"
    r"|high(est)?|low(est)?|gesamt\w*)(?![^\W\d_])"
)
_ENOUGH_CELLS = 200  # to classify a row


def table_by_values(whole: Grid, needs_numbers: bool) -> Table:
    """Return the first table in a grid. Without `needs_numbers`, a date makes a row of data."""
    is_comment = matches(whole.columns[0], COMMENT)
    is_blank = np.all(list(map(is_empty, whole.columns)), axis=0)
    grid = whole.take(np.flatnonzero(~is_blank & ~is_comment))
    count = len(grid.lines)
    classifier = _RowClassifier(grid, needs_numbers)
    first = classifier.first_row()
    last = classifier.end_of_data(first, count)
    if first:
        needed = classifier.numeric if needs_numbers else list(range(len(grid.columns)))
        labels = header_labels(grid, first, needed)
        is_short = grid.widths[first - 1] == len(labels) - 1
        if is_short and classifier.has_row_names(first, labels[0]):
            labels = [(), *labels[:-1]]
    else:
        labels = commented_labels(whole, np.flatnonzero(is_comment[: grid.lines[0] - 1]))
    end, repeated_headers = classifier.first_table_end(first, last)
    body = grid.take(np.setdiff1d(np.arange(first, end), repeated_headers, assume_unique=True))
    titles = range(first - max(map(len, labels)))
    footer = range(end, count)
    return Table(
        columns=text_columns(labels, body.columns),
        lines=pd.Index(body.lines),
        form=f"{grid.form}, {len(footer)} footer line(s) skipped" if footer else grid.form,
        separator=grid.separator,
        # What looks like a footer may be a last row with another separator.
        faults=wrong_widths(body)
        | unsplit_lines(grid if end == last else grid.take(np.arange(end))),
        footer_lines=len(footer),
        left_out=[_describe(grid, rows) for rows in (titles, footer) if rows],
        header_fit=0,
    )


def _describe(grid: Grid, rows: range) -> str:
    """Return a phrase that gives the rows' line numbers and the start of their text."""
    start = ", ".join(filter(None, grid.row(rows[0])))[:40]
    if len(rows) == 1:
        return f"line {grid.lines[rows[0]]} ({start!r})"
    return f"lines {grid.lines[rows[0]]}-{grid.lines[rows[-1]]} ({start!r} ...)"


def _names_time(cell: str) -> bool:
    """Return whether a cell looks like the header of a column of dates or other row labels."""
    is_one_name = re.fullmatch(r"[^\d\s]+", cell)
    return bool(re.fullmatch(_NAMES_TIME, cell) or (is_one_name and "time" in roles_of(cell)))


def _is_code_unlike_values(code: str, below: pa.Array) -> bool:
    """Return whether an integer is zero-padded or far in size from those below, as a code is."""
    sizes = list(map(float, re.findall(r"(?m)^\D*(\d+)", "\n".join(below.to_pylist())))) or [0]
    return bool(re.match(r"0.", code)) or not min(sizes) / 3 <= int(code) <= 3 * (max(sizes) + 1)


class _RowClassifier:
    """Tests of a grid's rows against the kinds of value that its columns usually hold."""

    def __init__(self, grid: Grid, needs_numbers: bool) -> None:
        self.columns = grid.columns
        self.lines = grid.lines
        self.row = grid.row
        self.needs_numbers = needs_numbers
        self.kinds = usual_kinds(grid.columns)
        self.numeric = [position for position, kind in enumerate(self.kinds) if kind == "number"]
        self.is_dated = "date" in self.kinds
        self.key = self.kinds.index("date") if self.is_dated else 0
        """The position of the column that labels the rows."""

    def is_total(self, index: int) -> bool:
        """Return whether a row is a summary. A first cell such as LOW may be a symbol instead."""
        cells = self.columns[0]
        cell = cells[index].as_py()
        if not re.match(_NAMES_TOTAL, cell):
            return False
        middle = cells[len(cells) // 3 : -len(cells) // 3][:50].to_pylist()
        is_repeated = cells[max(index - 1, 0) : index + 2].to_pylist().count(cell) > 1
        is_like_symbol = is_repeated or re.match(r"[A-Z]{1,4}\b", cell)
        holds_labels = self.kinds[0] not in ("date", "number")
        return not (cell.lower() in map(str.lower, middle) or (holds_labels and is_like_symbol))

    def is_data(self, index: int, strictly: bool = False) -> bool:
        """Return whether a row holds data, as opposed to a header or a footer.

        With `strictly` it needs both a number and a valid date, or no text if the grid has no
        dates. Otherwise a row with a bad cell still counts.
        """
        if self.is_total(index):
            return False
        row = self.row(index)
        filled = [row[position] for position in self.numeric if row[position]]
        kinds = list(map(kind_of, filled[:_ENOUGH_CELLS]))
        has_number = "number" in kinds
        if not self.is_dated:
            is_clean = "text" not in kinds and "date" not in kinds
            if strictly:
                return has_number and is_clean
            return (has_number or is_clean) and not any(map(_names_time, row[:_ENOUGH_CELLS]))
        date = row[self.key]
        if kind_of(date) == "date":
            return has_number or not (strictly and self.needs_numbers)
        is_header = _names_time(date) or (self.is_top(index, 2) and not re.search(r"\d", date))
        is_mostly_numbers = kinds.count("number") > len(self.numeric[:_ENOUGH_CELLS]) / 2
        return is_mostly_numbers and not (strictly or is_header)

    def is_top(self, index: int, header_cells: int) -> bool:
        """Return whether no row with as many as `header_cells` filled cells is just above a row."""
        return index == 0 or sum(map(bool, self.row(index - 1))) < header_cells

    def is_numeric_header(self, index: int) -> bool:
        """Return whether a row of numbers is a header, such as 0, 1, 2 or security codes."""
        row = self.row(index)
        cells = list(filter(None, row))
        if index == 0 and cells == list(map(str, range(len(cells)))):
            return len(cells) > 1 or not row[0]
        if self.is_dated or len(self.lines) - index < 5:
            return False
        heads = [
            (row[position], self.columns[position][index + 1 : index + 41])
            for position in self.numeric[:_ENOUGH_CELLS]
            if row[position]
        ]
        if any(
            re.match("[A-Z]{3}", cell) and not matches(below, "^[A-Z]").any()
            for cell, below in heads
        ):
            return True
        return (
            len(set(cells)) == len(cells)
            and all(cell.isdigit() and matches(below, "[.,]").mean() > 0.8 for cell, below in heads)
            and any(_is_code_unlike_values(cell, below) for cell, below in heads)
        )

    def first_row(self) -> int:
        """Return the position of the first row of data."""
        count = len(self.lines)
        has_data = self.numeric or (self.is_dated and not self.needs_numbers)
        for first in range(min(count, 100_000) if has_data else 0):
            if self.is_data(first, strictly=True):
                break
        else:
            raise InputError(
                "It has no rows of numbers. Check the file, or give --separator or --encoding."
                if self.needs_numbers
                else "It has no rows with a date. Write each as 2024-07-25, in a column called "
                "date."
            )
        is_top = self.is_top(first, header_cells=len(self.numeric))
        if is_top and count > first + 1 and self.is_numeric_header(first):
            return first + 1
        while first and self.is_data(first - 1) and not self.is_numeric_header(first - 1):
            first -= 1
        return first

    def end_of_data(self, first: int, last: int) -> int:
        """Return the position after the last row of data, above any footer that ends at `last`."""
        while last > first + 1 and not self.is_data(last - 1):
            row = self.row(last - 1)
            if len(row) == 1 and " " not in row[0]:
                break  # without dates, a stray word is more likely a bad value than a footer
            last -= 1
        return last

    def inner_headers(self, first: int, last: int, header: list[str]) -> list[int]:
        """Return the rows among the data that repeat the header, or name columns after a break."""
        if not self.numeric:
            return []
        # The first column of numbers may only count the rows.
        values = self.columns[self.numeric[:2][-1]][first:last]
        is_worded = matches_word(values, r"^[^-+.,($\d]") & ~matches_word(values, f"^{MISSING}$")
        if header:
            is_worded |= np.array(pc.equal(self.columns[0][first:last], header[0]))
        headers = []
        for index in first + np.flatnonzero(is_worded)[:10_000]:
            row = self.row(index)
            is_named = len(row) > 1 and not {"number", "date"} & set(map(kind_of, row))
            follows_break = (
                self.lines[index] - self.lines[index - 1] > 1
                or not self.is_data(index - 1, strictly=True)
                or _names_time(row[0])
            )
            if row == header or (is_named and follows_break):
                headers.append(index)
        return headers

    def first_table_end(self, first: int, last: int) -> tuple[int, list[int]]:
        """Return where the first table ends, and the rows that are headers. Warn of a second."""
        header = self.row(first - 1) if first else []
        headers = self.inner_headers(first, last, header)
        keys = self.columns[self.key]
        earlier = keys[first].as_py()
        for index in headers:
            later = keys[min(index + 1, last - 1)].as_py()
            # Years may follow months, as 1927 follows 202412.
            changes_step = (earlier + later).isdigit() and abs(len(earlier) - len(later)) > 1
            starts_again = not self.is_data(index - 1) and later in keys[first:index].to_pylist()
            if self.row(index) != header or changes_step or starts_again:
                warn(
                    "second_table",
                    f"Line {self.lines[index]} heads a second table, which is left out. To read "
                    "that one, save it as a file of its own.",
                )
                return self.end_of_data(first, index), headers
        return last, headers

    def has_row_names(self, first: int, first_labels: tuple[str, ...]) -> bool:
        """Return whether a header that is one cell short is so because R's row names have none."""
        if not first_labels or (self.key == 0 and re.search("(?i)dat|time", first_labels[-1])):
            return False
        cells = self.columns[0][first : first + 50].to_pylist()
        are_row_numbers = all(map(str.isdigit, cells)) and len(set(cells)) == len(cells)
        return are_row_numbers or self.kinds[0] != "number"
