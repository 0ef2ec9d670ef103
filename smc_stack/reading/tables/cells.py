"""The kind of value in a cell or a column.

A file may have thousands of columns, so whatever looks at all of them does so in one call.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from re import fullmatch

import numpy as np
import pyarrow as pa
from pyarrow import concat_arrays

from smc_stack.reading.tables.arrow import matches, matches_word
from smc_stack.reading.tables.dates import looks_like_date
from smc_stack.reading.tables.numbers import MISSING, NUMBER

_PLAIN_NUMBER = r"^[-+]?[$€£]?(\d*|\d{1,3}([., ]\d{3})+)[.,]?\d+([eE][-+]?\d+)?%?$"


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> str:
    """Return "date", "number", "text" or "missing", according to what one cell looks like."""
    if fullmatch(MISSING, cell):
        return "missing"
    # Plain numbers are the quickest to tell, and 6.5E-01 has the three parts of a date.
    if fullmatch(r"-?\d+(\.\d+)?|\d+[.,]\d+[eE]-\d+", cell):
        return "number"
    if looks_like_date(cell):
        return "date"
    return "number" if fullmatch(NUMBER, cell) else "text"


def has_number(cells: Iterable[str]) -> bool:
    """Return whether any of these cells is a number."""
    return "number" in map(kind_of, cells)


def usual_kinds(columns: Sequence[pa.Array]) -> list[str]:
    """Return each column's most common kind of cell, judged on a sample of its filled cells."""
    sample, sizes = _filled_sample(columns)
    kinds = np.full(len(sample), "number", object)
    is_doubtful = ~matches(sample, _PLAIN_NUMBER)
    kinds[is_doubtful] = list(map(kind_of, sample.filter(is_doubtful).to_pylist()))
    return list(map(_usual_kind, np.split(kinds, sizes.cumsum()[:-1])))


def _usual_kind(kinds: np.ndarray) -> str:
    votes = Counter(reversed(kinds))  # in a tie, the data beat their header
    if len(kinds) < 20 and len(votes) > 1:
        del votes["text"]  # in a short column, titles may outnumber the data
    return max(votes, key=votes.__getitem__, default="missing")


def _filled_sample(columns: Sequence[pa.Array]) -> tuple[pa.Array, np.ndarray]:
    """Return evenly spaced filled cells of all columns, and how many each column gave."""
    step = len(columns[0]) // 50_000 + 1
    cells = concat_arrays([column[::step] for column in columns])
    is_filled = ~matches_word(cells, f"^{MISSING}$").reshape(len(columns), -1)
    sample_size = 120 if len(columns) < 100 else 24
    filled_below = is_filled.sum(axis=1, keepdims=True) - is_filled.cumsum(axis=1)
    is_chosen = is_filled & (filled_below % np.maximum(filled_below[:, :1] // sample_size, 1) == 0)
    return cells.filter(is_chosen.ravel()), is_chosen.sum(axis=1)
