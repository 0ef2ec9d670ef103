"""This module reads lists of dated events, announcements and splits, for one symbol or for many."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smc_stack.errors import InputError, first_true, warn
from smc_stack.reading import step5_roles as roles
from smc_stack.reading.corrections import split_ratios
from smc_stack.reading.options import Options
from smc_stack.reading.step4_table import Column, Table, about, read_table
from smc_stack.reading.step6_timeline import read_times
from smc_stack.reading.words import words_of
from smc_stack.series import days_of
from smc_stack.stack.announcements import DEFAULT_KIND, are_flags

Entry = tuple[int, Any]
"""A date in days since 1970, with an announcement's kind or a split's ratio."""
_MOVED_DAYS = 10  # a date this near to the first of a newer list is taken to have been moved


class Schedule(NamedTuple):
    """A list of announcements or splits, with the file that it came from."""

    table: pd.DataFrame
    """Its columns are `day`, `value` and `symbol`, which is empty where a row is for all."""
    file: str | None

    @property
    def symbols(self) -> list[str]:
        return sorted(set(self.table["symbol"]) - {""})

    def has(self, symbol: str) -> bool:
        """Return whether any row applies to this symbol."""
        return not self.of(symbol).table.empty

    def of(self, symbol: str) -> "Schedule":
        """Return the rows that apply to one symbol."""
        return self._replace(table=self.table[self.table["symbol"].isin(["", _key(symbol)])])

    @property
    def entries(self) -> list[Entry]:
        return sorted(
            set(zip(self.table["day"].tolist(), self.table["value"].tolist(), strict=True))
        )


def _key(symbol: str) -> str:
    """Return a symbol in the form in which it is compared, so that BRK.B is brk-b."""
    return re.sub(r"[./ ]", "-", symbol.strip().upper())


def read_announcements(source: Any) -> Schedule:
    """Read a table with a column of dates, and perhaps one of symbols and one of kinds."""
    with about(source):
        table, time, found = _dated_rows(source)
        flags = [
            c for c in table.columns if c.kind == "number" and set(table.parsed(c)[0]) <= {0, 1}
        ]
        kinds = _named(table, time, "kind", "event")
        marks = [table.parsed(column)[0] for column in flags]
        if not kinds and are_flags(marks, found["day"].to_numpy(), found["symbol"].to_numpy()):
            marked = [found[table.parsed(c)[0] == 1].assign(value=c.name.lower()) for c in flags]
            found = pd.concat(marked)
        else:
            names = _text(kinds).str.lower().to_numpy() if kinds else np.array([""] * len(found))
            found["value"] = np.where(names == "", DEFAULT_KIND, names)
        return Schedule(found, _path(source))


def read_splits(source: Any) -> Schedule:
    """Read a table with a column of dates, one of ratios, and perhaps one of symbols."""
    with about(source):
        table, time, found = _dated_rows(source)
        column = _named(table, time, "ratio", "split", "splits", "factor")
        if column is None and len(found):
            raise InputError("It needs a column called ratio, in which 2 means two for one.")
        ratios = split_ratios(table, column) if column else np.zeros(0)
        if column and (row := first_true(~(np.isfinite(ratios) & (ratios > 0)))) is not None:
            raise InputError(
                f"{table.where(row)}: '{column.cells.iloc[row]}' is no ratio of a split. Write 2 "
                "or 2:1 for two for one, and 0.1 or 1:10 for one for ten."
            )
        found = found.assign(value=ratios).drop_duplicates()
        if (row := first_true(found.duplicated(["day", "symbol"]).to_numpy())) is not None:
            raise InputError(f"{table.where(found.index[row])} gives its date a second ratio.")
        return Schedule(found, _path(source))


def splits_of_one(splits: Any, source: Any) -> list[Entry]:
    """Read the splits of one series, whose source is a ticker, a file or a table."""
    if splits is None:
        return []
    found, name = read_splits(splits), Path(source).name if isinstance(source, str | Path) else ""
    if len(found.symbols) > 1:
        found = found.of(next(filter(found.has, [name, Path(name).stem, name.split(".")[0]]), ""))
        if not found.symbols:
            raise InputError("The splits are of several symbols. Keep the rows of this series.")
    return found.entries


def _dated_rows(source: Any) -> tuple[Table, Column | None, pd.DataFrame]:
    """Read a table and its column of dates, and return those with each row's day and symbol."""
    if isinstance(source, list | tuple | pd.Index | np.ndarray):
        source = pd.DataFrame({"date": list(source)})
    table, time = roles.with_time(read_table(source, Options(), dates_suffice=True), None)
    if time is None and table.separator in (" ", ","):  # one column of dates such as July 25, 2024
        table, time = roles.with_time(
            read_table(source, Options(separator="tab"), dates_suffice=True), None
        )
    if time is None and not isinstance(table.lines, pd.DatetimeIndex):
        raise InputError("It needs a column of dates, called date.")
    if table.footer_lines:
        warn(f"{_path(source) or 'The list of dates'}: left out {'; '.join(table.left_out)}.")
    days = days_of(read_times(table, time, Options()).times)
    if (row := first_true(np.isnan(days))) is not None:
        raise InputError(f"{table.where(row)} has no date. Correct or remove it.")
    symbols = next((c for c in table.columns if c.has_role("symbol") and c is not time), None)
    keys = _text(symbols).map(_key).to_numpy() if symbols else ""
    return table, time, pd.DataFrame({"day": days.astype(int), "symbol": keys})


def _named(table: Table, time: Column | None, *words: str) -> Column | None:
    """Return the first column other than the dates whose name has one of these words."""
    others = [column for column in table.columns if column is not time and column.kind != "date"]
    return next((c for word in words for c in others if word in words_of(c.name)), None)


def _text(column: Column) -> pd.Series:
    """Return a column's cells as text, which is empty where they are missing."""
    return column.cells.astype(object).where(column.cells.notna(), "").map(str).str.strip()


def _path(source: Any) -> str | None:
    """Return the path by which a later update finds a source, if it is a file with a name."""
    is_named = isinstance(source, str | Path) and str(source) != "-"
    return str(Path(source).absolute()) if is_named else None


def merged(saved: Sequence[Entry], new: Sequence[Entry], last_day: float) -> list[Entry]:
    """Return a newer list, after those past entries of a saved one from before the newer begins.

    A calendar often lists only recent and coming dates. Each kind of announcement begins by itself.
    """

    def group(value: Any) -> Any:
        return value if isinstance(value, str) else None

    firsts = {group(value): day for day, value in reversed(new)}
    # A first date that was saved as it stands has not been moved.
    known = {(day, group(value)) for day, value in saved}
    firsts = {own: day - _MOVED_DAYS * ((day, own) not in known) for own, day in firsts.items()}
    kept = [
        (day, value)
        for day, value in saved
        if day <= last_day and day < firsts.get(group(value), np.inf)
    ]
    return sorted({*kept, *new})
