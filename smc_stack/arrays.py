"""Small operations on NumPy arrays, in which NaN stands for a missing value."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

Fields = TypeVar("Fields", bound=tuple[Any, ...])
"""A named tuple of arrays that share their first axis."""


def nans(shape: int | tuple[int, ...], dtype: DTypeLike = float) -> np.ndarray:
    """Return an array in which every value is missing."""
    return np.full(shape, np.nan, dtype)


def nan_where(condition: ArrayLike, values: ArrayLike) -> np.ndarray:
    """Return the values, with NaN where the condition holds."""
    return np.where(condition, np.nan, values)


def nan_unless(condition: ArrayLike, values: ArrayLike) -> np.ndarray:
    """Return the values, with NaN where the condition does not hold."""
    return np.where(condition, values, np.nan)


def positive(values: np.ndarray) -> np.ndarray:
    """Return the values, with NaN for those that are not above zero."""
    return nan_unless(values > 0, values)


def not_nan(values: np.ndarray) -> np.ndarray:
    """Return whether each value is present."""
    return ~np.isnan(values)


def has_nan(values: ArrayLike) -> bool:
    """Return whether any value is NaN."""
    return bool(np.isnan(values).any())


def all_finite(values: ArrayLike) -> bool:
    """Return whether no value is NaN or infinite."""
    return bool(np.isfinite(values).all())


def any_finite(values: ArrayLike) -> bool:
    """Return whether some value is neither NaN nor infinite."""
    return bool(np.isfinite(values).any())


def is_finite_positive(values: np.ndarray) -> np.ndarray:
    """Return whether each value is finite and above zero."""
    return np.isfinite(values) & (values > 0)


def are_probabilities(values: np.ndarray) -> bool:
    """Return whether every value lies from 0 to 1, which NaN does not."""
    return bool(((values >= 0) & (values <= 1)).all())


def root_mean_square(values: ArrayLike) -> float:
    """Return the square root of the mean of the squares."""
    return np.sqrt(np.mean(np.square(values)))


def submatrix(matrix: np.ndarray, chosen: np.ndarray | list[int]) -> np.ndarray:
    """Return the chosen rows of a square matrix, with the same columns."""
    return matrix[chosen][:, chosen]


def take_rows(fields: Fields, rows: Any) -> Fields:
    """Return the same rows of each field."""
    return type(fields)(*(field[rows] for field in fields))


def copy_rows(fields: Fields, rows: Any) -> Fields:
    """Return a copy of the same rows of each field, which does not keep the others alive."""
    return type(fields)(*(field[rows].copy() for field in fields))


def join_rows(parts: Sequence[Fields]) -> Fields:
    """Return the rows of all the parts, one after another."""
    if len(parts) == 1:
        return parts[0]
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))


def as_divisor(sizes: np.ndarray) -> np.ndarray:
    """Return the sizes, with one for those that are not above zero."""
    return np.where(sizes > 0, sizes, 1.0)
