"""Columns of text as numbers, in the convention that the file itself shows."""

from contextlib import suppress

import numpy as np
import pandas as pd
from pyarrow import ArrowInvalid
from pyarrow.compute import replace_substring_regex

from smc_stack.arrays import nans
from smc_stack.reading.tables.arrow import as_array, as_series, matches

MISSING = (
    r"(?i:|\.+|[-–—?]+|n/?a|n\.a\.?|n/?d|nan|<na>|nat|null|none|nil|missing|#n/?a.*|#nv|#n/d|\\n)"  # noqa: RUF001
)
_CURRENCY = r"(?:[A-Z]{0,2}[$€£¥₹₩₽₺₪฿¢]|[A-Z]{3}|kr\.?|zł|Kč|Fr\.|Rs\.?|円|元)"
_SPACES = " \u00a0\u202f\u2009"
_GROUPERS = f"{_SPACES}'\u2019_"
_MINUS = "\u2212\u2013"
NUMBER = (
    rf"\(?[-+{_MINUS}]?{_CURRENCY}?\s*[-+{_MINUS}]?(?:[.,]?\d[\d.,{_GROUPERS}]*(?:[eE][-+]?\d+)?|(?i:inf|infinity)|∞)"
    rf"\s*(?:%|{_CURRENCY})?[-)]?"
)


def whole_matches(cells: pd.Series, pattern: str) -> np.ndarray:
    """Return a mask of the cells whose whole text matches a regular expression."""
    # pandas 2.2's fullmatch anchors only the first and the last of a pattern's alternatives.
    return matches(as_array(cells), f"^(?:{pattern})$")


def all_match(cells: pd.Series, pattern: str) -> bool:
    """Return whether the pattern matches the whole of every cell."""
    return bool(whole_matches(cells, pattern).all())


def missing(cells: pd.Series) -> np.ndarray:
    """Return a boolean mask of the cells that are empty or mark a missing value."""
    return whole_matches(cells, MISSING)


def _strip_symbols(cells: pd.Series) -> pd.Series:
    """Return the cells without currency and percent signs, and with a plain leading minus."""
    text = as_array(cells)
    for pattern, replacement in (
        (rf"[{_MINUS}]", "-"),
        (r"∞|(?i:inf(inity)?)$", "inf"),
        (r"^\((.*)\)$|^(.*\d)-$", r"-\1\2"),
        (rf"^([-+]?){_CURRENCY}[{_SPACES}]*|[{_SPACES}]*(?:%|{_CURRENCY})$", r"\1"),
    ):
        text = replace_substring_regex(text, pattern, replacement)
    return as_series(text)


def _are_numbers(cells: pd.Series, decimal: str) -> np.ndarray:
    """Return a mask of the cells that are bare numbers with this decimal mark."""
    group = f"[{'.' if decimal == ',' else ','}{_GROUPERS}]"
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}}(?:[{decimal}]\d*)?"
    # Only a number with no thousands mark has an exponent, so 2.197e-05 has a decimal point.
    plain = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    # Arrow cannot convert the digits of other scripts, which Python's \d matches.
    pattern = rf"[-+]?(?:{plain}|{grouped}|inf)".replace(r"\d", "[0-9]")
    return whole_matches(cells, pattern)


def decimal_mark(cells: pd.Series) -> str | None:
    """Return the decimal mark with which more cells parse, or None if no cell tells them apart."""
    # Most files have plain numbers, of which only those such as 1.234 can be read both ways.
    if all_match(cells, r"(-?[0-9]+(\.[0-9]+)?)?"):
        is_ambiguous = all_match(cells, r"(-?([0-9]+|[1-9][0-9]{0,2}\.[0-9]{3}))?")
        return None if is_ambiguous else "."
    bare = _strip_symbols(cells)
    with_point = _are_numbers(bare, ".")
    with_comma = _are_numbers(bare, ",")
    if (with_point == with_comma).all():
        return None
    return "." if with_point.sum() >= with_comma.sum() else ","


def parse(cells: pd.Series, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells as floats, and a mask of those that are neither numbers nor missing.

    Missing and invalid cells become NaN, and percentages are divided by 100.
    """
    if decimal == ".":
        none = np.zeros(len(cells), bool)
        with suppress(ArrowInvalid):  # most columns need no search for missing values
            return _cast(cells, skipped=none), none
        with suppress(ArrowInvalid):
            return _cast(cells, skipped=missing(cells)), none
    bare = _strip_symbols(cells)
    valid = _are_numbers(bare, decimal)
    plain = bare.str.replace(rf"[^-+\d{decimal}eEinf]", "", regex=True).str.replace(",", ".")
    percent = cells.str.contains("%", regex=False).to_numpy(bool)
    return _cast(plain, ~valid) / np.where(percent, 100, 1), ~valid & ~missing(cells)


def _cast(cells: pd.Series, skipped: np.ndarray) -> np.ndarray:
    """Convert plain numeric text to floats, with NaN for the `skipped` cells."""
    # Not if_else with a null: in older pyarrow that fills a slice's last cells with stray bytes.
    values = nans(len(cells))
    values[~skipped] = as_array(cells).filter(~skipped).cast("float64")
    return values
