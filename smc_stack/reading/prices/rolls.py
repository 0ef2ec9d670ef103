"""The futures contract of each row, and the rolls from one to the next."""

import numpy as np

from smc_stack.errors import InputError
from smc_stack.notices import warn
from smc_stack.reading.tables.choice import listing, with_word
from smc_stack.reading.tables.options import Options
from smc_stack.reading.tables.table import Table

_CONTRACT_WORDS = "contract|expiry|expiration|delivery|maturity|kontrakt"


def roll_rows(contracts: np.ndarray) -> tuple[int, ...]:
    """Return the first row of each contract but the first."""
    return tuple(np.flatnonzero(contracts[1:] != contracts[:-1]) + 1)


def contracts_in(table: Table, options: Options) -> tuple[str, np.ndarray] | None:
    """Return the name of a table's column of futures contracts and each row's contract, if any.

    A few rows cannot show that a column changes rarely, so a run keeps to its first file's.
    """
    known = options.contract_column
    if known == "":
        return None
    by_rolls: dict[tuple[int, ...], tuple[str, np.ndarray]] = {}
    named = with_word(table, _CONTRACT_WORDS)
    for column in named:
        if not column.has_word("days|time|size|value|volume"):
            cells = column.text.mask(column.text == "").ffill()  # it may be named where it begins
            cells = cells.fillna(options.contract) if known and options.contract else cells.bfill()
            contracts = cells.fillna("").to_numpy(str)
            rolls = roll_rows(contracts)
            rolls_rarely = len(rolls) <= max(len(contracts) / 4, 1)
            if contracts[0] and (column.name == known if known else rolls_rarely):
                by_rolls.setdefault(rolls, (column.name, contracts))
    # A column that never changes may name the product, and so is the last resort.
    unchanging = by_rolls.pop((), None)
    if len(by_rolls) > 1:
        raise InputError(
            f"Several of the columns {listing(named)} could name the futures contract, and they "
            "change on different rows. Rename or remove the wrong ones."
        )
    chosen = next(iter(by_rolls.values()), unchanging)
    if known and not chosen:
        warn(
            "contract_column_missing",
            f"It lacks the column {known!r}, so a roll to another contract would count as a move.",
            subject=known,
            is_alert=True,
        )
    return chosen
