"""Every forecaster's forecasts of one series or one portfolio, lined up with the outcomes."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from smc_stack.aliases import Arrays
from smc_stack.arrays import nans, not_nan
from smc_stack.containers import only_keys, paired
from smc_stack.errors import InputError, errors_about
from smc_stack.experts.external import External, ExternalRunner
from smc_stack.measures import BAR, REALISED
from smc_stack.named_arrays import join_columns
from smc_stack.notices import warn
from smc_stack.portfolio.risk.direct import FULL_DAY
from smc_stack.portfolio.state.data import PortfolioData
from smc_stack.predictive.statistics import risk_columns
from smc_stack.predictive.tabulated import tabulate
from smc_stack.series import Observations, column_arrays
from smc_stack.stack.core import Stack, data_of
from smc_stack.stack.result import Result
from smc_stack.validation.losses import NEEDED
from smc_stack.validation.rivals import (
    LONGEST_WINDOW,
    RIVALS,
    WINDOW,
    har_variance,
    normal_risks,
    shrunk_variance,
)

_LOOK_BACK = LONGEST_WINDOW + WINDOW  # rows before this have no effect on a rival
_NO_TABLE = (
    "The experts are left out, because the run was saved without their own forecasts. To have "
    "them, start it again, or pass it to validate in Python after Stack.load."
)


class AlignedForecasts(NamedTuple):
    """Outcomes, with every forecaster's forecasts of them. Each array has shape (n_rows,)."""

    time: pd.Index
    y: np.ndarray
    """With a horizon, the returns in each origin's window, shape (horizon, n_rows)."""
    forecasts: dict[str, Arrays]
    """The columns of each forecaster, with NaN where it has no forecast."""
    experts: list[str]
    """The forecasters that are part of the stack. The others, but for the stack, are rivals."""
    notes: list[str]
    horizon: int | None = None
    """The rows in each total of a walk forward, or None for the stored forecasts."""
    ablated: pd.DataFrame | None = None
    """A stack's `ablated_rows`, which are all of its scored rows."""

    def with_outside(self, tables: Mapping[str, pd.DataFrame | External]) -> "AlignedForecasts":
        """Return the forecasts with further rivals, from tables that `External` can read."""
        forecasts = dict(self.forecasts)
        for name, table in tables.items():
            if name in forecasts:
                raise InputError(f"There is a forecaster called {name!r}. Rename your rival.")
            with errors_about(f"Rival {name!r}"):
                forecasts[name] = _outside(name, table, self.time, self.y)
        return self._replace(forecasts=forecasts)


def of_stack(result: Result, seen: Observations, has_experts: bool) -> AlignedForecasts:
    """Return the forecasts of a stack's scored rows. `seen` has its warm-up too."""
    table = result.forecasts
    if "volatility" not in table:
        raise InputError("Only forecasts of numbers can be validated, and these are of classes.")
    scores = result.log_scores
    tables = {"stack": table}
    if has_experts:
        tables |= {name: result.forecasts_of(name) for name in scores.columns[:-1]}
    ours = {
        _apart_from_rivals(name): column_arrays(forecasts) | {"log_score": scores[name].to_numpy()}
        for name, forecasts in tables.items()
    }
    rows = np.arange(len(seen.y) - len(table), len(seen.y))
    return AlignedForecasts(
        time=table.index,
        y=seen.y[rows],
        forecasts=ours | _rivals(seen.y, rows),
        experts=list(ours)[1:],
        notes=[] if has_experts else [_NO_TABLE],
    )


def of_walk(stack: Stack, horizon: int, drift: bool) -> AlignedForecasts:
    """Return the forecasts of totals over `horizon` rows, from each origin whose window is over."""
    table = stack.walk_forward(horizon, drift=drift).dropna(subset="observed")
    if table.empty:
        raise InputError(f"No window of {horizon} rows has ended since the warm-up.")
    data = data_of(stack)
    y = data.seen.y
    windows = sliding_window_view(y, horizon)
    rows = np.arange(len(windows) - len(table), len(windows))  # the first of each window
    rivals = _rivals(y, rows)
    rivals["shrunk_ewma"] = normal_risks(np.sqrt(shrunk_variance(y)[rows]))
    covariates = data.covariates.reset_index(drop=True)
    measure = covariates.get(REALISED, covariates.get(BAR))
    if measure is not None:
        rivals["har"] = normal_risks(np.sqrt(har_variance(y, measure, horizon)[rows]))
    scaled = {  # by the square root of time
        name: {key: np.sqrt(horizon) * columns[key] for key in NEEDED}
        for name, columns in rivals.items()
    }
    return AlignedForecasts(
        time=table.index.droplevel("horizon"),
        y=windows[rows].T,
        forecasts={"stack": column_arrays(table), **scaled},
        experts=[],
        notes=[],
        horizon=horizon,
    )


def of_portfolio(data: PortfolioData) -> AlignedForecasts:
    """Return the forecasts of a portfolio, whose experts are those of its dependence."""
    panel = data.panel
    tables = {"stack": data.book_state.forecasts, **data.forecasts_by_expert()}
    observed = tables["stack"][:, 0]
    sizes = abs(data.book.weights[:-1, : len(panel.symbols)])
    # The rivals would not know of a holiday, on which our forecast leaves a holding out.
    is_open = (sizes * (panel.traded | panel.wiped_out)).sum(axis=1) >= FULL_DAY * sizes.sum(axis=1)
    rows = np.flatnonzero(not_nan(observed) & is_open)
    ours = {
        _apart_from_rivals(name): paired(data.stack.columns, table[rows].T)
        for name, table in tables.items()
    }
    return AlignedForecasts(
        time=panel.time[rows],
        y=observed[rows],
        forecasts=ours | _portfolio_rivals(data, rows, sizes) if len(rows) else ours,
        experts=list(ours)[1:],
        notes=[],
    )


def _portfolio_rivals(
    data: PortfolioData, rows: np.ndarray, sizes: np.ndarray
) -> dict[str, Arrays]:
    """Return the built-in rivals' forecasts of these rows of a portfolio.

    The rivals value each day's holdings on the earlier days' prices, as a desk would. `sizes` are
    the absolute weights, shape (n_days, n_assets).
    """
    panel = data.panel
    book = data.book
    has_begun = panel.traded.cumsum(axis=0) > 0
    rebalances = np.flatnonzero(np.diff(book.weights[rows], axis=0).any(axis=1)) + 1
    parts = []
    for held_rows in np.split(rows, rebalances):
        first = held_rows[0]
        past = slice(held_rows[-1] + 1)
        is_usable = panel.traded[past, book.needed[first]].any(axis=1)
        is_usable &= has_begun[past] @ sizes[first] >= FULL_DAY * sizes[first].sum()
        days = np.union1d(np.flatnonzero(is_usable), held_rows)
        days = days[max(days.searchsorted(first) - _LOOK_BACK, 0) :]
        returns = book.revalued(first, panel.gains[days])
        parts.append(_rivals(returns, days.searchsorted(held_rows)))
    return {
        name: only_keys(join_columns([part[name] for part in parts]), NEEDED) for name in RIVALS
    }


def _apart_from_rivals(expert: str) -> str:
    """Return an expert's name, marked if a built-in rival has the same one."""
    return f"{expert} (expert)" if expert in RIVALS else expert


def _rivals(y: np.ndarray, rows: np.ndarray) -> dict[str, Arrays]:
    """Return the built-in rivals' forecasts of these rows of `y`, NaN within its first window."""
    first = max(rows[0], WINDOW)
    waiting = nans(first)
    return {
        name: {key: np.append(waiting, column)[rows] for key, column in rival(y, first).items()}
        for name, rival in RIVALS.items()
    }


def _outside(name: str, table: pd.DataFrame | External, time: pd.Index, y: np.ndarray) -> Arrays:
    """Return the columns of an outside table at these times. Those that it states are kept."""
    runner = ExternalRunner(table if isinstance(table, External) else External(table))
    rows = np.flatnonzero(runner.rows_at(time) >= 0)
    if not len(rows):
        raise InputError(
            "None of its forecasts is for the time of an observation. Index it as forecasts.csv is."
        )
    for doubt in runner.review(Observations(time, y, np.zeros((len(y), 0)))):
        warn("rival_mismatch", f"Rival {name!r}: {doubt.text}", subject=name)
    densities = runner.densities_at(time[rows])
    forecasts = pd.DataFrame(risk_columns(tabulate(densities).curves()), rows, dtype=float)
    if "volatility" in runner.table:  # quantiles alone say too little of the density
        forecasts["log_score"] = densities.log_prob(y[rows, None], np.arange(len(rows)))[:, 0]
    elif runner.table.columns[-1] < "q50":  # and a lower tail alone, too little of the mean
        forecasts["mean"] = 0.0
    forecasts.update(pd.DataFrame(runner.stated(NEEDED, time[rows]), rows))
    return column_arrays(forecasts.reindex(range(len(y))))
