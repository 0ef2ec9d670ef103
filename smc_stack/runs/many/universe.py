"""The named series in files, tables and tickers, and the names of their folders."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Any
from warnings import catch_warnings

from smc_stack.aliases import JSON, TableSource
from smc_stack.containers import as_list, map_values
from smc_stack.errors import InputError, check_known, first_few
from smc_stack.notices import LOG
from smc_stack.reading.prices.fields import series_in
from smc_stack.reading.prices.returns import Reading, interpret
from smc_stack.reading.prices.roles import SERIES_ROLES, series_column
from smc_stack.reading.tables.binary import SeveralSheetsError
from smc_stack.reading.tables.choice import with_role, without_role
from smc_stack.reading.tables.lookup import only
from smc_stack.reading.tables.options import Options
from smc_stack.reading.tables.sources import about, is_file, read_table
from smc_stack.reading.tables.table import Column, Table
from smc_stack.reading.times.columns import (
    splitting_column,
    warn_of_other_dates,
    with_time,
)
from smc_stack.reading.yahoo.history import daily_bars
from smc_stack.series import from_polars

UNNAMED = "series"
_SUFFIXES = re.compile(r"(?i)(\.(csv|tsv|txt|xlsx?|parquet|gz|zip))+$")
_RESERVED = re.compile(r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\..*)?|summary\.csv")


@dataclass
class Member:
    """One series of a panel, with its table of data or the error from reading it."""

    symbol: str
    table: Table | None = None
    """None for a ticker, or for a file that could not be read."""
    error: str | None = None


def folder_name(symbol: str) -> str:
    """Return a safe folder name for a symbol.

    A plain symbol is kept. Any other is sanitised, and gets a hash that keeps it distinct.
    """
    is_plain = re.fullmatch(r"[A-Za-z0-9^][\w^=.-]{0,79}", symbol, re.ASCII)
    if is_plain and not symbol.endswith(".") and not _RESERVED.fullmatch(symbol):
        return symbol
    safe = re.sub(r"[^A-Za-z0-9]+", "_", symbol).strip("_")[:40]
    return f"_{safe}-{sha256(symbol.encode()).hexdigest()[:8]}"


def _symbol_column(table: Table, name: str | None) -> Column | None:
    """Return the column that says which asset each row of a long table belongs to, or None."""
    if name is not None:
        return only(table, name)
    named = without_role(with_role(table.columns, "symbol"), "close")
    # Numbers are symbols only where they repeat.
    repeating = (c for c in named if c.kind == "text" or c.cells.nunique() < len(c.cells) / 10)
    return next(repeating, None) or splitting_column(table)


def _members_of(
    source: TableSource,
    options: Options,
    symbol_column: str | None,
    tell: Callable[[str], None],
    sheet: str | None = None,
) -> list[Member]:
    """Return the series in one source, or in one `sheet` of several, and `tell` how it was read."""
    name = type(source).__name__
    stem = UNNAMED
    if is_file(source):
        name = str(source)
        stem = sheet or _SUFFIXES.sub("", Path(source).name)
        stem = stem.encode(errors="replace").decode()  # a file's name need not be text
    try:
        with about(source):
            try:
                table = read_table(source, replace(options, sheet=sheet or options.sheet))
            except SeveralSheetsError as several:
                if name == "-":
                    raise
                tell(f"Read {name}: a sheet at a time.{_left_out(several.left_out)}")
                return [
                    member
                    for title in several.sheets
                    for member in _members_of(source, options, symbol_column, tell, title)
                ]
            tables, description = _split(table, options, symbol_column, stem)
    except InputError as error:
        return [Member(stem, error=str(error))]
    tell(f"Read {name}: {description}")
    return list(map(Member, tables, tables.values()))


def _split(
    table: Table, options: Options, symbol_column: str | None, stem: str
) -> tuple[dict[str, Table], str]:
    """Return a table for each series, and their layout in words. A lone one is called `stem`."""
    table = with_time(table, options.date_column)
    symbols = _symbol_column(table, symbol_column)
    wide = {} if symbols or options.column else series_in(table)
    tables = {stem: table}
    layout = "one series"
    if symbols:
        names = symbols.cells.astype(str)
        rows_by_symbol = names.groupby(names, sort=False).indices
        tables = map_values(table.take, rows_by_symbol)
        layout = f"{len(tables)} series, named in the column {symbols.name!r}"
    elif wide:
        if options.date_column is None:
            warn_of_other_dates(table)
        tables = {symbol: _subtable(table, columns) for symbol, columns in wide.items()}
        layout = f"{len(tables)} series, side by side"
    # The series of a long table share their columns, so the first stands for all.
    groups = wide.values() or [table.columns]
    used = filter(None, map(partial(_series_among, options), tables.values(), groups))
    shown = first_few(list(tables), 8)
    return tables, f"{layout} ({shown}); {_describe_columns(table, symbols, list(used))}"


def _subtable(table: Table, columns: list[Column]) -> Table:
    """Return a table of only these columns, after any of times."""
    kept = enumerate(filter(None, [table.time, *columns]))
    return replace(table, columns=[replace(c, position=place) for place, c in kept], time=None)


def _series_among(options: Options, table: Table, columns: list[Column]) -> Column | None:
    """Return which of `columns`, the last columns of `table`, a run would forecast, or None."""
    if len(columns) == 1:
        return columns[0]
    with suppress(InputError):  # its own job will say what is wrong with it
        series = series_column(with_time(table, options.date_column), options.column)
        return columns[series.position - len(table.columns)]
    return None


def _describe_columns(table: Table, symbols: Column | None, used: list[Column]) -> str:
    """Return text that names the columns that were read, and the columns and lines left out."""
    fields = ", ".join(dict.fromkeys(repr(c.name) for c in used if c.labels != ("series",)))
    text = f"values from {fields}; " if fields else ""
    if table.time:
        text += f"times from {table.time.name!r}; "
    text += f"{table.form}.{_left_out(table.left_out)}"
    positions = {column.position for column in (*used, table.time, symbols) if column}
    if unused := ", ".join(repr(c.name) for c in table.numeric() if c.position not in positions):
        text += f" Left out, unless used as payouts, bars or covariates: {unused}."
    return text


def _left_out(blocks: Sequence[str]) -> str:
    """Return a sentence that lists the skipped lines or sheets, or "" if there are none."""
    return f" Left out: {'; '.join(blocks)}." if blocks else ""


def peek(member: Member, reading: Mapping[str, Any]) -> Reading | None:
    """Read a series ahead of its job, or return None. That job will say what is wrong with it."""
    options = Options(**reading)
    with suppress(InputError), catch_warnings(action="ignore"):
        return interpret(member.table or daily_bars(member.symbol, options.start), options)
    return None


def named_by_column(member: Member, expected: Collection[str]) -> Member:
    """Return the member renamed after its only numeric column, if that seems to be its symbol.

    A table of one series is otherwise named after its file. `expected` holds the known symbols.
    """
    numeric = member.table.numeric() if member.table else []
    if len(numeric) != 1 or member.symbol in expected:
        return member
    [column] = numeric
    is_a_field = column.has_role(*SERIES_ROLES) or column.name in ("0", "1")
    if column.name in expected or (member.symbol == UNNAMED and not is_a_field):
        return replace(member, symbol=column.name)
    return member


def reading_keys(given: JSON) -> JSON:
    """Check a Python call's keywords for the reader, and return those set in a form to save."""
    check_known("argument", given, Options.__annotations__)
    return {
        key: str(value) if key in ("start", "end") else value
        for key, value in given.items()
        if value is not None
    }


def members(
    sources: TableSource | Sequence[TableSource],
    tickers: Sequence[str],
    options: Options,
    symbol_column: str | None,
    tell: Callable[[str], None] = LOG.info,
) -> list[Member]:
    """Return the series in a file, a table or a list of them, and `tell` how each was read."""
    sources = from_polars(sources)
    if is_file(sources) or hasattr(sources, "keys"):
        sources = [sources]
    series = [
        member for source in sources for member in _members_of(source, options, symbol_column, tell)
    ]
    if sum(member.symbol == UNNAMED for member in series) > 1:
        series = [named_by_column(member, ()) for member in series]
    series += map(Member, dict.fromkeys(as_list(tickers)))
    if not series:
        raise InputError("There are no series. Give files, or tickers with --ticker.")
    check_distinct([member.symbol for member in series])
    return series


def check_distinct(symbols: Sequence[str]) -> None:
    """Raise `InputError` if two symbols would share a folder name, ignoring case."""
    taken: set[str] = set()
    for symbol in symbols:
        if (name := folder_name(symbol).lower()) in taken:  # some disks ignore case
            raise InputError(
                f"Two series are called {symbol!r}. Rename a file, or give one source for it."
            )
        taken.add(name)
