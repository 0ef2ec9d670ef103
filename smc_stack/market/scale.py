"""The scale and the centre of a series, which decide when the experts restart.

An expert takes its scale from the rows that it starts on, and its priors and its floor on
volatility follow from that. Its prior expects a mean that is small beside the noise, so a larger
mean is tracked here and subtracted. If later rows show that the scale or the centre is far off, the
experts restart on those rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from math import copysign, dist, sqrt
from statistics import fmean, median
from typing import NamedTuple

from smc_stack.market.events import Event

_SHORT = 30  # rows
_LONG = 250
_BREAK_RATIO = 25.0  # a change of scale that no expert follows well; its floor is at 1/50
_NEAR_FLOOR = 0.04
_RECHECK_RATIO = 4.0  # a change that shows a short warm-up to have been unusual
_RECHECK_ROWS = (60, _LONG)
_Z_CENTRE = 3.9  # in standard errors
_Z_DRIFT = 5.0  # higher, since this test is repeated often
_CENTRE_MEMORY = 60


class UsedRow(NamedTuple):
    """A row that updated the experts: its position, return and scale factor."""

    row: int
    y: float
    factor: float


def robust_std(deviations: Sequence[float]) -> float:
    """Return a robust standard deviation: 1.48 times the median absolute value."""
    return 1.48 * median(map(abs, deviations))


def _has_nonzero_mean(deviations: Sequence[float], z_threshold: float) -> bool:
    """Return whether a series' mean is more than `z_threshold` standard errors from zero.

    Both a sign test, which resists outliers, and a t test that allows for autocorrelation must
    agree.
    """
    signs = [copysign(1, value) for value in deviations if value]
    if abs(sum(signs)) <= z_threshold * sqrt(len(signs)):
        return False
    spread = _std(deviations)
    steps = _std([later - value for value, later in pairwise(deviations)])
    # A mean of an AR(1) is as uncertain as one of independent values with this deviation.
    long_run = max(spread, 2 * spread**2 / steps) if steps else spread
    return abs(fmean(deviations)) * sqrt(len(deviations)) > z_threshold * long_run


def initial_centre(y: Sequence[float]) -> float:
    """Return the median of the nonzero returns if the mean is clearly not zero, and else zero."""
    return median(value for value in y if value) if _has_nonzero_mean(y, _Z_CENTRE) else 0.0


def _std(values: Sequence[float]) -> float:
    """Return the population standard deviation."""
    count = len(values)
    return dist(values, [fmean(values)] * count) / sqrt(count)


@dataclass
class ScaleTracker:
    """Recent returns, beside the scale and mean that the experts started on.

    When they differ too much, it chooses the recent rows on which the experts restart.
    """

    centre: float
    """The mean that is subtracted from each return. It is zero unless it is far above the noise."""
    least: int
    """The smallest number of rows that the experts can start on."""
    scale: float = 0.0
    """The standard deviation of the rows in `opening`, or zero before there are any."""
    opening: list[UsedRow] = field(default_factory=list)
    """The rows that the experts last started on."""
    opening_centre: float = 0.0
    recent: list[UsedRow] = field(default_factory=list)
    since: int = 0
    """The number of rows that have updated the experts since they last started."""

    def start_values(self) -> list[float]:
        """Return the centred and rescaled returns of the rows that the experts last started on."""
        return [(y - self.opening_centre) / factor for _, y, factor in self.opening]

    def add(self, used: UsedRow, is_huge: bool) -> None:
        """Record a row that updated the experts, and move any tracked mean unless it is a jump."""
        self.recent.append(used)
        self.since += 1
        if self.scale:
            del self.recent[:-_LONG]
        if self.centre and not is_huge:
            self.centre += (used.y - self.centre) / _CENTRE_MEMORY

    def retract(self) -> None:
        """Forget the latest row, which has turned out to be a bad price."""
        self.recent.pop()
        self.since -= 1

    def start_on(self, rows: list[UsedRow]) -> None:
        """Make these the rows that the experts start on, and take the scale from them."""
        self.opening = rows
        self.opening_centre = self.centre
        self.since = 0
        self.scale = _std(self.start_values())

    def check_for_restart(self) -> Event | None:
        """Test recent rows for a change of scale or mean, if a test is due.

        If there is a change, adopt those rows as the new start and return the event.
        """
        since = self.since
        fewest = max(_SHORT, self.least)
        if since % 5 or not self.scale or since < fewest or fewest > _LONG:
            return None
        restart = self._check_window(fewest, _BREAK_RATIO)
        if not restart and since in _RECHECK_ROWS and len(self.opening) < _RECHECK_ROWS[0]:
            restart = self._check_window(since, _RECHECK_RATIO)
        if not restart and since >= _LONG and since % 50 == 0:
            restart = self._check_window(_LONG, _BREAK_RATIO)
        return restart

    def _check_window(self, count: int, max_ratio: float) -> Event | None:
        """Restart on the last `count` rows if their scale or mean has changed, and return why.

        The scale has changed if it is over `max_ratio` times higher or lower than at the last
        start.
        """
        rows = self.recent[-count:]
        before = self.scale
        moves = [(used.y - self.centre) / used.factor for used in rows]
        deviation = _std(moves)
        least_drift = 2.5 if count < _RECHECK_ROWS[0] else 0.3  # few rows may just be persistent
        if deviation < 1e-9 * max(abs(self.centre), before):  # all equal: no scale to start on
            return None
        is_wilder = deviation > before * max_ratio and robust_std(moves) > before * max_ratio
        has_new_scale = is_wilder or deviation < before / max_ratio
        has_drift = abs(fmean(moves)) > least_drift * deviation
        if not (has_new_scale or (has_drift and _has_nonzero_mean(moves, _Z_DRIFT))):
            return None
        values = [used.y for used in rows]
        self.centre = fmean(values) if _has_nonzero_mean(values, _Z_CENTRE) else 0.0
        self.start_on(rows)
        ratio = self.scale / before
        kind = "floor" if ratio < _NEAR_FLOOR and not is_wilder else "scale"
        event = Event(kind, rows[0].row, rows[-1].row, ratio)
        return event if has_new_scale else event._replace(kind="drift", size=self.centre)
