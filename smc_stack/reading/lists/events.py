"""Lists of announcements and splits, and which of their rows are about a series."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, TypeAlias
from unicodedata import normalize

import numpy as np
import pandas as pd

from smc_stack.aliases import TableSource
from smc_stack.errors import InputError, first_few, first_true
from smc_stack.market.announcements import DEFAULT_KIND
from smc_stack.notices import warn
from smc_stack.reading.lists.columns import (
    date_column,
    kind_column,
    local_days,
    ratio_column,
    split_ratios,
    symbol_columns,
)
from smc_stack.reading.tables.choice import listing, of_kind, other_than, used
from smc_stack.reading.tables.numbers import all_match
from smc_stack.reading.tables.options import Options
from smc_stack.reading.tables.sources import Vocabulary, about, read_table
from smc_stack.reading.tables.table import Column, Table
from smc_stack.series import from_polars

ListSource: TypeAlias = "TableSource | Sequence[object] | pd.Index | np.ndarray"
"""A file or a table, or only the dates."""
Entry = tuple[int, Any]
"""A date in days since 1970, with an announcement's kind or a split's ratio."""
_MOVED_DAYS = 10  # a date this near to the first of a newer list is taken to have been moved
_LISTS = Vocabulary(needs_numbers=False)
_DATE_WORDS = {
    "announcements": r"(report|announce|earnings|release)\w*",
    "splits": r"(ex|effective)\w*",
}


@dataclass(frozen=True, eq=False)
class EventList:
    """A list of announcements or splits, for one series or for many."""

    what: str
    """Either "announcements" or "splits"."""
    file: str | None
    rows: pd.DataFrame
    """Each row's `day`, its kind or ratio as `value`, and `where` it stands in the source."""
    labels: pd.DataFrame
    """The same rows of each column that could name their series."""
    columns_used: str
    symbol_column: str
    """The column of `labels` that names the series, or "" if none is known to."""
    symbol: str | None = None
    """Once the rows are those of one series, its symbol, or "" if the list does not mention it."""

    @property
    def _row_symbols(self) -> pd.Series:
        return self.labels.get(self.symbol_column, pd.Series("", self.labels.index))

    @cached_property
    def symbols(self) -> list[str]:
        return sorted(set(self._row_symbols) - {""})

    @property
    def title(self) -> str:
        return f"The {self.what}" + (f" in {Path(self.file).name}" if self.file else "")

    @property
    def description(self) -> str:
        """A line for the user on the columns that were used."""
        symbols = f"; symbols from {self.symbol_column!r}" if self.symbol_column else ""
        return f"{self.title}: {self.columns_used}{symbols}; {len(self.rows):,} row(s)"

    def mentions(self, name: str) -> bool:
        """Return whether any row has this symbol."""
        return _key(name) in self.symbols

    def matched(self, names: Collection[str]) -> "EventList":
        """Return the list with its symbols in the column that mentions most of these series."""
        spellings = _spellings(map(_key, names))
        counts = {name: len(spellings & _spellings(cells)) for name, cells in self.labels.items()}
        if any(counts.values()):
            return replace(self, symbol_column=max(counts, key=counts.__getitem__))
        if self.symbol_column:
            return self
        for column, cells in self.labels.items():
            if cells.nunique() > 1 and all_match(cells, r"\^?[A-Z]{1,5}([-=][A-Z]+)?|"):
                warn(
                    "list_column_ignored",
                    f"{self.title} all apply, whatever their column {column!r} says. If it names "
                    "firms, call it symbol; if it names kinds of news, call it kind.",
                    column,
                )
        return self

    def of(self, name: str) -> "EventList":
        """Return the rows that apply to a series: its own, and those without a symbol."""
        applies = self._row_symbols.isin(["", _key(name)]).to_numpy()
        symbol = _key(name) if self.mentions(name) else ""
        return replace(self, rows=self.rows[applies], labels=self.labels[applies], symbol=symbol)

    def of_only_series(self, names: Sequence[str]) -> "EventList":
        """Return the rows of a series on its own, which goes by any of these names or by none."""
        events = self.matched(names)
        symbols = events.symbols
        if name := next(filter(events.mentions, names), None):
            return events.of(name)
        if len(symbols) == 1:
            if names:
                warn(
                    "list_symbol_assumed",
                    f"{self.title} are of {symbols[0]}, which is taken to be {names[-1]!r}.",
                    names[-1],
                )
            return events.of(symbols[0])
        common = events.of("")
        if symbols and (common.rows.empty or not names):
            lack = f", and have no row for {names[-1]!r}" if names else ""
            raise InputError(
                f"{self.title} are of {len(symbols):,} symbols in {events.symbol_column!r}{lack}."
                f"{events._near_misses(names[-1:])} Keep only this series' rows, or name the "
                "file of prices after its symbol."
            )
        events.name_unmentioned(names[-1:])
        return common

    def _near_misses(self, names: Sequence[str]) -> str:
        """Return a sentence on symbols that differ from these names by an exchange's code."""
        pairs = [
            f"{symbol} for {name}"
            for symbol in self.symbols
            for name in names
            if f"-{symbol}-" in f"-{_key(name)}-" or f"-{_key(name)}-" in f"-{symbol}-"
        ]
        return f" They may have {', '.join(pairs[:5])}: spell those alike." if pairs else ""

    def name_unmentioned(
        self, names: Sequence[str], say: Callable[[str], None] | None = None
    ) -> None:
        """Warn of the series that a list of symbols does not mention.

        Most series never split, so of splits it only tells `say`, unless the spelling is in doubt.
        """
        absent = [name for name in names if not self.mentions(name)]
        if not (self.symbols and absent):
            return
        hint = self._near_misses(absent)
        text = f"{self.title} do not mention {first_few(absent, 10)}.{hint}"
        if say and self.what == "splits" and not (hint or 1 < len(absent) == len(names)):
            say(text)
        else:
            warn("series_not_listed", text)

    def check_symbols_repeated(self) -> None:
        """Refuse a list that seems to name each firm once, above its dates, as merged cells do."""
        is_blank = self._row_symbols.to_numpy() == ""
        values = self.rows["value"]
        is_alike = self.what == "splits" or values[is_blank].isin(values[~is_blank]).all()
        are_single = 1 < len(self.symbols) == (~is_blank).sum()
        row = first_true(is_blank[:-1] & ~is_blank[1:])
        if are_single and is_alike and row:
            raise InputError(
                f"There is no symbol on {self.rows['where'].iloc[row]}. Write it on every row, or "
                "give the rows that are for all series a kind of their own."
            )

    @property
    def entries(self) -> list[Entry]:
        """The rows in order. Faults are reported here, so that another series' rows do no harm."""
        rows = self.rows.dropna(subset="day").drop_duplicates(["day", "value"])
        if (row := first_true(self.rows["day"].isna())) is not None:
            warn(
                "list_date_missing",
                f"{self.title}: {self.rows['where'].iloc[row]} has no date, and is left out.",
                is_alert=True,
            )
        if self.what == "splits":
            is_bad = ~rows["value"].between(0, np.inf, "neither") | rows["day"].duplicated()
            if (row := first_true(is_bad)) is not None:
                raise InputError(
                    f"{self.title}: {rows['where'].iloc[row]} has no ratio of a split, or gives "
                    "its date a second ratio. Give each date one: 2 or 2:1 for two for one, and "
                    "0.1 or 1:10 for one for ten."
                )
        return sorted(zip(map(int, rows["day"]), rows["value"], strict=True))


@lru_cache(maxsize=2**16)
def _key(symbol: str) -> str:
    """Return a symbol in the form in which it is compared, so that BRK.B is brk-b."""
    return re.sub(r"[./:\s]+", "-", normalize("NFKC", symbol).upper()).strip("-")


def _spellings(symbols: Iterable[str]) -> set[tuple[str, bool]]:
    """Return each symbol both whole and without its exchange's code, marked as which it is."""
    distinct = set(symbols) - {""}
    whole = {(symbol, True) for symbol in distinct}
    return whole | {(symbol.split("-")[0], False) for symbol in distinct}


def names_of(source: object) -> list[str]:
    """Return the symbols that a ticker or the name of a file, such as BRK.B.csv, may stand for."""
    parts = Path(source).name.split(".") if isinstance(source, str | Path) else []
    return [".".join(parts[:count]) for count in range(len(parts), 0, -1)]


def splits_of_one(splits: "ListSource | None", source: object) -> list[Entry]:
    """Read the splits of one series, whose source is a ticker, a file or a table."""
    if splits is None:
        return []
    return read_event_list("splits", splits).of_only_series(names_of(source)).entries


def read_event_list(what: str, source: ListSource) -> EventList:
    """Read a list of "announcements" or of "splits" from a file, a table or a list of dates."""
    file = None
    if isinstance(source, str | Path) and str(source) != "-":
        file = str(Path(source).absolute())
    with about(source):
        table = _read_table(source)
        if table.lines.empty:
            rows = pd.DataFrame(columns=["day", "value", "where"])
            return EventList(what, file, rows, pd.DataFrame(), "no dates", symbol_column="")
        events = _events_in(table, what, file)
        events.check_symbols_repeated()
        return events


def _events_in(table: Table, what: str, file: str | None) -> EventList:
    table, time, other_dates = date_column(table, _DATE_WORDS[what])
    if table.footer_lines:
        warn(
            "list_rows_left_out",
            f"{file or 'The list of dates'}: left out {'; '.join(table.left_out)}.",
        )
    if time.labels and re.fullmatch(r"\d+\W\d+\W\d+", time.labels[-1]):
        raise InputError(f"'{time.labels[-1]}', above the other dates, is not a date. Correct it.")
    others = other_than(table, time, *other_dates)
    ratios = ratio_column(table, others) if what == "splits" else None
    kinds = None if ratios else kind_column(others)
    candidates, symbol_column = symbol_columns(other_than(others, ratios, kinds))
    rows = pd.DataFrame({"day": local_days(table, time), "value": DEFAULT_KIND})
    rows["where"] = [f"{'row' if table.from_python else 'line'} {line}" for line in table.lines]
    labels = pd.DataFrame({column.name: column.text.map(_key) for column in candidates}, rows.index)
    phrases = used({"dates": time, "ratios": ratios, "kinds": kinds})
    if other_dates:
        phrases[0] += f", not {listing(other_dates)}"
    if ratios:
        rows["value"] = split_ratios(table, ratios)
    elif kinds:
        rows["value"] = kinds.text.str.normalize("NFC").str.lower().replace("", DEFAULT_KIND)
    elif flags := _flags(table, others, rows["day"], labels.get(symbol_column)):
        rows = pd.concat(rows[marks].assign(value=name.lower()) for name, marks in flags.items())
        phrases.append(f"marks from {', '.join(map(repr, flags))}")
    return EventList(what, file, rows, labels.loc[rows.index], "; ".join(phrases), symbol_column)


def _read_table(source: ListSource) -> Table:
    """Read a source as a table, in which an index of dates is one more column."""
    source = from_polars(source)
    if isinstance(source, list | tuple | pd.Index | np.ndarray):
        source = pd.DataFrame({"date": list(source)})
    is_pandas = isinstance(source, pd.Series | pd.DataFrame)
    if is_pandas and source.index.inferred_type.startswith(("date", "period")):
        frame = pd.DataFrame(source)
        name = "index" if "date" in map(str.lower, map(str, frame)) else "date"
        source = frame.reset_index(names=frame.index.name or name, allow_duplicates=True)
    table = read_table(source, vocabulary=_LISTS)
    if table.separator in (" ", ",") and not of_kind(table, "date"):
        with suppress(InputError):  # one column of dates such as July 25, 2024
            whole_lines = read_table(source, Options(separator="tab"), _LISTS)
            if whole_lines.columns[0].kind == "date":
                return whole_lines
    return table


def _flags(
    table: Table, columns: list[Column], days: pd.Series, symbols: pd.Series | None
) -> dict[str, np.ndarray]:
    """Return the columns of 1 and 0 or blank, if they mark announcements and do not describe them.

    They do if there is a row for nearly every day, or if each row is marked in one of several.
    """
    flags = {}
    for column in of_kind(columns, "number"):
        values = np.nan_to_num(table.floats(column))
        if set(values) <= {0, 1}:
            flags[column.name] = values == 1
    gaps = (days if symbols is None else days.groupby(symbols)).diff().abs().dropna()
    is_daily = gaps.median() < 3
    is_each_marked = len(flags) > 1 and np.all(sum(flags.values()))
    return flags if is_daily or is_each_marked else {}


def merged(saved: Sequence[Entry], new: Sequence[Entry], last_day: float) -> list[Entry]:
    """Return a newer list, after those past entries of a saved one from before the newer begins.

    A calendar often lists only recent and coming dates. Each kind of announcement begins by itself.
    """

    def kind(value: str | float) -> str:
        return value if isinstance(value, str) else "split"

    known = {(day, kind(value)) for day, value in saved}
    starts = {
        # A first date that was saved as it stands has not been moved.
        kind(value): day if (day, kind(value)) in known else day - _MOVED_DAYS
        for day, value in reversed(new)
    }
    kept = [
        (day, value)
        for day, value in saved
        if day <= last_day and day < starts.get(kind(value), np.inf)
    ]
    return sorted({*kept, *new})
