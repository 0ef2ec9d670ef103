"""A stack's standing notices: its notes, its events, and what casts doubt on its next forecast.

They depend on the state alone, so they last as long as their cause, however the rows arrived.
"""

from collections.abc import Iterator

import numpy as np

from smc_stack.arrays import root_mean_square
from smc_stack.errors import InputError
from smc_stack.evaluation.overview import ABOUT_COUNTS
from smc_stack.market.announcements import reacting_rows
from smc_stack.notices import Notice, collected, of_severity
from smc_stack.predictive.distribution import Forecast
from smc_stack.series import days_of
from smc_stack.stack.forecasting import (
    absent_next,
    adjusted_rows,
    coming_rows,
    not_widened,
    predict,
)
from smc_stack.stack.inputs.announcements import allowed_for
from smc_stack.stack.inputs.coming import Coming
from smc_stack.stack.learning.events import PRICES, event_notice, row_label
from smc_stack.stack.learning.spec import StackData
from smc_stack.stack.learning.timing import look_ahead

_CORRECT = "correct it and pass --revise"
_STALE_ROWS = 3
_SUSPECT_ROWS = 20
_SUSPECT_ROWS_WITHOUT_LAYER = 250  # the experts have then learned the bad price
_COMPARED_ROWS = 250
_FEWEST_COMPARED = 20
_TIMES_USUAL = 8
_TIMES_LARGEST = 2


def stack_notices(data: StackData, coming: Coming, forecast: Forecast | None) -> list[Notice]:
    """Return a stack's notes, events and alerts. A finding may be both a note and an alert.

    The next `forecast` is made here if it is not given.
    """
    about_timing = list(look_ahead(data))
    notes = [notice.as_note() for notice in [*_about_experts(data), *about_timing]]
    has_counts = data.spec.models_counts
    if has_counts:
        notes.append(Notice.note("tests_of_counts", ABOUT_COUNTS))
    if data.steps <= data.warmup:
        return notes

    about_next = list(_about_next_forecast(data, coming, forecast))
    notes += [notice.as_note() for notice in about_next]
    events = [event_notice(data, event) for event in data.events]
    alerts = [*of_severity("alert", about_next), *_failures(data), *about_timing]
    if data.has_prices:
        alerts.append(PRICES)
    elif data.classes is None and not has_counts:
        alerts += [*_zero_returns(data), *_suspect_price(data), *_huge_move(data)]
    return notes + events + [notice._replace(severity="alert") for notice in alerts]


def _about_experts(data: StackData) -> Iterator[Notice]:
    """Yield each expert's failure and advice. Data that look like prices make advice pointless."""
    if data.has_prices:
        yield PRICES
    for name, why in data.failures.items():
        yield Notice.note("expert_failed", f"Expert {name!r} {why}.", name)
    for expert in data.expert_states:
        if expert.advice and not data.has_prices:
            yield expert.advice


def _about_next_forecast(
    data: StackData, coming: Coming, forecast: Forecast | None
) -> Iterator[Notice]:
    """Yield what the next forecast lacks, and then its doubt or else what it allows for.

    The experts' own notes on it come last.
    """
    doubt = None
    try:
        row = coming.first()
        with collected():  # the doubt is a standing notice here, and no warning
            numbers = (forecast or predict(data, *row)).summary()
        doubt = not_widened(data, *row)
        if missing := ", ".join(numbers.index[~np.isfinite(numbers.values)]):
            text = f"The next forecast's tails are too heavy for these to exist: {missing}."
            yield Notice.note("heavy_tails", text)
    except InputError as error:
        yield Notice.alert("no_forecast", f"There is no next forecast. {error}")
    for name, is_absent in sorted(zip(data.names, absent_next(data), strict=True)):
        if is_absent and name not in data.failures:
            text = f"Expert {name!r} has no forecast of the next row, which does without it."
            yield Notice.note("expert_absent", text, name)
    rows = coming_rows(data, coming.times(1), 1)
    yield from [doubt] if doubt else allowed_for(rows)
    next_row = adjusted_rows(data, None, rows)
    for member, state in zip(data.members, data.expert_states, strict=True):
        for note in member.runner.explain(state.model, next_row):
            yield note._replace(subject=member.name)


def _failures(data: StackData) -> Iterator[Notice]:
    for name, why in data.failures.items():
        yield Notice.alert(
            "expert_failed",
            f"Expert {name!r} {why}. The forecast does without it. Correct the data or the expert, "
            "or take it out of the config, and pass --revise.",
            name,
        )


def _zero_returns(data: StackData) -> Iterator[Notice]:
    """Yield an alert if the last few returns are all zero."""
    seen = data.seen
    first = np.flatnonzero(seen.y).max(initial=-1) + 1
    count = len(seen.y) - first
    if count >= _STALE_ROWS:
        yield Notice.alert(
            "zero_returns",
            f"The last {count:,} returns are zero, from {row_label(seen.time, first)}. Check for a "
            f"halt or a stale feed. If the price is wrong, {_CORRECT}.",
        )


def _suspect_price(data: StackData) -> Iterator[Notice]:
    """Yield an alert for the latest move that was reversed at once, if it is recent."""
    rows = _SUSPECT_ROWS if data.spec.market else _SUSPECT_ROWS_WITHOUT_LAYER
    suspects = [event for event in data.events if event.kind == "suspect_price"]
    if suspects and suspects[-1].last >= data.steps - rows:
        notice = event_notice(data, suspects[-1])
        yield notice._replace(text=f"{notice.text} Check that price. If it is wrong, {_CORRECT}.")


def _is_huge(values: np.ndarray) -> bool:
    """Return whether the last value is far larger than both the usual and the largest before it."""
    before = abs(values[:-1])
    limit = max(_TIMES_USUAL * root_mean_square(before), _TIMES_LARGEST * before.max())
    return abs(values[-1]) > limit


def _huge_move(data: StackData) -> Iterator[Notice]:
    """Yield an alert if the last return is huge, and the calendar gives no cause for that."""
    recent = data.history.latest(_COMPARED_ROWS + 1)
    returns = recent.y
    if len(returns) <= _FEWEST_COMPARED or not _is_huge(returns):
        return
    dates = data.spec.announcements
    if dates and reacting_rows(dates, days_of(recent.time))[-1]:
        return
    # A session's first bar holds a whole night's move, which the market layer's factor allows for.
    adjusted = data.history.adjusted_values
    if adjusted is None or _is_huge(returns / adjusted[-len(returns) :, 1]):
        when = row_label(data.times, data.steps - 1)
        yield Notice.alert(
            "huge_move",
            f"The last return, {returns[-1]:.3g} at {when}, is over twice the largest of the "
            f"{len(returns) - 1} before it. Check the last price. If it is wrong, {_CORRECT}.",
            when,
        )
