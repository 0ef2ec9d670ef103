"""Whatever holds one series in Python, as a pandas Series."""

import re
from typing import Any

import numpy as np
import pandas as pd

from smc_stack.errors import InputError
from smc_stack.storage.formats import label

_LOCAL_DATE = re.compile(r"\d{1,4}[/. -]\w{1,9}[/. -]\d{2,4}\b|[A-Za-z]{3,9} \d{1,2}, \d{4}")


def one_column(data: Any) -> tuple[np.ndarray, pd.Index | None]:
    """The values of a Series, a one-column table, an array, a list or a number, and any index."""
    index = data.index if isinstance(data, pd.Series | pd.DataFrame) else None
    try:
        values = np.atleast_1d(np.asarray(data))
    except ValueError:
        raise InputError(
            "The observations are lists of different lengths. Give one number a row."
        ) from None
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        names = (
            f" ({', '.join(map(str, data.columns[:8]))})" if isinstance(data, pd.DataFrame) else ""
        )
        raise InputError(
            f"The observations must be one column, but have shape {values.shape}{names}. Choose "
            "one."
        )
    return values, index


def as_numbers(values: np.ndarray, index: pd.Index, what: str) -> np.ndarray:
    """A float copy, with NaN for what is missing; text and infinities are refused by row."""
    if values.dtype.kind in "fiub":
        numbers = values.astype(float)
    elif values.dtype.kind in "mMc":
        raise InputError(f"{what} holds {values.dtype} values, not real numbers.")
    else:
        numbers = pd.to_numeric(pd.Series(values, dtype=object), errors="coerce").to_numpy(
            float, na_value=np.nan
        )
        for row in np.flatnonzero(np.isnan(numbers) & ~pd.isna(values))[:1]:
            raise InputError(
                f"{what} at row {label(index[row])} is '{values[row]}', which is not a number."
            )
    for row in np.flatnonzero(np.isinf(numbers))[:1]:
        raise InputError(
            f"{what} at row {label(index[row])} is infinite. Correct it, or make it NaN for a gap."
        )
    return numbers


def clock(index: pd.Index) -> pd.Index | None:
    """The index as times that can be put in order, if that is what it holds."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    if (
        index.inferred_type in ("date", "datetime", "string")
        and len(index)
        and str(index[0])[4:5] == "-"
    ):
        try:
            return pd.to_datetime(index, format="ISO8601")
        except ValueError:
            return None
    if len(index) and isinstance(index[0], str) and _LOCAL_DATE.match(index[0]):
        raise InputError(
            f"The index holds dates as text, such as '{index[0]}', so their order cannot be "
            "checked. Convert it with pandas.to_datetime, or use read_returns."
        )
    return None
