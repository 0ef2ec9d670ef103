"""A change in the time between rows, as where monthly prices are followed by daily ones."""

from calendar import MONDAY

import numpy as np
import pandas as pd

from smc_stack.arrays import positive
from smc_stack.notices import warn
from smc_stack.series import DAY, has_dates, label

RECENT_ROWS = 120  # a change among them still distorts the next forecast
_FEWEST_STEADY_ROWS = 8
_LEAST_CHANGE = np.log(1.8)


def warn_of_changed_step(times: pd.Index) -> None:
    """Warn of the last change from one steady step between rows to another.

    A step is steady where three in a row are alike, which nights, holidays and halts are not.
    """
    if not has_dates(times):
        return
    days = (times.diff()[1:] / DAY).to_numpy(copy=True)
    days[(days.round() == 3) & (times.day_of_week[1:] == MONDAY)] = 1  # a weekend
    steps = np.log(positive(days))
    ends = np.flatnonzero(np.ptp([steps[:-2], steps[1:-1], steps[2:]], axis=0) < 0.25) + 2
    if not len(ends) or np.ptp(steps[ends]) <= _LEAST_CHANGE:  # as in nearly every update
        return
    steady = pd.Series(steps[ends], index=ends + 1)  # under the row that each step leads to
    # A stretch of like steps counts if it is long, or if it lasts to the end.
    stretch = (steady.diff().abs() > _LEAST_CHANGE).cumsum()
    stretches = steady.groupby(stretch)
    is_long = stretches.transform("size") >= _FEWEST_STEADY_ROWS
    is_current = stretch == stretch.get(len(times) - 1)
    steady = stretches.transform("median")[is_long | is_current]
    changes = np.flatnonzero(steady.diff().abs() > _LEAST_CHANGE)
    if not len(changes):
        return
    before, after = np.exp(steady.iloc[changes[-1] - 1 : changes[-1] + 1])
    row = steady.index[changes[-1]] - 2  # a step is steady only from its third row
    since = label(times[row])
    warn(
        "step_changed",
        f"The step between rows changes from {_in_words(before)} to {_in_words(after)} on {since}. "
        "Every row counts as one step, so the volatility is wrong for many rows after that. Keep "
        f"to one step: give --start {since[:10]} (and --revise, for a saved run), or thin out the "
        "closer rows.",
        subject=since,
        is_alert=row >= len(times) - RECENT_ROWS,
    )


def _in_words(days: float) -> str:
    return f"{days:.0f} day(s)" if days > 0.9 else f"{1440 * days:g} minute(s)"
