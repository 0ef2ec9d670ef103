"""Whole processes: one series, a large file and a long stream."""

import warnings
from argparse import Namespace

import numpy as np
import pandas as pd
from common import HEADLINES, arch_daily, command, drifting_returns, seconds, show, write

import smc_stack as ss
from smc_stack.compute import spans
from smc_stack.stack.learning.bank import DEFAULT_FILTERS, built_in_expert


def _forecast(options: Namespace, *arguments: object, cache: str = "") -> tuple[float, float]:
    out = ("--no-report", "--overwrite", "--out", options.scratch / "run")
    return command("forecast", *arguments, *out, cache_folder=cache and options.scratch / cache)


def whole_command(options: Namespace) -> None:
    cold, cold_memory = _forecast(options, cache="fresh")
    warm, memory = np.median([_forecast(options, cache="fresh") for _ in range(3)], axis=0)
    daily = arch_daily()
    HEADLINES["Five years of daily forecasts"] = warm, daily
    show("smc-stack forecast --no-report, warm cache", warm, "s")
    show("  over A", warm / daily, "x")
    show("  with an empty cache, over A", cold / daily, "x")
    show("  peak memory, warm", memory, "GB")
    show("  peak memory, empty cache", cold_memory, "GB")


def reader(options: Namespace) -> None:
    times = pd.date_range("2020-01-01", periods=10**6, freq="min", name="date")
    prices = 100 * np.exp(np.random.default_rng(0).normal(0, 1e-3, 10**6).cumsum())
    path = options.scratch / "million.csv"
    pd.Series(prices.round(4), times, name="close").to_csv(path)
    ours = seconds(lambda: ss.read_returns(path), 3)
    show("reading a million rows", ours, "s")
    show(
        "  over pandas.read_csv with dates",
        ours / seconds(lambda: pd.read_csv(path, parse_dates=["date"]), 3),
        "x",
    )


def _long_returns(options: Namespace) -> pd.Series:
    return ss.read_returns(options.long_series) if options.long_series else drifting_returns(57_600)


def long_stream(options: Namespace) -> None:
    returns = _long_returns(options)
    tenth = write(returns[-len(returns) // 10 :], options.scratch / "tenth.csv")
    _forecast(options, tenth)
    short, short_memory = _forecast(options, tenth)
    long, long_memory = _forecast(options, write(returns, options.scratch / "all.csv"))
    show(f"default bank, {len(returns):,} rows", long, "s")
    show("  time over that of the last tenth", long / short, "x")
    show("  peak memory over that of the last tenth", long_memory / short_memory, "x")
    experts = {"gjr": ss.SMC(ss.models.gjr_garch(innovations="t"))}
    tenths = [returns[span] for span in spans(len(returns), len(returns) // 10 + 1)]
    with warnings.catch_warnings(action="ignore"):  # that the model does not know the time of day
        _, long, *short = (
            seconds(lambda y=y: ss.Stack(experts, "equal", forecasts=False).update(y))
            for y in (returns[:300], returns, *tenths)
        )
    show("one GJR-t filter alone: time over that of the last tenth", long / short[-1], "x")
    show("  over the mean of all ten tenths", long / np.mean(short), "x")


def forgetting(options: Namespace) -> None:
    returns, scores = _long_returns(options), {}
    for memory in (4000, "unlimited"):
        experts = {
            name: built_in_expert({**k, "memory": memory}) for name, k in DEFAULT_FILTERS.items()
        }
        result = ss.Stack(experts, forecasts=False, market=True).update(returns)
        scores[memory] = result.log_scores["stack"].mean()
    show("mean log score, less that of unlimited memory", scores[4000] - scores["unlimited"])


def million_steps(options: Namespace) -> None:
    returns = drifting_returns(10**6)
    stack = ss.Stack({"gjr": ss.SMC(ss.models.gjr_garch(innovations="t"))}, forecasts=False)
    show("a million simulated steps, GJR-t", seconds(lambda: stack.update(returns)), "s")
    show("  scores that are not finite", np.sum(~np.isfinite(stack.history.log_scores["stack"])))
