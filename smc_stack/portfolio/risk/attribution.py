"""Each holding's part in a change of the value at risk."""

from typing import NamedTuple

import numpy as np
import pandas as pd

_NORMAL_VAR = 2.326  # the 99% value at risk of a normal distribution, in volatilities


class Change(NamedTuple):
    """How a portfolio's 99% value at risk has changed between two records."""

    since: str
    """The last day of data behind the earlier record."""
    parts: pd.DataFrame
    """A row for each holding, and a column for each cause and for their `total`."""


def parts_of_change(
    change: float, before: pd.Series, after: pd.Series, correlation: np.ndarray
) -> pd.Series:
    """Share a change among the holdings whose risk has moved, or among all if none has.

    A holding's risk is its value times its volatility. The book's volatility changes by exactly
    (after - before) @ correlation @ (after + before), over the sum of its two values. That gives
    each holding a term, and the rest of the change goes by those terms' sizes.
    """
    volatilities = sum(np.sqrt(abs(risks @ correlation @ risks)) for risks in (before, after))
    terms = _NORMAL_VAR * (after - before) * (correlation @ (after + before)) / (volatilities or 1)
    sizes = abs(terms if terms.any() else after)
    return terms + (change - terms.sum()) * sizes / (sizes.sum() or 1)
