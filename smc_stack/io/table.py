"""A table of named columns, cut out of a grid's titles, headers and footers."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smc_stack.errors import InputError
from smc_stack.io import grid, numbers
from smc_stack.io.dates import looks_like_date
from smc_stack.io.text import read_bytes
from smc_stack.storage.formats import from_text, label

_SAMPLE_ROWS = 120


class Column(NamedTuple):
    labels: tuple[str, ...]
    """One for each header row."""
    cells: pd.Series
    kind: str
    """What most cells are: "date", "number", "text" or "missing"."""
    position: int

    @property
    def name(self) -> str:
        return " ".join(self.labels) or str(self.position + 1)

    @property
    def is_text(self) -> bool:
        return self.cells.dtype == grid.TEXT


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    lines: pd.Index
    """Line numbers; or, for data from Python, the index that they came with."""
    form: str
    separator: str | None = None
    decimal: str | None = None
    from_python: bool = False

    def where(self, row: int) -> str:
        return f"Row {label(self.lines[row])}" if self.from_python else f"Line {self.lines[row]}"

    def take(self, rows: np.ndarray) -> "Table":
        columns = [
            c._replace(cells=c.cells.iloc[rows].reset_index(drop=True)) for c in self.columns
        ]
        return replace(
            self,
            columns=columns,
            lines=self.lines[rows],
            decimal=self.decimal or self._shown_decimal,
        )

    @cached_property
    def _shown_decimal(self) -> str | None:
        return _decimal_in([c.cells for c in self.columns if c.kind == "number" and c.is_text])

    def decimal_of(self, column: Column, ratios_only: bool = False) -> str:
        """The decimal mark. Where only ratios matter, a doubt that scales every cell is none."""
        if not column.is_text:
            return "."
        if mark := self.decimal or _decimal_in([column.cells]) or self._shown_decimal:
            return mark
        cells = column.cells[~numbers.missing(column.cells)]
        marked = cells.str.contains(r"\d[.,]\d").to_numpy(bool)
        has_comma = bool(cells.str.contains(",").any())
        if (
            not marked.any()
            or (not has_comma and self.separator in (",", None))
            or (ratios_only and marked.all())
        ):
            return "," if has_comma and self.separator != "," else "."
        row = cells.index[marked][0]
        raise InputError(
            f"{self.where(row)}: '{cells[row]}' may have a decimal mark or a thousands mark, and no "
            "other cell tells which. Settle it with --decimal . or --decimal ,"
        )

    def numbers(self, column: Column, ratios_only: bool = False) -> np.ndarray:
        if not column.is_text:
            return column.cells.to_numpy(float, na_value=np.nan, copy=True)
        values, bad = numbers.parse(column.cells, self.decimal_of(column, ratios_only))
        for row in np.flatnonzero(bad)[:1]:
            cell = column.cells.iloc[row]
            cure = (
                "If the decimal mark is misread, give --decimal."
                if numbers.looks_numeric(cell)
                else "Correct it, or leave the cell empty."
            )
            raise InputError(
                f"{self.where(row)}: '{cell[:60]}' in column {column.name!r} is not a number. {cure}"
            )
        return values


def _decimal_in(columns: list[pd.Series]) -> str | None:
    counts = [numbers.votes(cells.iloc[:: max(len(cells) // 2000, 1)]) for cells in columns]
    point, comma = np.sum([(0, 0), *counts], axis=0)
    return None if point == comma == 0 else "." if point >= comma else ","


def _kind(cell: str) -> str:
    if numbers.is_missing(cell):
        return "missing"
    return "date" if looks_like_date(cell) else "number" if numbers.looks_numeric(cell) else "text"


def _usual_kind(cells: pd.Series) -> str:
    thinned = cells.iloc[:: 1 + len(cells) // 50_000]
    present = thinned[~numbers.missing(thinned)]
    # From the end, so that in a tie the data beat their header.
    sample = present.iloc[:: -max(len(present) // _SAMPLE_ROWS, 1)]
    counts = Counter(kind for kind in map(_kind, sample) if kind != "missing")
    if len(sample) < 20:  # a row or two under several lines of titles
        counts["text"] = (
            min(counts["text"], 0.5) if counts["date"] or counts["number"] else counts["text"]
        )  # type: ignore[assignment]
    return max(counts, key=lambda kind: counts[kind]) if counts.total() else "missing"


class _Rows:
    """Tells rows of data from the text around them."""

    def __init__(self, cells: pd.DataFrame) -> None:
        self.cells = cells
        kinds = [_usual_kind(column) for _, column in cells.items()]
        self.dates = [i for i, kind in enumerate(kinds) if kind == "date"][:1]
        self.numbers = [i for i, kind in enumerate(kinds) if kind == "number"]

    def row(self, index: int) -> list[str]:
        return self.cells.iloc[index].tolist()

    def is_data(self, index: int, strictly: bool = False) -> bool:
        row = self.row(index)
        kinds = [_kind(row[i]) for i in self.numbers]
        if self.dates:
            cell = row[self.dates[0]]
            if _kind(cell) == "date":
                return "number" in kinds or not strictly
            return "number" in kinds and "text" not in kinds and bool(re.match(r"\d", cell))
        if kinds[:1] == ["number"] and len(kinds) > 1:  # a number that may be a date
            return True
        return "text" not in kinds and "date" not in kinds and ("number" in kinds or not strictly)

    def counts_columns(self, index: int) -> bool:
        """Whether a row is the header 0, 1, 2 that pandas writes."""
        cells = [cell for cell in self.row(index) if cell]
        return cells == [str(i) for i in range(len(cells))] and (
            len(cells) > 1 or not self.row(index)[0]
        )

    def span(self) -> tuple[int, int]:
        count = len(self.cells)
        first = (
            next((i for i in range(min(count, 10**5)) if self.is_data(i, strictly=True)), None)
            if self.numbers
            else None
        )
        if first is None:
            raise InputError(
                "It has no rows of numbers. Check the file, or give --separator or --encoding."
            )
        if first == 0 and count > 1 and self.counts_columns(0):
            first = 1
        else:
            while first and self.is_data(first - 1):
                first -= 1
        last = count
        while last > first + 1 and not self.is_data(last - 1):
            cells = [cell for cell in self.row(last - 1) if cell]
            # Without dates, a stray word is more likely a bad value than a footer.
            stray = len(cells) == self.cells.shape[1] == 1 and " " not in cells[0]
            if not self.dates and (stray or "number" in map(_kind, cells)):
                break
            last -= 1
        return first, last


def _labels(above: pd.DataFrame, needed: list[int], adjacent: np.ndarray) -> list[tuple[str, ...]]:
    """Header rows name every column of numbers. One more may name just the dates."""
    rows = above.iloc[-4:].to_numpy().tolist()
    header: list[list[str]] = []
    for row, touches in zip(rows[::-1], adjacent[::-1], strict=False):
        named = sum(bool(row[i]) for i in needed)
        if header and (not touches or len(row) == 1):
            break
        if named > len(needed) / 2 or (named and not header and named >= len(needed) - 1):
            header.insert(0, row)
        elif header or len(rows) < 2:
            break
        else:
            header.append(row)
    return [tuple(from_text(row[i]) for row in header if row[i]) for i in range(above.shape[1])]


def _from_grid(found: grid.Grid, decimal: str | None) -> Table:
    cells = found.cells
    is_comment = (cells[0].str.startswith(("# ", "//")) | (cells[0] == "#")).to_numpy(bool)
    used = (
        np.any([(column != "").to_numpy(bool) for _, column in cells.items()], axis=0) & ~is_comment
    )
    comments, widths = cells[is_comment], found.widths[used]
    cells = cells if used.all() else cells[used]
    rows = _Rows(cells)
    first, last = rows.span()
    # NumPy writes its header as a comment.
    above = (
        cells.iloc[:first]
        if first
        else comments.loc[: cells.index[0]].iloc[-1:].replace(r"^#\s*", "", regex=True)
    )
    labels = _labels(above, rows.numbers, np.diff([*above.index[-4:], cells.index[first]]) == 1)
    if (
        first
        and widths[first - 1] == cells.shape[1] - 1
        and labels[0]
        and rows.dates == [0]
        and not re.search("(?i)dat|time", labels[0][-1])
    ):
        labels = [(), *labels[:-1]]  # R gives row names no header
    body, widths = cells.iloc[first:last], widths[first:last]
    if first:
        repeated = (body[0] == cells.iloc[first - 1, 0]).to_numpy(bool, copy=True)
        if repeated.any():
            repeated[repeated] = (body[repeated] == cells.iloc[first - 1]).all(axis=1)
            body, widths = body[~repeated], widths[~repeated]
    _check_widths(body, widths)
    columns = [
        Column(labels[i], column.reset_index(drop=True), _usual_kind(column), i)
        for i, (_, column) in enumerate(body.items())
    ]
    skipped = len(cells) - last
    form = found.form + (f", {skipped} footer line(s) skipped" if skipped else "")
    return Table(columns, body.index, form, found.separator, decimal)


def _check_widths(body: pd.DataFrame, widths: np.ndarray) -> None:
    """A cell too many or too few would shift numbers into the wrong column."""
    width = body.shape[1]
    wrong = widths > width
    ends_empty = (body.iloc[:, -1] == "").to_numpy(bool)
    if not ends_empty[widths == width].any():  # else empty last cells may be dropped
        wrong |= (widths < width) & (widths > 1)
    for row in np.flatnonzero(wrong)[:1]:
        raise InputError(
            f"Line {body.index[row]} has {widths[row]} cells, where the others have {width}. Correct "
            "it: quote numbers that contain the separator, or remove a line that is cut short."
        )


def _from_frame(frame: pd.DataFrame, form: str, decimal: str | None, from_python: bool) -> Table:
    columns = []
    for position, (name, cells) in enumerate(frame.items()):
        labels = tuple(
            str(part) for part in (name if isinstance(name, tuple) else [name]) if part != ""
        )
        cells = cells.reset_index(drop=True)
        if pd.api.types.is_numeric_dtype(cells):
            kind = "number" if cells.notna().any() else "missing"
        elif pd.api.types.is_datetime64_any_dtype(cells):
            kind = "date"
        else:
            cells = cells.astype(grid.TEXT).fillna("").str.strip()
            kind = _usual_kind(cells)
        columns.append(Column(labels, cells, kind, position))
    lines = frame.index if from_python else pd.RangeIndex(1, len(frame) + 1)
    return Table(columns, lines, form, None, decimal, from_python)


def is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) or hasattr(source, "read")


@contextmanager
def about(source: Any) -> Iterator[None]:
    """Put a file's name before any complaint about it."""
    try:
        yield
    except InputError as error:
        if not isinstance(source, str | os.PathLike):
            raise
        raise InputError(f"{'Standard input' if str(source) == '-' else source}: {error}") from None


def read_table(
    source: Any,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Table:
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be . or , and not {decimal!r}.")
    if not is_file(source):
        try:
            frame = pd.DataFrame(
                source if hasattr(source, "keys") else np.atleast_1d(np.asarray(source))
            )
        except ValueError as error:
            raise InputError(f"The data are not a file, a series or a table: {error}") from None
        return _from_frame(frame, type(source).__name__, decimal, True)
    content = read_bytes(source)
    if content[:4] == b"PAR1":
        frame = grid.from_parquet(content)
        unnamed_count = frame.index.names == [None] and frame.index.dtype.kind == "i"
        return _from_frame(frame.reset_index(drop=unnamed_count), "Parquet", decimal, False)
    if content[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        return _from_grid(grid.from_workbook(content, sheet), decimal)
    return _from_grid(grid.from_text(content, encoding, separator), decimal)
