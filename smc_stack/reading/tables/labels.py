"""The labels of a table's columns, from the lines above its data."""

import re
from itertools import pairwise

import numpy as np

from smc_stack.reading.tables.cells import kind_of
from smc_stack.reading.tables.grid import Grid
from smc_stack.reading.tables.words import roles_of
from smc_stack.saved.tables import from_text

Labels = list[tuple[str, ...]]
"""Each column's labels, one for each header row that names it."""
_MOST_HEADER_ROWS = 4


def as_labels(names: list[str]) -> Labels:
    """Return the labels in a header of one row."""
    return [(from_text(name),) if name else () for name in names]


def header_labels(grid: Grid, first: int, needed: list[int]) -> Labels:
    """Return the labels in the header rows above the row `first`, where the data start.

    A header row names most of the columns at the positions `needed`. One more row may name only
    the dates.
    """
    header: list[list[str]] = []
    for index in reversed(range(first)[-_MOST_HEADER_ROWS:]):
        row = grid.row(index)
        named = [position for position in needed if row[position]]
        names_all_but_one = len(named) == len(needed) - 1 > 0
        is_complete = _tells_apart(header, needed)
        is_apart = grid.lines[index + 1] > grid.lines[index] + 1
        if header and ((is_apart and is_complete) or len(row) == 1):
            break
        if not is_complete and any(_are_merged_cells(named, below, needed) for below in header):
            for left, right in pairwise(needed):
                row[right] = row[right] or row[left]
        elif len(named) <= len(needed) / 2 and (header or (first == 1 and not names_all_but_one)):
            break
        header.insert(0, row)
    header = _without_dated_rows(header, needed)
    labels = [
        tuple(from_text(row[position]) for row in header if row[position] not in ("", "-"))
        for position in range(len(grid.columns))
    ]
    labels[0] = tuple(label.lstrip("#") or label for label in labels[0])
    return labels


def _are_merged_cells(named: list[int], below: list[str], needed: list[int]) -> bool:
    """Return whether the `named` positions are the first of each group of the fields `below`."""
    starts = [position for position in needed if below[position] == below[needed[0]]]
    return 1 < len(starts) < len(needed) and starts == named


def _without_dated_rows(header: list[list[str]], needed: list[int]) -> list[list[str]]:
    """Drop header rows of dates, such as that of publication, which would rename the series daily.

    They mark a block of notes, in which a row of symbols or codes is the whole name. Dates stay if
    nothing else tells the columns apart, as with futures' expiries.
    """
    undated = [row for row in header if all(kind_of(row[i]) != "date" for i in needed)]
    if undated != header:
        symbols = [row for row in undated if roles_of(row[0]) & {"symbol", "code"}]
        for rows in (symbols, undated):
            if rows and _tells_apart(rows, needed):
                return rows
    return header


def _tells_apart(header: list[list[str]], needed: list[int]) -> bool:
    return len({tuple(row[position] for row in header) for position in needed}) == len(needed)


def commented_labels(grid: Grid, comments: np.ndarray) -> Labels:
    """Return the labels in a header that is written as a comment, as NumPy's is, or empty ones.

    `comments` are the rows of comments above the data. They need not use the data's separator.
    """
    width = len(grid.columns)
    for index in reversed(comments[-3:]):
        cells = grid.row(index)
        cells[0] = cells[0].lstrip("#/ ")
        text = " ".join(cells).strip()
        for names in (cells, re.split(r"[\s,;]+", text)):
            if len(names) == width and all(names[1:]) and re.search(r"\w", text):
                return as_labels(names)
    return [()] * width
