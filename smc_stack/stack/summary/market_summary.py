"""The entry `market` of summary.json: events, the pattern, and how first bars were forecast."""

import numpy as np
import pandas as pd

from smc_stack.aliases import JSON
from smc_stack.arrays import root_mean_square
from smc_stack.evaluation.tally import Risks
from smc_stack.market.announcements import Announcements
from smc_stack.market.layer import Market
from smc_stack.market.schedule import DAY, Bar
from smc_stack.series import label
from smc_stack.stack.forecasting import coming_rows
from smc_stack.stack.inputs.coming import Coming
from smc_stack.stack.learning.events import event_notice
from smc_stack.stack.learning.spec import StackData
from smc_stack.stack.summary.totals import Totals

_MOST_BARS = 3000
_FACTORS = ["factor", "factor_of_next_day"]


def summarise_market(data: StackData, totals: Totals) -> JSON:
    """Return the market layer's events and pattern, and the backtests of its unusual rows."""
    layer = data.layer
    events = event_table(data).to_dict("records")
    for event in events:
        event.update(first=label(event["first"]), last=label(event["last"]))
    next_bar = layer and layer.pattern and layer.coming([None])[0].bar
    return {
        "on": data.spec.market,
        "events": events,
        "next_time": label(_stamp(next_bar)) if next_bar else None,
        "pattern": _pattern(layer),
        "first_bars": _backtests(totals.opening_risks) if totals.opening_risks.rows else {},
        "announcements": _announcements(data, totals) if data.spec.announcements else {},
    }


def event_table(data: StackData) -> pd.DataFrame:
    """Return the events as users see them: with their times, their size and a sentence."""
    events = data.events
    times = data.times if data.steps else pd.RangeIndex(0)
    return pd.DataFrame(
        {
            "kind": [event.kind for event in events],
            "first": times[[event.first for event in events]],
            "last": times[[event.last for event in events]],
            "size": np.array([event.size for event in events], float),
            "text": [event_notice(data, event).text for event in events],
        }
    )


def _backtests(risks: Risks) -> JSON:
    return {"rows": risks.rows, "value_at_risk": risks.value_at_risk()}


def _announcements(data: StackData, totals: Totals) -> JSON:
    """Return each kind's factors and next date, and the backtests of the days that they bear on."""
    kinds = {}
    for kind, rows in announcement_table(data).groupby("kind"):
        coming = map(label, rows.dropna()["date"])
        kinds[kind] = {**_factors_of(data, kind), "next": next(coming, None)}
    return {"kinds": kinds, **_backtests(totals.announced_risks)}


def _factors_of(data: StackData, kind: str) -> dict[str, float]:
    """Return how much wider one kind of announcement now makes its day and the day after."""
    layer = data.layer
    learned = layer.announcements if layer else Announcements()
    step = layer.schedule.step if layer and layer.schedule else DAY
    return {name: learned.factor_of(kind, lag, step) for lag, name in enumerate(_FACTORS)}


def announcement_table(data: StackData) -> pd.DataFrame:
    """Return each announcement's date and kind, with the factors of those still to come."""
    days_seen = data.layer.announcements.days if data.layer else []
    rows = []
    for day, kind in data.spec.announcements:
        is_past = days_seen and day <= days_seen[-1]
        rows.append({"date": day, "kind": kind, **({} if is_past else _factors_of(data, kind))})
    table = pd.DataFrame(rows, columns=["date", "kind", *_FACTORS])
    return table.assign(date=pd.to_datetime(table["date"], unit="D"))


def typical_over_next(data: StackData, coming: Coming) -> float:
    """Return the volatility of a typical bar of the day or week, over that of the next bar."""
    [row] = coming_rows(data, coming.times(1), 1)
    if factors := _pattern(data.layer):
        return root_mean_square([*factors.values()]) / row.season / row.announced
    return 1 / row.announced


def _stamp(bar: Bar) -> pd.Timestamp:
    return pd.Timestamp(bar.time, unit="s")


def _pattern(layer: Market | None) -> dict[str, float]:
    """Return the volatility factors of a coming day's bars, or of a week's days if those differ."""
    if not (layer and layer.schedule and layer.pattern):
        return {}
    is_intraday = layer.schedule.is_intraday
    count = min(2 * DAY // layer.schedule.step + 1, _MOST_BARS) if is_intraday else 7
    seasons = {row.bar: row.season for row in layer.coming([None] * count)}
    if not is_intraday:
        by_weekday = sorted(seasons, key=lambda bar: _stamp(bar).day_of_week)
        factors = {_stamp(bar).day_name(): seasons[bar] for bar in by_weekday}
        return {} if set(factors.values()) == {1.0} else factors
    opening = max(seasons, key=lambda bar: bar.opens)  # the first that opens, or else the first
    day = [bar for bar in seasons if 0 <= bar.time - opening.time < DAY]
    return {f"{_stamp(bar):%H:%M}": seasons[bar] for bar in day}
