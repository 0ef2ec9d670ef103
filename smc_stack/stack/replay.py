"""Take a stack's observations again from the first: for other columns, or to test its horizon."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smc_stack.errors import InputError, StackWarning, warn
from smc_stack.evaluation.overview import risk_tables, warn_if_counts
from smc_stack.evaluation.tally import Risks
from smc_stack.predictive.horizon import describe
from smc_stack.predictive.levels import Extras, risks_at
from smc_stack.series import label
from smc_stack.stack import outlook
from smc_stack.stack.engine import Engine


@dataclass(frozen=True, repr=False)
class HorizonBacktest:
    """How forecasts of the sum of H steps did, on windows that do not overlap.

    forecasts: a row for each window, at the time of its last step. It has the `observed` sum, the
        forecast from before the window, and the `origin`: the last time that the forecast knew.
    value_at_risk, expected_shortfall: the backtests, as in `Evaluation`.

    >>> short = ss.Stack({"garch": ss.SMC(ss.models.garch())}, "bma")
    >>> _ = short.update(ss.sp500()[:85])
    >>> len(short.backtest_horizon(10).forecasts)
    5
    """

    forecasts: pd.DataFrame
    value_at_risk: pd.DataFrame
    expected_shortfall: pd.Series

    def __repr__(self) -> str:
        first, last = label(self.forecasts["origin"].iloc[0]), label(self.forecasts.index[-1])
        tables = self.value_at_risk, self.expected_shortfall.to_frame("es025").T
        title = f"HorizonBacktest of {len(self.forecasts):,} windows, {first} to {last}"
        return "\n\n".join([title, *(table.round(4).to_string() for table in tables)])


def _replica(engine: Engine, extras: Extras) -> tuple[Engine, Callable[[slice], object]]:
    """An engine that has seen nothing, and what teaches it a span of this one's rows."""
    replica, seen, layout = engine.emptied(), engine.seen, engine.progress.layout
    assert layout is not None
    replica.history.extras = extras
    replica.connect(layout)
    replica.progress = replica.progress._replace(layout=layout)
    index = pd.RangeIndex(len(seen.y)) if seen.time.hasnans else seen.time
    y, x = pd.Series(seen.y, index), pd.DataFrame(seen.x, index, layout.kept)
    return replica, lambda rows: replica.update(y.iloc[rows], x.iloc[rows] if x.size else None)


def with_extras(engine: Engine, extras: Extras) -> Engine:
    replica, teach = _replica(engine, extras)
    with warnings.catch_warnings(action="ignore", category=StackWarning):  # it has said them all
        teach(slice(None))
    replica.progress = replica.progress._replace(gaps=engine.progress.gaps)
    return replica


def backtest_horizon(engine: Engine, horizon: int, paths: int) -> HorizonBacktest:
    outlook.check_horizon(engine, horizon)
    first = max(engine.warmup, 1)
    starts = np.arange(first, engine.progress.steps - horizon + 1, horizon)
    if not len(starts):
        raise InputError(
            f"No window of {horizon} steps lies after the warm-up. Pass more data, or shorten it."
        )
    times = engine.seen.time
    with warnings.catch_warnings(action="ignore", category=StackWarning):
        rows = list(_windows(engine, starts, horizon, paths))
    table = pd.DataFrame(rows, times[starts + horizon - 1].rename("time"))
    if lacking := int((~np.isfinite(table["es025"])).sum()):
        warn(f"{lacking} window(s) have tails too heavy for a volatility or a shortfall.")
    warn_if_counts(table)
    columns = {str(name): own.to_numpy() for name, own in table.items()}
    tests = risk_tables(Risks().plus({**columns, "crps": np.zeros(len(table))}))
    return HorizonBacktest(table.assign(origin=times[starts - 1]), *tests)


def _windows(engine: Engine, starts: np.ndarray, horizon: int, paths: int) -> Iterator[dict]:
    replica, teach = _replica(engine, Extras())
    replica.history.tabulates = False
    risks, y = risks_at(engine.history.extras.levels), engine.seen.y
    for start in starts:
        teach(slice(replica.progress.steps, start))
        for step in outlook.simulated(replica, horizon, None, paths):
            total = step.total
        observed, sums = y[start : start + horizon].sum(), total.value[~np.isnan(total.value)]
        pit = (np.mean(sums < observed) + np.mean(sums <= observed)) / 2
        yield {"observed": observed, **describe(total, risks), "pit": pit}
