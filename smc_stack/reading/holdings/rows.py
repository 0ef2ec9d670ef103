"""The rows of a table of holdings: assets, cash, shorts, lots and totals."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from smc_stack.errors import InputError, first_true
from smc_stack.reading.holdings.columns import columns_for, is_whole, text_in
from smc_stack.reading.holdings.lines import describe_lines
from smc_stack.reading.holdings.words import (
    MONEY,
    MONEY_FUND,
    NEGATIVE,
    is_cash_name,
    is_currency,
    is_total,
    mentions_cash,
    mentions_total,
    role_of,
)
from smc_stack.reading.tables.cells import has_number, kind_of
from smc_stack.reading.tables.choice import called, not_called, of_kind, other_than
from smc_stack.reading.tables.numbers import MISSING
from smc_stack.reading.tables.table import Column, Table
from smc_stack.reading.tables.words import mentions

SHORT = "(?i)short|sell"
NO_HOLDINGS = "It has no holdings. Give a row for each, with its symbol and amount."
_NO_SYMBOL = "(?i)[-\u2013\u2014]*|#?n/a"
_OF_SIDE = r"side|direction|position|short|\bl/?s\b|type|richtung"
_NOT_OF_SIDE = "term|period|duration|matur|gain|rating|recommend|analyst"


class HoldingRows(NamedTuple):
    """The rows that are holdings, without totals and lots."""

    table: Table
    symbol_column: Column
    symbols: np.ndarray
    """Each row's symbol or, for cash that has none, its description."""
    is_cash: np.ndarray


def asset_classes(table: Table) -> pd.Series:
    """Return each row's asset class, or "" if the table gives none."""
    columns = columns_for(table, "class")
    # A column Type with only Cash and Margin gives the type of the account.
    of_account = [
        column
        for column in called(columns, "^type$")
        if column.matches(f"{MISSING}|(?i:cash|margin|short|long)").all()
    ]
    return text_in(table, other_than(columns, *of_account))


def descriptions(table: Table, symbols: Column) -> pd.Series:
    """Return each row's name in words, or "" if the table gives none."""
    columns = other_than(columns_for(table, "name"), symbols)
    return text_in(table, not_called(columns, "^fund$") or columns)


def read_rows(table: Table, symbols: Column, amounts: np.ndarray, kind: str) -> HoldingRows:
    """Return a table's holdings, or raise for an amount that has no symbol."""
    labels = symbols.text.mask(symbols.matches(_NO_SYMBOL), "").tolist()
    others = [column.text.tolist() for column in other_than(table, symbols)]
    is_lot = _are_lots(table, labels, amounts)
    kept: list[int] = []
    left_out = defaultdict(list)
    lines = np.arange(len(labels)) + 1 if table.from_python else table.lines
    is_cash = np.zeros_like(amounts, bool)

    def is_total_row(row: int, symbol: str, texts: list[str]) -> bool:
        if not any(map(mentions_total, texts)):
            is_bare = not (symbol or is_cash[row]) and all(map(is_currency, texts))
            may_be_sum = is_bare and (kind != "weight" or is_whole(amounts[row]))
            return may_be_sum and _is_sum(amounts[row], amounts[kept], least=2, tolerance=1e-4)
        if any(map(is_total, texts)):
            return True
        # A fund may be called Total Bond Market, so such a label needs more evidence.
        if is_cash[row]:
            return any(is_cash[kept[-1:]])
        is_no_ticker = " " in symbol and role_of(symbols.name) != "name"
        return _is_sum(amounts[row], amounts[kept], least=1 if is_no_ticker else 2, tolerance=0.01)

    for row, (symbol, name, asset_class) in enumerate(
        zip(labels, descriptions(table, symbols), asset_classes(table), strict=True)
    ):
        cells = [column[row] for column in others]
        texts = [symbol] if symbol else [cell for cell in cells if kind_of(cell) == "text"]
        is_cash[row] = _is_cash(symbol, name if name or symbol else " ".join(texts), asset_class)
        if is_lot[row]:
            left_out["lots of a position that is counted"].append(row)
        elif is_total_row(row, symbol, texts):
            left_out["totals"].append(row)
        elif symbol or is_cash[row]:
            kept.append(row)
            labels[row] = symbol or name or next(filter(mentions_cash, texts), "Cash")
        elif amounts[row] == 0 or not (name or has_number(cells)):
            left_out["no symbol and no amount"].append(row)
        else:
            raise InputError(
                f"{table.where(row)}{f' ({name[:40]!r})' if name else ''} has no symbol in column "
                f"{symbols.name!r}, and is neither cash nor a total. Give its symbol, or remove it."
            )
    if not kept:
        raise InputError(NO_HOLDINGS)
    phrases = [describe_lines(lines[rows], reason) for reason, rows in left_out.items()]
    table = replace(table, left_out=[*table.left_out, *phrases]).take(np.array(kept))
    return HoldingRows(table, table[symbols], np.array(labels, object)[kept], is_cash[kept])


def _is_cash(symbol: str, name: str, asset_class: str) -> bool:
    """Return whether a row's symbol, description or asset class shows that it is cash."""
    if is_cash_name(asset_class) or mentions(name, MONEY_FUND):
        return True
    if not symbol:
        return mentions_cash(name)
    if is_currency(symbol) and (name or asset_class):  # NOK is also the ticker of a company
        return any(mentions_cash(text) or mentions(text, MONEY) for text in (name, asset_class))
    return is_cash_name(symbol) or ("cash" in name.lower() and is_cash_name(name))


def _is_sum(amount: float, earlier: np.ndarray, least: int, tolerance: float) -> bool:
    """Return whether an amount is the sum of at least `least` amounts just before it."""
    sums = np.nancumsum(earlier[::-1])[least - 1 :]
    return bool(np.isclose(sums, amount, rtol=tolerance, atol=0).any())


def _are_lots(table: Table, labels: list[str], amounts: np.ndarray) -> np.ndarray:
    """Return a mask of the rows that split the holding above them into its lots.

    Unless a column marks them, lots have a date that their holding lacks, name no other symbol,
    and add up to it.
    """
    for column in called(table, "discriminator|level ?of ?detail"):
        is_lot = column.matches("(?i)lot")
        if is_lot.any() and column.matches("(?i)summary").any():
            return is_lot
    date_counts = np.zeros(len(labels))
    for column in of_kind(table, "date", "text"):
        date_counts += [kind_of(cell) == "date" for cell in column.text.tolist()]
    lots_of = defaultdict(list)
    holding = 0
    for row, label in enumerate(labels):
        names_no_other = label in ("", labels[holding]) or kind_of(label) == "date"
        if date_counts[row] > date_counts[holding] and names_no_other:
            lots_of[holding].append(row)
        else:
            holding = row
    is_lot = np.zeros_like(amounts, bool)
    for holding, lots in lots_of.items():
        is_lot[lots] = np.isclose(amounts[lots].sum(), amounts[holding], rtol=0.01)
    for holding, [lot, *_] in lots_of.items():
        # One repeated amount may be chance.
        has_lots = is_lot.sum() > 1 or kind_of(labels[lot]) == "date"
        if is_lot[lot] != has_lots:
            raise InputError(
                f"{table.where(lot)} may be a lot that is counted in {labels[holding]!r} above "
                "it, or a further holding. Keep only the lots or their sum, each with its symbol."
            )
    return is_lot


def with_signs(
    rows: HoldingRows, amounts: np.ndarray, kind: str
) -> tuple[np.ndarray, Column | None]:
    """Return the amounts with shorts negative, and any column that made them so."""
    signs = None
    for column, is_short, suffices in _marks_of_shorts(rows, kind):
        if (row := first_true(is_short & (amounts > 0))) is not None:
            if not suffices or (amounts[is_short] < 0).any():
                raise InputError(
                    f"{rows.table.where(row)}: {column.name!r} marks a short, but the {kind} is "
                    "positive. Give each short a minus sign, and a quantity and its value the same "
                    "sign."
                )
            amounts = np.where(is_short, -amounts, amounts)
            signs = column
    return amounts, signs


def _marks_of_shorts(rows: HoldingRows, kind: str) -> Iterator[tuple[Column, np.ndarray, bool]]:
    """Yield a column, the shorts in it, and whether it may give them their sign."""
    table = rows.table
    worded = other_than(of_kind(table, "text"), rows.symbol_column)
    for column in not_called(worded, _NOT_OF_SIDE):
        is_side = column.is_called(_OF_SIDE)
        pattern = rf"{SHORT}|s|sh|shrt|sold|(sold |sell )?short( \w+)?" if is_side else SHORT
        yield column, column.matches(pattern), is_side and kind != "weight"
    # Some brokers show a short's sign only in its quantity or its value.
    signed = columns_for(table, "quantity", "position") or columns_for(table, "value")
    if signed and kind != "quantity":
        yield signed[0], signed[0].text.map(NEGATIVE.search).notna().to_numpy(), True
