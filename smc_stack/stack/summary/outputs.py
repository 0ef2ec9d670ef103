"""What a run folder holds of a stack: its tables, its state and its summary."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from smc_stack.aliases import JSON
from smc_stack.combiners.core import Combiner
from smc_stack.combiners.table import Combination, combine, named_rules, regrets_of
from smc_stack.containers import map_values
from smc_stack.errors import InputError
from smc_stack.evaluation.annual import steps_per_year
from smc_stack.evaluation.next_time import in_zone_of, next_time_of
from smc_stack.evaluation.overview import Evaluation, risk_tables
from smc_stack.evaluation.tally import Risks
from smc_stack.notices import Notice, collected, with_notices
from smc_stack.predictive.distribution import Forecast, curves_of, reweighted
from smc_stack.predictive.levels import QUANTILE_GRID
from smc_stack.predictive.statistics import quantile
from smc_stack.saved import state
from smc_stack.saved.contents import Append, Changes, end_after
from smc_stack.saved.state import Stored
from smc_stack.saved.tables import lines_of, precision_rows, time_cells, to_csv
from smc_stack.saved.times import pack_times
from smc_stack.stack import history as histories
from smc_stack.stack.forecasting import absent_next, next_weights, predict
from smc_stack.stack.history import count_rows
from smc_stack.stack.inputs.coming import Coming
from smc_stack.stack.learning.rebuilding import recombined
from smc_stack.stack.learning.spec import StackData
from smc_stack.stack.result import Result
from smc_stack.stack.saving import snapshots
from smc_stack.stack.summary.common import Outlook, summarise
from smc_stack.stack.summary.market_summary import summarise_market, typical_over_next
from smc_stack.stack.summary.notices import stack_notices
from smc_stack.stack.summary.totals import Totals, totals_of


class StackOutputs:
    """A stack's files and summary, and the next forecast and running totals behind both.

    Parameters
    ----------
    compare : list of Combiner or str
        Other combiners, whose results the summary sets beside the stack's.
    stored : Stored, optional
        What a folder holds of the earlier rows. Where possible, only the later ones are added.
    """

    def __init__(
        self,
        data: StackData,
        coming: Coming = Coming(),  # noqa: B008
        compare: Sequence[Combiner | JSON] = (),
        stored: Stored | None = None,
    ) -> None:
        self.data = data = data.merged()
        history = data.history
        self.coming = coming
        # Comparing may replay the stored rows, so it comes before the choice to add to them.
        self.combiners = _compared(data, compare, coming) if compare and history.parts else {}
        self.stored = stored if stored and _can_be_added_to(data, stored) else None
        self.parts = history.recent if self.stored else history.parts
        self.totals = None
        self.forecast = None
        if self.parts:
            self.totals = totals_of(data, self.parts, self.stored and self.stored.totals)
            self.forecast = next_forecast(data, coming)

    def files(self) -> Changes:
        """Return the changes to the folder's tables and state."""
        data = self.data
        result = Result(data.schema, self.parts)
        tables = {"log_scores.csv": result.log_scores, "weights.csv": result.weights}
        if data.spec.forecasts:
            tables["forecasts.csv"] = result.forecasts
        if self.stored:
            times = time_cells(data.times[data.warmup :], last=len(result))
            files: Changes = {
                name: Append(self.stored.tables[name], lines_of(times, table))
                for name, table in tables.items()
            }
        else:
            files = map_values(to_csv, tables)
        snapshot = snapshots.take(data, self.stored)
        snapshot.totals = self.totals and self.totals.packed(data)
        if self.forecast and data.classes is None:  # a portfolio reads this
            snapshot.arrays["next"] = moments_and_quantiles(self.forecast)
        ends = map_values(end_after, files)
        return files | state.write(snapshot, ends)

    def summary(
        self,
        notices: list[Notice] | None = None,
        outlook: Outlook = Outlook(),  # noqa: B008
        **later_details: str | None,
    ) -> JSON:
        """Return the contents of summary.json. A run gives its own `notices` and `return_type`."""
        data = self.data
        totals = self.totals
        if notices is None:
            notices = stack_notices(data, self.coming, self.forecast)
        settings = {
            "observations": data.steps,
            "scored": max(data.steps - data.warmup, 0),
            "gaps": data.gaps,
            "seed": data.spec.seed,
            "warmup": data.warmup,
            "combiner": repr(data.spec.combiner),
        }
        if not totals:
            return with_notices(settings, notices)
        times = data.times
        numbers = _numbers(self.forecast)
        volatility = (numbers or {}).get("volatility")
        if any(notice.code == "outside_not_widened" for notice in notices):
            volatility = None
        scores = pd.DataFrame(totals.scores.by_column())
        return summarise(
            settings,
            scored=times[data.warmup :],
            evaluation=Evaluation(scores, totals.risks.crps(), *risk_tables(totals.risks)),
            experts=self._experts(totals),
            details={
                "combiners": self.combiners,
                "market": summarise_market(data, totals),
                "measures": data.optional_covariates,
                "head_start": data.spec.combiner_runner.head_start(),
            },
            next_numbers=numbers,
            next_time=_next_time(data, self.coming),
            steps_per_year=steps_per_year(times),
            volatility=volatility and volatility * typical_over_next(data, self.coming),
            later_details=later_details,
            outlook=outlook,
            notices=notices,
        )

    def _experts(self, totals: Totals) -> dict[str, JSON]:
        """Return each expert's weight and its numbers for the next row, and a filter's health."""
        data = self.data
        names = data.names
        present = np.array(names)[~absent_next(data)]
        weights = next_weights(data)
        experts = {}
        for position, name in enumerate(names):
            entry = experts[name] = {"weight": weights[position], "next": None}
            with suppress(InputError):
                if not self.forecast:
                    entry["next"] = _numbers(predict(data, expert=name))
                elif name in present:
                    entry["next"] = _numbers(reweighted(self.forecast, 1.0 * (present == name)))
            if data.spec.traits[position].has_posterior:
                entry |= totals.health[position].summary()
        return experts


def moments_and_quantiles(forecast: Forecast) -> np.ndarray:
    """Return a forecast as a portfolio knows it: its mean, its volatility and its quantiles."""
    curves = curves_of(forecast)
    return np.hstack([curves.mean, curves.variance**0.5, *quantile(curves, QUANTILE_GRID)])


def next_forecast(data: StackData, coming: Coming) -> Forecast | None:
    """Return the next row's forecast. If there is none, the stack's notices say why."""
    with suppress(InputError):
        return predict(data, *coming.first())
    return None


def _numbers(forecast: Forecast | None) -> JSON | None:
    """Return a forecast's numbers under their names, or its probabilities under classes as text."""
    return {str(name): number for name, number in forecast.summary().items()} if forecast else None


def _can_be_added_to(data: StackData, stored: Stored) -> bool:
    """Return whether the earlier rows would still be written as they were.

    They would not if their dates have gained a clock, or if a replay has given them their table.
    """
    history = data.history
    if not (history.stored and history.recent):
        return False
    if history.stored.is_ready and any(
        part.needs_replay and part.table.is_ready for part in history.stored()
    ):
        return False
    times = data.times[data.warmup :]
    earlier = times[: -count_rows(history.recent)]
    is_same_kind = stored.observed.startswith(pack_times(data.times[:1])[0].tobytes())
    return is_same_kind and precision_rows(earlier) == precision_rows(times)


def _compared(data: StackData, compare: Sequence[Combiner | JSON], coming: Coming) -> JSON:
    """Return the scores, backtests and next forecast that each of these combiners would give."""
    schema = data.schema
    scores = Result(schema, data.parts).log_scores
    combinations = []
    entries = {}
    with collected():  # the run itself has given these warnings
        for name, rule in named_rules(compare).items():
            forecast = None
            risks = Risks()
            if rule.name == "bcrp":  # it needs hindsight, and so makes no forecast
                combinations.append(replace(combine(scores, rule), name=name))
            else:
                other = recombined(data, replace(data.spec, combiner=rule))
                result = Result(schema, other.parts)
                combinations.append(Combination(name, result.weights, result.log_scores["stack"]))
                forecast = next_forecast(other, coming)
                risks = risks.plus(histories.risks(other.parts, schema))
            entries[name] = {
                "next": _numbers(forecast),
                "value_at_risk": risks.value_at_risk(),
                "expected_shortfall": risks.expected_shortfall(),
            }
        regrets = regrets_of(scores, combinations)
    return {name: regrets[name] | entry for name, entry in entries.items()}


def _next_time(data: StackData, coming: Coming) -> pd.Timestamp | None:
    """Return the time of the row that is forecast next, or None if it is undated."""
    times = coming.times(1)
    if times is not None:
        return times[0]
    seen = data.times
    schedule = data.layer and data.layer.schedule
    # A coarse schedule has bars over three days apart, whose next time is found from the index.
    if schedule and not schedule.is_coarse and seen.dtype.kind == "M":
        # The forecast itself assumes this time.
        return in_zone_of(pd.Timestamp(schedule.next_time(), unit="s"), seen)
    return next_time_of(seen)
