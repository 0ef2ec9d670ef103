"""The vocabulary of holdings: which of an export's headers heads them, and which lines they are."""

import re
from dataclasses import replace
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

import pandas as pd

from smc_stack.errors import InputError
from smc_stack.reading.holdings.columns import lists_trades, symbol_column
from smc_stack.reading.holdings.lines import (
    Line,
    describe_lines,
    is_header,
    is_prose,
    lines_of,
    open_positions,
)
from smc_stack.reading.holdings.words import (
    AMOUNT_ROLES,
    NEGATIVE,
    SYMBOL_ROLES,
    TICKER,
    currency_code,
    is_cash_name,
    role_of,
    scale_in,
)
from smc_stack.reading.tables.arrow import as_array
from smc_stack.reading.tables.cells import has_number, kind_of
from smc_stack.reading.tables.choice import called
from smc_stack.reading.tables.grid import Grid
from smc_stack.reading.tables.labels import as_labels
from smc_stack.reading.tables.sources import Vocabulary
from smc_stack.reading.tables.table import Column, Table, text_columns

_OF_TRADES = "^(transaction|settlement|proceeds|action|activity|buy/sell)"
_OF_SHORTS = r"(?i)(\w+ )?(sold )?shorts?( (positions?|holdings|sales|book))?:?"
_OF_SCALE = r"(?i)\b(in|[A-Z]{3}) (thousands|millions|billions)\b|\W000s?\)"
_DATE = r"\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4}|[A-Z][a-z]{2,8} \d\d?, \d{4}"


class _Fit(IntEnum):
    NO_HOLDINGS = 0
    TRADES = 1
    SYMBOLS_AND_NUMBERS = 2
    NAMED_SYMBOLS_AND_AMOUNTS = 3


class _Section(NamedTuple):
    """A header and the lines from there to the next header."""

    header: Line
    lines: list[Line]

    @property
    def sample(self) -> list[Column]:
        """The first cells of each column, without those of lines that have only one."""
        return _columns(
            self.header.cells, [line for line in self.lines[:500] if any(line.cells[1:])]
        )

    @property
    def symbol_position(self) -> int:
        symbols = symbol_column(self.sample)
        return symbols.position if symbols else 0

    @property
    def fit(self) -> _Fit:
        if not symbol_column(self.sample):
            return _Fit.NO_HOLDINGS
        roles = set(self.header.roles)
        if roles & SYMBOL_ROLES and roles & AMOUNT_ROLES:
            return _Fit.NAMED_SYMBOLS_AND_AMOUNTS
        has_numbers = any(has_number(line.cells) for line in self.lines)
        return _Fit.SYMBOLS_AND_NUMBERS if has_numbers else _Fit.NO_HOLDINGS

    def lists_trades(self, header_suffices: bool = True) -> bool:
        columns = self.sample
        is_so_named = header_suffices and called(columns, _OF_TRADES)
        return bool(is_so_named) or any(map(lists_trades, columns))

    def ends_at(self, header: Line) -> bool:
        """Return whether a line that looks like a header is one.

        It may instead be a row of units under this header, or a holding whose amount is no number.
        """
        if not self.lines:
            has_other_width = len(header.cells) != len(self.header.cells)
            return has_other_width or len(header.roles) >= len(self.header.roles)
        if header.names == self.header.names or "ticker" in header.roles or not self.fit:
            return True
        above = self.lines[-1]
        symbol = header.cell(self.symbol_position)
        is_apart = header.number > above.number + 1 or len(above.filled) < 2
        is_like_holding = TICKER.fullmatch(symbol) and not role_of(symbol)
        return is_apart and len(header.roles) > (2 if is_like_holding else 0)


def _columns(names: list[str], lines: list[Line]) -> list[Column]:
    cells = [as_array([line.cell(position) for line in lines]) for position in range(len(names))]
    return text_columns(as_labels(names), cells)


def _table_under_header(grid: Grid) -> Table | None:
    """Return the holdings and their totals, or None if no header shows a row for each holding."""
    lines = lines_of(grid)
    statement = open_positions(lines)
    above, sections = _split(statement or lines)
    candidates = _candidates(sections)
    if not candidates:
        return None
    best = max(candidates, key=lambda section: (section.fit, len(section.header.filled)))
    left_out = ["the statement's totals and its other sections"] if statement else []
    pages = []
    for section in sections:
        header = section.header
        is_rival = section in candidates and section.fit == _Fit.NAMED_SYMBOLS_AND_AMOUNTS
        if header.names == best.header.names:
            pages.append(section)
        elif is_rival or _holds_more(section, best):
            raise InputError(
                f"Lines {best.header.number} and {header.number} head two tables of holdings with "
                "different columns. Join them under one header, or remove one."
            )
        elif header < best.header and not section.fit:
            above += [header, *section.lines]
        else:
            end = max([header, *section.lines]).number
            what = "a table of trades" if section.lists_trades() else "another table"
            left_out.append(describe_lines(range(header.number, end + 1), what))
    _check_no_holding_above(above, best)
    body, notes = _body_and_notes(pages, above)
    if not body:
        return None
    if notes:
        left_out.append(describe_lines([line.number for line in notes], "titles or notes"))
    names = _names_with_units(best)
    _check_titles(notes, body, best.header, names)
    columns = _checked_columns(names, body)
    # Where the sign comes first, as in $1,200, a comma marks thousands.
    is_english = any(column.matches(r"\W?[$£]\d{1,3},\d{3}\)?").any() for column in columns)
    return Table(
        columns=columns,
        lines=pd.Index([line.number for line in body]),
        form=grid.form,
        separator=grid.separator,
        usual_decimal="." if is_english else None,
        left_out=left_out,
        header_fit=_Fit.TRADES if any(map(lists_trades, columns)) else best.fit,
    )


HOLDINGS = Vocabulary(is_header=is_header, table_under_header=_table_under_header)


def _split(lines: list[Line]) -> tuple[list[Line], list[_Section]]:
    """Return the lines above the first header, and a section for each header."""
    above: list[Line] = []
    sections: list[_Section] = []
    for line in lines:
        if is_header(line.cells) and (not sections or sections[-1].ends_at(line)):
            sections.append(_Section(line, []))
        else:
            (sections[-1].lines if sections else above).append(line)
    return above, sections


def _candidates(sections: list[_Section]) -> list[_Section]:
    """Return the sections that may be of holdings. Tables of trades count if there is no other."""
    usable = [section for section in sections if section.fit]
    are_several = len({section.header.names for section in sections if section.lines}) > 1
    return [section for section in usable if not section.lists_trades(are_several)] or usable


def _holds_more(section: _Section, best: _Section) -> bool:
    """Return whether a later section has tickers with numbers, or cash that the best may lack."""
    if section.header < best.header or section.lists_trades():
        return False
    roles = section.header.roles
    if section.fit and "ticker" in roles:
        return True
    has_cash = any(is_cash_name(line.filled[0]) for line in section.lines)
    return (
        has_cash and ("value" in roles or "amount" in roles) and "weight" not in best.header.roles
    )


def _check_no_holding_above(above: list[Line], section: _Section) -> None:
    for line in above:
        is_alike = len(line.names) == len(section.header.names) and has_number(line.names[-1:])
        if is_alike and TICKER.fullmatch(line.cell(section.symbol_position)):
            raise InputError(f"Line {line.number} looks like a holding. Move it below the header.")


def _body_and_notes(pages: list[_Section], above: list[Line]) -> tuple[list[Line], list[Line]]:
    """Return the lines of data in sections that share a header, and the prose above and in them."""
    position = pages[0].symbol_position
    symbols = [cell for page in pages for cell in page.sample[position].head(500) if cell]
    among_tickers = len(list(filter(TICKER.fullmatch, symbols))) >= len(symbols) / 2
    body = []
    notes = list(above)
    titles = above
    dates = set()
    for page in pages:
        title = " ".join(cell for line in titles if len(line.filled) < 3 for cell in line.filled)
        dates.update(re.findall(_DATE, title)[:1])
        titles = []
        end = page.header.number
        for line in page.lines:
            is_title = page is not pages[-1] and line is page.lines[-1]
            is_apart = line.number > end + 1 and not is_title
            if (is_apart and _is_summary(line, page.header)) or is_prose(
                line.filled, line.cell(position), among_tickers, is_apart, is_title
            ):
                titles.append(line)
            else:
                body.append(line)
                end = line.number
        notes += titles
    if len(dates) > 1:
        raise InputError(
            f"Line {pages[1].header.number} heads a second table, and the tables' titles have "
            "different dates. Keep one, or join them under one header with a column called date."
        )
    return body, notes


def _is_summary(line: Line, header: Line) -> bool:
    """Return whether a line has a label and a figure or two, in columns of its own."""
    label = line.cell(0)
    is_narrow = len(line.cells) < min(4, len(header.names) - 1)
    return is_narrow and role_of(label) in ("value", "other figure") and not label.isupper()


def _names_with_units(section: _Section) -> list[str]:
    """Return the names in a header. Those of amounts gain any unit that stands just below them."""
    units = section.lines[0]
    has_units = kind_of(units.cell(section.symbol_position)) == "missing"
    has_units &= not has_number(units.cells)
    return [
        f"{name} {units.cell(position)}".strip()
        if has_units and role_of(name) in AMOUNT_ROLES
        else name
        for position, name in enumerate(section.header.cells)
    ]


def _check_titles(titles: list[Line], body: list[Line], header: Line, names: list[str]) -> None:
    """Raise `InputError` if a title changes what the amounts below it mean."""
    is_scaled = any(scale_in(name) != 1 or role_of(name) == "weight" for name in names)
    for title in titles:
        text = " ".join(title.filled)
        if re.fullmatch(_OF_SHORTS, text):
            below = [line for line in body if line > title]
            if below and not any(map(NEGATIVE.search, below[0].cells)):
                raise InputError(
                    f"Line {title.number} heads short positions. Give each of those a minus sign."
                )
        if title < header and re.search(_OF_SCALE, text) and not is_scaled:
            raise InputError(
                f"Line {title.number} gives the amounts a scale. Put that in their column's "
                "header, as in Value (000s), or remove the line."
            )


def _checked_columns(names: list[str], body: list[Line]) -> list[Column]:
    """Return the lines as named columns, or raise if a line's cells do not fit the header."""
    if all(line.cell(0) == str(row) and line.cell(len(names)) for row, line in enumerate(body, 1)):
        names = ["", *names]  # R gives its row numbers no header
    columns = _columns(names, body)
    named = max(column.position for column in columns if column.labels) + 1
    kinds = [column.kind for column in columns]
    for line in body:
        is_long = any(line.cells[len(names) :]) or has_number(line.cells[named:])
        is_short = "number" in kinds[len(line.cells) : named] and all(line.cells[2:] or [""])
        if is_long or is_short:
            raise InputError(
                f"Line {line.number} has {'more' if is_long else 'fewer'} cells than the header. "
                "Correct it, and put a number or name that has a separator in quotation marks."
            )
    for left, right in pairwise(columns):
        # DEGIRO puts a currency under the value's header, and the value in the next column.
        is_shifted = left.kind == "text" and role_of(left.name) == "value" and not right.labels
        if is_shifted and all(map(currency_code, filter(None, left.text))):
            columns[left.position] = replace(left, labels=("Local currency",))
            columns[right.position] = replace(right, labels=left.labels)
    return columns
