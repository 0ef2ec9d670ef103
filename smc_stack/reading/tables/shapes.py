"""Malformed lines, whose cells may have slipped into the wrong columns."""

import re
from collections import Counter

import numpy as np

from smc_stack.reading.tables.arrow import is_empty, matches
from smc_stack.reading.tables.cells import kind_of
from smc_stack.reading.tables.grid import Grid

Faults = dict[int, str]
"""The error message of each malformed line, by its number."""
_MOST_LINES = 1000  # that are examined one by one


def wrong_widths(body: Grid) -> Faults:
    """Return the faults of the lines with too many or too few cells.

    A short line is accepted if it is clearly the last cell that is left out.
    """
    width = len(body.columns)
    widths = body.widths
    is_short = (widths < width) & (widths > 1)
    wrong = list(np.flatnonzero(widths > width)[:_MOST_LINES])
    if is_short.any() and not is_empty(body.columns[-1])[widths == width].any():
        wrong += _misaligned_short_rows(body, is_short)
    return {
        body.lines[row]: (
            f"Line {body.lines[row]} has {widths[row]} cells, where a full line has {width}. "
            "Correct it: quote numbers that contain the separator, or remove a line that is cut "
            "short."
        )
        for row in wrong
    }


def _misaligned_short_rows(body: Grid, is_short: np.ndarray) -> list[int]:
    """Return the short rows that, beside a longer one, seem to lack a cell other than the last."""
    widths = body.widths
    last = len(widths) - 1
    if is_short.argmax() == last > 0:
        return [last]  # a download that was cut short
    wrong = []
    for step in (-1, 1):
        neighbours = np.clip(np.arange(len(widths)) + step, 0, last)
        for row in np.flatnonzero(is_short & (widths[neighbours] > widths))[:_MOST_LINES]:
            end = widths[row] - 1
            longer = body.row(row + step)[: widths[row + step]]
            if not _is_nearer(body.row(row)[end], expected=longer[end], rival=longer[-1]):
                wrong.append(row)
    return wrong


def _is_nearer(cell: str, expected: str, rival: str) -> bool:
    """Return whether a cell resembles `expected` clearly more than `rival`, by kind or by value."""
    kind = kind_of(cell)
    if not kind == kind_of(expected) == kind_of(rival) == "number":
        return kind != kind_of(rival) or kind == "missing"
    try:
        value, near, far = (float(text.replace(",", ".")) for text in (cell, expected, rival))
    except ValueError:
        return _shape(cell) == _shape(expected) != _shape(rival)
    return 3 * abs(value - near) < abs(value - far)


def _shape(cell: str) -> str:
    """Return a cell with each run of digits replaced by "9", and each word by "a"."""
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d_]+", "a", cell))


def unsplit_lines(grid: Grid) -> Faults:
    """Return the faults of lines with another separator, whose first cell runs on into values."""
    if len(grid.columns) < 2:
        return {}
    first = grid.columns[0]
    is_alone = is_empty(grid.columns[1])
    usual = Counter(map(_shape, first.filter(~is_alone)[:200].to_pylist())).most_common(2)
    # The shapes are compared without their times of day.
    starts = [re.escape(re.sub(r" 9:9.*", "", shape)) for shape, _ in usual if "9" in shape]
    suspects = np.flatnonzero(is_alone)[matches(first.filter(is_alone), r"\d[\s;,|]+[-+$.]*\d")]
    faults = {}
    for row in suspects[:_MOST_LINES]:
        cell = first[row].as_py()
        shape = re.sub(r" 9:9(:9(\.9)?)?", "", _shape(cell))
        if any(re.match(rf"{start}[\s;,|]+[-+$.]*9", shape) for start in starts):
            faults[grid.lines[row]] = (
                f"Line {grid.lines[row]} is not split as the others are: '{cell[:60]}' is one "
                "cell. Give it the same separator."
            )
    return faults
