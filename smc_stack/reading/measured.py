"""`read_bars`: returns with the measures of their volatility, from one file or two."""

import logging
from typing import Any

import pandas as pd

from smc_stack.errors import InputError, check_known
from smc_stack.measures import IMPLIED
from smc_stack.reading import bars
from smc_stack.reading.covariates import Settled, join_implied
from smc_stack.reading.options import Options
from smc_stack.reading.step4_table import about
from smc_stack.reading.step7_returns import Reading, checked, read
from smc_stack.reading.yahoo import daily_bars


def measures_for(
    reading: Reading, returns: pd.Series, second_file: Any, sources: bars.Sources, settled: Settled
) -> dict[str, Any]:
    """For the reading's last rows, whose returns these are."""
    found = bars.measures_of(reading, sources, returns.to_numpy())
    if second_file is not None:
        times = reading.values.index[-len(returns) :]
        found[IMPLIED] = join_implied(second_file, times, reading.options.timezone, settled)
    return found


def read_bars(
    source: Any = None, *, ticker: str | None = None, covariates: Any = None, **reading: Any
) -> tuple[pd.Series, pd.DataFrame]:
    """Returns, and a table of measures of their volatility for `Stack(measures=...)`.

    The measures come from the open, high, low and volume, from a column of realised variance or
    volatility, and from an implied volatility, which may be in a second file, `covariates`. Give
    a `source` as for `read_returns`, whose keywords apply, or a Yahoo `ticker`.

    >>> close = 100 * np.exp(ss.sp500()[:200].cumsum())
    >>> bars = pd.DataFrame({"high": 1.004 * close, "low": 0.995 * close, "close": close})
    >>> returns, measures = ss.read_bars(bars)
    >>> ss.Stack(measures=measures).update(returns, measures).weights.columns[-1]
    'bars'
    """
    check_known("argument", reading, Options.__annotations__)
    if (source is None) == (ticker is None):
        raise InputError("Give a file, a table or a ticker, and only one of them.")
    options = Options(**reading)
    series = read(source if ticker is None else daily_bars(ticker, options.start), options)
    with about(source):
        returns, sources = checked(series).returns, bars.sources_of(series)
        if not sources and covariates is None:
            raise InputError(
                "It has no usable high and low, and no realised or implied volatility. Use "
                "read_returns."
            )
    measures = pd.DataFrame(measures_for(series, returns, covariates, sources, {}), returns.index)
    returns.attrs["decided"], measures.attrs["decided"] = series.decided, bars.described(sources)
    logging.getLogger("smc_stack").info("%s; %s", series.decided, measures.attrs["decided"])
    return returns, measures
