"""The holdings that a user gave, and how they become a book of weights on each day."""

from collections.abc import Collection, Iterator, Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from smc_stack.aliases import TableSource
from smc_stack.arrays import as_divisor
from smc_stack.containers import also_in, not_in, present_entries
from smc_stack.currencies import unit_of
from smc_stack.errors import InputError, unknown
from smc_stack.notices import Notice
from smc_stack.portfolio.inputs.book import Book, net
from smc_stack.portfolio.inputs.currencies import Conversion, conversion
from smc_stack.portfolio.inputs.dating import amounts_by_day
from smc_stack.portfolio.inputs.panel import AssetPanel
from smc_stack.portfolio.inputs.shares import in_latest_shares, traded_prices
from smc_stack.reading.holdings.amounts import HoldingsTable
from smc_stack.reading.holdings.positions import read_holdings
from smc_stack.reading.holdings.words import is_cash_name
from smc_stack.series import has_dates, label

# Two prices this far apart differ by a split or a unit, more likely than by news.
_OTHER_SCALE = 1.8


class Holdings(NamedTuple):
    """A portfolio's weights, values or quantities, either fixed or changing by date."""

    table: HoldingsTable | None
    """None means equal weights."""
    base: str | None = None
    """The currency to which foreign holdings are converted, if there is one."""
    earlier_currencies: Mapping[str, str] = {}
    """The currencies from the holdings that these replace, since equal weights name none."""
    fixed_prices: Mapping[str, float | None] = {}
    """The series that never move, and so are cash, with their price unless they are returns."""

    def replaced_by(
        self, weights: "Mapping[str, float] | TableSource | None", panel: AssetPanel
    ) -> "Holdings":
        """Read other holdings in the same base currency. An asset keeps its known currency."""
        known = self._given.currencies
        if weights is None:
            return self._replace(table=None, earlier_currencies=known)
        table = read_holdings(weights, in_units=panel.return_type == "change", priced=panel.symbols)
        return self._replace(table=table._replace(currencies={**known, **table.currencies}))

    @property
    def _given(self) -> HoldingsTable:
        """The table or, for equal weights, one that has only the currencies of earlier holdings."""
        return self.table or HoldingsTable(pd.DataFrame(), currencies=self.earlier_currencies)

    @property
    def named(self) -> list[str]:
        """The symbols that appear in the holdings, including those whose amount is zero."""
        return list(self._given.amounts)

    @property
    def held(self) -> list[str]:
        """The symbols that have a nonzero amount on any date."""
        return list(compress(self.named, self._given.amounts.any()))

    def holds(self, symbol: str) -> bool:
        """Return whether an asset is held on any date. Equal weights hold them all."""
        return self.table is None or symbol in self.held

    @property
    def first_date(self) -> pd.Timestamp | None:
        """The date of the first holdings, or None if they have no dates."""
        dates = self._given.amounts.index
        return dates[0] if has_dates(dates) else None

    @property
    def last_date(self) -> str | None:
        """The date of the latest holdings, if they have one."""
        return label(self._given.amounts.index[-1]) if self.first_date else self._given.as_of

    @property
    def are_values_or_quantities(self) -> bool:
        """Whether they are values or quantities, whose weights are shares of their gross value."""
        return self._given.kind != "weight"

    @property
    def is_in_money(self) -> bool:
        """Whether the holdings say how much money is held."""
        return self.are_values_or_quantities or bool(self._given.position)

    @property
    def has_negative_amounts(self) -> bool:
        """Whether the latest values or quantities include a short, or borrowed cash."""
        return self.are_values_or_quantities and self._given.amounts.iloc[-1].min() < 0

    def cash(self, symbols: Collection[str]) -> list[str]:
        """Return the lines of cash. One that is among the assets' `symbols` is a ticker instead."""
        cash = {*self._given.cash, *self.fixed_prices}.difference(symbols)
        return also_in(self.named, cash)

    def check_symbols(self, symbols: Collection[str]) -> None:
        """Raise `InputError` if a holding is neither cash nor among `symbols`."""
        lacking = not_in(self.held, {*symbols, *self.cash(symbols)})
        if not lacking:
            return
        first, *others = lacking
        message = str(unknown("symbol in the weights:", first, symbols))
        if others:
            message += f" Nor have {', '.join(map(repr, others))} any prices."
        if not ("".join(lacking).isascii() or "".join(symbols).isascii()):
            message += " If a name is garbled, give the prices' --encoding, or save as UTF-8."
        raise InputError(
            f"{message} Give prices under each holding's name, or call a riskless one CASH. An "
            "option cannot be forecast: take it out, or give its delta in the underlying."
        )

    def check_forecast(self, left_out: Mapping[str, str]) -> None:
        """Raise `InputError` if a held asset has no forecast, so it cannot pass as riskless.

        `left_out` maps each asset without a forecast to the reason.
        """
        for symbol in self.held:
            if symbol in left_out and symbol not in self.fixed_prices:
                raise InputError(
                    f"{symbol!r} is held, but has no forecast. {left_out[symbol]} Or take it out "
                    "of the weights."
                )

    def currencies(self, panel: AssetPanel) -> dict[str, str]:
        """Return the currency of each holding's price, where its source or the holdings say."""
        currencies = dict(self._given.currencies)
        for symbol, facts in zip(panel.symbols, panel.facts, strict=True):
            if quoted := facts.currency:
                stated = currencies.get(symbol) or quoted
                # A broker may say GBP of a stock whose prices come in pence.
                if unit_of(stated).currency == unit_of(quoted).currency:
                    currencies[symbol] = quoted
        return present_entries(currencies, self.held or panel.symbols)

    def price_alerts(self, panel: AssetPanel) -> Iterator[Notice]:
        """Yield an alert on each quantity that its own file values far from its last price."""
        if panel.return_type == "change":
            return
        table = self._given
        currencies = self.currencies(panel)
        for asset, symbol in enumerate(panel.symbols):
            prices = traded_prices(panel, asset)[0] if symbol in table.quotes else None
            if prices is None:
                continue
            price = prices[-1] * unit_of(currencies.get(symbol, "")).size
            quote = table.quotes[symbol] * unit_of(table.currencies.get(symbol, "")).size
            if not 1 / _OTHER_SCALE < quote / price < _OTHER_SCALE:
                yield Notice.alert(
                    "quote_mismatch",
                    f"The holdings put a unit of {symbol!r} at {quote:,.6g}, but it is valued "
                    f"at its last price, {price:,.6g}. Check for a split, another currency or "
                    "a missing multiplier, or give values.",
                    subject=symbol,
                )

    def lacking_traded_prices(self, panel: AssetPanel) -> list[str]:
        """Return the assets whose dated quantities are valued at prices that may be adjusted."""
        if not self._has_dated_quantities or panel.return_type == "change":
            return []
        is_lacking = (facts.traded_prices is None for facts in panel.facts)
        return also_in(compress(panel.symbols, is_lacking), self.held)

    @property
    def _has_dated_quantities(self) -> bool:
        return self._given.kind == "quantity" and bool(self.first_date)

    def book(self, panel: AssetPanel) -> Book:
        """Return the weights on each day of the assets' calendar, and on the next day."""
        if self.base and panel.return_type == "change":
            raise InputError("Currencies are converted only for returns, not for changes.")
        currencies = self.currencies(panel)
        rates = {symbol: self._rates(code, panel) for symbol, code in currencies.items()}
        foreign_cash = [symbol for symbol in self.cash(panel.symbols) if rates.get(symbol)]
        symbols = panel.symbols + foreign_cash
        powers = np.eye(len(panel.symbols), len(symbols))
        is_rate = np.zeros(len(panel.symbols), bool)
        for holding, symbol in enumerate(symbols):
            for asset, power in rates.get(symbol, {}).items():
                powers[asset, holding] += power
                is_rate[asset] = True
        if self.table:
            weights, position = self._weights(self.table, panel)
            net_weight = float(net(weights[-1]))
            table = pd.DataFrame(weights, columns=self.named)
            weights = np.ascontiguousarray(table.reindex(columns=symbols, fill_value=0.0))
            if not weights.any():
                raise InputError("Only cash is held, so there is no risk to forecast.")
        else:
            powers[:, is_rate] = np.diag(is_rate)[:, is_rate]  # a rate itself is not converted
            is_held = panel.listed & ~is_rate
            weights = is_held / is_held.sum(axis=1, keepdims=True).clip(min=1)
            position = None
            net_weight = 1.0
        return Book(
            symbols=symbols,
            weights=weights,
            powers=powers if is_rate.any() else None,
            position=position or None,
            is_equal=not self.table,
            net_weight=net_weight,
        )

    def _weights(self, table: HoldingsTable, panel: AssetPanel) -> tuple[np.ndarray, float | None]:
        """Return weights of shape (n_days + 1, n_named), and any money that 1 stands for."""
        given = table.amounts
        if self._has_dated_quantities:
            given = in_latest_shares(given, panel)
        amounts = amounts_by_day(given, panel)
        if panel.return_type == "change":
            if table.kind == "value":
                raise InputError(
                    "With --return-type change, holdings count units. Give quantities, not values."
                )
            return amounts, None
        if self.are_values_or_quantities:
            values = amounts * self._unit_values(table, panel)
            gross = abs(values).sum(axis=1, keepdims=True)
            return values / as_divisor(gross), float(gross[-1, 0])
        if not table.position:
            return amounts, None
        any_held = self.named.index(self.held[0])  # the values behind a position share a currency
        return amounts, table.position * float(self._unit_values(table, panel)[-1, any_held])

    def rate_powers(self, panel: AssetPanel) -> pd.DataFrame:
        """Return the power of each asset's price in the value of each foreign currency held."""
        codes = {unit_of(code).currency for code in self.currencies(panel).values()}
        rates = {code: self._rates(code, panel) for code in sorted(codes - {self.base})}
        return pd.DataFrame(rates, range(len(panel.symbols)), dtype=float).fillna(0.0)

    def _rates(self, code: str, panel: AssetPanel) -> Conversion:
        """Return the rates that convert a currency to the base, if both are known."""
        if not (code and self.base):
            return {}
        return conversion(unit_of(code).currency, self.base, tuple(panel.symbols))

    def _unit_values(self, table: HoldingsTable, panel: AssetPanel) -> np.ndarray:
        """Return what a unit of each amount is worth in the base currency, before each day."""
        is_counted = table.kind == "quantity"
        currencies = self.currencies(panel) if is_counted else table.value_currencies
        values = np.ones((panel.n_days + 1, len(self.named)))
        for value, symbol in compress(zip(values.T, self.named, strict=True), table.amounts.any()):
            code = currencies.get(symbol, "")
            value *= unit_of(code).size
            if is_counted and symbol in panel.symbols:
                value *= self._prices(symbol, panel) * _exists(symbol, panel)
            elif is_counted and symbol in self.fixed_prices and not is_cash_name(symbol):
                value *= self._prices(symbol, panel)
            for asset, power in self._rates(code, panel).items():
                value *= self._prices(panel.symbols[asset], panel) ** power
        return values

    def _prices(self, symbol: str, panel: AssetPanel) -> np.ndarray | float:
        """Return a symbol's price before each day and the next, or its one fixed price."""
        prices: np.ndarray | float | None = self.fixed_prices.get(symbol)
        if symbol in panel.symbols:
            prices, _ = traded_prices(panel, panel.symbols.index(symbol))
        if prices is None:
            raise InputError(
                f"The holdings cannot be valued, since {symbol!r} has returns and no prices. "
                "Give its prices, or give weights."
            )
        return prices


def _exists(symbol: str, panel: AssetPanel) -> np.ndarray:
    """Return whether an asset has begun to trade and is not wiped out, on each day and the next."""
    asset = panel.symbols.index(symbol)
    has_begun = np.append(panel.traded[:, asset].cumsum() > 0, True)
    is_lost = np.append(False, panel.wiped_out[:, asset].cumsum() > 0)
    return has_begun & ~is_lost
