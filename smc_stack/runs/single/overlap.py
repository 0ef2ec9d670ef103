"""Whether a file agrees with a saved run on the rows that both have, up to their rounding."""

import numpy as np
import pandas as pd

from smc_stack.errors import InputError, first_true
from smc_stack.reading.prices.returns import returns_of
from smc_stack.series import has_dates, label

FLOAT_NOISE = 2e-6  # vendors adjust prices in single precision, anew for each download
_MARGIN = 1.01  # on errors of rounding, which are themselves computed in floating point


class PastError(InputError):
    """Data whose past, from `time` on, is not the one that the run learned."""

    def __init__(self, how: str, time: pd.Timestamp | int) -> None:
        super().__init__(
            f"The past differs: {how}. If the new data are right, pass --revise to learn them "
            "from the start."
        )
        self.time = time


def on_clock_of(seen: pd.Index, times: pd.Index) -> pd.Index:
    """Return times in the zone of those `seen`, or refuse them if the two cannot be matched."""
    if has_dates(seen) != has_dates(times) or seen.hasnans or seen.dtype.kind not in "Mi":
        raise InputError(
            "The file and the saved run cannot be matched by time: one has dates and the other "
            "has none, or only some."
        )
    if not has_dates(seen) or seen.tz == times.tz:
        return times
    if seen.tz and times.tz:
        return times.tz_convert(seen.tz)
    if seen.tz and seen.is_normalized:
        return times.tz_localize(seen.tz)
    raise InputError(
        "Only one of the file and the saved run has time zones, so their times cannot be matched."
    )


def comparable(given: pd.Series, seen: pd.Index) -> pd.Series:
    """Return a series on the clock of the `seen` times."""
    return given.set_axis(on_clock_of(seen, given.index))


def check_same_times(seen: pd.Index, given: pd.Index) -> None:
    """Refuse a time that only one of the saved run and the file has."""
    if seen.equals(given):
        return
    differing = seen.symmetric_difference(given)
    if len(differing):
        time = differing[0]
        where = (
            "is in the saved run but not in the file"
            if time in seen
            else "is in the file but was not in the saved run"
        )
        raise PastError(f"{label(time)} {where}", time)


def _within(series: pd.Series, times: pd.Index) -> pd.Series:
    """Return the rows from the first of these times to the last."""
    return series[(series.index >= times.min()) & (series.index <= times.max())]


def _overlap(saved: pd.Series, given: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Return the saved and the given rows of the span that both cover, if their times agree."""
    new = _within(given, saved.index)
    old = _within(saved, new.index)
    check_same_times(old.index, new.index)
    return old, new


def _rounding(series: pd.Series, times: pd.Index) -> np.ndarray:
    """Return the most that a series' rounding can have moved its values at these times.

    It is rounded either to decimals or to significant digits.
    """
    values = series.to_numpy()

    def half_step(units: np.ndarray | float) -> np.ndarray | float:
        for digits in range(13):
            scaled = values / units * 10.0**digits
            if (abs(scaled - scaled.round()) <= 1e-14 * abs(scaled)).all():
                return units * 0.5 * 10.0**-digits
        return 0 * units

    leading_digit = 10.0 ** np.floor(np.log10(abs(values).clip(1e-300)))
    errors = np.maximum(half_step(1.0), half_step(leading_digit))
    if len(values) < 10:  # a few round values say little about how the file rounds
        errors = np.minimum(errors, 1e-3 * abs(values))
    return errors[series.index.isin(times)]


def _value_slack(saved: pd.Series, given: pd.Series, times: pd.Index) -> np.ndarray:
    """Return how far equal values can differ at these times, if one series is rounded further."""
    return _MARGIN * abs(_rounding(saved, times) - _rounding(given, times))


def return_slack(saved: pd.Series, given: pd.Series, times: pd.Index) -> np.ndarray:
    """Return how far the log returns between these times of rescaled prices can differ."""
    old, new = (
        _rounding(prices, times) / prices.loc[times].to_numpy() for prices in (saved, given)
    )
    slack = _MARGIN * (old + new) + FLOAT_NOISE
    return slack[1:] + slack[:-1]


def _check_same(old: pd.Series, new: pd.Series, slack: np.ndarray | pd.Series, what: str) -> None:
    if (row := first_true(abs(old - new) > slack)) is not None:
        time = old.index[row]
        raise PastError(
            f"the {what} at {label(time)} was {old.iloc[row]:.10g} and is now {new.iloc[row]:.10g}",
            time,
        )


def unseen(given: pd.Series, seen: pd.Series, what: str) -> pd.Series:
    """Return the rows of `given` after those `seen`, once their overlap has proved equal."""
    given = comparable(given, seen.index)
    old, new = _overlap(seen, given)
    slack = np.minimum(_value_slack(old, new, old.index), 0.01 * seen.std())
    _check_same(old, new, slack + 1e-12 * abs(old) + 1e-15, what)
    return given[given.index > seen.index[-1]]


def check_same_prices(saved: pd.Series, given: pd.Series, is_ratio: bool) -> pd.Series:
    """Return the given prices that overlap the saved ones, if they are equal or all rescaled."""
    old, new = _overlap(saved, given)
    if new.empty or new.equals(old):
        return new
    if is_ratio and (old == new).mean() <= 0.5:
        slack = return_slack(saved, given, old.index)
        _check_same(returns_of(old, "log"), returns_of(new, "log"), slack, "log return")
    else:
        slack = _value_slack(saved, given, old.index) + FLOAT_NOISE * abs(old)
        _check_same(old, new, slack, "price" if is_ratio else "level")
    return new
