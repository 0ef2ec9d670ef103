"""`External`: forecasts that were made by other software, as an expert."""

from collections.abc import Collection
from contextlib import suppress
from re import fullmatch

import numpy as np
import pandas as pd

from smc_stack.aliases import JSON, Arrays
from smc_stack.alignment import forecast_misalignment
from smc_stack.arrays import nans
from smc_stack.errors import InputError, first_true
from smc_stack.experts.quantile_densities import (
    NORMAL,
    QuantileDensities,
    from_moments,
    from_quantiles,
)
from smc_stack.experts.runner import (
    Attachment,
    Forecasts,
    Info,
    Rows,
    Runner,
    Traits,
    changed,
)
from smc_stack.notices import Notice, warn
from smc_stack.series import (
    Observations,
    as_numbers,
    as_timestamps,
    clock,
    column_arrays,
    from_polars,
    label,
    wall_clock,
)

_MOMENTS = ["mean", "volatility", "nu"]
_FORMS = "Give mean, volatility and perhaps nu; or two or more quantiles, named as q01, q25, q975."
_MEDIAN_ERROR = 0.72  # of a forecast that is right, in units of its spread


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
    weight. Its mean score counts only the rows that it forecast. A row after the last observation
    gives the next forecast, and `Stack.predict(time=...)` chooses that row exactly. The market
    layer leaves these forecasts as they are, and a horizon leaves them out.

    Examples
    --------
    >>> y = ss.sp500()
    >>> ewma = pd.DataFrame({"mean": 0.0, "volatility": y.ewm(alpha=0.06).std().shift(), "nu": 5})
    >>> stack = ss.Stack({"garch": ss.SMC(ss.models.garch()), "ewma": ss.experts.External(ewma)})
    >>> list(stack.update(y).weights.columns)
    ['garch', 'ewma']
    """

    columns = ()

    def __init__(self, table: pd.DataFrame, *, _file: str | None = None) -> None:
        table = from_polars(table)
        self._table = _checked(table)
        self._given = table.copy()
        self._file = _file

    def __repr__(self) -> str:
        return f"External({len(self._table):,} rows of {', '.join(self._table.columns)})"


def with_saved_table(recipe: JSON, attachment: Attachment) -> External:
    """Return a saved run's expert, with the forecasts that the run has kept."""
    columns = dict(attachment)
    time = columns.pop("time")
    return External(pd.DataFrame(columns, time), _file=recipe["file"])


def _level_of(name: str) -> float:
    """Return the probability that a quantile's column names: 0.025 for q025."""
    return float(f"0.{name[1:]}")


def _with_plain_names(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(columns=lambda name: str(name).strip().lower())


def _checked(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table's complete forecasts as numbers in time order, or refuse it."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"External takes a DataFrame, not {type(table).__name__}. {_FORMS}")
    table = _with_plain_names(table)
    names = _forecast_columns(list(table.columns))
    times = comparable(table.index)
    if (row := first_true(times.duplicated() | times.isna())) is not None:
        raise InputError(f"Each forecast needs a time of its own, but one has {label(times[row])}.")
    table = table[names].replace({"nu": {np.inf: NORMAL}})
    numbers = {
        name: as_numbers(table[name].to_numpy(), times, f"The forecasts' {name!r}")
        for name in names
    }
    table = pd.DataFrame(numbers, times).sort_index()
    table = table[table.drop(columns=["mean", "nu"], errors="ignore").notna().any(axis=1)]
    faults = {"is partly empty. Fill it, or remove it": table.isna().any(axis=1)}
    if "volatility" in table:
        table = table.reindex(columns=_MOMENTS, fill_value=NORMAL)
        faults["has a volatility that is not positive"] = table["volatility"] <= 0
        faults["has a nu of 2 or less, for which a t has no volatility"] = table["nu"] <= 2
    else:
        crossed = "has quantiles that cross or coincide. Sort each row, as np.sort(axis=1) does"
        faults[crossed] = (table.diff(axis=1) <= 0).any(axis=1)
    for fault, is_faulty in faults.items():
        if is_faulty.any():
            raise InputError(f"The forecast for {label(is_faulty.idxmax())} {fault}.")
    return table


def _forecast_columns(columns: list[str]) -> list[str]:
    """Return the columns that state the forecasts: the quantiles in order, or else the moments."""
    for name in columns:
        if fullmatch(r"q(\d|0+)", name):
            raise InputError(
                f"{name!r} is no quantile's name. The 5% quantile is q05, and 50% q50."
            )
    names = sorted((name for name in columns if fullmatch(r"q\d\d+", name)), key=_level_of)
    has_moments = {"mean", "volatility"} <= set(columns)
    if len(names) < (3 if has_moments else 2):
        names = [name for name in columns if name in _MOMENTS and has_moments]
    meanings = {name if name in _MOMENTS else _level_of(name) for name in names}
    if not names or len(meanings) < len(names):
        raise InputError(f"The forecasts have the columns {columns}. {_FORMS}")
    return names


def comparable(index: pd.Index) -> pd.Index:
    """Return labels in the form in which they are matched: dates as dates, whatever their zone."""
    times = clock(index)
    if times is None:
        return index
    times = as_timestamps(times)
    local = wall_clock(times)
    return (local if local.is_normalized else times).as_unit("us")


class ExternalRunner(Runner[None]):
    """The runner that looks an `External`'s forecasts up by time. It learns nothing."""

    distribution = "OutsideForecast"

    def __init__(self, expert: External) -> None:
        self.expert = expert
        self.table = expert._table
        values = self.table.to_numpy()
        if "volatility" in self.table:
            self._parameters = from_moments(*values.T)
        else:
            levels = np.array([_level_of(name) for name in self.table])
            self._parameters = from_quantiles(levels, values)
        self.width = self._parameters.shape[1] + 3  # of `QuantileDensities.standardised`

    @property
    def traits(self) -> Traits:
        return Traits(is_adjusted=False, can_simulate=False, dated_inputs=self.table)

    def rows_at(self, time: pd.Index) -> np.ndarray:
        """Return the position in the table of each time's forecast, or -1 if it has none."""
        return self.table.index.get_indexer(self._as_in_table(time))

    def densities_at(self, time: pd.Index) -> QuantileDensities:
        """Return the forecasts, as they were given, of times that the table has."""
        return QuantileDensities(self._parameters[self.rows_at(time)])

    def stated(self, names: Collection[str], time: pd.Index) -> Arrays:
        """Return those of these columns that the table was given with, at times that it has."""
        given = _with_plain_names(self.expert._given)
        given = given.set_axis(comparable(given.index)).loc[self._as_in_table(time)]
        return {
            name: as_numbers(given[name].to_numpy(), time, repr(name))
            for name in names
            if name in given
        }

    def init(self, seed: int, warmup: Rows) -> tuple[None, list[Notice]]:
        return None, []

    def step(self, state: None, rows: Rows) -> tuple[None, Forecasts, Info]:
        is_present = self.rows_at(rows.time) >= 0
        present = rows.take(is_present)
        densities = self.predict(state, present)
        sources = np.arange(densities.length)
        log_scores = densities.log_prob(present.y[:, None], sources)[:, 0]
        return state, Forecasts(log_scores, densities, sources).among(is_present), Info()

    def differs_from_next(self, rows: Rows) -> bool:
        return True

    def can_predict(self, coming: Rows) -> bool:
        return self._places_of(coming)[0] >= 0

    def predict(self, state: None, coming: Rows) -> QuantileDensities:
        parameters = self._parameters[self._places_of(coming)]
        quantiles = np.hsplit(parameters[:, 1:], 2)[1]
        quantiles -= coming.centre[:, None]
        quantiles /= coming.factor[:, None]
        return QuantileDensities(parameters)

    def review(self, recent: Observations) -> list[Notice]:
        is_present = self.rows_at(recent.time) >= 0
        if is_present.any():
            return self._review_errors(recent, is_present)
        with suppress(TypeError):
            if self.table.empty or self.table.index[0] > comparable(recent.time)[-1]:
                return []
        text = (
            "none of its forecasts is for the time of an observation, so it is always absent. "
            f"Index its table as the data are, which end at {label(recent.time[-1])}."
        )
        return [Notice.warning("outside_unmatched", text)]

    def recipe(self) -> JSON:
        return {"model": "external", "file": self.expert._file}

    def attachment(self) -> Attachment:
        return {"time": self.table.index, **column_arrays(self.table)}

    def resumed(
        self,
        name: str,
        recipe: JSON,
        attachment: Attachment,
        seen: Observations | None,
        is_strict: bool,
    ) -> External | None:
        """Return the expert with the forecasts that the run has scored, and ours of other times."""
        if not seen:
            return None
        what = f"table of expert {name!r}"
        earlier = ExternalRunner(with_saved_table(recipe, attachment))
        if list(earlier.table.columns) != list(self.table.columns):
            raise changed(what, "it has other columns", name)
        time = seen.time
        places = self.rows_at(time)
        scored = earlier.table.reindex(earlier._as_in_table(time))
        offered = self.table.reindex(self._as_in_table(time))
        is_same = np.isclose(scored, offered, rtol=1e-6, atol=0, equal_nan=True).all(axis=1)
        # A table of the latest forecasts alone says nothing of the rows before it.
        edited = time[np.maximum.accumulate(places >= 0) & ~is_same]
        if len(edited):
            how = f"its forecast for {label(edited[0])} is not the one that was scored"
            if is_strict:
                raise changed(what, how, name)
            warn(
                "expert_edit_ignored",
                f"Expert {name!r}: {how}. The run keeps that one, unless it is revised.",
                name,
            )
        table = earlier.table
        unscored = self.table.drop(self.table.index[places[places >= 0]])
        if len(unscored):
            table = pd.concat([table.drop(unscored.index, errors="ignore"), unscored])
        return External(table, _file=self.expert._file)

    def _as_in_table(self, time: pd.Index) -> pd.Index:
        """Return times in the table's form, which says whether a midnight is a date or an hour."""
        index = self.table.index
        dated = clock(time)
        if not (isinstance(index, pd.DatetimeIndex) and isinstance(dated, pd.DatetimeIndex)):
            return comparable(time)
        if index.tz is not None and dated.tz is not None:
            return dated.tz_convert(index.tz).as_unit("us")
        local = wall_clock(dated)
        return local.tz_localize(index.tz, ambiguous="NaT", nonexistent="NaT").as_unit("us")

    def _places_of(self, coming: Rows) -> np.ndarray:
        """Return the rows' places in the table. An undated next row takes the next that is near."""
        if coming.after is None:
            return self.rows_at(coming.time)
        with suppress(TypeError, IndexError):
            times = self.table.index
            last = self._as_in_table(coming.after)[0]
            place = times.searchsorted(last, side="right")
            if _is_one_step(last, times[place], usual=times[1:] - times[:-1]):
                return np.array([place])
        return np.array([-1])

    def _review_errors(self, recent: Observations, is_present: np.ndarray) -> list[Notice]:
        """Return a warning if the forecasts seem to be in another unit, or of other rows."""
        outline = self.densities_at(recent.time[is_present]).outline()
        mean, spread = nans((2, len(recent.y)))
        mean[is_present] = outline.mean
        spread[is_present] = outline.spread
        errors = abs(recent.y - mean) / spread
        of_moves = errors[is_present & (recent.y != 0)]
        ratio = np.median(of_moves) / _MEDIAN_ERROR if len(of_moves) >= 10 else 1
        if not 1 / 2.5 < ratio < 2.5:
            text = (
                f"the observations are {ratio:.3g} times as far from its forecasts as those say. "
                "Give them in the data's unit, for one step, and as volatilities, not variances."
            )
            return [Notice.warning("outside_unit", text)]
        if evidence := forecast_misalignment(spread, errors):
            harm = "see their own outcomes" if evidence.shift >= 0 else "come late"
            text = (
                f"its forecasts seem to {harm}: they are {abs(evidence.shift + 1)} row(s) out of "
                f"step (rank correlation {evidence.correlation:.2f}). Index each by the time that "
                "it forecasts, not by the time at which it was made."
            )
            return [Notice.warning("outside_out_of_step", text)]
        return []


def _is_one_step(last: pd.Timestamp, later: pd.Timestamp, usual: pd.Index) -> bool:
    """Return whether a time or a row number may be the next after the `last`, given usual gaps."""
    gap = later - last
    if not isinstance(later, pd.Timestamp):
        return gap <= (np.median(usual) if len(usual) else 1)
    if usual.empty or pd.Timedelta("20h") < usual.median() < pd.Timedelta("4D"):
        return np.busday_count(last.date(), later.date()) <= 2
    return gap <= max(1.5 * usual.median(), usual.to_series().quantile(0.99))
