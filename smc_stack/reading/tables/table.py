"""A table of named columns, whose cells are parsed as numbers on request."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import concat_arrays

from smc_stack.errors import InputError, first_true
from smc_stack.reading.tables import numbers
from smc_stack.reading.tables.arrow import TEXT, as_series, take
from smc_stack.reading.tables.cells import usual_kinds
from smc_stack.reading.tables.labels import Labels
from smc_stack.reading.tables.numbers import decimal_mark, whole_matches
from smc_stack.reading.tables.shapes import Faults
from smc_stack.reading.tables.words import mentions, roles_of, words_of
from smc_stack.series import label

_NOT_A_NUMBER = (
    "is not a number. Correct it, or leave the cell empty. If the decimal mark is misread, give "
    "--decimal."
)


@dataclass(frozen=True, eq=False)
class Column:
    """One column's header and its unparsed cells."""

    labels: tuple[str, ...]
    """One label for each header row."""
    data: pa.Array | pd.Series
    """An Arrow array of text, or a Series if the cells came as numbers or times."""
    kind: str
    """What most cells are: "date", "number", "text" or "missing"."""
    position: int

    @property
    def name(self) -> str:
        """The labels joined by spaces, or the position from 1 if there are none."""
        return " ".join(self.labels) or str(self.position + 1)

    @property
    def words(self) -> str:
        """The words of the name without any digits, so that Date2 is a date."""
        return " ".join(words_of(self.name))

    @property
    def is_text(self) -> bool:
        return isinstance(self.data, pa.Array)

    @cached_property
    def cells(self) -> pd.Series:
        return as_series(self.data) if self.is_text else self.data

    @cached_property
    def text(self) -> pd.Series:
        """The cells as text, which is empty where they are missing."""
        return self.cells.astype(TEXT).fillna("")

    @cached_property
    def decimal(self) -> str | None:
        """The decimal mark that this column's text shows, or None if it shows none."""
        return _decimal_in([self.data])

    def matches(self, pattern: str) -> np.ndarray:
        """Return a mask of the cells whose whole text matches a regular expression."""
        return whole_matches(self.text, pattern)

    def head(self, count: int) -> list[str]:
        """Return the first `count` cells as text."""
        return list(map(str, self.data[:count].tolist()))

    def take(self, rows: np.ndarray) -> "Column":
        """Return the column with only the rows at these positions."""
        data = take(self.data, rows)
        return replace(self, data=data if self.is_text else data.reset_index(drop=True))

    def is_called(self, pattern: str) -> bool:
        """Return whether a regular expression is found in the name, in any case."""
        return bool(re.search(f"(?i){pattern}", self.name))

    def has_word(self, words: str) -> bool:
        """Return whether the name has any of these words, which are written as in "date|datum"."""
        return mentions(self.words, words)

    def has_role(self, *roles: str) -> bool:
        """Return whether the name suggests any of these roles among prices, such as "close"."""
        # The lowest header that says anything decides: above it may be a title or a level's name.
        suggested = next(filter(None, map(roles_of, reversed(self.labels))), frozenset())
        return not suggested.isdisjoint(roles)


def text_columns(labels: Labels, cells: list[pa.Array]) -> list[Column]:
    """Return arrays of text as columns with these labels."""
    return list(map(Column, labels, cells, usual_kinds(cells), range(len(cells))))


@dataclass(frozen=True)
class Table:
    """The rows of data in a file or in Python data, without any titles or footers.

    To iterate over a table gives its columns.
    """

    columns: list[Column]
    lines: pd.Index
    """The rows' line numbers or, for data from Python, their original index."""
    form: str
    """The source's format, in words for the user."""
    time: Column | None = None
    """The column that dates the rows, once it has been chosen, as by `with_time`."""
    separator: str | None = None
    decimal: str | None = None
    from_python: bool = False
    usual_decimal: str | None = None
    """The decimal mark to assume if no cell settles it, such as that of the run's earlier file."""
    faults: Faults = field(default_factory=dict)
    """The errors of malformed lines, which are raised only if those lines are used."""
    footer_lines: int = 0
    left_out: Sequence[str] = ()
    """A phrase for each block of lines and each sheet that was not read."""
    header_fit: int = 1
    """How well the header suits the vocabulary, or 0 if only the rows' values showed the table."""
    file: str | None = None
    """The absolute path of a file of covariates, for errors and for later updates."""
    _parsed: dict[tuple[Column, bool], tuple[np.ndarray, np.ndarray]] = field(
        default_factory=dict, init=False
    )
    """The columns that have been parsed, since the search for bars reads each many times."""

    def __iter__(self) -> Iterator[Column]:
        return iter(self.columns)

    def __getitem__(self, column: Column) -> Column:
        """Return this table's rows of a column of the table from which they were taken."""
        return self.columns[column.position]

    @property
    def n_rows(self) -> int:
        return len(self.lines)

    def where(self, row: int | np.integer) -> str:
        """Return a row's location for a message, such as "Line 12"."""
        return f"Row {label(self.lines[row])}" if self.from_python else f"Line {self.lines[row]}"

    def take(self, rows: np.ndarray) -> "Table":
        """Return the table with only the rows at these positions, in this order."""
        if np.array_equal(rows, np.arange(self.n_rows)):
            return self
        columns = [column.take(rows) for column in self]
        return replace(
            self,
            columns=columns,
            time=self.time and columns[self.time.position],
            lines=self.lines[rows],
            decimal=self.decimal or self._inferred_decimal,
        )

    def numeric(self, *roles: str) -> list[Column]:
        """Return the columns of numbers, or those with one of these roles if any are given."""
        return [
            column
            for column in self
            if column.kind == "number" and (not roles or column.has_role(*roles))
        ]

    def check_lines(self, after: float = 0, before: float = np.inf) -> None:
        """Raise `InputError` if any line between these two line numbers is malformed."""
        for line in sorted(self.faults):
            if after < line < before:
                raise InputError(self.faults[line])

    @cached_property
    def _inferred_decimal(self) -> str | None:
        """The decimal mark that the numeric columns show together, or None if they show none."""
        return _decimal_in([column.data for column in self.numeric() if column.is_text])

    def decimal_of(self, column: Column, ratios_only: bool = False) -> str:
        """Return a column's decimal mark, or raise `InputError` if it is ambiguous.

        With `ratios_only`, an ambiguity that would scale every cell alike is harmless.
        """
        if not column.is_text:
            return "."
        if mark := self.decimal or column.decimal or self._inferred_decimal:
            return mark
        cells = column.cells[~numbers.missing(column.cells)]
        is_marked = cells.str.contains(r"\d[.,]\d")
        has_comma = cells.str.contains(",").any()
        is_plain = not is_marked.any() or (not has_comma and self.separator in (",", None))
        if self.usual_decimal and not is_plain:
            return self.usual_decimal
        if is_plain or (ratios_only and is_marked.all()):
            return "," if has_comma and self.separator != "," else "."
        row = is_marked.idxmax()
        raise InputError(
            f"{self.where(row)}: '{cells[row]}' may have a decimal mark or a thousands mark, and "
            "no other cell tells which. Settle it with --decimal . or --decimal ,"
        )

    def parsed(self, column: Column, ratios_only: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return a column as floats, and a mask of cells that are neither numbers nor missing."""
        if not column.is_text:
            values = column.cells.to_numpy(float, na_value=np.nan, copy=True)
            return values, np.zeros_like(values, bool)
        key = (column, ratios_only)
        if key not in self._parsed:
            self._parsed[key] = numbers.parse(column.cells, self.decimal_of(column, ratios_only))
        values, is_bad = self._parsed[key]
        return values.copy(), is_bad.copy()

    def floats(self, column: Column, ratios_only: bool = False) -> np.ndarray:
        """Return a column as floats, with NaN for any cell that is not a number.

        `ratios_only` accepts a doubtful decimal mark that would scale every cell alike.
        """
        return self.parsed(column, ratios_only)[0]

    def numbers(self, column: Column, ratios_only: bool = False) -> np.ndarray:
        """Return a column as floats, with NaN for missing cells, or raise for an invalid cell."""
        values, is_bad = self.parsed(column, ratios_only)
        self.check_cells(column, is_bad)
        return values

    def check_cells(self, column: Column, is_bad: np.ndarray, fault: str = _NOT_A_NUMBER) -> None:
        """Raise `InputError` for a column's first bad cell. `fault` ends the message."""
        if (row := first_true(is_bad)) is not None:
            raise InputError(
                f"{self.where(row)}: '{column.text[row][:60]}' in column {column.name!r} {fault}"
            )


def _decimal_in(columns: list[pa.Array]) -> str | None:
    """Return the decimal mark that a sample of these columns' cells favours, or None."""
    if not columns:
        return None
    cells = concat_arrays(columns[:: max(len(columns) // 200, 1)])
    step = max(len(cells) // (2000 * min(len(columns), 5)), 1)
    return decimal_mark(as_series(cells[::step]))
