"""Tables as CSV and summaries as JSON, with spreadsheets' formulas escaped."""

import csv
import json
import re
from collections.abc import Iterable
from io import StringIO
from math import isnan

import numpy as np
import pandas as pd

from smc_stack.errors import first_true
from smc_stack.series import wall_clock

_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")


def as_text(cell: object) -> object:
    """Prefix an apostrophe to a cell that a spreadsheet would otherwise run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def from_text(cell: str) -> str:
    """Remove the apostrophe that was added to stop a cell from running as a formula."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def to_csv(table: pd.DataFrame, index: str = "time") -> bytes:
    """Return a table as CSV bytes, with its index as a first column named `index`."""
    header = csv_bytes([map(as_text, [index, *table.columns])])
    return header + lines_of(_format_cells(table.index), table)


def csv_bytes(rows: Iterable[Iterable[object]]) -> bytes:
    """Return rows of cells as CSV bytes."""
    text = StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def _float_cells(values: np.ndarray) -> np.ndarray:
    """Return numbers as Python writes them, and NaN as an empty cell.

    Arrow is five times quicker, and writes fractions of an ordinary size in the same way.
    """
    import pyarrow as pa

    cells = np.array(pa.array(values.ravel()).cast("string")).reshape(values.shape)
    others = ~((abs(values) > 1e-4) & (abs(values) < 1e9) & (values != np.floor(values)))
    cells[others] = ["" if isnan(number) else repr(number) for number in values[others].tolist()]
    return cells


def _format_cells(values: pd.Series | pd.Index) -> list[str]:
    """Return a column as CSV text cells, with floats at full precision and missing values empty."""
    if values.dtype.kind == "f":
        return _float_cells(values.to_numpy(float)).tolist()
    if values.dtype.kind in "Mm":
        return pd.Index(values).astype(str).fillna("").tolist()
    return ["" if pd.isna(cell) else str(as_text(cell)) for cell in values.tolist()]


def lines_of(labels: list[str], table: pd.DataFrame) -> bytes:
    """Return a table's rows as CSV bytes without a header, each starting with its label."""
    if all(table.dtypes == np.float64) and not re.search('[,"\r\n]', "".join(labels)):
        rows = np.column_stack([labels, _float_cells(table.to_numpy(float))]).tolist()
        return "".join(",".join(row) + "\n" for row in rows).encode()  # nothing needs quotes
    columns = [_format_cells(column) for _, column in table.items()]
    return csv_bytes(zip(labels, *columns, strict=True))


def precision_rows(times: pd.Index) -> list[int]:
    """Return the positions of the times that decide the precision with which an index is written.

    They are the first time that is not a whole day, the first that is not a whole second, and so
    on.
    """
    if times.dtype.kind not in "Mm":
        return []
    values = (wall_clock(times) if getattr(times, "tz", None) else times).to_numpy()
    firsts = []
    for unit in ("D", "s", "ms", "us"):
        row = first_true(times.notna() & (values.astype(f"{values.dtype.kind}8[{unit}]") != values))
        if row is None:
            break
        firsts.append(row)
    return firsts


def time_cells(times: pd.Index, last: int) -> list[str]:
    """Return the `last` few times as text, formatted as they would be in the whole column."""
    samples = precision_rows(times)
    return _format_cells(times[[*samples, *range(len(times) - last, len(times))]])[len(samples) :]


def to_json(value: object, indent: int | None = 2) -> bytes:
    """Return a value as strict JSON bytes, with null in place of NaN and infinities."""
    with_nans = json.dumps(value, default=np.generic.item)
    with_nulls = json.loads(with_nans, parse_constant=lambda _: None)
    return (json.dumps(with_nulls, indent=indent) + "\n").encode()
