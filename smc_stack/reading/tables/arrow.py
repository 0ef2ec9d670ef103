"""Columns of text as Arrow arrays."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import ChunkedArray, large_string
from pyarrow.compute import binary_length, greater_equal, less, match_substring_regex

TEXT = pd.StringDtype("pyarrow")


def as_array(cells: Sequence[str] | pd.Series) -> pa.Array:
    """Return text cells as one contiguous Arrow array."""
    array = pa.array(cells, large_string())
    return array.combine_chunks() if isinstance(array, ChunkedArray) else array


def as_series(array: pa.Array) -> pd.Series:
    """Return an Arrow array of text as a pandas Series, without copying it."""
    return pd.Series(array, dtype=TEXT)


def matches(array: pa.Array, pattern: str) -> np.ndarray:
    """Return a boolean mask of the cells that contain a match of a regular expression."""
    return np.array(match_substring_regex(array, pattern))


def matches_word(array: pa.Array, pattern: str) -> np.ndarray:
    """Return `matches` for a pattern that fits no cell that starts with a digit, but faster."""
    mask = np.array(less(array, "0")) | np.array(greater_equal(array, ":"))  # ":" follows "9"
    mask[mask] = matches(array.filter(mask), pattern)
    return mask


def is_empty(array: pa.Array) -> np.ndarray:
    """Return a boolean mask of the cells that are empty strings."""
    return binary_length(array).to_numpy() == 0


def take(cells: pa.Array | pd.Series, rows: np.ndarray) -> pa.Array | pd.Series:
    """Return the cells at these positions."""
    is_run = len(rows) > 1 and (np.diff(rows) == 1).all()  # which needs no copy
    return cells[rows[0] : rows[-1] + 1] if is_run else cells.take(rows)
