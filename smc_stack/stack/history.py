"""Everything that a stack has seen and forecast, in parts that never change once they are made."""

from collections.abc import Sequence, Sized
from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pandas as pd

from smc_stack.aliases import Arrays
from smc_stack.arrays import join_rows
from smc_stack.errors import InputError
from smc_stack.experts.runner import FEW_ROWS
from smc_stack.named_arrays import Records, join_columns, join_records
from smc_stack.series import Observations
from smc_stack.stack.inputs.observations import join, join_times
from smc_stack.stack.table import ExpertForecasts, ForecastTable, Lazy, Schema

_MOST_PENDING = 64  # small updates, each of which holds on to its filters' particles


class ScoredRows(NamedTuple):
    """Consecutive scored rows: their forecast table, and what the combiner made of it."""

    time: pd.Index
    y: np.ndarray
    log_scores: np.ndarray
    """The experts', and then the stack's."""
    weights: np.ndarray
    table: Lazy[ForecastTable]
    columns: Lazy[Arrays]
    """The stack's risk numbers, by name."""
    records: Sequence[Lazy[Records]]
    """Each expert's diagnostics."""
    needs_replay: bool = False
    """Whether these rows were saved without their table, which is then costly to get."""

    @classmethod
    def of(
        cls,
        table: ForecastTable,
        log_scores: np.ndarray,
        weights: np.ndarray,
        records: Sequence[Lazy[Records]],
        schema: Schema,
    ) -> "ScoredRows":
        """Return rows whose risk numbers are computed from their table when they are first read."""
        columns = Lazy(
            lambda: table.mixture_columns(weights, schema) if schema.has_distributions else {}
        )
        return cls(table.time, table.y, log_scores, weights, Lazy(value=table), columns, records)


class Piece(SimpleNamespace):
    """Scored rows as version 1.1's pickles of results hold them, without their forecast table."""

    def scored_rows(self) -> ScoredRows:
        def table() -> ForecastTable:
            raise InputError("This result was pickled without its experts' own forecasts.")

        columns = Lazy(value=self.forecasts)
        return ScoredRows(
            self.time, self.y, self.log_scores, self.weights, Lazy(table), columns, records=()
        )


def check_scored(scored: Sized) -> None:
    """Refuse a result, or a list of its parts, that is empty."""
    if not scored:
        raise InputError("No row has been scored yet. Pass more data than the warm-up takes.")


def count_rows(parts: Sequence[ScoredRows]) -> int:
    """Return how many rows the parts hold together."""
    return sum(len(part.y) for part in parts)


def stacked(parts: Sequence[ScoredRows], name: str) -> np.ndarray:
    """Return one field of all these parts as one array."""
    return np.concatenate([getattr(part, name) for part in parts] or [np.zeros(0)])


def risks(parts: Sequence[ScoredRows], schema: Schema) -> Arrays | None:
    """Return what was observed with the stack's risk numbers, if it keeps any, for backtests."""
    if schema.classes is not None or not schema.has_distributions:
        return None
    return {"observed": stacked(parts, "y"), **join_columns([part.columns() for part in parts])}


def records(parts: Sequence[ScoredRows], expert: int) -> Records:
    """Return the diagnostics of the expert at this position, over all these parts."""
    return join_records([part.records[expert]() for part in parts])


def joined_records(parts: Sequence[ScoredRows]) -> list[Lazy[Records]]:
    """Return every expert's diagnostics, over all these parts."""
    return [Lazy(value=records(parts, expert)) for expert in range(len(parts[0].records))]


def joined_table(parts: Sequence[ScoredRows]) -> ForecastTable:
    """Return the forecast table of all these parts."""
    times, ys, decisions, experts = zip(*(part.table() for part in parts), strict=True)
    by_expert = [ExpertForecasts.joined(pieces) for pieces in zip(*experts, strict=True)]
    return ForecastTable(join_times(times), np.concatenate(ys), join_rows(decisions), by_expert)


@dataclass(frozen=True)
class History:
    """A stack's observations and scored rows. Adding to it gives a new one, and copies no row."""

    observed: tuple[Observations, ...] = ()
    values: tuple[np.ndarray, ...] = ()
    """With the market layer: for each observation, the value that was learned and its factor."""
    stored: Lazy[tuple[ScoredRows, ...]] | None = None
    """The earliest scored rows, if they are still on disk and have perhaps not been read."""
    settled: tuple[ScoredRows, ...] = ()
    pending: tuple[ScoredRows, ...] = ()
    """The latest small updates, which have not yet been merged and tabulated."""
    last_long: ForecastTable | None = None
    """The table of the latest long update, tabulated once it is read or another follows."""

    @cached_property
    def seen(self) -> Observations:
        """Every observation, the warm-up's too. There must be at least one."""
        return join(self.observed)

    def latest(self, count: int) -> Observations:
        """Return the last observations, without joining the earlier ones."""
        pieces: list[Observations] = []
        for piece in reversed(self.observed):
            pieces.insert(0, piece.take(slice(-count, None)))
            count -= len(piece.y)
            if count <= 0:
                break
        return join(pieces)

    @property
    def adjusted_values(self) -> np.ndarray | None:
        return np.concatenate(self.values) if self.values else None

    @property
    def recent(self) -> tuple[ScoredRows, ...]:
        """The scored rows that follow those on disk."""
        return (*self.settled, *self.pending)

    @property
    def parts(self) -> tuple[ScoredRows, ...]:
        """All of the scored rows."""
        return (*(self.stored() if self.stored else ()), *self.recent)

    def with_rows(self, rows: ScoredRows, schema: Schema) -> "History":
        """Return the history with more scored rows."""
        if len(rows.y) >= FEW_ROWS:
            if self.last_long:
                self.last_long.tabulated()  # which caches the result, and frees the particles
            before = self.merged(schema)
            return replace(before, settled=(*before.settled, rows), last_long=rows.table())
        after = replace(self, pending=(*self.pending, rows))
        return after.merged(schema) if len(after.pending) >= _MOST_PENDING else after

    def merged(self, schema: Schema) -> "History":
        """Return the history with its pending updates as one part, which holds no particles."""
        pending = self.pending
        if not pending:
            return self
        table = joined_table(pending)
        table.tabulated()  # which caches the result, and frees the particles
        rows = ScoredRows.of(
            table,
            log_scores=stacked(pending, "log_scores"),
            weights=stacked(pending, "weights"),
            records=joined_records(pending),
            schema=schema,
        )
        # Only the latest updates are joined, so that the cost does not grow with the history.
        count = len(pending)
        return replace(
            self,
            observed=(*self.observed[:-count], join(self.observed[-count:])),
            values=self.values and (*self.values[:-count], np.concatenate(self.values[-count:])),
            settled=(*self.settled, rows),
            pending=(),
        )
