"""Warnings about covariates that seem to reach an expert from the wrong row.

A column that comes a row too early lets a backtest see the future. One that comes a row too late
gives a posterior that differs from that of NUTS on the same function and data.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from smc_stack.alignment import is_one_row_late, misaligned
from smc_stack.arrays import all_finite
from smc_stack.containers import also_in, only_keys, paired
from smc_stack.errors import first_few
from smc_stack.notices import Notice, issue_all, warn
from smc_stack.series import Observations, has_dates
from smc_stack.stack.learning.bound_expert import BoundExpert
from smc_stack.stack.learning.spec import StackData

_FEWEST_ROWS = 30
_CHECKED_EVERY = 250
_MOST_ROWS = 2500
_LONGEST_LAG = 5
_LONGEST_CYCLE = 31
_SAYS_LAGGED = re.compile(r"(?i)(^|[^a-z])(lag(ged)?|prev(ious)?|yesterday|shifted)([^a-z]|$)")


def warn_if_due(data: StackData, before: int) -> None:
    """Give the warnings about timing that are due, for a stack that had `before` rows.

    The covariates are checked once, when there are enough rows, and look-ahead now and then.
    """
    steps = data.steps
    is_first = before < _FEWEST_ROWS <= steps
    if is_first:
        issue_all(needless_lags(data))
    if is_first or before // _CHECKED_EVERY < steps // _CHECKED_EVERY:
        issue_all(look_ahead(data))


def warn_of_unstated_timing(members: Sequence[BoundExpert]) -> None:
    """Warn of each expert whose timing is not what its author is likely to expect."""
    defaults = {member.name: member.runner.traits.reads_by_default for member in members}
    for member in members:
        name = member.name
        feed = member.feed
        # Reading a table's own row surprises nobody if it is documented, and no other expert lags.
        is_expected = defaults[name] == "current" and "previous" not in defaults.values()
        if feed.ahead and not feed.wanted.is_stated and not is_expected:
            warn(
                "timing_unstated",
                f"Expert {name!r} reads {_listed(feed.ahead)} from the row that it forecasts, "
                "because it does not set known_ahead. If that is not known before the observation, "
                "its scores are too good: set known_ahead=False to lag it by a row. If it is "
                "known, set known_ahead=True.",
                name,
            )
        if feed.always_lagged and feed.wanted.is_stated:
            warn(
                "measure_lagged",
                f"Expert {name!r} reads {_listed(feed.always_lagged)} from the row before, despite "
                "known_ahead, because a measure of a row's volatility is known only at its close. "
                "If you have shifted the column yourself, give it another name.",
                name,
            )


def needless_lags(data: StackData) -> Iterator[Notice]:
    """Yield a warning for each lagged column that seems to be known before its row."""
    seen = data.history.latest(_MOST_ROWS)
    for member in data.members:
        wanted = member.feed.wanted
        if wanted.may_lack or isinstance(wanted.known_ahead, list):
            continue
        for column in member.feed.lagged:
            if why := _why_known_ahead(column, seen.x[:, data.layout.kept.index(column)], seen):
                yield Notice.warning(
                    "needless_lag",
                    f"Expert {member.name!r} reads {column!r} from the row before the one that it "
                    f"forecasts, but {why}. To read it from the same row, as NUTS would, set "
                    f"known_ahead=[{column!r}]. To keep the lag, set known_ahead=[].",
                    member.name,
                )


def _why_known_ahead(name: str, values: np.ndarray, seen: Observations) -> str | None:
    """Return the sign, if there is one, that a column is known before the row that it is on."""
    if not all_finite(values) or not np.ptp(values):
        return None
    steps = np.diff(values)
    if (steps.min() >= 0 or steps.max() <= 0) and np.mean(steps != 0) > 0.5:
        return "it only ever moves one way, as a clock does"
    periods = range(2, min(_LONGEST_CYCLE, len(values) // 3) + 1)
    if any(np.allclose(values[period:], values[:-period], atol=0) for period in periods):
        return "it repeats in a fixed cycle, as a calendar does"
    is_dated = has_dates(seen.time) and not seen.time.hasnans
    if is_dated and _is_function_of(values[1:], np.diff(seen.time.asi8)):
        return "it follows the time between rows, which is known ahead"
    for lag in range(1, _LONGEST_LAG + 1):
        if any(_is_function_of(values[lag:], past[:-lag]) for past in (seen.y, abs(seen.y))):
            return f"it already holds the observation of {lag} row(s) before, so it is lagged twice"
    if _SAYS_LAGGED.search(name) or is_one_row_late(values, seen.y):
        return "it seems to be shifted already, so it is lagged twice"
    return None


def _is_function_of(values: np.ndarray, source: np.ndarray) -> bool:
    """Return whether one series rises or falls with another, almost without exception."""
    correlations = pd.DataFrame({"values": values, "source": source}).corr("spearman")
    return abs(correlations.loc["values", "source"]) > 0.9995


def look_ahead(data: StackData) -> Iterator[Notice]:
    """Yield a warning for each input that is out of step with the observations, or their unit."""
    if not data.steps:
        return
    layout = data.layout
    seen = data.history.latest(_MOST_ROWS)
    for member in data.members:
        expert = member.name
        if early := also_in(member.feed.ahead, layout.measures):
            yield Notice.warning(
                "look_ahead",
                f"Expert {expert!r} has read {_listed(early)} from the row that it forecasts "
                "since the run began, so its scores are too good. Learn the run again with "
                "`smc-stack update DIR --revise`, or in Python start a new Stack. Both lag it.",
                expert,
            )
        for doubt in member.runner.review(seen):
            yield Notice.warning(doubt.code, f"Expert {expert!r}: {doubt.text}", expert)
    columns = only_keys(paired(layout.kept, seen.x.T), layout.measures + data.optional_covariates)
    for name, evidence in misaligned(columns, seen.y).items():
        if evidence.shift > 0:
            yield Notice.warning(
                "look_ahead",
                f"The run uses {name!r}, which is out of step with the returns: {evidence}. "
                "Its scores are too good, and its next forecast cannot be trusted. Learn the "
                "run again with `smc-stack update DIR --revise`, which leaves such measures "
                "out; in Python, start a new Stack without them.",
                name,
            )


def _listed(names: list[str]) -> str:
    """Return up to five names, quoted, for a message."""
    return first_few(list(map(repr, names)), 5)
