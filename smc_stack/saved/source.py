"""A run's own specification as the command line saves it, and the prices behind its returns.

`source.json` has the fields of `RunSpec`, and `prices.bin` records of `time`, `price` and any
`traded` price, with NaN where only one of the two is known.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from zlib import crc32

import pandas as pd

from smc_stack.aliases import JSON
from smc_stack.containers import without_empty
from smc_stack.saved import archive
from smc_stack.saved.archive import (
    not_as_written,
    read_arrays,
    read_notes,
    read_rows,
    verified,
    write_notes,
    write_rows,
)
from smc_stack.saved.contents import Changes, Contents, change_to
from smc_stack.saved.folder import ORIGIN, PRICES, PRICES_1, SUMMARY
from smc_stack.saved.times import pack_times, unpack_times

Notes = Mapping[str, Any]
"""Plain data by name, which nothing may change."""


@dataclass(frozen=True)
class RunSpec:
    """Where a run's data come from and what is asked of it. Each later call remembers these."""

    name: str
    file: str | None = None
    ticker: str | None = None
    covariates: str | None = None
    target: str | None = None
    options: Notes = field(default_factory=dict)
    """The reader's options that the user gave."""
    found: Notes = field(default_factory=dict)
    """The reader's notes of what it guessed, which a file too short to guess from inherits."""
    horizon: int | None = None
    report: bool = True
    compare: Sequence[JSON] = ()
    overridden: Sequence[str] = ()
    """Config keys that a flag replaced, which the config therefore need not match."""
    default_bank: bool | None = None
    """Whether its experts include a bank's. None if the run did not note that."""
    bars: bool = True
    """Whether a bank or a pretrained expert may use any measures of volatility in the data."""
    position: float | None = None
    stated_combiner: str | JSON | None = None
    """The config's combiner, whether or not a flag replaced it."""
    bank: str = "default"
    """The bank's name, if the run has one."""
    own_experts: Sequence[str] = ()
    """The experts that a config named, beside the bank's."""
    announcements: str | None = None
    splits_file: str | None = None
    """Two files that are read again at each update."""
    splits: list[Any] = field(default_factory=list)
    """Each stated split's date, in days since 1970, and its ratio."""
    earnings: bool = False
    """Whether Yahoo's dates of earnings count as announcements."""
    is_alone: bool = True
    """Whether it is no part of a panel, and so may have another name than its symbol."""
    weekdays_only: bool = False
    """Whether it is part of a portfolio that is valued on weekdays."""
    drift: bool = True
    """Whether its horizon keeps the estimated mean."""
    has_other_files: bool = False
    """Whether a later call has given another file than `file`, which may then be out of date."""
    listed_as: Mapping[str, list[str]] = field(default_factory=dict)
    """For each file of announcements or splits, its column of symbols and this series' symbol."""

    @property
    def bank_in_use(self) -> str | None:
        return self.bank if self.default_bank else None

    @property
    def outputs(self) -> list[str]:
        """The files beside the tables that each call writes anew."""
        is_wanted = {SUMMARY: True, "report.html": self.report, "horizon.csv": self.horizon}
        return list(without_empty(is_wanted))

    @property
    def stated_return_type(self) -> str:
        """The kind of return that the user asked for, or says that the data hold."""
        return self.options.get("return_type", "log")

    @property
    def return_type(self) -> str | None:
        """How the series was made from prices, or None if it was given as it is."""
        return self.stated_return_type if self.found.get("kind") == "prices" else None


class SavedSource(NamedTuple):
    """The contents of `source.json` and `prices.bin`."""

    spec: RunSpec
    prices: pd.Series | None
    steps: int
    """How many observations the stack had seen when these were written."""
    outputs: dict[str, int]
    """The CRC of the summary, and of any horizon and page, that were written with them."""
    traded: pd.Series | None = None
    """The prices before any adjustment, if the data had both."""


def write(
    spec: RunSpec,
    prices: pd.Series | None,
    traded: pd.Series | None,
    steps: int,
    outputs: dict[str, int],
    folder: Contents | None,
) -> Changes:
    """Return the changes after which a folder, if there is one yet, holds this `SavedSource`."""
    content = b""
    notes = dict(vars(spec), steps=steps, times=None, prices=None, outputs=outputs)
    if prices is not None:
        # A missing series of traded prices is left out by concat.
        table = pd.concat({"price": prices, "traded": traded}, axis=1, sort=True)
        stamps, notes["times"] = pack_times(table.index)
        content, fields = write_rows({"time": stamps, **table})
        notes["prices"] = {"fields": fields, "crc": crc32(content)}
    return {
        PRICES: change_to(folder.read(PRICES) if folder else None, content),
        ORIGIN: write_notes(notes),
    }


def read_summary(folder: Contents) -> JSON:
    """Return what a folder's summary.json holds, or nothing if it is missing or cannot be read."""
    try:
        return dict(json.loads(folder.read(SUMMARY) or b""))
    except (ValueError, TypeError):
        return {}


def read(folder: Contents, where: str) -> SavedSource:
    """Return a folder's source. One that was saved from Python has none, and gets a plain one."""
    if not folder.end(ORIGIN):
        # Only a command writes these, and it writes a source with them.
        if folder.end(PRICES) or folder.end(PRICES_1) or "series" in read_summary(folder):
            raise not_as_written(folder, ORIGIN, where)
        return SavedSource(RunSpec("series"), None, 0, {})
    notes = read_notes(folder, ORIGIN, where)
    with archive.reading(where, ORIGIN):
        outputs = notes.pop("outputs", {})
        steps = notes.pop("steps")
        times = notes.pop("times")
        arrays = {}
        if rows := notes.pop("prices", None):
            arrays = read_rows(verified(folder, PRICES, rows["crc"], where), rows["fields"])
        elif times:  # format 1
            with archive.reading(where, PRICES_1):
                arrays = read_arrays(folder.read(PRICES_1) or b"")
        prices, traded = (
            pd.Series(arrays[name], unpack_times(arrays["time"], times)).dropna()
            if name in arrays
            else None
            for name in ("price", "traded")
        )
        return SavedSource(RunSpec(**notes), prices, steps, outputs, traded)
