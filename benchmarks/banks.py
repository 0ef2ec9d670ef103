"""The banks: their accuracy against that of the filters alone, and their speed."""

import os
import shutil
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import arch_script
import numpy as np
import pandas as pd
from arch.data import sp500
from common import arch_daily, command, drifting_returns, quantile_loss, seconds, show

import smc_stack as ss

BARS = sp500.load().drop(columns="Adj Close")
_LEVELS = {"q01": 0.01, "q05": 0.05}


def _banks_in(default: ss.Stack) -> dict[str, ss.Stack]:
    """Each bank, and the filters alone, from the stored forecasts of the default one."""
    filters = [name for name in default.experts if name != "pretrained"]
    lean = "bars" if "bars" in filters else "component"
    return {
        "filters": default.with_experts(drop="pretrained"),
        "default": default,
        "lean": default.with_experts(drop=[name for name in filters if name != lean]),
        "instant": default.with_experts(drop=filters),
    }


def _show_gains(
    what: str, cases: Iterator[tuple[pd.Series, pd.DataFrame | None]], skip: int
) -> None:
    """Compare the banks with the filters alone, leaving out each series' first rows."""
    found: dict[str, list[pd.DataFrame]] = {}
    with warnings.catch_warnings(action="ignore"):
        for y, x in cases:
            (default := ss.Stack(measures=() if x is None else x)).update(y, x)
            for bank, stack in _banks_in(default).items():
                table = stack.history.forecasts.assign(score=stack.history.log_scores["stack"])
                found.setdefault(bank, []).append(table.loc[y.index[skip] :])
    for bank, tables in found.items():
        pairs, pooled = list(zip(tables, found["filters"], strict=True)), pd.concat(tables)
        gains = [ours["score"].mean() - theirs["score"].mean() for ours, theirs in pairs]
        show(f"{what}, {bank}: median gain over {len(gains)} series", np.median(gains))
        show("  least gain", min(gains))
        for name, level in _LEVELS.items():
            show(f"  rows below {name}", 100 * (pooled["observed"] < pooled[name]).mean(), "%")
            ratios = [np.divide(*(quantile_loss(t, name, level) for t in pair)) for pair in pairs]
            show("    its quantile loss, over the filters'", np.mean(ratios))


def _with_bars(path: Path) -> tuple[pd.Series, pd.DataFrame]:
    y, x = ss.read_bars(path)
    return y[-2500:], x[-2500:]


def accuracy(options: Namespace) -> None:
    _show_gains("bars", map(_with_bars, options.bars), 250)
    _show_gains("closes", ((_with_bars(path)[0], None) for path in options.bars), 250)


def other_data(options: Namespace) -> None:
    intraday = ((ss.read_returns(path)[-3000:], None) for path in options.intraday)
    _show_gains("intraday", intraday, 500)
    daily = [ss.read_returns(path, start="1995-01-01") for path in options.series]
    for what, rule in {"weekly": "W-FRI", "monthly": "ME"}.items():
        _show_gains(what, ((y.resample(rule).sum(), None) for y in daily), 30)
    changes = (ss.read_returns(path, return_type="change")[-1500:] for path in options.series)
    _show_gains("changes", ((y, None) for y in changes), 250)


def _start_of_each_series(options: Namespace, bank: str, many: int) -> tuple[float, float]:
    """Seconds on one core, as the slope from 2 series of 2,500 bars to `many`; and B."""
    core, out = {min(os.sched_getaffinity(0))}, options.scratch / "panel"
    files = [options.scratch / f"S{number}.csv" for number in range(many)]
    for number, file in enumerate(files):
        BARS[number * 50 :][:2501].to_csv(file)
    percent, slopes, fits = 100 * np.diff(np.log(BARS["Close"][-2501:])), [], []
    for _ in range(4):
        times = []
        for count in (2, many):
            shutil.rmtree(out, ignore_errors=True)
            flags = "--out", out, "--workers", 1, "--bank", bank
            times.append(command("panel", *files[:count], *flags, cores=core)[0])
            fits.append(seconds(lambda: arch_script.five_forecasts(percent), 3))
        slopes.append((times[1] - times[0]) / (many - 2))
    return float(np.median(slopes[1:])), float(np.median(fits))  # the first round compiles


def speed(options: Namespace) -> None:
    for bank, many in {"instant": 42, "lean": 8}.items():
        ours, fits = _start_of_each_series(options, bank, many)
        show(f"each further series' start in a panel, {bank}", ours, "s")
        show(f"  over B, arch's five fits to 2,500 returns ({fits:.3f} s)", ours / fits, "x")
    flags = "--bank", "instant", "--no-report", "--overwrite", "--out", options.scratch / "run"
    empty = [options.scratch / f"cache{number}" for number in range(5)]
    cold = np.median([command("forecast", *flags, cache_folder=own)[0] for own in empty])
    show("forecast --bank instant --no-report, empty cache", cold, "s")
    show("  over A", cold / arch_daily(), "x")
    y, times = drifting_returns(25_000).set_axis(pd.bdate_range("1995-01-02", periods=25_000)), []
    for rows in [2500, 25_000] * 5:
        times.append(seconds(lambda n=rows: ss.Stack(bank="instant").update(y[:n]).forecasts))
    short, long = np.median(np.reshape(times, (-1, 2)), axis=0)
    show("instant inside Python, 2,500 rows with their risk numbers", short, "s")
    show("  ten times as many, over that", long / short, "x")
