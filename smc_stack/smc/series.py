"""The filter for a model that runs on the whole series at once.

Such a model has no carry to go on from: every density needs a pass over a buffer of the history.
A replay is one such pass. To take new rows, one pass gives each particle a window of their laws,
which `forward` reads as if it were a step. Buffers come in a few lengths, so that early passes
are short.

Past the memory, old rows leave the likelihood as they do for any filter. They leave the buffer
too, for as long as that is seen to change no recent density. If it does, as when the model counts
its rows, the buffer keeps them all, and a pass costs more as the series grows.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smc_stack.compute import compiled, spans
from smc_stack.errors import RowError
from smc_stack.smc import audit
from smc_stack.smc.anchor import Anchor
from smc_stack.smc.filter import Filter, FilterState, Segment
from smc_stack.smc.forward import Launched, Stretch
from smc_stack.smc.programs import Programs, Series, Setup
from smc_stack.smc.rows import FORWARD_ROWS, Rows
from smc_stack.smc.states import variances_of_rows
from smc_stack.smc.swarm import CONSTANT_AXES, Cloud, Swarm, prepare
from smc_stack.smc.target import assembled, prior_or_anchor

_MANY_ROWS = 8192
_SAME_DENSITY = 1e-3  # nats, between a row's density with and without the oldest rows


class SeriesTarget(NamedTuple):
    """A `Target` whose rows count from `rows.first_step`; those before are only context."""

    series: Series
    setup: Setup
    anchor: Anchor
    rows: Rows

    def cloud_at(self, position: Any) -> Cloud:
        series, setup, anchor, rows = self
        prepared = prepare(setup, position)

        def likelihoods() -> Any:
            densities, tilts = _by_row(series, position, rows.y, rows.x)
            terms, index = densities + tilts, jnp.arange(len(rows.y))[:, None]
            is_past = (index >= rows.first_step) & (index + 1 < rows.count)
            past = jnp.where(is_past, terms, 0).astype(float).sum(axis=0)
            return jnp.stack([past, terms[rows.count - 1].astype(float)])

        past, last = lax.cond(rows.count > 0, likelihoods, lambda: jnp.zeros((2, len(position))))
        start = prior_or_anchor(prepared, anchor, position)
        return assembled(position, prepared, start, rows, prepared.first_carry, past, last)


class Buffer(NamedTuple):
    series: Series
    y: np.ndarray
    x: np.ndarray


def buffer(programs: Programs, y: np.ndarray, x: np.ndarray, length: int = 0) -> Buffer:
    """The rows, padded with the first, which is sure to be a value that the model can take."""
    capacity = _capacity(programs, max(len(y), length))

    def filled(rows: np.ndarray) -> np.ndarray:
        whole = np.empty((capacity, *rows.shape[1:]), programs.dtype)
        whole[: len(rows)], whole[len(rows) :] = rows, rows[0] if len(rows) else 1.0
        return whole

    assert programs.series is not None
    return Buffer(programs.series(capacity), filled(y), filled(x))


def _capacity(programs: Programs, rows: int) -> int:
    capacity = programs.least_rows
    while capacity < rows:
        capacity *= 4 if capacity < 1024 else 2
    return capacity


@dataclass(frozen=True)
class SeriesFilter(Filter):
    """Its state keeps every row, and its carry is only a row's place in the window."""

    def stretch(self, state: FilterState, y: np.ndarray, x: np.ndarray) -> Stretch:
        stretch = super().stretch(state, y, x)
        count = stretch.rows.count
        y, x = np.concatenate([state.y, y[:count]]), np.concatenate([state.x, x[:count]])
        start, stop = self._context(state, y, x)
        series, *data = buffer(self.programs, y[start:stop], x[start:stop])
        constants = _windows(series, state.cloud.position, *data, np.int32(state.steps - start))
        cloud = state.cloud._replace(
            constants=constants, carry=[np.zeros(self.particles, np.int32)]
        )
        swarm, rows = Swarm(series.step, self.particles, 0), stretch.rows.first(stop - state.steps)
        return Stretch(swarm, cloud, state.log_weights, rows)

    def advance(
        self, state: FilterState, y: np.ndarray, x: np.ndarray, launched: Launched | None = None
    ) -> tuple[FilterState, Segment]:
        launched = launched or Launched(self.stretch(state, y, x))
        taken = len(launched.advance().log_scores)
        all_y, all_x = np.concatenate([state.y, y[:taken]]), np.concatenate([state.x, x[:taken]])
        start, _ = self._context(state, all_y, all_x)
        try:
            self._audit(state, all_y[start:], all_x[start:], state.steps - start)
        except RowError as error:
            raise RowError(error.template, error.row + start) from None
        return super().advance(state, y, x, launched)

    def check(self, state: FilterState, y: np.ndarray, x: np.ndarray) -> None:
        for span in spans(len(y), FORWARD_ROWS):
            self._audit(state, y[: span.stop], x[: span.stop], span.start)

    def recent(self, state: FilterState) -> tuple[np.ndarray, np.ndarray]:
        """The rows that simulated paths go on from: all, unless they are very many."""
        start = self._context(state, state.y, state.x)[0] if len(state.y) > _MANY_ROWS else 0
        return state.y[start:], state.x[start:]

    def _audit(self, state: FilterState, y: np.ndarray, x: np.ndarray, first: int) -> None:
        """Test the rows from `first` on, and any buffer that is new."""
        programs = self.programs
        living = state.cloud.position[np.isfinite(np.asarray(state.log_weights))]
        position = living[np.linspace(0, len(living) - 1, audit.DRAWS).astype(int)]
        filled = buffer(programs, y, x)
        # The cut at a row keeps that row's covariates, so the cut before it tests those.
        cuts = range(max(first - 1, 0), len(y))
        audit.check_no_leak(*filled, position, cuts, programs.sites)
        if first == 0 or len(filled.y) > _capacity(programs, first):
            longer = buffer(programs, y, x, len(filled.y) + 1).series
            audit.check_same_model(*filled, longer, position, len(y), programs.sites)

    def _counted_from(self, state: FilterState) -> int:
        """The first row that the anchor does not stand in for."""
        return (state.steps // self._hop - 1) * self._hop if state.anchor.active else 0

    def _context(self, state: FilterState, y: np.ndarray, x: np.ndarray) -> tuple[int, int]:
        """The span of rows for the buffer. It ends early if later rows need the oldest again.

        Whether a row may do without the oldest depends on earlier rows alone, and so not on cuts.
        """
        counted = self._counted_from(state)
        start = counted - self._hop - self.programs.sites.given
        if start <= 0:
            return 0, len(y)
        typical = state.anchor.posterior
        position = typical.mean + np.outer([0, 1, -1], typical.root.sum(axis=1) / 2)

        def densities(first: int) -> np.ndarray:
            series, *data = buffer(self.programs, y[first:], x[first:])
            at = np.full_like(data[0], y[0])  # not the row's own value, which it cannot know
            found = _at_points(series, position.astype(self.programs.dtype), *data, at)
            return np.asarray(found)[:, counted - first : len(y) - first]

        agree = np.isclose(densities(0), densities(start), 1e-4, _SAME_DENSITY, equal_nan=True)
        stop = counted + int(np.append(agree.all(axis=0), False).argmin())
        return (start, stop) if stop > min(state.steps, len(y) - 1) else (0, len(y))

    def _target(self, state: FilterState, random: np.random.Generator) -> Any:
        start, _ = self._context(state, state.y, state.x)
        series, y, x = buffer(self.programs, state.y[start:], state.x[start:])
        counted = self._counted_from(state) - start
        rows = Rows(y, x, len(state.y) - start, counted, np.zeros(2, np.uint32))
        return SeriesTarget(series, self.programs.setup, state.anchor, rows)

    def _with_last(self, state: FilterState, count: int) -> FilterState:
        return state  # the model may need any of them


def log_densities(programs: Programs, position: np.ndarray, y: np.ndarray, x: np.ndarray) -> Any:
    """By row and position."""
    series, *data = buffer(programs, y, x)
    parts = [
        _compiled_by_row(series, position[span], *data)[0] for span in spans(len(position), 250)
    ]
    return np.concatenate(parts, axis=1, dtype=float)[: len(y)]


def variances(programs: Programs, position: np.ndarray, y: np.ndarray, x: np.ndarray) -> Any:
    """Each row's variance given the rows before it, over equally likely positions."""
    (series, *data), parts = buffer(programs, y, x), []
    swarm, carry = Swarm(series.step, len(position), 0), [np.zeros(len(position), np.int32)]
    for span in spans(len(y), FORWARD_ROWS):
        constants = _windows(series, position, *data, np.int32(span.start))
        rows = Rows.of(y[span], x[span], FORWARD_ROWS, programs.dtype, span.start, [0, 0])
        parts.append(np.asarray(variances_of_rows(swarm, constants, carry, rows)[1])[: rows.count])
    return np.concatenate(parts, dtype=float)


def _by_row(series: Series, position: Any, y: Any, x: Any) -> tuple[Any, Any]:
    """Log densities and tilts, by row and particle."""
    return jax.vmap(lambda own: series.by_row(own, y, x, y), out_axes=1)(position)


_compiled_by_row = compiled(_by_row)


@compiled
def _at_points(series: Series, position: Any, y: Any, x: Any, points: Any) -> Any:
    return jax.vmap(lambda own: series.by_row(own, y, x, points)[0])(position)


@compiled
def _windows(series: Series, position: Any, y: Any, x: Any, first: Any) -> Any:
    return jax.vmap(series.window, (0, None, None, None), CONSTANT_AXES)(position, y, x, first)
