"""The column that a user means by a name or a position."""

import re

from smc_stack.errors import InputError, unknown
from smc_stack.reading.tables.choice import column_names, listing
from smc_stack.reading.tables.table import Column, Table
from smc_stack.reading.tables.words import fold


def find(table: Table, name: str | int) -> list[Column]:
    """Return the columns with this name, matched exactly or loosely, or at this position from 1."""
    for simplify in (str, lambda text: re.sub(r"[\s_<>-]", "", fold(text))):
        wanted = simplify(str(name).strip())
        if named := [c for c in table if wanted in map(simplify, (c.name, *c.labels))]:
            return named
    return table.columns[int(wanted) - 1 : int(wanted)] if wanted.isdecimal() else []


def matching(table: Table, name: str | int) -> list[Column]:
    """Return the columns with this name or position, or raise `InputError` if there is none."""
    if columns := find(table, name):
        return columns
    error = unknown("column", name, column_names(table))
    raise InputError(f"{error}{encoding_hint(table)}")


def only(table: Table, name: str | int) -> Column:
    """Return the one column with this name or position, or raise if there is not exactly one."""
    columns = matching(table, name)
    if len(columns) > 1:
        raise InputError(
            f"Several columns are called {name!r}: {listing(columns)}. Give its full name or its "
            "position."
        )
    return columns[0]


def encoding_hint(table: Table) -> str:
    """Return advice to give --encoding if a guessed encoding may have garbled the names, or ""."""
    is_guess = table.separator and not table.form.startswith("utf")
    if is_guess and not all(column.name.isascii() for column in table):
        return " If these names are garbled, give the file's --encoding, such as gbk or cp1250."
    return ""
