"""The way from any source to a table: bytes, then a grid of text cells, then named columns."""

import re
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from os import PathLike
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_datetime64_any_dtype, is_numeric_dtype

from smc_stack.aliases import TableSource
from smc_stack.errors import InputError, errors_about
from smc_stack.reading.tables.arrow import TEXT, as_array
from smc_stack.reading.tables.binary import (
    PARQUET,
    WORKBOOK,
    read_parquet,
    read_sheets,
    sheet_of_data,
)
from smc_stack.reading.tables.cells import usual_kinds
from smc_stack.reading.tables.dates import looks_like_date
from smc_stack.reading.tables.delimited import SEPARATORS, split_text
from smc_stack.reading.tables.grid import Grid, check_width
from smc_stack.reading.tables.layout import table_by_values
from smc_stack.reading.tables.options import INFERRED, Options
from smc_stack.reading.tables.table import Column, Table
from smc_stack.reading.tables.text import decode, read_bytes
from smc_stack.series import from_polars, has_dates


class Vocabulary(NamedTuple):
    """What marks the table in one kind of file.

    A table is sought under a header whose words the vocabulary knows, and else by its values.
    """

    needs_numbers: bool = True
    """Whether a row of data needs a number, or only a date."""
    is_header: Callable[[Sequence[str]], bool] | None = None
    table_under_header: Callable[[Grid], Table | None] = lambda grid: None


SERIES = Vocabulary()


def is_file(source: object) -> bool:
    """Return whether a source is a path or an open file, as opposed to data in memory."""
    return isinstance(source, str | PathLike) or hasattr(source, "read")


def about(source: object) -> AbstractContextManager[None]:
    """Return a context that puts a file's name before the message of any `InputError`."""
    if isinstance(source, Table):
        source = source.file
    if not isinstance(source, str | PathLike):
        return nullcontext()
    return errors_about("Standard input" if str(source) == "-" else str(source))


def read_table(
    source: "TableSource | Table", options: Options = INFERRED, vocabulary: Vocabulary = SERIES
) -> Table:
    """Read text, a workbook, a Parquet file or Python data as a table of named columns.

    A malformed line raises `InputError`, unless `options` has a start or an end. Then the caller
    must check the lines that lie in that span. A table that was read already is returned as it is.
    """
    if isinstance(source, Table):
        return source
    if options.decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be . or , and not {options.decimal!r}.")
    if not is_file(source):
        table = _from_python(from_polars(source))
    elif (content := read_bytes(source)).startswith(PARQUET):
        frame = read_parquet(content)
        table = Table(_columns_of(frame), frame.index + 1, "Parquet")
    elif content.startswith(WORKBOOK):
        table = _from_sheets(read_sheets(content, options.sheet), vocabulary)
    else:
        table = _from_text(content, options, vocabulary)
    if not options.has_span:
        table.check_lines()
    return replace(table, decimal=options.decimal)


def _from_text(content: bytes, options: Options, vocabulary: Vocabulary) -> Table:
    text, encoding = decode(content, options.encoding)
    if vocabulary.is_header:
        lines = text.replace('"', "").split("\n", 2000)[:2000]
        lines = [line for line in lines if re.search(r"[^\W\d]{2}|^\W\d{4}-", line)]
        for separator in SEPARATORS:
            rows = (list(map(str.strip, line.split(separator))) for line in lines)
            if any(map(vocabulary.is_header, rows)):
                # Any sentence splits at spaces, so they must be the whole file's separator.
                grid = split_text(text, encoding, separator.strip(" "), keeps_all=True)
                if table := vocabulary.table_under_header(grid):
                    return table
    grid = split_text(text, encoding, options.separator)
    return table_by_values(grid, vocabulary.needs_numbers)


def _from_sheets(sheets: dict[str, Grid], vocabulary: Vocabulary) -> Table:
    tables = {
        name: table
        for name, grid in sheets.items()
        if (table := vocabulary.table_under_header(grid))
    }
    if tables:
        best_fit = max(table.header_fit for table in tables.values())
        best = [name for name in tables if tables[name].header_fit == best_fit]
        if len(best) > 1:
            raise InputError(
                f"Several sheets have such a table: {', '.join(best)}. Join them, or save one by "
                "itself."
            )
        table = tables[best[0]]
        left_out = [f"the sheet {name!r}" for name in sheets if name not in best]
    else:
        grid, left_out = sheet_of_data(sheets)
        table = table_by_values(grid, vocabulary.needs_numbers)
    return replace(table, left_out=[*table.left_out, *left_out])


def _from_python(data: TableSource) -> Table:
    try:
        frame = pd.DataFrame(data if hasattr(data, "keys") else np.atleast_1d(np.asarray(data)))
    except ValueError as error:
        raise InputError(f"The data are not a file, a series or a table: {error}") from None
    # Dates that are text, or that repeat as in a long table of symbols, are read as in a file.
    index = frame.index
    are_text = len(index) and isinstance(index[0], str) and looks_like_date(index[0])
    is_long = isinstance(data, pd.DataFrame) and has_dates(index)
    if are_text or index.nlevels > 1 or (is_long and index.has_duplicates):
        frame = frame.reset_index(allow_duplicates=True)
    return Table(_columns_of(frame), frame.index, type(data).__name__, from_python=True)


def _columns_of(frame: pd.DataFrame) -> list[Column]:
    check_width(frame.shape[1])
    columns = []
    for position, (name, cells) in enumerate(frame.items()):
        levels = name if isinstance(name, tuple) else [name]
        labels = tuple(filter(None, map(str, levels)))
        cells = cells.reset_index(drop=True)
        if is_numeric_dtype(cells):
            kind = "number" if cells.notna().any() else "missing"
        elif is_datetime64_any_dtype(cells):
            kind = "date"
        else:
            cells = as_array(cells.astype(TEXT).fillna("").str.strip())
            [kind] = usual_kinds([cells])
        columns.append(Column(labels, cells, kind, position))
    return columns
