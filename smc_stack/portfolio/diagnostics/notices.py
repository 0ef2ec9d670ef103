"""A portfolio's standing notices: how odd data were handled, and what is wrong."""

from collections.abc import Iterator, Mapping
from itertools import compress

import numpy as np
import pandas as pd

from smc_stack.aliases import JSON
from smc_stack.containers import not_in
from smc_stack.currencies import unit_of
from smc_stack.errors import first_few
from smc_stack.notices import Notice, of_severity
from smc_stack.portfolio.inputs.book import Book
from smc_stack.portfolio.inputs.holdings import Holdings
from smc_stack.portfolio.inputs.panel import LONGEST_PAUSE, AssetPanel
from smc_stack.portfolio.state.data import PortfolioData
from smc_stack.reading.holdings.words import is_cash_name
from smc_stack.series import days_of, label

_MOST_NAMED = 8
_LOW_SHARE = 0.7  # of the listed assets that trade on a typical row
_OLD_DAYS = 35  # holdings that are renewed every month are never so old
_LARGE_HOLDING = 0.02  # of all that is held
_LATE_DAYS = 5  # a price that is missing for longer is stale


def holding_alerts(panel: AssetPanel, holdings: Holdings, book: Book) -> Iterator[Notice]:
    """Yield alerts on holdings that the forecast cannot value as the user may expect."""
    yield from holdings.price_alerts(panel)
    for symbol in compress(panel.symbols, book.needed[-1] & ~panel.listed[-1]):
        yield Notice.alert(
            "stale_price",
            f"{symbol!r} is held, but has had no price for {LONGEST_PAUSE} days or more. It keeps "
            "the risk of its last forecast. Mend its feed, or take it out of the holdings.",
            symbol,
        )
    currencies = holdings.currencies(panel)
    codes = {unit_of(code).currency for code in currencies.values()}
    if not holdings.base and len(codes) > 1:
        yield Notice.alert(
            "currencies_unconverted",
            f"The holdings are in {', '.join(sorted(codes))}, and none is converted, so the "
            "exchange rates' risk is missing. Pass --base-currency, and give those rates' prices.",
        )
    if holdings.base and currencies.keys().isdisjoint(panel.symbols):  # cash aside
        yield Notice.alert(
            "currencies_unknown",
            f"No holding's currency is known, so all are taken to be in {holdings.base}. Add a "
            "column called currency to the weights.",
        )


def alerts_of(data: PortfolioData) -> Iterator[Notice]:
    """Yield all that is wrong with a portfolio's next forecast."""
    panel = data.panel
    book = data.book
    yield from holding_alerts(panel, data.holdings, book)
    for asset in book.next_assets:
        for alert in of_severity("alert", panel.facts[asset].notices):
            yield alert.of_series(panel.symbols[asset])
        yield from _missing_price(panel, asset)
    if book.is_equal:
        yield from _out_of_equal_weights(panel, data.left_out)


def _missing_price(panel: AssetPanel, asset: int) -> Iterator[Notice]:
    """Yield an alert if the data reach a day on which a listed asset would usually have a price."""
    last = panel.traded_rows(asset)[-1]
    if panel.traded[-1, asset] or not panel.listed[-1, asset]:
        return
    due = panel.coming_days([asset], 1)[0]
    if due is None or panel.first_row_from(str(due[0])) < panel.n_days:
        symbol = panel.symbols[asset]
        # Without dates, each row counts as a day.
        days_missing = len(np.unique(panel.days[last:], equal_nan=False)) - 1
        yield Notice.alert(
            "late_price" if days_missing <= _LATE_DAYS else "stale_price",
            f"{symbol!r} has no price after {label(panel.time[last])}, and keeps the risk of "
            "its last forecast. Refresh its prices, unless its market was closed.",
            symbol,
        )


def _out_of_equal_weights(panel: AssetPanel, left_out: Mapping[str, str]) -> Iterator[Notice]:
    """Yield an alert for each asset that has lately left the equal weights, or never joined."""
    was_listed = panel.listed[max(panel.n_days - 1 - LONGEST_PAUSE, 0)]
    for symbol in compress(panel.symbols, was_listed & ~panel.listed[-1]):
        yield Notice.alert(
            "out_of_equal_weights",
            f"{symbol!r} has had no price for {LONGEST_PAUSE} days, and has left the equal "
            "weights. If it is still held, mend its feed or give --weights.",
            symbol,
        )
    for symbol, why in left_out.items():
        if not is_cash_name(symbol):
            yield Notice.alert(
                "out_of_equal_weights", f"{symbol} is left out of the equal weights. {why}", symbol
            )


def notes_of(data: PortfolioData, assets: Mapping[str, JSON]) -> Iterator[Notice]:
    """Yield how each irregularity was handled, given the summary's details of the `assets`."""
    for symbol, why in data.left_out.items():
        yield Notice.note("asset_left_out", f"{symbol} is left out. {why}", symbol)
    yield from _irregular_assets(data, assets)
    yield from _about_days(data)
    yield from _about_holdings(data)
    sizes = abs(data.book.weights[-1])
    for symbol, facts, size in zip(data.panel.symbols, data.panel.facts, sizes, strict=False):
        for note in facts.notices:
            if note.code == "report_guessed" and size > _LARGE_HOLDING * sizes.sum():
                yield note.of_series(symbol)
        for name, why in facts.failures.items():
            yield Notice.note("expert_failed", f"its expert {name!r} {why}.", name).of_series(
                symbol
            )


_IRREGULARITIES = {
    "listed_late": "Listed late, and counted from the end of its warm-up",
    "delisted": f"No price for {LONGEST_PAUSE} days or more, so taken as delisted and left out of "
    "the next forecast",
    "no_last_price": "No price on the last day, but still in the next forecast",
    "days_without_price": "Days without a price, on which the holding neither gains nor counts in "
    "the forecast, and which its next return spans",
    "unchanged_prices": "Stale prices, which count in the portfolio's return but not in the "
    "correlations",
    "duplicate_asset": "Repeats another asset, so it moves with that one and is not scored twice",
}


def _irregular_assets(data: PortfolioData, assets: Mapping[str, JSON]) -> Iterator[Notice]:
    """Yield a note for each kind of irregularity, which names the first few assets that have it."""
    panel = data.panel
    is_late = panel.traded.argmax(axis=0) > _LATE_DAYS  # and not just closed on the first days
    remarks = {}
    for asset, (symbol, details) in enumerate(assets.items()):
        last = f"last {details['last']}"
        is_listed = details["listed"]
        remarks[symbol] = {
            "listed_late": is_late[asset] and details["first"],
            "delisted": not (is_listed or data.book.needed[-1, asset]) and last,
            "no_last_price": is_listed and not panel.traded[-1, asset] and last,
            "days_without_price": details["missing"],
            "unchanged_prices": details["stale"],
            "duplicate_asset": details["copy_of"],
        }
    for code, meaning in _IRREGULARITIES.items():
        names = [f"{symbol} ({remark})" for symbol in assets if (remark := remarks[symbol][code])]
        if names:
            yield Notice.note(code, f"{meaning}: {first_few(names, _MOST_NAMED)}.")


def _about_days(data: PortfolioData) -> Iterator[Notice]:
    """Yield notes of more assets than days, of mismatched calendars and of late weights."""
    panel = data.panel
    days, count = panel.traded.shape
    if count > days:
        yield Notice.note(
            "more_assets_than_days",
            f"There are more assets ({count}) than days ({days}), so the correlations are shrunk "
            "strongly towards their common mean.",
        )
    rows = panel.scored.any(axis=1)
    share = np.median(panel.scored[rows].sum(axis=1) / panel.listed[:-1][rows].sum(axis=1))
    if share <= _LOW_SHARE:
        yield Notice.note(
            "calendars_differ",
            f"On a typical row only {share:.0%} of the assets have a price, so each row forecasts "
            "just a part of the portfolio. Check that the files' dates and clocks agree.",
        )
    first = data.holdings.first_date
    if first and not data.book.weights[rows.argmax()].any():
        yield Notice.note(
            "weights_begin_late",
            f"The weights begin on {label(first)}, so the portfolio has forecasts only after that.",
        )


def _about_holdings(data: PortfolioData) -> Iterator[Notice]:
    """Yield notes of old holdings, of cash, and of quantities that lack their traded prices."""
    holdings = data.holdings
    date = holdings.last_date
    if date and data.panel.days[-1] - days_of(pd.DatetimeIndex([date]))[0] > _OLD_DAYS:
        yield Notice.note(
            "holdings_old",
            f"The holdings are dated {date}, over a month before the last prices. If there have "
            "been trades since, give newer ones.",
        )
    cash = not_in(holdings.cash(data.panel.symbols), data.book.symbols)
    if cash:
        yield Notice.note("taken_as_cash", f"Taken as cash, which has no risk: {', '.join(cash)}.")
    if symbols := holdings.lacking_traded_prices(data.panel):
        yield Notice.note(
            "traded_prices_missing",
            f"The dated quantities of {first_few(symbols, _MOST_NAMED)} are valued at the only "
            "prices given. If those are adjusted for dividends, past weights are off: give Close "
            "beside Adj Close.",
        )
