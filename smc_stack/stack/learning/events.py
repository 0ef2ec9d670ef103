"""Odd things in a stack's data: the market's events, and prices that were given for returns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from smc_stack.market.events import TEMPLATES, Event
from smc_stack.notices import Notice, issue_all, warn
from smc_stack.series import label
from smc_stack.stack.learning.spec import StackData

PRICES = Notice.warning(
    "looks_like_prices",
    "The observations look like prices, not returns: all are positive, and each lies close to the "
    "one before. Make returns of them with read_returns.",
)
_PRICES_SHOW_IN = 250  # rows
_CURE = "To allow for this, start the run with market=True (in a config, market = true)."


def look_like_prices(y: np.ndarray) -> bool:
    """Return whether the values are positive, and differ far less from the last than returns do."""
    if len(y) < 10 or y.min() <= 0:
        return False
    steps = np.diff(y)
    return bool(np.mean(steps**2) < y.var() and np.median(abs(steps)) < 0.1 * np.median(y))


def warn_of_start(data: StackData, misfits: Sequence[Notice]) -> bool:
    """Warn of rows that look like prices, or else of the priors' `misfits`. Return which."""
    first_values = data.seen.y[:_PRICES_SHOW_IN]
    has_prices = bool(misfits or data.spec.expects_returns) and look_like_prices(first_values)
    issue_all([PRICES] if has_prices else misfits)
    return has_prices


def event_notice(data: StackData, event: Event) -> Notice:
    """Return one of a stack's events as a notice about its first row."""
    first = row_label(data.times, event.first)
    template, if_on, if_off = TEMPLATES[event.kind]
    what = template.format(size=event.size, first=first, last=row_label(data.times, event.last))
    return Notice(event.kind, "event", first, f"{what} {if_on if data.spec.market else if_off}")


def row_label(times: pd.Index, row: int) -> str:
    """Return a row's time as text, or its number if it has no time."""
    if pd.isna(times[row]):
        return f"row {row}"
    return f"row {times[row]}" if times.dtype.kind in "iu" else label(times[row])


def warn_of_events(before: StackData, after: StackData) -> None:
    """Warn of those events that an update brought which call for the user to act.

    With the market layer on, that is the first new suspect price, which the user may want to
    correct. With it off, it is the run's first event of each kind, with advice to turn it on.
    """
    earlier = before.events
    is_on = after.spec.market
    kinds = {"suspect_price"} if is_on else set(TEMPLATES) - {event.kind for event in earlier}
    for event in after.events[len(earlier) :]:
        if event.kind in kinds:
            kinds.remove(event.kind)
            code, _, subject, text = event_notice(after, event)
            warn(code, text if is_on else f"{text} {_CURE}", subject)
