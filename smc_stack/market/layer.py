"""The market layer adjusts each observation before the experts see it.

Before each row it computes an `Adjustment` from earlier rows and this row's time alone: a centre, a
scale factor and a probability of a zero return. The experts forecast the adjusted value,
(y - centre) / factor. After the row, the layer decides whether it updates the experts. With no
event and no sign of a seasonal pattern, the centre is zero, the factor is one, and every row
updates the experts unchanged.

Its decisions depend on the observations, the announcements and the experts' longest lag, and on no
forecast.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import nan
from typing import Any, NamedTuple

import numpy as np

from smc_stack.market.announcements import Announcements, Dates, Reactions, earnings_days
from smc_stack.market.events import Event
from smc_stack.market.jumps import Jumps
from smc_stack.market.pattern import Pattern
from smc_stack.market.scale import ScaleTracker, UsedRow, initial_centre, robust_std
from smc_stack.market.schedule import DAY, UNDATED, Bar, Schedule, wall_seconds, weekday
from smc_stack.market.staleness import ROUNDING, Staleness, Waited
from smc_stack.predictive.adjustment import LARGE_FACTOR, Adjustment
from smc_stack.protocols import Draws
from smc_stack.series import Observations

_ZERO_WIDTH = 0.025  # half-width of the spike at zero, as a share of a typical return
_MIN_TOTAL_LEAD = 15.0  # nats needed to report a pattern
_MIN_LEAD_PER_BAR = 0.01
WallSeconds = int | None
"""Seconds since 1970 on the local clock, or None for a row without a time."""


class RowDecision(NamedTuple):
    """How one observation is adjusted, and whether it updates the experts."""

    adjustment: Adjustment
    value: float
    """The adjusted value that updates the experts, or NaN if they skip the row."""
    is_suspect: bool = False
    """Whether the row may be a bad price, so that its update may have to be undone."""
    is_reversal: bool = False
    """Whether the row reverses the suspect row before it, whose update must be undone."""
    restarts: bool = False
    """Whether the experts must now restart on the rows in `ScaleTracker.opening`."""


class ComingRow(NamedTuple):
    """What the layer says of a row that has not arrived. The defaults hold if it is off."""

    bar: Bar = UNDATED
    season: float = 1.0
    reactions: Reactions = ()
    announced: float = 1.0
    """How much wider its announcements make it."""
    adjustment: Any = None


@dataclass
class Market:
    """The state of the market layer, which turns raw returns into adjusted values.

    It tracks the trading schedule, seasonal volatility, announcements, stale prices, jumps and the
    scale of the series, and it records the events that it finds.
    """

    schedule: Schedule | None
    pattern: Pattern | None
    staleness: Staleness
    jumps: Jumps
    scale: ScaleTracker
    events: list[Event] = field(default_factory=list)
    rows: int = 0
    announcements: Announcements = field(default_factory=Announcements)

    @classmethod
    def after_warmup(
        cls,
        warmup: Observations,
        least: int,
        report_only: bool,
        dates: Dates = (),
    ) -> tuple["Market", list[RowDecision]]:
        """Return a layer that has processed the warm-up rows, and its decision for each of them.

        The warm-up is not scored, so all of it may inform the initial estimates. The experts get at
        least `least` rows to start on, even if those are stale. `report_only` means that the layer
        will report events, but that its adjustments will not be applied.
        """
        times = wall_seconds(warmup.time)
        y = warmup.y.tolist()
        centre = initial_centre(y)
        moves = [value - centre for value in y if value and value != centre]
        size = robust_std(moves) if moves else 1.0
        schedule = Schedule.beginning_with(times)
        pattern = None
        if schedule and not schedule.is_coarse:
            # Weekdays alone hardly differ, and are not worth watching at the cost of a slower run.
            has_weekends = any(weekday(time or 0) > 4 for time in times)
            if schedule.is_intraday or has_weekends or not report_only:
                pattern = Pattern.from_prior(size, schedule.is_intraday)
        without_rounding = [value if abs(value) >= ROUNDING * size else 0 for value in y]
        market = cls(
            schedule=schedule,
            pattern=pattern,
            staleness=Staleness.beginning_with(without_rounding),
            jumps=Jumps(size),
            scale=ScaleTracker(centre, least),
            announcements=Announcements(dates),
        )
        decisions = market.watch(warmup)
        market._set_initial_scale(y)
        return market, decisions

    @property
    def earnings(self) -> list[int]:
        """The days of earnings from the first row on. An update is free to change earlier ones."""
        first = self.schedule.first // DAY if self.schedule else 0
        return earnings_days(self.announcements.dates, after=first - 1)

    def copy(self) -> "Market":
        """Return a copy that can be updated without changing this layer."""
        return _copied(self)

    def coming(self, times: Sequence[WallSeconds]) -> list[ComingRow]:
        """Return what is known of each future row. The schedule predicts a time that is None."""
        layer = self.copy()
        rows = []
        for time in times:
            row = layer.next_row(time)
            layer._record_time(row.bar)
            rows.append(row)
        return rows

    def with_dates(self, dates: Dates) -> "Market":
        """Return the layer with other announcements, which must agree on the rows it has taken."""
        return replace(self, announcements=replace(self.announcements, dates=dates))

    def decide(self, time: WallSeconds, y: float) -> RowDecision:
        """Update the layer with one return, and decide whether and how it updates the experts."""
        jumps = self.jumps
        staleness = self.staleness
        bar, season, reactions, announced, adjustment = self.next_row(time)
        centre, factor, _, _ = adjustment
        y = staleness.without_rounding(y, jumps.size)
        # A bad price may itself go stale before it is corrected.
        is_stale = y == 0 and (staleness.is_thin or staleness.run > 0 or jumps.has_suspect)
        if is_stale:
            decision = RowDecision(adjustment, nan)
        elif jumps.is_reversed_by(y, centre, factor):
            decision = RowDecision(adjustment, nan, is_reversal=True)
            self.events.append(jumps.retract(self.rows))
            self.scale.retract()
        else:
            if reactions:
                shock = adjustment.adjusted(y) * announced / jumps.size
                self.announcements.learn(reactions, bar, shock)
            if announced < LARGE_FACTOR:
                value, restarts = self._accept_row(y, bar, factor, season)
                decision = RowDecision(adjustment, value, jumps.has_suspect, False, restarts)
            else:  # its move, its range and its volume say little of the weeks that follow
                decision = RowDecision(adjustment, nan)
                jumps.suspect_row = None
        staleness.count(y == 0, is_stale, bar)
        self._record_stale_events(staleness)
        self._record_time(bar)
        return decision

    def watch(self, rows: Observations) -> list[RowDecision]:
        """Update the layer with these rows, and return its decision on each."""
        return list(map(self.decide, wall_seconds(rows.time), rows.y.tolist()))

    def futures(
        self, draws: Iterator[Draws], rows: Sequence[ComingRow], seed: int
    ) -> Iterator[Draws]:
        """Yield an expert's simulated future steps, converted from adjusted values to returns."""
        random = np.random.default_rng([seed, 1])
        waited: Any = self.staleness.waited  # by path, after the first step
        for row, step in zip(rows, draws, strict=False):
            centre, factor, chance, _ = self.adjustment(row.bar, row.season, row.announced, waited)
            moves = random.random(len(step.value)) >= chance
            yield Draws(*np.where(moves, step.restated(centre, factor), 0.0))
            waited = np.where(moves, 0, waited + 1)

    def next_row(self, time: WallSeconds) -> ComingRow:
        bar = self.schedule.bar(time) if self.schedule else UNDATED
        season = self.pattern.factor(bar) if self.pattern else 1.0
        reactions = self.announcements.on(bar)
        announced = self.announcements.factor(reactions, bar) if reactions else 1.0
        adjustment = self.adjustment(bar, season, announced, self.staleness.waited)
        return ComingRow(bar, season, reactions, announced, adjustment)

    def adjustment(self, bar: Bar, season: float, announced: float, waited: Waited) -> Adjustment:
        """Return a row's adjustment, given its calendar's factors and the stale rows before it."""
        return Adjustment(
            self.scale.centre,
            announced * season * self.staleness.widening(waited + bar.suspended_for),
            self.staleness.zero_chance(bar, waited),
            _ZERO_WIDTH * self.jumps.size * season,
        )

    def _record_time(self, bar: Bar) -> None:
        if self.schedule:
            self.schedule.add(bar)
            self.announcements.add(bar)
        if bar.suspended_for:
            self.events.append(Event("suspension", self.rows - 1, self.rows, bar.gap / DAY))
        self.rows += 1

    def _set_initial_scale(self, y: Sequence[float]) -> None:
        """Choose the warm-up rows that the experts start on, and take the initial scale from them.

        Stale rows and a suspect one are left out, unless too few rows would remain.
        """
        scale = self.scale
        rows = [used for used in scale.recent if used.row != self.jumps.suspect_row]
        if len(rows) < scale.least or len({used.y for used in rows}) < 2:
            rows = scale.recent = [UsedRow(row, value, 1.0) for row, value in enumerate(y)]
            self.jumps.suspect_row = None
        scale.start_on(list(rows))
        if scale.centre:
            self.events.append(Event("drift", 0, len(y) - 1, scale.centre))

    def _accept_row(self, y: float, bar: Bar, factor: float, season: float) -> tuple[float, bool]:
        """Update the layer with a return that is neither stale nor a reversal.

        Return the adjusted value for the experts, and whether they must now restart.
        """
        jumps = self.jumps
        scale = self.scale
        pattern = self.pattern
        move = (y - scale.centre) / factor
        if self.staleness.waited:
            self.staleness.learn_power(move / jumps.size)
        adjusted = jumps.learn(self.rows, y, move, factor)
        is_suspect = jumps.has_suspect
        bounded = y if adjusted == move else scale.centre + factor * adjusted
        scale.add(UsedRow(self.rows, bounded, factor), is_suspect)
        if pattern:
            pattern.learn(bar, adjusted * season)
            self._record_pattern_event(pattern)
        if is_suspect or not (restart := scale.check_for_restart()):
            return adjusted, False
        self.events.append(restart)
        jumps.size = scale.scale
        if pattern:
            pattern.reset_level(scale.scale)
        return adjusted, True

    def _record_stale_events(self, staleness: Staleness) -> None:
        """Record any halt or thin trading."""
        if staleness.is_halted:
            self._add_or_extend_event(
                Event("halt", self.rows - staleness.run + 1, self.rows, staleness.run)
            )
        if staleness.is_thin:
            self._add_or_extend_event(Event("thin", self.rows, self.rows, staleness.share))

    def _add_or_extend_event(self, event: Event) -> None:
        """Add an event, or extend one of the same kind that lasted until the row before."""
        for index in reversed(range(len(self.events))):
            old = self.events[index]
            if old.kind == event.kind and old.last == event.last - 1:
                self.events[index] = old._replace(last=event.last, size=max(old.size, event.size))
                return
        self.events.append(event)

    def _record_pattern_event(self, pattern: Pattern) -> None:
        """Record, once, that seasonal volatility has been found, if the evidence is now strong."""
        if (
            pattern.bars % 50 == 0
            and pattern.lead >= max(_MIN_TOTAL_LEAD, _MIN_LEAD_PER_BAR * pattern.bars)
            and all(event.kind != "pattern" for event in self.events)
        ):
            self.events.append(Event("pattern", 0, self.rows, pattern.lead))


def _copied(part: Any) -> Any:
    """Return a copy of the layer, or of a part of it, that shares no list or dictionary with it.

    Their items are shared, since they never change. `vars` would slow all later reads of fields.
    """
    if hasattr(part, "__dataclass_fields__"):
        return type(part)(*[_copied(getattr(part, name)) for name in part.__dataclass_fields__])
    return part.copy() if isinstance(part, (list, dict)) else part
