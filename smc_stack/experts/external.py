"""`External`: forecasts that were made by other software, as an expert."""

import re
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from smc_stack.alignment import forecast_misalignment
from smc_stack.errors import InputError, first_true
from smc_stack.experts import quantile_densities
from smc_stack.experts.quantile_densities import NORMAL, QuantileDensities
from smc_stack.protocols import Block, Densities, Runner
from smc_stack.series import as_numbers, clock, from_polars, label

_MOMENTS = ("mean", "volatility", "nu")
_FORMS = "Give mean, volatility and perhaps nu; or two or more quantiles, named as q01, q25, q975."


class External:
    """Forecasts that were made elsewhere, to be scored and stacked beside the other experts.

    Parameters
    ----------
    table : pandas.DataFrame
        A row for each forecast, indexed by the time of the observation **that it forecasts**,
        and in that observation's unit. The columns are `mean`, `volatility` and perhaps `nu`,
        for a Student t with that standard deviation, or a normal without `nu`. Or they are two or
        more quantiles, named as ours are: `q01`, `q025`, `q25`, `q50` and so on. If there are
        both, three or more quantiles come first. Other columns are ignored.

    Notes
    -----
    Where the table has no row, or an empty one, the expert is absent and the others share its
    weight. A row after the last observation gives the next forecast. The market layer leaves
    these forecasts as they are, and a horizon leaves them out.

    Examples
    --------
    >>> y = ss.sp500()
    >>> ewma = pd.DataFrame({"mean": 0.0, "volatility": y.ewm(alpha=0.06).std().shift(), "nu": 5})
    >>> stack = ss.Stack({"garch": ss.SMC(ss.models.garch()), "ewma": ss.experts.External(ewma)})
    >>> list(stack.update(y).weights.columns)
    ['garch', 'ewma']
    """

    columns = ()

    def __init__(self, table: Any, *, _file: str | None = None) -> None:
        table = from_polars(table)
        self._table, self._given, self._file = _checked(table), table.copy(), _file

    def __repr__(self) -> str:
        return f"External({len(self._table):,} rows of {', '.join(self._table.columns)})"


def _level_of(name: str) -> float:
    """Return the probability that a quantile's column names: 0.025 for q025."""
    return float(f"0.{name[1:]}")


def _checked(table: Any) -> pd.DataFrame:
    """Return the table's complete forecasts as numbers in time order, or refuse it."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"External takes a DataFrame, not {type(table).__name__}. {_FORMS}")
    table = table.rename(columns=lambda name: str(name).strip().lower())
    if short := [name for name in table.columns if re.fullmatch(r"q(\d|0+)", name)]:
        raise InputError(
            f"{short[0]!r} is no quantile's name. The 5% quantile is q05, and 50% q50."
        )
    names = sorted((n for n in table.columns if re.fullmatch(r"q\d\d+", n)), key=_level_of)
    has_moments = {"mean", "volatility"} <= set(table.columns)
    if len(names) < 2 + has_moments:
        names = [name for name in table.columns if name in _MOMENTS and has_moments]
    if not names or len({n if n in _MOMENTS else _level_of(n) for n in names}) < len(names):
        raise InputError(f"The forecasts have the columns {list(table.columns)}. {_FORMS}")
    times = comparable(table.index)
    if (row := first_true(times.duplicated() | times.isna())) is not None:
        raise InputError(f"Each forecast needs a time of its own, but one has {label(times[row])}.")
    values = {n: as_numbers(_finite_nu(table[n]), times, f"The forecasts' {n!r}") for n in names}
    table = pd.DataFrame(values, times).sort_index()
    table = table[table.drop(columns=["mean", "nu"], errors="ignore").notna().any(axis=1)]
    faults = {"is partly empty. Fill it, or remove it": table.isna().any(axis=1)}
    if "volatility" in table:
        table = table.reindex(columns=list(_MOMENTS), fill_value=NORMAL)
        faults["has a volatility that is not positive"] = table["volatility"] <= 0
        faults["has a nu of 2 or less, for which a t has no volatility"] = table["nu"] <= 2
    else:
        crossed = "has quantiles that cross or coincide. Sort each row, as np.sort(axis=1) does"
        faults[crossed] = (table.diff(axis=1) <= 0).any(axis=1)
    for fault, rows in faults.items():
        if rows.any():
            raise InputError(f"The forecast for {label(rows.idxmax())} {fault}.")
    return table


def _finite_nu(column: pd.Series) -> np.ndarray:
    """Return a column's values, with infinite degrees of freedom as those of a normal."""
    return (column.replace(np.inf, NORMAL) if column.name == "nu" else column).to_numpy()


def comparable(index: pd.Index) -> pd.Index:
    """Return labels in the form in which they are matched: dates as dates, whatever their zone."""
    times = clock(index)
    if times is None:
        return index
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    local = times.tz_localize(None)
    return (local if local.is_normalized else times).as_unit("us")


def _begins_later(own: pd.Index, time: pd.Index) -> bool:
    """Return whether forecasts at these times all lie after the observations."""
    with suppress(TypeError):
        return bool(own[0] > comparable(time)[-1])
    return False


class ExternalRunner(Runner):
    """Looks an `External`'s forecasts up by time. It has no state, and learns nothing."""

    is_external = True

    def __init__(self, expert: External) -> None:
        self.table, self.file, self._given = expert._table, expert._file, expert._given
        values = self.table.to_numpy()
        if "volatility" in self.table:
            x = quantile_densities.from_moments(*values.T)
        else:
            levels = np.array([_level_of(name) for name in self.table.columns])
            x = quantile_densities.from_quantiles(levels, values)
        self._x = np.vstack([x, np.full(x.shape[1], np.nan)])  # the last row stands for no forecast

    def rows_at(self, time: pd.Index) -> np.ndarray:
        """Return the position in the table of each time's forecast, or -1 if it has none."""
        return self.table.index.get_indexer(self._as_own(time))

    def _as_own(self, time: pd.Index) -> pd.Index:
        """Return times in the table's form, which says whether a midnight is a date or an hour."""
        own, dated = self.table.index, clock(time)
        if not (isinstance(own, pd.DatetimeIndex) and isinstance(dated, pd.DatetimeIndex)):
            return comparable(time)
        is_converted = own.tz is not None and dated.tz is not None
        local = dated.tz_convert(own.tz) if is_converted else dated.tz_localize(None)
        return (local if is_converted else local.tz_localize(own.tz, "NaT", "NaT")).as_unit("us")

    def stated(self, names: Collection[str], time: pd.Index) -> dict[str, np.ndarray]:
        """Return those of these columns that the table was given with, at times that it has."""
        given = self._given.rename(columns=lambda name: str(name).strip().lower())
        given = given.set_axis(comparable(given.index)).loc[self.table.index[self.rows_at(time)]]
        return {n: as_numbers(given[n].to_numpy(), time, repr(n)) for n in names if n in given}

    def continuing(self, saved: pd.DataFrame, time: pd.Index) -> tuple[External, pd.Index]:
        """Return the expert with the `saved` forecasts at these times, and where they differ.

        A table of the latest forecasts alone says nothing of the rows before it.
        """
        old, new = ExternalRunner(External(saved)).rows_at(time), self.rows_at(time)
        then, now = (
            t.reset_index(drop=True).reindex(r) for t, r in ((saved, old), (self.table, new))
        )
        is_same = np.isclose(then, now, rtol=1e-6, atol=0, equal_nan=True).all(axis=1)
        others = self.table.drop(self.table.index[new[new >= 0]])
        table = (
            pd.concat([saved.drop(others.index, errors="ignore"), others]) if len(others) else saved
        )
        return External(table, _file=self.file), time[np.maximum.accumulate(new >= 0) & ~is_same]

    def next_time(self, last: pd.Index) -> Any:
        """Return the table's first time after the last observation, unless that is too far off."""
        times, latest = self.table.index, self._as_own(last)[0]
        try:
            later = times[times.searchsorted(latest, side="right")]
            gap, usual = later - latest, times[1:] - times[:-1]
        except (TypeError, IndexError):
            return None
        if not isinstance(times, pd.DatetimeIndex):
            return later if gap <= (np.median(usual) if len(usual) else 1) else None
        if not len(usual) or pd.Timedelta("20h") < usual.median() < pd.Timedelta("4D"):
            return later if np.busday_count(latest.date(), later.date()) <= 2 else None
        return later if gap <= max(1.5 * usual.median(), usual.to_series().quantile(0.99)) else None

    def inputs(self, x: np.ndarray, time: Any, centre: Any, factor: Any) -> np.ndarray:
        x = self._x[self.rows_at(time)]
        values = x[:, (x.shape[1] + 1) // 2 :]
        values[:] = ((values.T - centre) / factor).T
        return x

    def doubt(self, time: Any, y: np.ndarray) -> str | None:
        if not (found := self.rows_at(time) >= 0).any():
            if not len(self.table) or _begins_later(self.table.index, time):
                return None
            return (
                "none of its forecasts is for the time of an observation, so it is always absent. "
                f"Index its table as the data are, which end at {label(time[-1])}."
            )
        mean, _, _, spread, *_ = QuantileDensities(self._x[self.rows_at(time)]).outline()
        errors = np.abs(y - mean) / spread
        moved = errors[found & (y != 0)]
        if len(moved) >= 10 and not 1 / 2.5 < (ratio := np.median(moved) / 0.72) < 2.5:
            return (
                f"the observations are {ratio:.3g} times as far from its forecasts as those say. "
                "Give them in the data's unit, for one step, and as volatilities, not variances."
            )
        if evidence := forecast_misalignment(spread, errors):
            harm = "see their own outcomes" if evidence.shift >= 0 else "come late"
            return (
                f"its forecasts seem to {harm}: they are {abs(evidence.shift + 1)} row(s) out of "
                f"step (rank correlation {evidence.correlation:.2f}). Index each by the time that "
                "it forecasts, not by the time at which it was made."
            )
        return None

    def start(self, seed: int, y: np.ndarray, x: np.ndarray) -> None:
        return None

    def run(self, state: Any, y: np.ndarray, x: np.ndarray, launched: Any = None) -> Any:
        scores = QuantileDensities(x).log_prob(y[:, None], np.arange(len(y)))[:, 0]
        return state, Block(scores, self.next_densities(state, x))

    def next_densities(self, state: Any, x: np.ndarray) -> Densities:
        return QuantileDensities(x[~np.isnan(x[:, 0])])

    def recipe(self) -> dict[str, Any]:
        return {"model": "external", "file": self.file}
