"""The public functions that read one series of returns."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date
from importlib import resources
from typing import Any

import pandas as pd

from smc_stack.aliases import TableSource
from smc_stack.errors import InputError, check_known
from smc_stack.notices import LOG
from smc_stack.reading.lists.events import splits_of_one
from smc_stack.reading.prices.jumps import warn_of_bad_prices
from smc_stack.reading.prices.measured import (
    all_sources,
    describe_sources,
    measures_for,
    sources_of,
)
from smc_stack.reading.prices.returns import checked, interpret
from smc_stack.reading.tables.options import Options
from smc_stack.reading.tables.sources import about
from smc_stack.reading.yahoo import history


def read_returns(
    source: TableSource,
    *,
    column: str | None = None,
    kind: str | None = None,
    return_type: str = "log",
    percent: bool = False,
    date_column: str | None = None,
    date_format: str | None = None,
    timezone: str | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    missing: float | Sequence[float] | str | None = None,
    splits: TableSource | None = None,
) -> pd.Series:
    """Read a series of returns from a file of prices or returns, or from data in Python.

    Each optional argument replaces one of the reader's guesses, as the command-line flag of the
    same name does.

    Parameters
    ----------
    source : path, file, table, series or array
        The data. The path "-" means standard input.
    column : str, optional
        The name of the series' column, or its position from 1.
    kind : {"prices", "returns"}, optional
        What that column holds.
    return_type : {"log", "simple", "change"}
        Prices become decimal returns, log or simple. With "change", any level becomes its
        differences.
    percent : bool
        Whether to divide returns by 100. Otherwise they keep their unit.
    date_column : str, optional
        The column of times, or "none" to read the rows without times.
    date_format : str, optional
        A `strptime` format, "excel", or an epoch unit such as "epoch_s".
    timezone : str, optional
        The zone to which times with an offset are converted, such as "Europe/Berlin".
    start, end : str or date, optional
        The first and last dates to keep. Both are included.
    encoding, separator, decimal : str, optional
        A text file's encoding, its cell separator, and its decimal mark ("." or ",").
    sheet : str, optional
        The sheet of a workbook.
    missing : float, sequence of float or str, optional
        The numbers that stand for a missing value, or "none".
    splits : path or table, optional
        Splits, in the columns `date` and `ratio`. The date is the first at the new price, and 2
        means two for one. Those that the prices still show are taken out.

    Returns
    -------
    pandas.Series
        The returns, oldest first. What the reader decided is logged, and is kept in
        `attrs["decided"]`.

    Examples
    --------
    >>> ss.read_returns([100.0, 110.0, 99.0], kind="prices", return_type="simple").round(2).tolist()
    [0.1, -0.1]
    """
    options = Options(
        column=column,
        kind=kind,
        return_type=return_type,
        percent=percent,
        date_column=date_column,
        date_format=date_format,
        timezone=timezone,
        start=start,
        end=end,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        sheet=sheet,
        missing=missing,
        splits=splits_of_one(splits, source),
    )
    with about(source):
        reading = checked(interpret(source, options))
    if reading.is_ratio:  # a run leaves this to its stack, which also says what it did
        warn_of_bad_prices(reading.values)
    returns = reading.returns
    returns.attrs["decided"] = reading.decided
    LOG.info(reading.decided)
    return returns


def read_bars(
    source: TableSource | None = None,
    *,
    ticker: str | None = None,
    covariates: TableSource | None = None,
    **reading: Any,
) -> tuple[pd.Series, pd.DataFrame]:
    """Read returns, and a table of measures of their volatility for `Stack(measures=...)`.

    The measures come from the open, high, low and volume, from a column of realised variance or
    volatility, and from an implied volatility.

    Parameters
    ----------
    source : path, file or table, optional
        The data, in any form that `read_returns` accepts. Give either this or `ticker`.
    ticker : str, optional
        A Yahoo Finance symbol whose daily bars are downloaded.
    covariates : path, file or table, optional
        A second source that holds an implied volatility, which is joined by time.
    **reading
        Any keyword argument of `read_returns`.

    Returns
    -------
    returns : pandas.Series
        The returns, oldest first.
    measures : pandas.DataFrame
        A column for each measure, on the same index.

    Examples
    --------
    >>> close = 100 * np.exp(ss.sp500()[:200].cumsum())
    >>> bars = pd.DataFrame({"high": 1.004 * close, "low": 0.995 * close, "close": close})
    >>> returns, measures = ss.read_bars(bars)
    >>> ss.Stack(measures=measures).update(returns, measures).weights.columns[-2:].tolist()
    ['bars', 'pretrained']
    """
    check_known("argument", reading, Options.__annotations__)
    if (source is None) == (ticker is None):
        raise InputError("Give a file, a table or a ticker, and only one of them.")
    reading["splits"] = splits_of_one(reading.get("splits"), ticker or source)
    options = Options(**reading)
    table = source if ticker is None else history.daily_bars(ticker, options.start)
    with about(source):
        series = checked(interpret(table, options))
        sources = sources_of(series)
        if covariates is None and not (sources or all_sources(series)):
            raise InputError(
                "It has no usable high and low, and no realised or implied volatility. Use "
                "read_returns."
            )
    returns = series.returns
    columns = measures_for(series, returns, covariates, sources, hints={}, earlier={})
    measures = pd.DataFrame(columns, returns.index)
    returns.attrs["decided"] = series.decided
    measures.attrs["decided"] = describe_sources(sources)
    LOG.info("%s; %s", series.decided, measures.attrs["decided"])
    return returns, measures


def read_yahoo(
    ticker: str,
    *,
    start: str | date | None = None,
    end: str | date | None = None,
    return_type: str = "log",
) -> pd.Series:
    """Download the daily returns of a ticker's adjusted close from Yahoo Finance.

    A download is reused for 15 minutes.

    Parameters
    ----------
    ticker : str
        The symbol in Yahoo's spelling, such as "^GSPC" or "SAP.DE".
    start, end : str or date, optional
        The first and last dates, both included. The default is the last ten years.
    return_type : {"log", "simple", "change"}
        Whether prices become log returns, simple returns or differences.

    Returns
    -------
    pandas.Series
        The returns, oldest first.

    Examples
    --------
    >>> returns = ss.read_yahoo("^GSPC", start="2019-01-01")
    """
    bars = history.daily_bars(ticker, start)
    return read_returns(bars, start=start, end=end, return_type=return_type)


def sp500_path() -> str:
    """Return the path of the bundled file of S&P 500 prices."""
    return str(resources.files("smc_stack") / "data" / "sp500.csv")


def sp500() -> pd.Series:
    """Return the S&P 500's daily log returns for 2015 to 2019, for examples and not for trading.

    Returns
    -------
    pandas.Series
        Decimal returns, indexed by date.

    Examples
    --------
    >>> len(ss.sp500())
    1257
    """
    return read_returns(sp500_path())
