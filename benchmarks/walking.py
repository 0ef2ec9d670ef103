"""The walk forward: its accuracy against a shrunk EWMA, and its speed."""

import os
import resource
import warnings
from argparse import Namespace
from functools import partial

import arch_script
import numpy as np
import pandas as pd
from arch.data import sp500
from common import HEADLINES, arch_daily, drifting_returns, seconds, show

import smc_stack as ss

_HORIZONS = [5, 10, 21, 63]
_TIMED = [1, 5, 21, 63]
BARS = sp500.load().drop(columns="Adj Close")


def _gains(y: pd.Series, variances: pd.DataFrame) -> list[float]:
    """The lead in QLIKE over the shrunk EWMA, on every date from 2011 that follows 500 rows."""
    squares = y**2
    rival = 0.7 * squares.ewm(halflife=15).mean() + 0.3 * squares.expanding().mean()
    gains = []
    for horizon in _HORIZONS:
        realised = squares.rolling(horizon).sum().shift(-horizon)[499:].loc["2011":].dropna()
        theirs = horizon * rival[realised.index]
        ours = variances[horizon][realised.index]
        gains.append(np.mean(np.log(theirs / ours) + realised / theirs - realised / ours))
    return gains


def accuracy(options: Namespace) -> None:
    for bank in options.banks if options.bars else ():
        with warnings.catch_warnings(action="ignore"):
            table = ss.walk_forward(options.bars, _HORIZONS, bank=bank)
            gains = [
                _gains(ss.read_returns(path), variances.unstack() ** 2)
                for path in options.bars
                for variances in [table["volatility"].xs(path.name.split(".")[0], level="symbol")]
            ]
        for horizon, gain in zip(_HORIZONS, np.median(gains, axis=0), strict=True):
            show(f"{bank}, {horizon} days: median gain over {len(gains)} series", gain)


def _universe(count: int) -> pd.DataFrame:
    """A long table of so many series, each of 2,501 bars."""
    series = {f"S{number}": BARS[number % 50 * 50 :][:2501] for number in range(count)}
    return pd.concat(series, names=["symbol"])


def speed(options: Namespace) -> None:
    """Each further series is the slope from two series to many, with everything on one core."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    percent = 100 * np.diff(np.log(BARS["Close"][-2501:]))
    for bank, many in {"instant": 42, "lean": 6}.items():
        times = []
        fits = []
        with warnings.catch_warnings(action="ignore"):
            for count in (2, 2, many):  # the first compiles
                data = _universe(count)
                times.append(seconds(lambda d=data, b=bank: ss.walk_forward(d, _TIMED, bank=b)))
                fits.append(seconds(lambda: arch_script.five_forecasts(percent), 3))
        each = (times[2] - times[1]) / (many - 2)
        show(f"each further series of 2,500 bars, at four horizons, {bank}", each, "s")
        show(f"  over B, arch's five fits ({np.median(fits):.3f} s)", each / np.median(fits), "x")
    y = drifting_returns(25_000).set_axis(pd.bdate_range("1995-01-02", periods=25_000))
    stacks = [ss.Stack(bank="instant") for _ in range(2)]
    stacks[0].update(y[:2500])
    stacks[1].update(y)
    short, long = (seconds(lambda s=stack: s.walk_forward(_TIMED), 3) for stack in stacks)
    show("ten times the rows, over 2,500", long / short, "x")
    os.sched_setaffinity(0, cores)


def one_series(options: Namespace) -> None:
    """The bundled series from nothing, against A, whose refits make no forecast at all."""

    def walk(bank: str) -> None:
        stack = ss.Stack(bank=bank)
        stack.update(ss.sp500())
        stack.walk_forward(_TIMED)

    for bank in ("instant", "default"):
        took = seconds(partial(walk, bank), 3)
        HEADLINES.setdefault("The same at four horizons, with instant", (took, arch_daily()))
        show(f"five years at four horizons from every date, {bank}", took, "s")
        show("  over A", took / arch_daily(), "x")
        stack = ss.Stack(bank=bank)
        stack.update(ss.sp500())
        show("  the next 21 days alone", seconds(partial(stack.predict_horizon, 21), 3), "s")


def _peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def memory(options: Namespace) -> None:
    """Run this part alone, since a process's peak is that of all its work."""
    data = _universe(options.cluster_series)
    show("peak memory of the imports and the data", _peak_gigabytes(), "GB")
    with warnings.catch_warnings(action="ignore"):
        took = seconds(lambda: ss.walk_forward(data, _TIMED, bank="instant"))
    show(f"{options.cluster_series:,} series of 2,500 bars, at four horizons, instant", took, "s")
    show("  peak memory of the calling process", _peak_gigabytes(), "GB")
