"""A file's cells as text, before headers and data are told apart."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import concat_arrays
from pyarrow.compute import replace_substring_regex, utf8_trim_whitespace

from smc_stack.errors import InputError
from smc_stack.reading.tables.arrow import matches, take

MOST_COLUMNS = 25_000


class Grid(NamedTuple):
    """The cells of a text file or of one sheet of a workbook."""

    columns: list[pa.Array]
    """Text without surrounding whitespace."""
    lines: np.ndarray
    """Each row's line number in the file."""
    widths: np.ndarray
    """Each line's number of cells. Those beyond the grid count only if any is filled."""
    separator: str | None
    form: str
    """The file's format, in words for the user."""

    def row(self, index: int) -> list[str]:
        return [column[index].as_py() for column in self.columns]

    def take(self, rows: np.ndarray) -> "Grid":
        """Return a grid of only the rows at these positions."""
        columns = [take(column, rows) for column in self.columns]
        return self._replace(columns=columns, lines=self.lines[rows], widths=self.widths[rows])


def grid_of(columns: list[pa.Array], widths: np.ndarray, separator: str | None, form: str) -> Grid:
    """Return a grid of cells without the ="1" or '1 with which spreadsheets mark text."""
    columns = list(map(utf8_trim_whitespace, columns))
    tops = concat_arrays([column[:50] for column in columns])
    is_marked = matches(tops, "^(=\"|'[-+\\d.])").reshape(len(columns), -1).any(axis=1)
    for position in np.flatnonzero(is_marked):
        for pattern in (r'^="(.*)"$', r"^'([-+\d.][^']*)'?$"):
            columns[position] = replace_substring_regex(columns[position], pattern, r"\1")
    return Grid(columns, np.arange(len(widths)) + 1, widths, separator, form)


def check_width(width: int) -> None:
    """Raise `InputError` if a table has more columns than the limit."""
    if width > MOST_COLUMNS:
        raise InputError(
            f"It has {width:,} columns, and the limit is {MOST_COLUMNS:,}. Split it; or, if each "
            "line is a series, put the times down the rows."
        )
