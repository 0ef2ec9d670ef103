"""One download from Yahoo through yfinance, with retries and a diagnosis of any failure."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from logging import getLogger
from threading import Lock
from urllib.parse import quote

import pandas as pd

from smc_stack.aliases import JSON
from smc_stack.errors import InputError

PAUSES = (1.0, 3.0)  # seconds before each further try
_CHART = "https://query2.finance.yahoo.com/v8/finance/chart/"
_MOST_EARNINGS = 100
_RATE_LIMIT = "Yahoo's rate limit was reached. Wait a few minutes and try again, or pass a file."
_SETTINGS = Lock()


class RateLimitError(InputError):
    """Yahoo's rate limit was reached, and further requests may prolong the block."""


class NoEarningsError(InputError):
    """Yahoo's page for a company had no dates, as an error page has none."""


class _TransientError(InputError):
    """A failure after which another try may succeed."""


def unknown_ticker(ticker: str) -> InputError:
    """Return the error for a ticker for which Yahoo has no prices."""
    return InputError(
        f"Yahoo has no prices for the ticker {ticker!r} in that span: it is unknown or delisted. "
        "Use Yahoo's spelling, such as ^GSPC, BRK-B or SAP.DE."
    )


def download(ticker: str, start: str | None) -> tuple[pd.DataFrame, JSON]:
    """Return a ticker's daily bars since `start`, and Yahoo's metadata on its exchange."""
    for pause in PAUSES:
        with suppress(_TransientError):
            return _download_once(ticker, start)
        time.sleep(pause)
    return _download_once(ticker, start)


def _download_once(ticker: str, start: str | None) -> tuple[pd.DataFrame, JSON]:
    import yfinance

    with _raising():
        try:
            source = yfinance.Ticker(ticker)
            bars = source.history(start=start, interval="1d", auto_adjust=False)
            # In yfinance 1.0, the public method makes a second request, which may fail.
            with suppress(AttributeError):
                return bars, source._price_history._history_metadata
            return bars, source.get_history_metadata()
        except Exception as error:  # yfinance raises many kinds of error on an unexpected response
            raise _diagnosis(ticker, error) from None


def download_earnings(ticker: str) -> pd.DatetimeIndex:
    """Return the times of a ticker's latest and coming earnings. A fund has none."""
    import yfinance
    from yfinance.exceptions import YFRateLimitError

    try:
        with _raising():
            earnings = yfinance.Ticker(ticker).get_earnings_dates(limit=_MOST_EARNINGS)
    except YFRateLimitError:
        raise RateLimitError(_RATE_LIMIT) from None
    except Exception as error:  # yfinance raises many kinds of error on an unexpected response
        raise InputError(
            f"Yahoo's earnings dates of {ticker} could not be read ({type(error).__name__}). Try "
            "again later, or give them with --announcements."
        ) from None
    times = pd.DatetimeIndex([] if earnings is None else earnings.index).dropna()
    if times.empty:  # yfinance gives None for a fund's page and for an error page alike
        _, metadata = download(ticker, start=None)  # the last month
        if metadata.get("instrumentType") == "EQUITY":
            raise NoEarningsError(
                f"Yahoo sent no earnings dates of {ticker}. Try again later, or give them with "
                "--announcements."
            )
    return times


@contextmanager
def _raising() -> Iterator[None]:
    """Make yfinance raise its errors, log nothing and forget its answers, one thread at a time."""
    import yfinance
    from yfinance.data import YfData

    # By default yfinance logs a dead network and then reports it as an unknown ticker.
    debug = yfinance.config.debug
    logger = getLogger("yfinance")
    with _SETTINGS:
        was_hiding = debug.hide_exceptions
        was_silent = logger.disabled
        debug.hide_exceptions = False
        logger.disabled = True
        try:
            yield
        finally:
            debug.hide_exceptions = was_hiding
            logger.disabled = was_silent
            with suppress(AttributeError):
                YfData.cache_get.cache_clear()  # or a later call would get even a failed answer


def _diagnosis(ticker: str, error: Exception) -> InputError:
    """Return the error that names the real cause of a failed download.

    Nearly every failure is reported by yfinance as a missing ticker, so Yahoo is asked once more.
    """
    from yfinance.data import YfData
    from yfinance.exceptions import YFRateLimitError, YFTickerMissingError

    answer = None
    if not isinstance(error, OSError | YFRateLimitError):
        try:
            answer = YfData().get(_CHART + quote(ticker), {"range": "1d", "interval": "1d"})
        except (OSError, YFRateLimitError) as second_error:
            error = second_error
    if answer is None:
        answer = getattr(error, "response", None)  # the errors of both its HTTP clients have one
    status = getattr(answer, "status_code", None)
    if isinstance(error, YFRateLimitError) or status == 429:
        return RateLimitError(_RATE_LIMIT)
    if answer is None or not status:
        return _TransientError(
            f"Yahoo could not be reached ({type(error).__name__}). Check the network or proxy, or "
            "pass a file."
        )
    chart = {}
    with suppress(ValueError, LookupError, TypeError):
        chart = dict(answer.json()["chart"])
    if status == 404 or (status < 500 and "Not Found" in str(chart.get("error"))):
        return unknown_ticker(ticker)
    if status >= 400:
        cause = f"Yahoo refused or failed (HTTP {status}). If that lasts, upgrade yfinance."
    elif chart.get("result") and isinstance(error, YFTickerMissingError):
        cause = f"Yahoo knows {ticker}, but sent no prices in that span."
    else:
        cause = f"Yahoo's answer for {ticker} was empty or unreadable."
    return _TransientError(f"{cause} Try again later, or pass a file.")
