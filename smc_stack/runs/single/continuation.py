"""The rows of a refreshed file that are new to a saved run, and its prices joined to the run's.

Throughout, `notes` is what the reader noted of the run's earlier files.
"""

from calendar import FRIDAY
from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandas.tseries.offsets import BDay

from smc_stack.aliases import JSON
from smc_stack.errors import InputError
from smc_stack.notices import warn
from smc_stack.reading.prices.jumps import note_crashes, warn_of_splits
from smc_stack.reading.prices.payouts import warn_of_missed_payout
from smc_stack.reading.prices.returns import Reading, returns_of
from smc_stack.reading.prices.traded import traded_prices
from smc_stack.reading.prices.values import log_moves
from smc_stack.runs.single.overlap import (
    FLOAT_NOISE,
    check_same_prices,
    check_same_times,
    comparable,
    on_clock_of,
    unseen,
)
from smc_stack.runs.single.saved_run import SavedRun
from smc_stack.series import DAY, has_dates, label, wall_clock
from smc_stack.stack.inputs.observations import encode

_YEAR = 260  # rows


def _numbered(given: pd.Series, seen: pd.Series, append: bool) -> pd.Series:
    """Return undated rows with their numbers, which follow those `seen` if all of them are new."""
    if append:
        return given.set_axis(pd.Index(seen.index[-1] + 1 + np.arange(len(given)), name="time"))
    shared = min(len(given), len(seen), 5)
    if shared < 2 or not np.allclose(given.head(shared), seen.head(shared), rtol=1e-3):
        raise InputError(
            "The file has no dates and does not begin as the saved run did, so new rows cannot "
            "be told from old. Pass the whole refreshed file, --append if every row is new, "
            "or --revise if its first rows were corrected."
        )
    return given


def new_targets(
    y: pd.Series, x: pd.DataFrame, classes: Sequence[object] | None, seen: pd.Series, append: bool
) -> tuple[pd.Series, pd.DataFrame]:
    """Return the rows of a table of targets and covariates that a run has not yet `seen`."""
    codes = pd.Series(encode(y.to_numpy(), y.index, classes), y.index)
    given = codes.dropna()
    if not has_dates(y.index):
        given = _numbered(given, seen, append)
    new = unseen(given, seen, "target")
    rows = np.flatnonzero(codes.notna())[len(given) - len(new) :]
    return y.iloc[rows].set_axis(new.index), x.iloc[rows].set_axis(new.index)


def new_returns(
    reading: Reading, saved: SavedRun, append: bool, notes: JSON
) -> tuple[pd.Series, pd.Series | None]:
    """Return the returns that a run lacks, and any prices so far on the scale of the newest.

    Any new crash is added to the `notes`.
    """
    seen = saved.times
    learned = saved.series
    earlier = saved.prices if reading.kind == "prices" else None
    given = reading.returns if earlier is None else reading.values
    if not reading.timeline.is_dated and seen.dtype.kind == "i":
        given = _numbered(given, learned if earlier is None else earlier, append)
    first = on_clock_of(seen, reading.times)[0]
    if earlier is None:
        if reading.kind == "prices" and first > seen[-1]:
            raise InputError(
                "The saved run holds no last price, so the file must reach back to "
                f"{label(seen[-1])}."
            )
        _warn_of_hole(saved, first, notes)
        return unseen(given, learned, "return"), None

    given, earlier = on_one_scale(reading, comparable(given, earlier.index), earlier, notes)
    if given.empty:  # its only row is a roll or a closed day
        return learned.head(0), earlier
    prices, n_old_returns = _joined(earlier, given, reading.is_ratio)
    _warn_of_hole(saved, first, notes)
    if reading.is_ratio:
        warn_of_splits(prices, reading.table, after=n_old_returns)
        note_crashes(prices.iloc[n_old_returns:], reading.table, notes)
    returns = reading.returns_from(prices)
    warn_of_missed_payout(returns, returns_of(prices, reading.options.return_type), learned)
    return returns.iloc[n_old_returns:], prices


def _joined(saved: pd.Series, given: pd.Series, is_ratio: bool) -> tuple[pd.Series, int]:
    """Return the saved prices followed by the new ones, and how many of their returns are old."""
    overlap = check_same_prices(saved, given, is_ratio)
    fresh = given[given.index > saved.index[-1]]
    if len(fresh):
        if len(overlap):  # the file must not skip the run's last rows
            check_same_times(saved.index[saved.index >= overlap.index[0]], overlap.index)
        if is_ratio:
            _check_join(saved, overlap, fresh)
    if len(overlap) and not overlap.equals(saved.loc[overlap.index]):
        saved = overlap  # older prices are on another scale
    return pd.concat([saved, fresh]) if len(fresh) else saved, len(saved) - 1


def _check_join(saved: pd.Series, overlap: pd.Series, fresh: pd.Series) -> None:
    """Refuse new prices that may be on another scale, if too few rows overlap to show that."""
    last = saved.iloc[-1]
    if len(overlap) == 1 and not np.isclose(overlap.item(), last, rtol=FLOAT_NOISE):
        raise InputError(
            f"The price at {label(saved.index[-1])} was {last:g} and is now {overlap.item():g}. "
            "One row cannot show whether that is a revision or an adjustment: pass more of the "
            "past, or --revise if it is a revision."
        )
    jump = abs(np.log(fresh.iloc[0] / last))
    if overlap.empty and jump > max(0.35, 2 * abs(log_moves(saved)).max(initial=0)):
        raise InputError(
            f"The price jumps from {last:g} to {fresh.iloc[0]:g} at {label(fresh.index[0])}: a "
            "split, another series or another unit? If the jump is real, pass a file that also has "
            "the last two old rows."
        )


def on_one_scale(
    reading: Reading, given: pd.Series, saved: pd.Series, notes: JSON
) -> tuple[pd.Series, pd.Series]:
    """Return a file's prices and the saved ones, as one whole file would have been corrected.

    A short file cannot show that its first row is a holiday, a roll or the day of a split. And its
    own splits and rolls have moved its prices to a scale that one shared row could not explain.
    """
    corrections = reading.corrections
    closed_days = corrections.closed_days
    contract = corrections.first_contract
    first = given.index[0]
    last = saved.index[-1]
    if not (corrections.applied_splits or contract or closed_days) or first < saved.index[0]:
        return given, saved
    as_written = reading.table.floats(reading.column, ratios_only=True)[0]
    if reading.is_ratio:
        as_written = abs(as_written)  # CRSP marks some with a minus
    # The saved price `before` becomes `anchor` on the scale that the first row is written in.
    anchor = before = saved.asof(first)
    if first <= _last_time(saved.index, notes):
        is_left_out = first not in saved.index and bool(contract or closed_days)
        if contract and not reading.is_ratio:
            anchor = as_written
    elif contract and notes.get("contract") not in (None, contract):  # a roll
        is_left_out = True
        anchor = as_written
    else:
        is_left_out = bool(closed_days) and (
            first.day_of_week in closed_days or as_written == before
        )
        if corrections.applied_splits:
            old_shares, new_shares = corrections.shares_since_first(pd.Index([last, first]))
            anchor /= new_shares / old_shares
    if not reading.is_ratio:
        saved = saved + ((anchor - before) + (given.iloc[0] - as_written))
    elif first >= last:
        saved = saved * (anchor / before * (given.iloc[0] / as_written))
    return given.iloc[1:] if is_left_out else given, saved


def _last_time(seen: pd.Index, notes: JSON) -> pd.Timestamp:
    """Return the time of the last row that the run was given, even if that was left out."""
    if noted := notes.get("last_time"):
        return max(*on_clock_of(seen, pd.DatetimeIndex([noted])), seen[-1])
    return seen[-1]


def _warn_of_hole(saved: SavedRun, first: pd.Timestamp, notes: JSON) -> None:
    """Warn if a file of new rows alone starts so late that rows seem to be missing."""
    seen = saved.times
    if not has_dates(seen) or len(seen) < 2 or first <= seen[-1]:
        return
    pauses = np.diff(seen.values)
    last = _last_time(seen, notes)
    latest_start = last + pauses.max()
    if np.median(pauses) == DAY:
        # A holiday is no longer than the last year's. One series of many may always miss a day.
        days = wall_clock(seen[-_YEAR:]).to_numpy("datetime64[D]")
        holiday = BDay(
            np.busday_count(days[:-1], days[1:]).max(initial=1 if saved.spec.is_alone else 2)
        )
        step = DAY if np.mean(seen.day_of_week > FRIDAY) > 0.2 else holiday
        latest_start = last + step + DAY / 2
    if first > latest_start:
        warn(
            "gap_in_rows",
            f"The run ended at {label(seen[-1])} and the new rows start at {label(first)}. "
            "If the market was open between, give a file that has those rows too, with --revise.",
            subject=label(first),
            is_alert=True,
        )


def all_traded_prices(
    reading: Reading | None, earlier: pd.Series | None, prices: pd.Series | None
) -> pd.Series | None:
    """Return a file's traded prices after the `earlier` ones, on the clock of a run's `prices`."""
    if prices is None or not has_dates(prices.index):
        return None
    if reading is None:
        return earlier
    traded = traded_prices(reading)
    latest = comparable(reading.values if traded is None else traded, prices.index)
    if earlier is not None:
        earlier = comparable(earlier, prices.index)
        if traded is not None or earlier.index[0] < latest.index[0]:
            # Some vendors restate even the plain close for a split.
            restated_by = next(iter((latest / earlier).dropna()), 1.0)
            return latest.combine_first(earlier * restated_by)
    return None if traded is None else latest
