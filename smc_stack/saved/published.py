"""The file `published.csv`: the record of each next forecast that a run has given.

The file is only ever added to. A user may have saved it from a spreadsheet or damaged it, so lines
that cannot be understood are skipped, and never changed. If its header lacks a column, new rows go
under a header of their own.
"""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from math import isnan, nan
from typing import Any

import numpy as np
import pandas as pd

from smc_stack import __version__
from smc_stack.aliases import JSON
from smc_stack.containers import without_repeats
from smc_stack.errors import InputError
from smc_stack.predictive.levels import RISK_COLUMNS
from smc_stack.saved.contents import Append, Changes, Contents, end_after
from smc_stack.saved.source import read_summary
from smc_stack.saved.tables import as_text, csv_bytes, from_text
from smc_stack.series import label

PUBLISHED = "published.csv"
_LOSSES = ("var99", "var95", "es975")
_NUMBERS = (*RISK_COLUMNS, "position", *_LOSSES)
_LABELS = ("time", "as_of", "series", "symbol", "version", "inputs")  # text, even if all digits
_ROUNDING = 1e-5  # a spreadsheet saves fewer digits than it was given


def record_of(summary: JSON, inputs: str) -> JSON | None:
    """Return the row that records a summary's next forecast, or None if it has none.

    `inputs` is a hash of the data and the settings behind the forecast.
    """
    if not (forecast := summary.get("next")):
        return None
    position = summary.get("position") or {}
    return {
        "time": summary.get("next_time"),
        **{name: forecast.get(name) for name in RISK_COLUMNS},
        "position": position.get("amount"),
        **{name: position.get(name) for name in _LOSSES},
        "as_of": summary["last"],
        "series": summary.get("series", ""),
        "version": __version__,
        "inputs": inputs,
    }


def short_hash(hexdigest: str) -> str:
    """Return a hash as it is recorded. Its letter stops a spreadsheet from reading a number."""
    return f"h{hexdigest[:16]}"


def is_new(folder: Contents, record: JSON) -> bool:
    """Return whether a record differs from the folder's last in its series, inputs or numbers."""
    header, lines = _sections(folder.read(PUBLISHED))[-1]
    last = next(_rows(header, lines[-1:]), {})
    if any(last.get(name) != _one_line(record[name]) for name in ("series", "inputs")):
        return True
    # A change to a user's own code shows in the numbers alone.
    old, new = ([_number(row.get(name)) for name in _NUMBERS] for row in (last, record))
    return not np.allclose(old, new, rtol=_ROUNDING, atol=1e-9, equal_nan=True)


def appended(folder: Contents, name: str, rows: list[JSON]) -> Changes:
    """Return the change that adds these rows to a CSV file, and keeps every byte that it has."""
    if not rows:
        return {}
    old = folder.read(name)
    columns = without_repeats(key for row in rows for key in row)
    header, _ = _sections(old)[-1]
    if set(columns) - set(header):
        header = columns
        rows = [{column: column for column in header}, *rows]
    content = csv_bytes([_cell(row.get(column)) for column in header] for row in rows)
    if not old:
        return {name: content}
    return {name: Append(end_after(old), content if old.endswith(b"\n") else b"\n" + content)}


def recorded(folder: Contents, record: JSON | None) -> Changes:
    """Return the change that adds a record to a folder's `published.csv`, if it is a new one."""
    return appended(folder, PUBLISHED, [record]) if record and is_new(folder, record) else {}


def is_lost(folder: Contents, name: str) -> bool:
    """Return whether a file of the record is gone, though a command has recorded a forecast.

    Only a command's summary names its series. The version that began the record also added alerts.
    """
    summary = {} if folder.end(name) else read_summary(folder)
    return bool(summary.keys() >= {"series", "alerts"} and summary.get("next"))


def check_kept(folder: Contents, where: str) -> None:
    """Raise `InputError` if a folder has lost its record, which nothing can compute again."""
    if is_lost(folder, PUBLISHED):
        raise InputError(
            f"{PUBLISHED} is missing from {where}. Restore it from a copy, or put an empty file "
            "of that name there to start a new record."
        )


def read(folder: Contents | None, name: str) -> pd.DataFrame:
    """Return a file's whole rows, or an empty table if it is absent or cannot be read.

    Times and names are text. Any other cell is a number if it reads as one, and NaN if it is empty.
    """
    content = None
    with suppress(OSError):
        if folder:
            content = folder.read(name)
    return pd.DataFrame([row for section in _sections(content) for row in _rows(*section)])


def in_force(records: pd.DataFrame, series: str) -> pd.DataFrame:
    """Return the records of a series that count in a backtest: the last for each `as_of`.

    One that was made after a later `as_of` had been published had hindsight, and is left out.
    """
    if {"series", "as_of", *RISK_COLUMNS} - set(records):
        return pd.DataFrame(columns=[*_NUMBERS, "time", "as_of", "series"])
    kept = records[records["series"] == _one_line(series)]
    order = kept["as_of"].map(_place_in_time).astype(float)
    kept = kept[order >= order.cummax()].drop_duplicates("as_of", keep="last")
    numbers = {name: kept[name].map(_number).astype(float) for name in _NUMBERS if name in kept}
    return kept.assign(**numbers).reset_index(drop=True)


def with_outcomes(records: pd.DataFrame, observed: pd.Series) -> pd.DataFrame:
    """Return the records whose outcome is known, with it in the column `observed`.

    A record's outcome is the value in the row that follows its `as_of`.
    """
    times = observed.index[:-1] if len(records) else ()
    outcomes = dict(zip(map(label, times), observed.to_numpy()[1:], strict=False))
    joined = records.assign(observed=records["as_of"].map(outcomes).astype(float))
    return joined.dropna(subset="observed")


def _place_in_time(as_of: object) -> float:
    """Return a number that puts ISO times or row numbers in order, or NaN for any other cell."""
    if isinstance(as_of, str) and re.match(r"\d{4}-\d\d", as_of):
        with suppress(ValueError):
            return pd.Timestamp(as_of).timestamp()
    return _number(as_of)


def _number(cell: Any) -> float:
    """Return a cell as a number, or NaN if it is none."""
    try:
        return float(cell)
    except (TypeError, ValueError):
        return nan


def _one_line(text: str) -> str:
    """Return text without line breaks, so that damage to one line cannot spread to others."""
    return re.sub(r"[\r\n]", " ", text).encode(errors="replace").decode()


def _cell(value: object) -> object:
    """Return a value as it is to be written: text on one line, and a missing value empty."""
    if isinstance(value, str):
        return as_text(_one_line(value))
    return "" if pd.isna(value) else value


def _cells(line: str) -> list[str]:
    """Return the cells of one line, or none if it is not CSV."""
    try:
        return [from_text(cell) for cell in next(csv.reader([line]))]
    except csv.Error:
        return []


def _is_header(line: str) -> bool:
    """Return whether a line names a column of times, and holds no number."""
    cells = _cells(line) if "time" in line or "as_of" in line else []
    return bool({"time", "as_of"} & set(cells)) and all(isnan(_number(c)) for c in cells)


def _sections(content: bytes | None) -> list[tuple[list[str], list[str]]]:
    """Return each header in a file, with the lines under it. An empty file has an empty one."""
    sections: list[tuple[list[str], list[str]]] = []
    text = (content or b"").decode("utf-8-sig", errors="replace")
    for line in filter(None, text.replace("\r", "\n").split("\n")):
        if not sections or _is_header(line):
            sections.append((_cells(line), []))
        else:
            sections[-1][1].append(line)
    return sections or [([], [])]


def _rows(header: list[str], lines: list[str]) -> Iterator[JSON]:
    """Yield the lines that have a cell for each column. In any other, a number may be cut short."""
    for cells in map(_cells, lines):
        if any(cells) and len(cells) == len(header):
            yield {
                name: cell if name in _LABELS or (cell and isnan(_number(cell))) else _number(cell)
                for name, cell in zip(header, cells, strict=True)
            }
