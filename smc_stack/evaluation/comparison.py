"""Tests of whether one forecaster's lead over another is more than noise."""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy.special import stdtr

from smc_stack.compute import running_sum
from smc_stack.errors import InputError, check_count
from smc_stack.notices import warn
from smc_stack.series import has_dates

SIGNIFICANT = 0.05
"""The p-value below which a report says that a result is no chance."""


class TestResult(NamedTuple):
    """The result of a statistical test.

    Attributes
    ----------
    statistic : float
        The test statistic.
    p_value : float
        The chance of one as extreme if the null hypothesis holds.

    Examples
    --------
    >>> ss.evaluation.kupiec([False] * 99 + [True], 0.01).p_value
    1.0
    """

    statistic: float
    p_value: float


@np.errstate(invalid="ignore")
def diebold_mariano(
    scores: ArrayLike, other_scores: ArrayLike, lags: int | None = None
) -> TestResult:
    """Test whether two forecasters have equal mean scores (Diebold and Mariano, 1995).

    The statistic has the small-sample correction of Harvey, Leybourne and Newbold, for a horizon of
    `lags` + 1, and is compared with a Student t. With no lags it is the paired t test.

    Parameters
    ----------
    scores, other_scores : array_like
        Each forecaster's score on the same T rows.
    lags : int, optional
        The lags in the Newey-West variance. The default is 4 (T / 100)^(2/9).

    Returns
    -------
    TestResult
        The statistic is positive if `scores` lead. Both numbers are NaN if any score is not finite.

    References
    ----------
    Diebold and Mariano (1995), Comparing predictive accuracy. Harvey, Leybourne and Newbold (1997),
    Testing the equality of prediction mean squared errors.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=500)
    >>> ss.evaluation.diebold_mariano(noise + 0.5, 0 * noise).p_value < 0.001
    True
    """
    first = np.asarray(scores, float)
    second = np.asarray(_in_the_order_of(scores, other_scores), float)
    if first.ndim != 1 or first.shape != second.shape:
        raise InputError(
            f"The scores must be two series of one length, not {first.shape} and {second.shape}."
        )
    lags = usual_lags(len(first)) if lags is None else check_count("lags", lags, 0)
    return Lead.empty(min(lags, len(first))).plus(first - second).test(lags)


class Lead(NamedTuple):
    """Running sums of one forecaster's leads in score over another, for a Diebold-Mariano test."""

    rows: int
    total: float
    largest: float
    """The largest absolute lead."""
    products: np.ndarray
    """For each lag from 0, the sum of each lead times the one so many rows earlier."""
    first: np.ndarray
    """The first leads, one for each lag from 1 as far as there are any."""
    last: np.ndarray
    """The last leads, shape (most_lags,), with zeros in front while there are fewer."""

    @classmethod
    def empty(cls, most_lags: int) -> "Lead":
        return cls(
            rows=0,
            total=0.0,
            largest=0.0,
            products=np.zeros(most_lags + 1),
            first=np.zeros(0),
            last=np.zeros(most_lags),
        )

    @np.errstate(invalid="ignore", over="ignore")
    def plus(self, leads: np.ndarray) -> "Lead":
        """Return the sums after more rows. They do not depend on how the rows were divided."""
        most_lags = len(self.last)
        padded = np.append(self.last, leads)
        lagged = sliding_window_view(padded, len(leads))[::-1]  # (most_lags + 1, n_leads)
        products = [
            running_sum(total, leads * earlier)[-1]
            for total, earlier in zip(self.products, lagged, strict=True)
        ]
        return Lead(
            rows=self.rows + len(leads),
            total=running_sum(self.total, leads)[-1],
            largest=abs(leads).max(initial=self.largest),
            products=np.array(products),
            first=np.append(self.first, leads)[:most_lags],
            last=padded[len(leads) :],
        )

    @np.errstate(divide="ignore", invalid="ignore")
    def test(self, lags: int) -> TestResult:
        """Return Diebold and Mariano's corrected test, with Newey-West errors over these lags."""
        n = int(self.rows)
        if n < 2 or not np.isfinite(self.largest):
            return TestResult(np.nan, np.nan)
        if self.largest < 1e-12:
            return TestResult(0.0, 1.0)
        longest = min(lags, n - 1, len(self.last))
        lag = np.arange(longest + 1)
        mean = self.total / n
        # At each lag, so many leads at either end have no partner.
        unpaired = running_sum(0, self.first[:longest] + self.last[::-1][:longest])
        covariances = self.products[lag] - mean * (2 * self.total - unpaired) + (n - lag) * mean**2
        bartlett_weights = 1 - lag / (lags + 1)
        variance_of_total = 2 * bartlett_weights @ covariances - covariances[0]
        horizon = min(longest + 1, n - 1)
        correction = np.sqrt((n - horizon) * (n - horizon + 1)) / n  # Harvey, Leybourne and Newbold
        statistic = float(correction * self.total / np.sqrt(max(variance_of_total, 0.0)))
        return TestResult(statistic, float(2 * stdtr(n - 1, -abs(statistic))))


def _in_the_order_of(scores: ArrayLike, others: ArrayLike) -> ArrayLike:
    """Return the other scores in the order of the first, if both are Series of the same dates."""
    dates: Any = getattr(scores, "index", None)
    other_dates: Any = getattr(others, "index", None)
    if not has_dates(dates, other_dates):
        return others
    if len(dates) != len(other_dates) or dates.equals(other_dates):
        return others
    if dates.is_unique and dates.isin(other_dates).all():
        return np.asarray(others)[other_dates.get_indexer(dates)]
    warn(
        "paired_by_position",
        "The two series of scores have different dates, and are paired by position.",
    )
    return others


def usual_lags(count: int) -> int:
    """Return Newey and West's rule of thumb for the lags in a variance over so many rows."""
    return int(4 * (count / 100) ** (2 / 9))
