"""`Stack`: the object that users hold."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from smc_stack.aliases import FilePath
from smc_stack.combiners.catalogue import as_combiner
from smc_stack.combiners.core import Combiner
from smc_stack.containers import as_list, not_in, without_keys
from smc_stack.errors import InputError, check_count, check_flag, check_known, check_seed
from smc_stack.notices import Notice, issue_all
from smc_stack.predictive.distribution import Forecast
from smc_stack.predictive.horizon import HorizonForecast
from smc_stack.predictive.levels import checked_levels
from smc_stack.progress import progress_bar
from smc_stack.saved import state
from smc_stack.saved.folder import DERIVED, SOURCE, SUMMARY, opened
from smc_stack.saved.tables import to_json
from smc_stack.series import from_polars
from smc_stack.stack import backtest, forecasting
from smc_stack.stack.ablation import ablated_rows, ablation_of
from smc_stack.stack.backtest import HorizonBacktest
from smc_stack.stack.copies import packed, unpacked
from smc_stack.stack.forecasting import next_weights
from smc_stack.stack.inputs.announcements import GivenDates, dates_from
from smc_stack.stack.inputs.coming import Coming
from smc_stack.stack.inputs.covariates import Covariates
from smc_stack.stack.inputs.observations import Time, Times
from smc_stack.stack.inspection import Inspected
from smc_stack.stack.learning.bank import chosen_experts
from smc_stack.stack.learning.rebuilding import rebuilt, recombined
from smc_stack.stack.learning.spec import StackData, StackSpec
from smc_stack.stack.learning.step import updated
from smc_stack.stack.learning.timing import look_ahead
from smc_stack.stack.result import Result
from smc_stack.stack.saving.restoring import ChangedError, in_memory, restore
from smc_stack.stack.saving.snapshots import check_continues
from smc_stack.stack.summary.market_summary import announcement_table, event_table
from smc_stack.stack.summary.notices import stack_notices
from smc_stack.stack.summary.outputs import StackOutputs
from smc_stack.stack.walk import PATHS, Walk, checked_horizons, of_stack


class Stack:
    """Experts that forecast the same series, and a combiner that weighs them online.

    Parameters
    ----------
    experts : mapping, optional
        The experts by name. The default is a bank of volatility models.
    combiner : Combiner or str, optional
        The rule that weighs them, or its name. The default is `auto`.
    seed : int
        The same seed gives the same results.
    warmup : int
        How many first observations set scales and are learned from, but are not scored.
    forecasts : bool
        Whether to keep the experts' predictive distributions. Scores and weights do not need them.
    market : bool, optional
        Whether to allow for the time of day, stale prices, bad ticks and a misleading warm-up.
        By default that is on for a bank, and off if you name all of the experts.
    measures : pandas.DataFrame or list of str
        The table from `read_bars`, or its columns' names. Experts that read them are added.
    levels : float or list of float
        Further probabilities, each of which adds a quantile and a shortfall to the forecasts:
        0.001 adds `q001` and `es001`. Above 0.5, the shortfall is the mean of the upper tail.
    bank : {"default", "lean", "instant"}, optional
        A set of built-in experts, to which any `experts` are added. `lean` is the pretrained
        network and one filter, and `instant` is that network alone.
    announcements : list of dates, pandas.DataFrame or path, optional
        Past and coming days of scheduled news, such as earnings; or a table with the column `date`
        and perhaps `kind`. The market layer, which this turns on, learns how much wider each kind
        makes its day and the next.

    References
    ----------
    Waxman, Llorente and Djurić (2025), Bayesian ensembling: insights from online optimization and
    empirical Bayes. arXiv 2505.15638.

    Examples
    --------
    >>> stack = ss.Stack({"garch": ss.SMC(ss.models.garch())}, combiner="bma")
    >>> result = stack.update(ss.sp500())
    >>> stack
    Stack(garch; combiner=bma(); 1,257 observations)
    """

    def __init__(
        self,
        experts: Mapping[str, object] | None = None,
        combiner: Combiner | str | None = None,
        *,
        seed: int = 0,
        warmup: int = 30,
        forecasts: bool = True,
        market: bool | None = None,
        measures: pd.DataFrame | Iterable[str] = (),
        levels: float | Sequence[float] = (),
        bank: str | None = None,
        announcements: GivenDates = None,
    ) -> None:
        columns = as_list(from_polars(measures))
        if market is None:
            market = experts is None or bank is not None or announcements is not None
        spec = StackSpec(
            experts=chosen_experts(experts, bank, columns),
            combiner=as_combiner(combiner),
            seed=check_seed(seed),
            warmup=check_count("warmup", warmup, 0),
            forecasts=check_flag("forecasts", forecasts),
            market=check_flag("market", market),
            levels=checked_levels(levels),
            announcements=dates_from(announcements),
        )
        self._data = StackData.empty(spec)

    @property
    def experts(self) -> dict[str, object]:
        """The experts, by name."""
        return dict(self._data.spec.experts)

    @property
    def combiner(self) -> Combiner:
        """The rule that weighs the experts."""
        return self._data.spec.combiner

    @property
    def weights(self) -> pd.Series:
        """The experts' weights for the next forecast. `pretrained` begins with 75% of them."""
        return pd.Series(next_weights(self._data), self._data.names, name="weight")

    @property
    def history(self) -> Result:
        """Every row scored so far."""
        data = data_of(self)
        return Result(data.schema, data.parts)

    @property
    def events(self) -> pd.DataFrame:
        """Halts, suspect prices and the like, each with its kind, times, size and a sentence."""
        return event_table(self._data)

    @property
    def announcements(self) -> pd.DataFrame:
        """Each announcement's date and kind, and for coming ones the factors that forecasts use."""
        return announcement_table(self._data)

    @property
    def notices(self) -> list[Notice]:
        """The standing notes, events and alerts, each with a code, severity, subject and text."""
        return stack_notices(self._data, Coming(), forecast=None)

    def update(self, y: pd.Series | ArrayLike, x: Covariates = None) -> Result:
        """Forecast, score and learn each observation in turn.

        After an error or an interrupt, none of the rows has been learned. An update that takes
        over two seconds shows its progress, in a terminal or a notebook.

        Parameters
        ----------
        y : pandas.Series, array_like or float
            The new observations, oldest first. NaN is a gap, which is skipped.
        x : pandas.DataFrame, mapping or array_like, optional
            A row of covariates for each observation, dated as they were observed. Each expert
            lags those that it may not see yet.

        Returns
        -------
        Result
            The rows that this call scored. There are none until the warm-up is complete.
        """
        self._data, rows = updated(self._data, y, x)
        return Result(self._data.schema, [rows] if rows else [])

    def with_combiner(self, combiner: Combiner | str) -> "Stack":
        """Return the stack that this would be, had it used another combiner from its first row.

        It is made from the experts' stored forecasts, so none of them runs again.

        Parameters
        ----------
        combiner : Combiner or str
            The other rule, or its name.

        Returns
        -------
        Stack
            A new stack. This one is unchanged.
        """
        spec = replace(self._data.spec, combiner=as_combiner(combiner))
        return stack_of(recombined(data_of(self), spec), type(self))

    def with_experts(
        self,
        add: Mapping[str, object] | None = None,
        drop: Iterable[str] = (),
        *,
        x: Covariates = None,
    ) -> "Stack":
        """Return the stack that this would be, had it used other experts from its first row.

        Only the added experts run, unless their lags lengthen the warm-up.

        Parameters
        ----------
        add : mapping, optional
            Further experts by name. To replace one, drop it too; it then keeps its place.
        drop : list of str
            The names of experts to leave out.
        x : pandas.DataFrame, optional
            The covariates of every row so far, if an added expert reads a column that none of the
            others does. A stack keeps only the columns that its experts read.

        Returns
        -------
        Stack
            A new stack. This one is unchanged.
        """
        experts = self.experts
        dropped = as_list(drop)
        check_known("expert", dropped, experts)
        add = {} if add is None else add
        if not isinstance(add, Mapping):
            raise InputError(
                'add must map names to experts, as in {"gjr": SMC(models.gjr_garch())}.'
            )
        if taken := [name for name in add if name in experts and name not in dropped]:
            raise InputError(f"The stack has an expert {taken[0]!r}. To replace it, drop it too.")
        return self._rebuilt(x, experts=without_keys(experts | dict(add), not_in(dropped, add)))

    def ablation(self) -> pd.DataFrame:
        """Return what each expert adds to the others, over every row scored so far.

        For each, the combiner runs again on the others' stored scores, from the first weights that
        they would have had alone. No expert runs again.

        Returns
        -------
        pandas.DataFrame
            A row for each expert, with these columns:

            - `gain`: the stack's mean log score less that of the stack without it, on the rows
              that both forecast. It is NaN if there are none, as in a stack of one expert.
            - `standard_error`: that of the gain, by Newey and West's method, which allows for
              autocorrelation. It is NaN if the gain is not finite.
            - `p_value`: that of a one-sided Diebold-Mariano test, whose null hypothesis is that
              the expected gain is zero or less. Near 0 the expert helps, and near 1 it harms.
            - `best_fixed_weight`: its weight in the fixed mixture that scores best in hindsight.

        Notes
        -----
        Two experts that are alike each gain little, even if the stack needs one of them.

        Examples
        --------
        >>> stack.ablation()["gain"].idxmax()
        'gjr_t'
        """
        data = data_of(self)
        return ablation_of(ablated_rows(data.spec.combiner_runner, data.schema, data.parts))

    def with_announcements(self, announcements: GivenDates) -> "Stack":
        """Return the stack that this would be, had it been given other announcements.

        If only dates after its last row differ, no expert runs again.

        Parameters
        ----------
        announcements : list of dates or pandas.DataFrame
            All of them, past and coming, as for `Stack`.

        Returns
        -------
        Stack
            A new stack. This one is unchanged.
        """
        dates = dates_from(announcements)
        return self._rebuilt(announcements=dates, market=self._data.spec.market or bool(dates))

    def _rebuilt(self, x: Covariates = None, **changes: Any) -> "Stack":
        data, _ = rebuilt(data_of(self), replace(self._data.spec, **changes), x)
        return stack_of(data, type(self))

    def predict(
        self, x: Covariates = None, *, expert: str | None = None, time: Time | None = None
    ) -> Forecast:
        """Return the distribution of the next observation.

        Parameters
        ----------
        x : mapping or array_like, optional
            The next row's covariates that are known ahead, if any expert reads such.
        expert : str, optional
            The name of one expert, for its own forecast in place of the stack's.
        time : datetime_like, optional
            The next row's time. Without it, the market layer infers that from the trading hours,
            and an `External` gives its first forecast after the data.

        Returns
        -------
        Forecast
        """
        return forecasting.predict(self._data, x, None if time is None else [time], expert)

    def predict_horizon(
        self,
        horizon: int,
        *,
        expert: str | None = None,
        paths: int = 40_000,
        times: Times | None = None,
        x: Covariates = None,
    ) -> HorizonForecast:
        """Forecast the next observations and their sum, by simulation.

        Parameters
        ----------
        horizon : int
            How many observations, up to 1,000.
        expert : str, optional
            The name of one expert, for its own forecast in place of the stack's.
        paths : int
            How many futures to simulate.
        times : list of datetime_like, optional
            The coming rows' times. Without them, the market layer infers those.
        x : pandas.DataFrame or mapping, optional
            The coming rows' covariates that are known ahead, if any expert reads such.

        Returns
        -------
        HorizonForecast
        """
        return forecasting.predict_horizon(self._data, horizon, expert, paths, times, x)

    def walk_forward(
        self, horizons: int | Iterable[int], *, paths: int = PATHS, drift: bool = True
    ) -> pd.DataFrame:
        """Forecast the total of the next rows, from every origin in the data seen so far.

        A copy of the stack learns those data again, so each row is what a stack that was cut off
        at its origin would give. Shift nothing.

        Parameters
        ----------
        horizons : int or list of int
            The numbers of rows in the totals, each up to 1,000.
        paths : int
            How many futures decide the quantiles of experts that are simulated.
        drift : bool
            Whether the forecasts keep their estimated mean.

        Returns
        -------
        pandas.DataFrame
            Indexed by `origin`, the last time that a forecast knew, and `horizon`. It has the
            columns of `Result.forecasts`, which is dated by the outcome instead. Origins run from
            the end of the warm-up to the last observation, and `observed` and `pit` are NaN until a
            window is complete.

        Examples
        --------
        >>> quick = ss.Stack(bank="instant")
        >>> _ = quick.update(ss.sp500())
        >>> quick.walk_forward([5, 21])["volatility"].unstack().shape
        (1228, 2)
        """
        data = self._data
        walk = Walk(checked_horizons(horizons), paths, check_flag("drift", drift))
        with progress_bar("Walking forward", data.steps - data.warmup) as advance:
            return of_stack(data, walk, advance)

    def backtest_horizon(
        self, horizon: int, *, paths: int = PATHS, drift: bool = True
    ) -> HorizonBacktest:
        """Test the forecast of the sum of several steps, over all the data seen so far.

        The windows are those of `walk_forward` from every `horizon`-th origin.

        Parameters
        ----------
        horizon : int
            The number of steps in each window. Windows do not overlap.
        paths : int
            How many futures to simulate for each window.
        drift : bool
            Whether the forecasts keep their estimated mean.

        Returns
        -------
        HorizonBacktest
        """
        return backtest.backtest_horizon(self._data, horizon, paths, check_flag("drift", drift))

    def hindsight_volatility(self, expert: str) -> pd.Series:
        """Return each past row's volatility under a filter's final posterior. It is NOT a forecast.

        The parameters were learned from later rows too, as in `arch`'s conditional_volatility.

        Parameters
        ----------
        expert : str
            The name of an `SMC` expert.

        Returns
        -------
        pandas.Series
        """
        return Inspected(self._data, expert).hindsight_volatility()

    def health(self, expert: str) -> pd.DataFrame:
        """Return a filter's effective sample size, log evidence and rejuvenations, by row.

        Parameters
        ----------
        expert : str
            The name of an `SMC` expert.

        Returns
        -------
        pandas.DataFrame
        """
        return Inspected(data_of(self), expert).health()

    def parameters(self, expert: str) -> pd.DataFrame:
        """Return each parameter's mean, q05, q50 and q95, after each rejuvenation and now.

        A matrix's elements are labelled as in ArviZ, such as "m[1, 0]". The same columns also come
        earlier under their flat index, such as "m[2]".

        Parameters
        ----------
        expert : str
            The name of an `SMC` expert.

        Returns
        -------
        pandas.DataFrame
        """
        return Inspected(data_of(self), expert).parameters()

    def states(self, expert: str, *, smoothed: bool = False) -> pd.DataFrame:
        """Return each latent or deterministic site's mean and quantiles, given data up to its row.

        Parameters
        ----------
        expert : str
            The name of an `SMC` expert.
        smoothed : bool
            Whether each row's state is given all the data so far instead. That uses later rows, so
            it describes the past and is no forecast.

        Returns
        -------
        pandas.DataFrame
        """
        return Inspected(data_of(self), expert).states(smoothed)

    def to_arviz(self, expert: str, *, chains: int | None = None) -> Any:
        """Return a filter's posterior for ArviZ.

        Parameters
        ----------
        expert : str
            The name of an `SMC` expert.
        chains : int, optional
            Run this many independent filters over the data seen so far, for R-hat.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The first with ArviZ 0.23, and the second with 1.x, whose `to_netcdf` needs
            ``pip install "h5netcdf[h5py]"``. With latent states, the group `smoothed_states` has
            draws of each path, named as in `smoothed_h`, that go with those of the parameters.
        """
        return Inspected(self._data, expert).to_arviz(chains)

    def save(self, folder: FilePath, *, overwrite: bool = False) -> None:
        """Write the state and the tables to a folder, all at once.

        Parameters
        ----------
        folder : str or path
            It is made if it does not exist.
        overwrite : bool
            Whether to replace another run. Otherwise only an earlier state of this one is replaced.
        """
        data = data_of(self)
        outputs = StackOutputs(data)
        files = outputs.files() | {SUMMARY: to_json(outputs.summary())}
        with opened(folder, create=True) as target:
            stale: tuple[str, ...] = DERIVED
            try:
                check_continues(data, target, files)
            except InputError:
                if not overwrite:
                    raise
                stale += SOURCE  # those describe the run that is being replaced
            target.commit(files, stale)

    @classmethod
    def load(
        cls,
        folder: FilePath,
        experts: Mapping[str, object] | None = None,
        combiner: Combiner | str | None = None,
    ) -> "Stack":
        """Open a saved run. That runs no code from the folder.

        Parameters
        ----------
        folder : str or path
            A folder from `save` or from the command line.
        experts : mapping, optional
            Your own experts by name, since code is never saved. An `External` need be given only
            to bring its later forecasts.
        combiner : Combiner, optional
            Your own combiner, if the run has one.

        Returns
        -------
        Stack
        """
        with opened(folder) as source:
            snapshot = in_memory(state.read(source, str(folder)))
        try:
            data = restore(snapshot, str(folder), experts, combiner)
        except ChangedError as error:
            raise InputError(
                f"{error} Load the run with its own, and then call with_experts or with_combiner."
            ) from None
        issue_all(look_ahead(data))
        return stack_of(data, cls)

    def __getstate__(self) -> dict[str, object]:
        attributes = vars(self) | {"_engine": packed(data_of(self))}
        del attributes["_data"]
        return attributes

    def __setstate__(self, attributes: dict[str, object]) -> None:
        vars(self).update(attributes)
        self._data = unpacked(vars(self).pop("_engine"))

    def __copy__(self) -> "Stack":
        other = stack_of(self._data, type(self))
        vars(other).update(vars(self))
        return other

    def __repr__(self) -> str:
        data = self._data
        waiting = "" if data.expert_states else f" of a warm-up of {data.warmup}"
        seen = f"{data.steps:,} observations{waiting}"
        return f"Stack({', '.join(data.names)}; combiner={self.combiner!r}; {seen})"


def data_of(stack: Stack) -> StackData:
    """Return a stack's settings, state and history, with its latest small updates merged."""
    stack._data = stack._data.merged()
    return stack._data


def stack_of(data: StackData, kind: type[Stack] = Stack) -> Stack:
    """Return the `Stack` through which users see these data."""
    stack = kind.__new__(kind)
    stack._data = data
    return stack
