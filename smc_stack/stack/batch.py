"""Rows as they leave the market layer, with its decision on each, ready for the experts.

The layer depends on the observations alone. So it takes all of an update's rows first, and each
expert then follows its decisions without regard to the others.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from smc_stack.arrays import not_nan
from smc_stack.experts.runner import Rows
from smc_stack.market.layer import Market, RowDecision
from smc_stack.market.schedule import wall_seconds
from smc_stack.predictive.adjustment import Adjustment
from smc_stack.series import Observations

MOST_ROWS = 2048
"""The most rows in one span, since a filter holds the particles of each until it is tabulated."""
# The columns of `Decisions.array`, which are part of the saved format.
_VALUE = 0
_ADJUSTMENT = slice(1, 5)
_FACTOR = 2
_FLAGS = slice(5, 7)
BeforeRow = Callable[[Market, int | None], None]
"""A function that is shown the layer before each row, and that row's time."""


class Span(NamedTuple):
    """Consecutive rows that an expert or a combiner can take in one call."""

    rows: slice
    starts_with_suspect: bool
    """If so, the state from before these rows must be kept."""
    ends_with_reversal: bool
    """If so, that kept state must be restored after these rows."""


class Decisions(NamedTuple):
    """The market layer's decision on each of some rows, as one array with a row for each.

    The first column is the value that the experts learn, or NaN if the row is masked. If the layer
    is on, the four numbers of an `Adjustment` follow, and then two flags: for a move that may be a
    bad price, and for the row that shows it to be one by taking it back.
    """

    array: np.ndarray

    @classmethod
    def of(cls, decisions: Iterable[RowDecision]) -> "Decisions":
        rows = [(row.value, *row.adjustment, row.is_suspect, row.is_reversal) for row in decisions]
        return cls(np.array(rows, float).reshape(-1, _FLAGS.stop))

    @property
    def values(self) -> np.ndarray:
        return self.array[:, _VALUE]

    @property
    def adjustment(self) -> Adjustment | None:
        return Adjustment(*self.array.T[_ADJUSTMENT]) if self.array.shape[1] > 1 else None

    @property
    def values_and_factors(self) -> np.ndarray:
        """The two columns that a history keeps. The layer must be on."""
        return self.array[:, [_VALUE, _FACTOR]]

    def spans(self, ends: Sequence[int] = ()) -> list[Span]:
        """Split the rows before each suspect move, after each reversal, and at these `ends`."""
        rows, flags = np.nonzero(self.array[:, _FLAGS])
        suspects = set(rows[flags == 0].tolist())
        after_reversals = set((rows[flags == 1] + 1).tolist())
        cuts = sorted({0, len(self.array), *ends, *suspects, *after_reversals})
        return [
            Span(slice(start, stop), start in suspects, stop in after_reversals)
            for start, stop in pairwise(cuts)
        ]


@dataclass(frozen=True)
class Batch:
    """The rows that one update scores, with all that the market layer has decided about them."""

    first: int
    """The position of the first row among all the observations."""
    observed: Observations
    decisions: Decisions
    market: Market | None = None
    """The layer after the last row, or None if it is off."""
    openings: Mapping[int, Rows] = field(default_factory=dict)
    """The rows on which the experts start afresh, by the row of the batch that comes next."""
    suspect: Rows | None = None
    """A suspect move at the end of the warm-up, which the experts learn once they start."""
    values: tuple[np.ndarray, ...] = ()
    """What it adds to `History.values`. That includes the warm-up, if it ends in this update."""

    @cached_property
    def rows(self) -> Rows:
        """The rows as the experts are given them."""
        rows = Rows.plain(self.decisions.values, self.observed.x, self.observed.time)
        if adjustment := self.decisions.adjustment:
            rows = rows._replace(centre=adjustment.centre, factor=adjustment.factor)
        if self.market:
            rows = rows._replace(earnings=self.market.earnings)
        return rows._replace(position=self.first + rows.position, is_scored=True)

    @cached_property
    def spans(self) -> list[Span]:
        """The rows, split wherever the decisions need it and into calls of a bounded size."""
        bounds = range(MOST_ROWS, len(self.observed.y), MOST_ROWS)
        return self.decisions.spans([*self.openings, *bounds])

    @cached_property
    def is_plain(self) -> bool:
        """Whether each row is learned as its own adjusted value, and has no chance of zero.

        That is so on nearly all rows, and knowing it saves a live step a fifth of its time.
        """
        adjustment = self.decisions.adjustment
        if adjustment is None:
            return True
        is_as_observed = adjustment.adjusted(self.observed.y) == self.decisions.values
        return bool(is_as_observed.all() and not adjustment.zero_chance.any())


def _rows_at(
    seen: Observations, layer: Market, position: np.ndarray, y: np.ndarray, factor: np.ndarray
) -> Rows:
    """Return past rows with the values that were learned, which imply their centres."""
    rows = Rows.plain(y, seen.x[position], seen.time[position])
    return rows._replace(
        position=position,
        centre=seen.y[position] - y * factor,
        factor=factor,
        earnings=layer.earnings,
    )


def opening_of(seen: Observations, layer: Market | None, warmup: int = 0) -> Rows:
    """Return the rows on which the experts last started, as they saw them."""
    if layer is None:
        return Rows.plain(seen.y, seen.x, seen.time).take(slice(warmup))
    position, _, factor = map(np.array, zip(*layer.scale.opening, strict=True))
    return _rows_at(seen, layer, position, np.array(layer.scale.start_values()), factor)


def learned_rows(seen: Observations, layer: Market | None, values: np.ndarray | None) -> Rows:
    """Return every row that the experts have learned since they last started, the opening too.

    `values` has the layer's value and factor for each observation.
    """
    if layer is None or values is None:
        return Rows.plain(seen.y, seen.x, seen.time)
    opening = opening_of(seen, layer)
    y, factor = values.T.copy()
    y[[event.first for event in layer.events if event.kind == "suspect_price"]] = np.nan
    y[: opening.position[-1] + 1] = np.nan
    y[opening.position] = opening.y
    factor[opening.position] = opening.factor
    position = np.flatnonzero(not_nan(y))
    return _rows_at(seen, layer, position, y[position], factor[position])


def next_batch(
    layer: Market | None,
    first: int,
    new: Observations,
    seen: Callable[[], Observations],
    before_row: BeforeRow | None = None,
) -> Batch:
    """Pass new rows through a copy of the layer. `seen` gives all the observations, these too."""
    if layer is None:
        return Batch(first, new, Decisions(new.y[:, None]))
    layer = layer.copy()
    openings = {}

    # A list of thousands of named tuples would set off full garbage collections.
    def decisions() -> Iterator[RowDecision]:
        for row, (time, y) in enumerate(zip(wall_seconds(new.time), new.y.tolist(), strict=True)):
            if before_row:
                before_row(layer, time)
            decision = layer.decide(time, y)
            if decision.restarts:
                openings[row + 1] = opening_of(seen(), layer)
            yield decision

    decided = Decisions.of(decisions())
    return Batch(first, new, decided, layer, openings, values=(decided.values_and_factors,))


def first_batch(
    seen: Observations, warmup: int, layer: Market | None = None, early: Sequence[RowDecision] = ()
) -> Batch:
    """Return the batch that starts the experts on the warm-up, and scores all the rows after it.

    If the market layer is on, it has taken the warm-up and made the `early` decisions.
    """
    batch = next_batch(layer, warmup, seen.take(slice(warmup, None)), lambda: seen)
    batch = replace(batch, openings={0: opening_of(seen, layer, warmup), **batch.openings})
    if layer is None:
        return batch
    values = Decisions.of(early).values_and_factors
    suspect = learned_rows(seen, layer, values).take(slice(-1, None))
    return replace(
        batch, suspect=suspect if layer.jumps.has_suspect else None, values=(values, *batch.values)
    )
