"""`run_portfolio` and `load_portfolio`, by which Python starts, continues and opens a portfolio."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from smc_stack import config as configs
from smc_stack.aliases import JSON, FilePath, TableSource
from smc_stack.combiners.core import Combiner
from smc_stack.errors import InputError
from smc_stack.portfolio.dependence.copulas import Dependence
from smc_stack.portfolio.state.data import GivenWeights
from smc_stack.reading.tables.options import Options
from smc_stack.runs.many.batch import check_config
from smc_stack.runs.many.universe import members, reading_keys
from smc_stack.runs.portfolios.assets import Assets
from smc_stack.runs.portfolios.folder import write_portfolio
from smc_stack.runs.portfolios.run import Portfolio, restored, updated_portfolio
from smc_stack.runs.portfolios.series import lineup_of
from smc_stack.runs.portfolios.settings import NO_PORTFOLIO, holdings_of
from smc_stack.runs.single.request import Request
from smc_stack.saved import portfolio as saved_portfolio
from smc_stack.saved.folder import opened
from smc_stack.stack.copies import by_value

_AGAIN = "Code is never saved, so pass it again: --{0} on the command line, or {0}= in Python."


def run_portfolio(
    sources: TableSource | Sequence[TableSource] = (),
    weights: GivenWeights = None,
    *,
    out: FilePath | None = None,
    tickers: Sequence[str] = (),
    config: FilePath | None = None,
    dependence: Mapping[str, Dependence] | None = None,
    combiner: Combiner | str | None = None,
    seed: int | None = None,
    warmup: int | None = None,
    levels: float | Sequence[float] = (),
    workers: int | None = None,
    scheduler: str | None = None,
    symbol_column: str | None = None,
    horizon: int | None = None,
    report: bool = False,
    overwrite: bool = False,
    revise: bool = False,
    bars: bool = True,
    experts: Mapping[str, object] | None = None,
    bank: str | None = None,
    covariates: TableSource | None = None,
    announcements: TableSource | None = None,
    splits: TableSource | None = None,
    earnings: bool | None = None,
    weights_column: str | None = None,
    calendar: str | None = None,
    base_currency: str | None = None,
    stress: Mapping[str, JSON] | FilePath | None = None,
    drift: bool | None = None,
    **reading: Any,
) -> Portfolio:
    """Forecast many assets jointly, and their weighted sum.

    Parameters
    ----------
    sources : pandas.DataFrame, str, path, or a list of them
        Prices or decimal returns with a column for each asset, or any other form of `panel`'s.
    weights : mapping, pandas.Series, pandas.DataFrame, str or path, optional
        A weight for each symbol, or a table with a row for each date, which holds from the day
        after. A table or file may hold values or quantities instead, and currencies. By default the
        listed assets have equal weights.
    out : str or path, optional
        A folder to write, or to continue. Without it, nothing is written.
    tickers : list of str
        Further assets, from Yahoo.
    config : str or path, optional
        A TOML config of each asset's own experts and combiner.
    dependence : mapping, optional
        The dependence experts by name.
    combiner : Combiner or str, optional
        The rule that weighs the dependence experts.
    seed, warmup : int, optional
        These replace the config's.
    levels : float or list of float
        Further probabilities at which to give a quantile and a shortfall.
    workers : int, optional
        How many local processes to use. The default is one for each core.
    scheduler : str, optional
        The address of a Dask scheduler to run the assets on instead.
    symbol_column : str, optional
        The column of symbols in a long table, if it is not found by itself.
    overwrite, revise : bool
        Whether to start the folder again, and whether to accept a corrected past or new settings.
    bars : bool
        Whether to use any bars or realised variance in the data.
    bank : {"default", "lean", "instant"}, optional
        Each asset's built-in experts, as for `Stack`.
    covariates : path, pandas.DataFrame or pandas.Series, optional
        Dated columns that all the series share, as for `panel`.
    announcements, splits : path or table, optional
        Scheduled news and splits, as for `panel`.
    earnings : bool, optional
        Whether to take each symbol's dates of earnings from Yahoo as announcements too.
    horizon : int, optional
        Also write the forecast of so many days to the folder.
    report : bool
        Whether to write report.html there.
    experts : mapping, optional
        Each asset's own experts by name, in place of the config's.
    weights_column : str, optional
        The column of `weights` to use, if it has several sets.
    calendar : {"weekdays", "all"}, optional
        The days on which the portfolio is valued. The default is weekdays, unless all that it holds
        trades on weekends.
    base_currency : str, optional
        The currency to convert foreign holdings to, by rates among the prices such as `EURUSD`.
    stress : mapping, str or path, optional
        Scenarios as for `Portfolio.stress`, whose results are written to the folder.
    drift : bool, optional
        Whether the folder's horizon keeps its estimated mean, as for `panel`.
    **reading
        Any arguments of `read_returns`.

    Returns
    -------
    Portfolio

    Examples
    --------
    >>> _ = Path("one.toml").write_text('combiner = "bma"\\n[experts.a]\\nmodel = "garch"')
    >>> wide = pd.DataFrame({"A": ss.sp500(), "B": ss.sp500() + ss.sp500().shift()})[1:101]
    >>> len(ss.run_portfolio(wide, {"A": 0.6, "B": 0.4}, config="one.toml", workers=1).forecasts)
    70
    """
    if report and out is None:
        raise InputError("A report needs a folder. Give out=.")
    if stress is not None and out is None:
        raise InputError("stress= writes to a folder. Give out=, or call the portfolio's stress.")
    request = Request(
        reading=reading_keys(reading),
        config=_config(config, experts),
        covariates=covariates,
        announcements=announcements,
        splits=splits,
        earnings=earnings,
        # An existing run keeps its experts, so the default need not match it.
        bars=None if bars and not revise else bars,
        revise=revise,
        bank=bank,
        seed=seed,
        warmup=warmup,
        levels=levels,
        horizon=horizon,
        drift=drift,
        report=report,
        workers=workers,
        scheduler=scheduler,
        overwrite=overwrite,
        symbol_column=symbol_column,
        weights=weights,
        weights_column=weights_column,
        dependence=dependence,
        dependence_combiner=combiner,
        stated_calendar=calendar,
        base_currency=base_currency,
        stress=stress,
    )
    series = members(sources, tickers, Options(**request.reading), symbol_column)
    if out is not None:
        portfolio, *_ = write_portfolio(series, Path(out), request)
        return portfolio
    check_config(request.config)
    lineup = lineup_of(series, request.reading, (), holdings_of(request, NO_PORTFOLIO, series))
    return updated_portfolio(Assets(request.config), lineup, request, NO_PORTFOLIO)


def _config(path: FilePath | None, experts: Mapping[str, object] | None) -> configs.Config:
    """Return the config of each asset's stack, with any experts from Python in place of its own."""
    return configs.load(path, experts=None if experts is None else by_value(experts))


def load_portfolio(
    folder: FilePath,
    *,
    config: FilePath | None = None,
    dependence: Mapping[str, Dependence] | None = None,
    combiner: Combiner | str | None = None,
    experts: Mapping[str, object] | None = None,
) -> Portfolio:
    """Open a portfolio's folder. No filter runs, and nothing is written.

    Parameters
    ----------
    folder : str or path
        A folder from `run_portfolio` or from the command line.
    config : str or path, optional
        The assets' config. It is needed only for horizons and updates, if it has your own code.
    dependence : mapping, optional
        Other dependence experts, which then take the saved days again.
    combiner : Combiner or str, optional
        Another rule to weigh them, which does the same.
    experts : mapping, optional
        The assets' experts, in place of a config, if they were given in Python.

    Returns
    -------
    Portfolio

    Examples
    --------
    >>> ss.load_portfolio("book", combiner="bma").symbols
    ['A', 'B']
    """
    with opened(folder, of_portfolio=True) as contents:
        saved = saved_portfolio.read(contents, str(folder))
        for name, recipe in saved.settings["experts"].items():
            if not recipe and dependence is None:
                raise InputError(f"The expert {name!r} is your own. {_AGAIN.format('dependence')}")
        if combiner is None and saved.settings["combiner"] is None:
            raise InputError(f"The portfolio's combiner is your own. {_AGAIN.format('combiner')}")
        request = Request(
            config=_config(config, experts), dependence=dependence, dependence_combiner=combiner
        )
        return restored(saved, Assets(request.config, out=Path(folder)), request)
