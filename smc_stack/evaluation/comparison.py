"""Whether one forecaster's lead over another is more than noise."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from smc_stack.errors import InputError, check_count, warn


class TestResult(NamedTuple):
    """A test statistic, and the chance of one as extreme if the null hypothesis holds.

    >>> ss.evaluation.kupiec([False] * 99 + [True], 0.01).p_value
    1.0
    """

    statistic: float
    p_value: float


def two_sided(z: float) -> TestResult:
    return TestResult(float(z), float(2 * ndtr(-abs(z))))


def diebold_mariano(scores: Any, other_scores: Any, lags: int | None = None) -> TestResult:
    """Test equal mean scores, with Newey-West errors. The statistic is positive if `scores` lead.

    `lags` defaults to 4 (T / 100)^(2/9). The result is NaN if any score is not finite.

    >>> noise = np.random.default_rng(0).normal(size=500)
    >>> ss.evaluation.diebold_mariano(noise + 0.5, 0 * noise).p_value < 0.001
    True
    """
    other_scores = _in_the_order_of(scores, other_scores)
    first, second = np.asarray(scores, float), np.asarray(other_scores, float)
    if first.ndim != 1 or first.shape != second.shape:
        raise InputError(
            f"The scores must be two series of one length, not {first.shape} and {second.shape}."
        )
    count = len(first)
    if count < 2 or not np.isfinite([first, second]).all():
        return TestResult(np.nan, np.nan)
    lags = usual_lags(count) if lags is None else check_count("lags", lags, 0)
    lead = first - second
    if np.abs(lead).max() < 1e-12:
        return TestResult(0.0, 1.0)
    centred = lead - lead.mean()
    products = [centred[lag:] @ centred[: count - lag] for lag in range(min(lags, count - 1) + 1)]
    return newey_west_test(lead.sum(), np.array(products), lags)


def _in_the_order_of(scores: Any, others: Any) -> Any:
    """Two Series of the same dates are paired by those."""
    indexes = [getattr(own, "index", None) for own in (scores, others)]
    if not all(isinstance(index, pd.DatetimeIndex) for index in indexes):
        return others
    ours, theirs = scores.index, others.index
    if len(ours) != len(theirs) or ours.equals(theirs):
        return others
    if ours.is_unique and ours.isin(theirs).all():
        return others.loc[ours]
    warn("The two series of scores have different dates, and are paired by position.")
    return others


def usual_lags(count: int) -> int:
    return int(4 * (count / 100) ** (2 / 9))


def newey_west_test(total: float, products: np.ndarray, lags: int) -> TestResult:
    """`products` are the sums of centred values times those 0, 1, 2 and more rows earlier."""
    weights = 2 * (1 - np.arange(len(products)) / (lags + 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        return two_sided(total / np.sqrt(max(weights @ products - products[0], 0.0)))
