"""Choosing the column that plays a part, asking if several could, and saying which was used."""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from smc_stack.containers import not_in
from smc_stack.errors import InputError, first_few
from smc_stack.reading.tables.table import Column


def called(columns: Iterable[Column], pattern: str) -> list[Column]:
    """Return the columns in whose names a regular expression is found, in any case."""
    return [column for column in columns if column.is_called(pattern)]


def not_called(columns: Sequence[Column], pattern: str) -> list[Column]:
    """Return the columns that `called` does not."""
    return not_in(columns, called(columns, pattern))


def with_word(columns: Iterable[Column], words: str) -> list[Column]:
    """Return the columns whose names have any of these words, as in "date|datum"."""
    return [column for column in columns if column.has_word(words)]


def of_kind(columns: Iterable[Column], *kinds: str) -> list[Column]:
    """Return the columns whose cells are mostly of one of these kinds, such as "number"."""
    return [column for column in columns if column.kind in kinds]


def with_role(columns: Iterable[Column], *roles: str) -> list[Column]:
    """Return the columns whose names suggest any of these roles, such as "close"."""
    return [column for column in columns if column.has_role(*roles)]


def without_role(columns: Iterable[Column], *roles: str) -> list[Column]:
    """Return the columns whose names suggest none of these roles."""
    return [column for column in columns if not column.has_role(*roles)]


def other_than(columns: Iterable[Column], *excluded: Column | None) -> list[Column]:
    """Return the columns without the excluded ones."""
    return not_in(columns, excluded)


def without_blanks(columns: Iterable[Column]) -> list[Column]:
    """Return the columns that have a header or any cells."""
    return [column for column in columns if column.labels or column.kind != "missing"]


def first(columns: Iterable[Column]) -> Column | None:
    """Return the first of the columns, or None if there is none."""
    return next(iter(columns), None)


def sole(
    columns: Sequence[Column],
    part: str,
    name: str,
    contents: Callable[[Column], Hashable] = lambda column: tuple(column.text),
) -> Column:
    """Return the one column that can play a part, or ask the user to give it this name.

    Columns with equal `contents` count as one.
    """
    distinct = list({contents(column): column for column in columns}.values())
    if len(distinct) > 1:
        raise InputError(
            f"The columns {listing(distinct)} could each be {part}. Call the right one {name}, and "
            "remove the others."
        )
    return distinct[0]


def column_names(columns: Iterable[Column]) -> list[str]:
    """Return each column's name."""
    return [column.name for column in columns]


def listing(columns: Iterable[Column]) -> str:
    """Return the names of up to twelve columns, as a list for a message."""
    return first_few([repr(column.name) for column in columns], 12)


def check_distinct_names(columns: Iterable[Column]) -> None:
    """Raise `InputError` if two of the columns have the same name."""
    for name, count in Counter(column_names(columns)).items():
        if count > 1:
            raise InputError(f"Two columns are called {name!r}. Give each its own name.")


def used(parts: Mapping[str, Column | None]) -> list[str]:
    """Return a phrase such as "dates from 'Date'" for each part that a column plays."""
    return [f"{part} from {column.name!r}" for part, column in parts.items() if column]


@contextmanager
def advising(advice: str) -> Iterator[None]:
    """Put this advice in place of any to give a flag that applies only to files of prices."""
    try:
        yield
    except InputError as error:
        cause, *flags = re.split(r" --(?!weights)(?=[a-z])", str(error))
        if not flags:
            raise
        raise InputError(f"{cause.rpartition('. ')[0] or cause}. {advice}") from None
