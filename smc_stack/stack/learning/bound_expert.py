"""One of a stack's experts, which follows the market layer's decisions on its own."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from smc_stack.aliases import PyTree
from smc_stack.arrays import not_nan, take_rows
from smc_stack.compute import derive_seed, running_sum
from smc_stack.errors import InputError
from smc_stack.experts.runner import FEW_ROWS, LOST_STATE, Forecasts, Info, Rows, Runner
from smc_stack.named_arrays import Records, join_records
from smc_stack.notices import Notice
from smc_stack.predictive.joined import Joined
from smc_stack.progress import Advance, advancing
from smc_stack.protocols import Densities
from smc_stack.stack.batch import MOST_ROWS, Batch
from smc_stack.stack.inputs.covariates import CovariateLayout, CovariateSpec
from smc_stack.stack.inputs.feed import Feed
from smc_stack.stack.table import Distributions, ExpertForecasts, Lazy, Schema


class ExpertState(NamedTuple):
    """What one expert has learned, and how it has fared."""

    model: PyTree
    """The state that its runner takes."""
    recent_y: np.ndarray
    recent_x: np.ndarray
    """The latest rows that it learned, as far back as its lags go, with its own covariates."""
    log_factor: float
    """The sum of the log factors of its learned rows, which puts evidence in the data's units."""
    failure: str | None = None
    advice: Notice | None = None
    before_suspect: "ExpertState | None" = None
    """The state to go back to, if the latest move turns out to be a bad price."""


class ExpertUpdate(NamedTuple):
    """What one expert made of a batch."""

    state: ExpertState
    forecasts: ExpertForecasts | None
    """None if the batch scores no row."""
    records: Lazy[Records]
    misfits: Sequence[Notice] = ()
    """Warnings that its priors do not suit the warm-up."""


class BoundExpert:
    """One expert with its name, its seed and its view of the stack's covariates."""

    base_feed: Feed | None = None
    """The feed of any expert that it builds on."""

    def __init__(
        self,
        name: str,
        runner: Runner,
        wanted: CovariateSpec,
        layout: CovariateLayout,
        seed: int,
        schema: Schema,
    ) -> None:
        self.name = name
        self.runner = runner
        self.schema = schema
        self.seed = derive_seed(seed, name)  # by name, so that adding an expert changes no other
        self.needs = runner.prepare(Feed(wanted, layout, observed={}).x_shape)
        self.feed = Feed(wanted, layout, self.needs.observed_columns)
        self.unseen_rows = self.feed.depth + wanted.is_on_top
        """How many first rows its model never sees."""

    def check(self, warmup: int, is_strict: bool) -> None:
        """Refuse an expert that cannot start, or would look ahead. `is_strict` heeds objections."""
        feed = self.feed
        if feed.depth > warmup:
            raise InputError(f"Its lags take {feed.depth} row(s) of the warm-up. Raise warmup.")
        if self.needs.objections and is_strict:
            raise InputError(self.needs.objections[0])
        for column in self.needs.informing_columns:
            if (name := feed.names[column]) in feed.outcomes:
                raise InputError(
                    f"It observes {name!r}, which makes that an outcome of the same row as y, but "
                    "its distribution of y reads it too. If it is known before y, list it in "
                    "known_ahead. If not, observe y first and the column given y, or keep its last "
                    "value in the carry; either changes the model."
                )

    def from_start(self, rows: Rows) -> Rows:
        """Return its view of rows that begin where it starts. Its lags use up the first."""
        return self.following(*self._primed(None, rows))

    def following(self, state: ExpertState, rows: Rows) -> Rows:
        """Return its view of rows that follow those it has learned."""
        x = self.feed.rows(*self._after_recent(state, rows), len(state.recent_y))
        base_x = self.base_feed.selected(rows) if self.base_feed else None
        return rows._replace(x=x, base_x=base_x)

    def state_after(self, model: PyTree, rows: Rows, log_factor: float) -> ExpertState:
        """Return the state of an expert whose model has learned just these rows."""
        recent = self._recent(rows.y, self.feed.selected(rows))
        return ExpertState(model, *recent, log_factor)

    def start(self, opening: Rows, rows: Rows) -> tuple[ExpertState, Lazy[Records], list[Notice]]:
        """Start on the opening, and learn rows that begin with it.

        Return the state, the diagnostics and any warning that its priors misfit.
        """
        prior, misfits = self.runner.init(self.seed, self.from_start(opening))
        state, _, records = self._stepped(*self._primed(prior, rows))
        return state, records, [misfit._replace(subject=self.name) for misfit in misfits]

    def update(self, state: ExpertState | None, batch: Batch, on_progress: Advance) -> ExpertUpdate:
        """Forecast, score and learn every row of a batch. `state` is None before the first."""
        forecasts = []
        records = []
        misfits: list[Notice] = []
        n_rows = len(batch.rows.y)
        if state is None:
            opening = batch.openings[0]
            with advancing(on_progress, len(opening.y)):
                state, _, misfits = self.start(opening, opening)
        if batch.suspect:
            state, _, _ = self._stepped(state._replace(before_suspect=state), batch.suspect)
        for span, starts_with_suspect, ends_with_reversal in batch.spans:
            if starts_with_suspect:
                state = state._replace(before_suspect=state._replace(before_suspect=None))
            with advancing(on_progress, span.stop - span.start):
                state, adjusted, diagnostics = self._stepped(state, batch.rows.take(span))
            scored = self._scored(adjusted, batch, span, bool(state.failure))
            forecasts.append(scored)
            records.append(diagnostics)
            if ends_with_reversal:
                assert state.before_suspect
                state = state.before_suspect._replace(failure=state.failure)
            if span.stop in batch.openings:
                state = self._restarted(state, batch.openings[span.stop])
            # Each of these lets go of a filter's particles. Tabulating is by far the dearer.
            if n_rows >= FEW_ROWS:
                diagnostics()
            if n_rows > MOST_ROWS and scored.distributions:
                scored.distributions()
        if not (batch.market and batch.market.jumps.has_suspect):
            state = state._replace(before_suspect=None)
        return ExpertUpdate(
            state=state,
            forecasts=ExpertForecasts.joined(forecasts) if forecasts else None,
            records=Lazy(lambda: join_records([diagnostics() for diagnostics in records])),
            misfits=misfits,
        )

    def _primed(self, model: PyTree, rows: Rows) -> tuple[ExpertState, Rows]:
        """Return a first state whose lags have used up the first rows, and the other rows."""
        depth = self.feed.depth
        state = self.state_after(model, rows.take(slice(depth)), log_factor=0.0)
        return state, rows.take(slice(depth, None))

    def _after_recent(self, state: ExpertState, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Return y and its own covariates, for its recent rows and then for these."""
        x = self.feed.selected(rows)
        return np.concatenate([state.recent_y, rows.y]), np.concatenate([state.recent_x, x])

    def _recent(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        kept = np.flatnonzero(not_nan(y))[-max(1, self.feed.depth) :]
        return y[kept], x[kept]

    def _restarted(self, state: ExpertState, opening: Rows) -> ExpertState:
        """Return the state of a fresh start on these rows. An expert that has failed stays so."""
        if state.failure:
            fresh = self.state_after(state.model, opening, state.log_factor)
        else:
            fresh, _, _ = self.start(opening, opening)
        return fresh._replace(
            failure=state.failure or fresh.failure, advice=state.advice or fresh.advice
        )

    def _stepped(
        self, before: ExpertState, rows: Rows
    ) -> tuple[ExpertState, Forecasts, Lazy[Records]]:
        """Return the state after these rows, their forecasts and their diagnostics."""
        if before.failure:
            model = before.model
            forecasts = Forecasts.of_first(len(rows.y), np.zeros(0), Joined([]))
            info = Info()
        else:
            model, forecasts, info = self.runner.step(before.model, self.following(before, rows))
        # Before these rows and after each. Only those that it scored count.
        log_factors = running_sum(
            before.log_factor, np.log(rows.factor) * not_nan(forecasts.log_scores)
        )
        recent_y, recent_x = self._recent(*self._after_recent(before, rows))
        state = before._replace(
            model=model, recent_y=recent_y, recent_x=recent_x, log_factor=log_factors[-1]
        )
        # It keeps its first advice, or the latest word that it has lost its state.
        for notice in info.notices:
            if notice.code == LOST_STATE or not state.advice:
                text = f"Expert {self.name!r}: {notice.text}."
                state = state._replace(advice=notice._replace(subject=self.name, text=text))
        if info.failure:
            learned = np.flatnonzero(rows.is_learned)
            survived = np.isfinite(forecasts.log_scores).sum()
            when = rows.when(learned[min(survived, len(learned) - 1)])
            state = state._replace(failure=f"failed {when}: {info.failure}")
        return state, forecasts, Lazy(partial(self._records, info, rows, log_factors))

    def _scored(
        self, forecasts: Forecasts, batch: Batch, span: slice, has_failed: bool
    ) -> ExpertForecasts:
        """Return its columns of the forecast table, from its forecasts of the adjusted values.

        `update_scores` are of the adjusted values that were learned, and `log_scores` of the rows
        as observed, in the data's units. `sources` is -1 on a row that has no forecast.
        """
        update_scores, densities, sources = forecasts
        if batch.is_plain:
            log_scores = update_scores - np.log(batch.rows.factor[span])
        else:
            y = batch.observed.y[span]
            decisions = take_rows(batch.decisions, span)
            adjustment = decisions.adjustment
            assert adjustment
            # 1. A masked row, or one learned as a milder value, is scored as it was observed.
            adjusted = adjustment.adjusted(y)
            is_other = (adjusted != decisions.values) & (sources >= 0)
            log_scores = update_scores.copy()
            if is_other.any():
                log_scores[is_other] = _log_prob(densities, sources[is_other], adjusted[is_other])
            # 2. Return to the data's units, with any chance of a zero.
            adjustment = adjustment.for_expert(self.runner.traits.is_adjusted)
            log_scores = adjustment.log_density(log_scores, y)
            # 3. With no finite score on a masked row, the combiner learns nothing from it.
            update_scores = np.where(np.isnan(decisions.values) & is_other, -np.inf, update_scores)
        # NaN is kept for an expert that is merely absent.
        log_scores[np.isnan(log_scores) & (has_failed | (sources >= 0))] = -np.inf
        distributions = None
        if self.schema.has_distributions:
            distributions = Distributions(densities, sources, len(self.schema.classes or ()))
        return ExpertForecasts(log_scores, update_scores, distributions)

    def _records(self, info: Info, rows: Rows, log_factors: np.ndarray) -> Records:
        """Return a step's diagnostics, numbered by observation less the expert's longest lag."""
        tables = info.records()
        for table in tables.values():
            if "log_evidence" in table:
                table["log_evidence"] -= log_factors[rows.position.searchsorted(table["step"]) + 1]
            table["step"] = table["step"] - self.feed.depth
        return tables


ComingView = tuple[BoundExpert, PyTree, Rows]
"""An expert, the state that its runner takes, and its view of the rows that follow the data."""


def _log_prob(densities: Densities, sources: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the log density of forecast `sources[i]` at `points[i]`. Sources may repeat."""
    distinct, firsts, line = np.unique(sources, return_index=True, return_inverse=True)
    place = np.arange(len(sources)) - firsts[line]
    table = np.zeros((len(distinct), place.max() + 1))
    table[line, place] = points
    return densities.log_prob(table, distinct)[line, place]
