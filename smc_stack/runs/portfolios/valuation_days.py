"""The days on which a portfolio is valued, and the assets whose rows are too far apart for them."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np

from smc_stack.aliases import JSON
from smc_stack.containers import also_in
from smc_stack.portfolio.inputs.panel import AssetForecasts
from smc_stack.runs.many.universe import Member, peek
from smc_stack.series import is_daily, local_seconds

_FEWEST_ROWS = 10
_RECENT_ROWS = 250
_OTHER_FREQUENCY = 4  # times as far apart


def usual_calendar(held: Iterable[Member], reading: JSON) -> str | None:
    """Return "all" if every held series trades on weekends, and else "weekdays".

    The result is None if the files are too short to tell.
    """
    calendar = None
    for member in held:
        data = peek(member, reading)
        if data and len(data.values) >= _FEWEST_ROWS:
            times = data.values.index[-_RECENT_ROWS:]
            if is_daily(times) and np.mean(times.day_of_week > 4) < 0.1:
                return "weekdays"
            calendar = "all"
    return calendar


def of_other_frequency(
    assets: Mapping[str, AssetForecasts], held: Collection[str]
) -> dict[str, str]:
    """Return why each asset cannot share a calendar with the `held` one that moves most often.

    A month's return would otherwise pass for that of the one day on which it is stamped. Monthly
    prices that are repeated on every day are found too.
    """
    gaps = {}
    for symbol, asset in assets.items():
        pauses = np.diff(local_seconds(asset.time[asset.y != 0][-_RECENT_ROWS:]))
        if len(pauses) >= 5 and (gap := np.quantile(pauses, 0.25)) > 0:
            gaps[symbol] = gap
    candidates = also_in(held, gaps)
    if not candidates:
        return {}
    usual = min(candidates, key=gaps.__getitem__)
    return {
        symbol: f"Its price's moves are {ratio:.4g} times as far apart as those of {usual!r}, so "
        "their returns span different times. Give them all at the slower frequency, or hold a "
        "proxy that is priced as often."
        for symbol, gap in gaps.items()
        if not 1 / _OTHER_FREQUENCY < (ratio := gap / gaps[usual]) < _OTHER_FREQUENCY
    }
