"""The options with which a user overrides the reader's guesses."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date

import pandas as pd

from smc_stack.errors import InputError, check_choice


@dataclass(frozen=True)
class Options:
    """The settings for reading a file. A field that is None is inferred from the data."""

    column: str | None = None
    kind: str | None = None
    return_type: str = "log"
    percent: bool = False
    date_column: str | None = None
    date_format: str | None = None
    timezone: str | None = None
    start: str | date | None = None
    end: str | date | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    missing: str | float | Sequence[float] | None = None
    # A few new rows say little, so what an earlier file of the same run showed is passed on.
    date_hint: str | None = None
    """The date format of that earlier file."""
    clock_digits: int | None = None
    """The number of digits in its times of day: 4 for HHMM, and 6 for HHMMSS."""
    has_codes: bool | None = None
    """Whether codes such as -999 were taken as missing values in it."""
    closed_days: Sequence[int] | None = None
    """The weekdays, from Monday as 0, on which it only repeated the last price."""
    applied_splits: Sequence[tuple[int, float]] = ()
    """The splits that had to be taken out of its prices."""
    clear_splits: Sequence[tuple[int, bool]] = ()
    """The dates of its large splits, and whether its prices showed each."""
    contract_column: str | None = None
    """Its column of futures contracts, or "" if it had none."""
    corrects: bool = True
    """False if it was read before splits, rolls and filled days were corrected."""
    splits: Sequence[tuple[int, float]] = ()
    """The splits that the user stated: each date, in days since 1970, and its ratio."""
    weekdays_only: bool = False
    """Whether a daily series' moves over a weekend count towards Monday's return."""
    last_day: float | None = None
    """The date of the run's last row so far, in days since 1970."""
    payout_rates: Sequence[str] = ()
    """Its columns that are named as payouts, but hold a rate such as the last year's dividends."""
    is_column_remembered: bool = False
    """Whether `column` is the one that was read in that earlier file, and not the user's choice."""
    last_price: pd.Series | None = None
    """The run's last price, under its local time."""
    contract: str | None = None
    """The futures contract of the run's last row."""

    def __post_init__(self) -> None:
        check_choice("--return-type", self.return_type, ("log", "simple", "change"))
        if self.kind is not None:
            check_choice("--kind", self.kind, ("prices", "returns"))
        if self.kind == "returns" and self.return_type == "change":
            raise InputError("--return-type change is for levels. Leave out --kind returns.")
        self.missing_codes()  # called only to raise, if they are invalid

    @property
    def is_ratio(self) -> bool:
        """Whether returns come from ratios of prices, once the `kind` is known."""
        return self.kind == "prices" and self.return_type != "change"

    @property
    def has_span(self) -> bool:
        """Whether the rows are limited by a start or an end."""
        return (self.start, self.end) != (None, None)

    def missing_codes(self) -> Sequence[float] | None:
        """Return the numbers that the user declared to mean a missing value, or None."""
        codes: str | float | Sequence[str | float] | None = self.missing
        if codes is None:
            return None
        if isinstance(codes, str):
            codes = [] if codes.lower() == "none" else codes.split(",")
        try:
            return [float(code) for code in (codes if isinstance(codes, Iterable) else [codes])]
        except (TypeError, ValueError):
            raise InputError(
                f"--missing takes numbers, as in --missing=-999,0, or none; not {self.missing!r}."
            ) from None


INFERRED = Options()
"""The options with which everything is inferred from the data."""
