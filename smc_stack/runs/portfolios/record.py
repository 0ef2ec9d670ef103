"""The record of what a portfolio has published, with the holdings behind each forecast.

It gives those forecasts their outcomes, and says why the latest differs from the one before.
"""

from contextlib import suppress
from dataclasses import replace
from hashlib import sha256

import numpy as np
import pandas as pd

from smc_stack.aliases import JSON
from smc_stack.arrays import submatrix
from smc_stack.containers import not_in
from smc_stack.errors import InputError
from smc_stack.portfolio.inputs.book import Book
from smc_stack.portfolio.inputs.holdings import Holdings
from smc_stack.portfolio.risk.attribution import Change, parts_of_change
from smc_stack.portfolio.risk.joint import NextDay, to_correlation
from smc_stack.portfolio.state.data import PortfolioData
from smc_stack.predictive.gains import losses
from smc_stack.reading.holdings.amounts import HoldingsTable
from smc_stack.report.wording import position_of
from smc_stack.saved import published
from smc_stack.saved.contents import Changes, Contents
from smc_stack.saved.portfolio import SavedPortfolio
from smc_stack.saved.published import PUBLISHED, appended, in_force, is_new, record_of, short_hash
from smc_stack.saved.tables import to_csv, to_json
from smc_stack.series import label

HOLDINGS = "published_holdings.csv"
"""Each record's holdings, with their weight, value, volatility, currency and `is_cash`."""
CHANGES = "changes.csv"
_CAUSES = ["holdings", "volatilities", "correlations"]
_NUMBERS = ["weight", "volatility", "is_cash"]
_LONGEST_WAIT = 10  # rows, for the next price of any holding


def changes(
    data: PortfolioData,
    day: NextDay,
    summary: JSON,
    packed: SavedPortfolio,
    folder: Contents,
) -> Changes:
    """Return the changes that record the next forecast and its holdings, if that is a new one."""
    position = position_of(summary) or None
    inputs: list[object] = [
        packed.inputs,
        dict(packed.settings, levels=[]),
        [*data.book.weights[-1]],
        position,
    ]
    digest = short_hash(sha256(to_json(inputs)).hexdigest())
    as_of = label(data.panel.time[data.priced_days][-1])  # an asset not held may have a later price
    record = record_of(dict(summary, last=as_of), digest)
    if record is None or not is_new(folder, record):
        return {}
    weights, volatilities, _ = _risks(day)
    symbols = weights.index
    holdings = pd.DataFrame(index=symbols).assign(
        time=record["time"],
        as_of=as_of,
        inputs=digest,
        symbol=symbols,
        weight=weights,
        value=weights * (position or np.nan),
        volatility=volatilities,
        currency=symbols.map(data.holdings.currencies(data.panel)),
        is_cash=1 - symbols.isin(data.panel.symbols),
    )
    parts = _split_of_change(data, day, record, holdings, folder)
    record.update(parts.sum(min_count=1).add_prefix("change_"))
    return {
        CHANGES: to_csv(parts.assign(total=parts.sum(axis=1)), "symbol"),
        **appended(folder, PUBLISHED, [record]),
        **appended(folder, HOLDINGS, holdings.to_dict("records")),
    }


def _risks(day: NextDay) -> tuple[pd.Series, pd.Series, np.ndarray]:
    """Return the held weights, and their volatilities and correlations under the copula alone."""
    is_held = day.weights != 0
    covariance = submatrix(day.unblended_covariance(day.joint), is_held)
    symbols = [day.book.symbols[holding] for holding in day.exposure.holdings[is_held]]
    volatilities = pd.Series(np.sqrt(np.diag(covariance)), symbols)
    return pd.Series(day.weights[is_held], symbols), volatilities, to_correlation(covariance)


def _records_in_force(folder: Contents) -> pd.DataFrame:
    return in_force(published.read(folder, PUBLISHED), "portfolio")


def _recorded_holdings(folder: Contents) -> pd.DataFrame:
    """Return the holdings that can be read, by symbol, with a row for each record's `inputs`."""
    table = published.read(folder, HOLDINGS).reindex(
        columns=["inputs", "symbol", "currency", *_NUMBERS]
    )
    for name in _NUMBERS:
        table[name] = pd.to_numeric(table[name], errors="coerce")
    return table.drop_duplicates(["inputs", "symbol"], keep="last").set_index("symbol")


def _book_of(data: PortfolioData, rows: pd.DataFrame) -> Book | None:
    """Return the book that holds these recorded rows on every day, or None if it cannot be had."""
    rows = rows[~rows.index.duplicated(keep="last")]
    cash = not_in(rows.index, data.panel.symbols)
    if rows.empty or rows["weight"].hasnans or rows["is_cash"][cash].ne(1).any():
        return None
    table = HoldingsTable(
        amounts=rows[["weight"]].T.reset_index(drop=True),
        currencies=rows["currency"].dropna().astype(str).to_dict(),
        cash=cash,
    )
    with suppress(InputError):  # a rate has left the portfolio
        return Holdings(table, data.holdings.base).book(data.panel)
    return None


def _day_of(data: PortfolioData, day: NextDay, book: Book) -> NextDay:
    """Return the forecast of another book, which agrees with `day` on the assets they share."""
    if np.array_equal(book.weights[-1], day.book.weights[-1]):
        return day
    return NextDay(data.panel, book, data.joint_beside(day.joint, book.next_assets), day.levels)


def _split_of_change(
    data: PortfolioData, day: NextDay, record: JSON, held_now: pd.DataFrame, folder: Contents
) -> pd.DataFrame:
    """Split the change in the 99% value at risk since the last record by holding and by cause.

    The earlier holdings are forecast again today, which leaves the part of the holdings. They then
    get their earlier volatilities back. What remains is put down to correlations. The table is
    empty if there is no record to compare with.
    """
    unknown = pd.DataFrame(columns=_CAUSES, dtype=float)
    records = _records_in_force(folder)
    if records.empty or "inputs" not in records:
        return unknown
    last = records.iloc[-1]
    held_then = _recorded_holdings(folder)
    held_then = held_then[held_then["inputs"] == last["inputs"]]
    book = _book_of(data, held_then)
    of_both = _book_of(data, pd.concat([held_then, held_now]).assign(weight=1.0))
    in_money = bool(record["position"])
    if not (book and of_both) or in_money != pd.notna(last.get("position")):
        return unknown
    start, end = (row["var99"] if in_money else -row["q01"] for row in (last, record))
    position, position_now = (row["position"] if in_money else 1.0 for row in (last, record))
    _, volatilities, correlation = _risks(_day_of(data, day, of_both))
    # Risks: of the earlier holdings then, of the same today, and of today's holdings.
    then, kept, now = (
        risks.reindex(volatilities.index).fillna(0.0)
        for risks in (
            position * held_then["weight"] * held_then["volatility"],
            position * held_then["weight"] * volatilities,
            position_now * held_now["weight"] * volatilities,
        )
    )
    if last["as_of"] == record["as_of"] and np.allclose(then, kept, rtol=1e-5, atol=0):
        then = kept  # the market is the same
        if_kept = if_as_volatile = start
    else:
        day = _day_of(data, day, book)
        if_kept = if_as_volatile = losses(day.curves, position, "change", ())["var99"]
        if variance := kept @ correlation @ kept:
            # A hedge's risk under the copula is mostly noise, so the direct one follows the gross.
            share = day.direct.weight if day.direct else 0.0
            ratio = (1 - share) * np.sqrt(then @ correlation @ then / variance)
            if_as_volatile *= ratio + share * then.abs().sum() / kept.abs().sum()
    parts = [
        parts_of_change(end - if_kept, kept, now, correlation),
        parts_of_change(if_kept - if_as_volatile, then, kept, correlation),
        parts_of_change(if_as_volatile - start, then, then, correlation),
    ]
    return pd.concat(parts, axis=1, keys=_CAUSES) + 0.0  # no negative zeros


def latest_change(folder: Contents) -> Change | None:
    """Return how the last record differs from the one before, or None if that is unknown."""
    records = published.read(folder, PUBLISHED)
    parts = published.read(folder, CHANGES)
    if len(records) < 2 or "as_of" not in records or list(parts) != ["symbol", *_CAUSES, "total"]:
        return None
    parts = parts.set_index("symbol").apply(pd.to_numeric, errors="coerce")
    return Change(since=records["as_of"].iloc[-2], parts=parts)


def with_outcomes(data: PortfolioData, folder: Contents) -> pd.DataFrame:
    """Return the published forecasts that can be tested, with what their own holdings gained."""
    panel = data.panel
    records = _records_in_force(folder).assign(observed=np.nan)
    holdings = _recorded_holdings(folder)
    is_known = holdings.index.isin(panel.symbols) | (holdings["is_cash"] == 1)
    ever_held = _book_of(data, holdings[is_known].assign(weight=1.0))
    weights_by_record = dict(list(holdings.groupby("inputs")["weight"]))
    row_after = {label(time): row for row, time in enumerate(panel.time, start=1)}
    has_moved = panel.traded | panel.wiped_out
    for number, record in records.iterrows():
        weights = weights_by_record.get(record.get("inputs"))
        first = row_after.get(record["as_of"])
        if ever_held and first and weights is not None and {*weights.index} <= {*ever_held.symbols}:
            weights = weights.reindex(ever_held.symbols, fill_value=0.0)
            book = replace(ever_held, weights=weights.to_numpy()[None])
            is_priced = has_moved[first : first + _LONGEST_WAIT, book.needed[0]].any(axis=1)
            if is_priced.any():
                records.loc[number, "observed"] = book.gain(
                    0, panel.gains[first + is_priced.argmax()]
                )
    return records.dropna(subset="observed")
