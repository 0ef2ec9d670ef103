"""Checks of the amounts of holdings against the quantities, prices and values beside them."""

import numpy as np
import pandas as pd

from smc_stack.arrays import is_finite_positive, nan_unless
from smc_stack.containers import paired
from smc_stack.currencies import unit_of
from smc_stack.errors import InputError, first_few
from smc_stack.notices import warn
from smc_stack.reading.holdings.columns import (
    NOTIONAL,
    columns_for,
    figures_in,
    is_whole,
    known_ratios,
)
from smc_stack.reading.holdings.currencies import RowCurrencies
from smc_stack.reading.holdings.rows import HoldingRows, asset_classes, descriptions
from smc_stack.reading.holdings.words import scale_in
from smc_stack.reading.tables.choice import called, not_called, of_kind
from smc_stack.reading.tables.table import Column, Table

MULTIPLIER = r"\bmult(iplier)?\b|contract size"
_ON_MARGIN = r"future|forward|swap|\b(?:fut|cfds?)\b"
_BOND = r"bond|treasur|\b(?:notes?|bills?|gilts?)\b|anleihe|obligat"
_FUND = r"fund|fonds|\bet[fnp]s?\b|trust"
_FACE_DENOMINATION = 1000


def money_in(table: Table, columns: list[Column]) -> np.ndarray:
    """Return the first numbers in these columns, times any scale in the header, or else NaN."""
    return figures_in(table, columns) * scale_in(columns[0].name if columns else "")


def _mention(texts: pd.Series, pattern: str) -> np.ndarray:
    return texts.str.contains(pattern, case=False).to_numpy(bool)


class Figures:
    """What a table states about each holding, with NaN where it does not."""

    def __init__(self, rows: HoldingRows, values: Column | None, currencies: RowCurrencies) -> None:
        table = rows.table
        self.rows = rows
        self.currencies = currencies
        self.classes = asset_classes(table)
        self.quantity = figures_in(table, columns_for(table, "quantity", "position"))
        self.price = figures_in(table, columns_for(table, "price"))
        multiplier = figures_in(table, called(table, MULTIPLIER))
        self.has_multiplier = multiplier > 0
        self.multiplier = np.where(self.has_multiplier, multiplier, 1.0)
        self.value = money_in(table, [values] if values else [])
        notionals = not_called(called(columns_for(table, "value"), NOTIONAL), "local")
        self.notional = money_in(table, notionals)
        self.at_price = self.quantity * self.price * self.multiplier
        self.is_one_currency = (currencies.of_price == "") | (
            currencies.of_price == currencies.of_value
        )
        """Whether the value is in the price's currency, as far as the table says."""
        self.remarks: list[str] = []
        """A phrase for each way in which amounts have been converted."""

    def _names(self, mask: np.ndarray) -> str:
        return first_few(list(map(repr, pd.unique(self.rows.symbols[mask]))), 5)

    def _on_margin(self, amounts: np.ndarray) -> np.ndarray:
        """Return a mask of the holdings valued at zero or at their profit, as futures are."""
        full = abs(np.where(np.isnan(self.notional), self.at_price, self.notional))
        # A tiny holding is rounded to zero too.
        is_held = (full >= 1) | (np.isnan(full) & (abs(self.quantity) > 0))
        is_small = (amounts == 0) | (abs(self.value) < full / 2)
        is_unfunded = (self.value == 0) | (_mention(self.classes, _ON_MARGIN) & is_small)
        return is_held & is_unfunded & ~self.rows.is_cash

    def with_exposures(self, amounts: np.ndarray, money_per_unit: np.ndarray | float) -> np.ndarray:
        """Return values or weights in which a holding on margin counts in full."""
        on_margin = self._on_margin(amounts)
        at_price = nan_unless(self.is_one_currency & self.has_multiplier, self.at_price)
        exposure = np.where(abs(self.notional) > 0, self.notional, at_price) / money_per_unit
        exposure = np.where(self.quantity < 0, -abs(exposure), exposure)
        is_known = on_margin & np.isfinite(exposure)
        if names := self._names(on_margin & ~is_known):
            warn(
                "holding_without_value",
                f"The risk of {names} is missing: it has a quantity but little or no value, as a "
                "future has. Write its notional as its value, or choose the quantities with "
                "--weights-column and give each contract's size in a column called multiplier.",
                is_alert=True,
            )
        if names := self._names(is_known):
            self.remarks.append(f"{names} at the notional value")
        return np.where(is_known, exposure, amounts)

    def in_priced_units(self, quantities: np.ndarray) -> np.ndarray:
        """Return quantities as units of their prices.

        A contract is its multiplier's number of units, and a bond is priced per 100 of face value.
        """
        table, symbols, _, is_cash = self.rows
        units = quantities * self.multiplier
        is_fund = _mention(self.classes, _FUND) | _mention(descriptions(table, symbols), _FUND)
        is_debt = _mention(self.classes, f"{_BOND}|fixed income") & (self.multiplier == 1)
        is_debt &= ~(is_fund | is_cash)
        share_of_price = abs(self.value / (units * self.price))
        is_valued = np.isfinite(share_of_price) & self.is_one_currency
        is_round = _mention(self.classes, _BOND) & (quantities % _FACE_DENOMINATION == 0)
        is_face = is_debt & np.where(is_valued, share_of_price < 0.02, is_round)
        is_guess = is_debt & ~is_valued & (quantities != 0)
        readings = {"a face value, priced per 100": is_face, "a count of units": ~is_face}
        for reading, mask in readings.items():
            if names := self._names(mask & is_guess):
                warn(
                    "quantity_unit_guessed",
                    f"The quantity of {names} is read as {reading}. Settle that with a column of "
                    "values; or give a bond the multiplier 0.01, and a fund the class Fund.",
                )
        if names := self._names(is_face):
            self.remarks.append(f"{names} by face value")
        return np.where(is_face, units / 100, units)

    def quotes(self, units: np.ndarray) -> dict[str, float]:
        """Return the price at which the table itself values a unit of each holding, if it does."""
        is_valued = self.is_one_currency & np.isfinite(self.value) & ~self._on_margin(units)
        quotes = np.where(is_valued, abs(self.value / units), self.price)
        is_quoted = is_finite_positive(quotes)
        return paired(self.rows.symbols[is_quoted], quotes[is_quoted].tolist())

    def check_scale(self) -> None:
        """Warn if every value is a thousandth or a millionth of its quantity times its price."""
        of_price, of_value, *_ = self.currencies
        units = [
            unit_of(quoted).size / unit_of(valued).size
            for quoted, valued in zip(of_price, of_value, strict=True)
        ]
        scales = known_ratios(self.at_price * units, self.value)
        for scale in 1e3, 1e6:
            if len(scales) and np.allclose(scales, scale, rtol=0.05):
                warn(
                    "values_in_other_units",
                    f"Each quantity times its price is {scale:,.0f} times the value. If the values "
                    "are in such units, say so in their header, as in Value (000s) or Value (m).",
                    is_alert=True,
                )

    def money_per_weight(
        self, weights: np.ndarray, days: np.ndarray, is_chosen: bool
    ) -> np.ndarray:
        """Return the money that a weight of 1 stands for on each row's date, or NaN.

        `days` numbers the dates. Weights that are out of proportion to their values draw a
        warning, unless the user chose them.
        """
        if len(set(self.currencies.of_value)) > 1:
            return weights * np.nan
        values, weights = np.where(self._on_margin(weights), 0, np.abs([self.value, weights]))
        gross_weight = np.bincount(days, weights)[days]
        money = np.bincount(days, values)[days] / gross_weight
        names = self._names(abs(values / money - weights) > 0.02 * gross_weight)
        if names and not is_chosen:
            warn(
                "weights_unlike_values",
                f"The weight of {names} is not its share of the values, as when each account has "
                "its own weights. To use the values, choose them with --weights-column.",
            )
        return nan_unless(is_finite_positive(money), money)


def _are_each_whole(weights: np.ndarray, groups: pd.Series | np.ndarray) -> bool:
    sums = pd.Series(weights).groupby(groups).sum()
    return len(sums) > 1 and all(map(is_whole, sums))


def check_one_portfolio(table: Table, weights: np.ndarray) -> None:
    """Refuse undated weights in several tables that are each whole, and warn of such groups."""
    for column in of_kind(table, "text"):
        if not column.text.is_unique and _are_each_whole(weights, column.text):
            warn(
                "several_portfolios",
                f"The weights add up to 100% for each {column.name!r}, and all are held at once. "
                "If those are separate portfolios, keep one.",
                column.name,
            )
    if not table.from_python:
        starts_table = np.diff(table.lines, prepend=table.lines[0]) > 2
        if _are_each_whole(weights, starts_table.cumsum()):
            raise InputError(
                f"{table.where(starts_table.argmax())} begins a second table, and each table's "
                "weights add up to 100%. Keep one, or choose a column of values with "
                "--weights-column."
            )
