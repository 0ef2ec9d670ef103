"""Timing, and the peer that most ratios are taken against."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from arch import arch_model

import smc_stack as ss
from smc_stack.validation import losses

# A child's peak memory starts at its parent's size, so a small process goes between.
_LAUNCHER = (
    "import resource, subprocess, sys; subprocess.run([sys.executable, *sys.argv[1:]], check=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def seconds(call: Callable[[], Any], repeats: int = 1) -> float:
    """The median of several runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def show(what: str, value: float, unit: str = "") -> None:
    print(f"  {what:<66}{value:>10.5g} {unit}", flush=True)


HEADLINES: dict[str, tuple[float, float]] = {}
"""The seconds that we and `arch` take for each job in the manual's picture."""


def draw_headlines(path: Path) -> None:
    from smc_stack.report.drawing import BLUE, GREY, png  # a release that is compared may lack it

    def draw(job: str, ax: Any) -> None:
        bars = ax.barh(["arch", "ours"], HEADLINES[job][::-1], color=[GREY, BLUE])
        ax.bar_label(bars, fmt="%.2g s", padding=3)
        ax.set_title(job, fontsize="medium", loc="left")
        ax.set_xticks([])
        ax.margins(x=0.25)
        ax.spines[["top", "right", "bottom"]].set_visible(False)

    path.write_bytes(png([partial(draw, job) for job in HEADLINES], height=1.2, columns=2))


def quantile_loss(table: pd.DataFrame, name: str, level: float) -> float:
    return float(losses.quantile_loss(table["observed"], table[name], level).mean())


def refit_arch(every: int) -> None:
    """The loop that users write today: GJR-t on an expanding window, with warm starts."""
    percent, estimates = 100 * ss.sp500().to_numpy(), None
    for day in range(250, len(percent), every):
        model = arch_model(percent[:day], o=1, dist="t")
        estimates = model.fit(disp="off", starting_values=estimates, show_warning=False).params


@cache
def arch_daily() -> float:
    """A: the time for 1,007 daily refits."""
    took = seconds(lambda: refit_arch(1))
    show("A: arch GJR-t refitted daily for 1,007 days", took, "s")
    return took


def command(
    *arguments: Any, cache_folder: Any = None, cores: set[int] | None = None
) -> tuple[float, float]:
    """Seconds and peak gigabytes of a whole smc-stack process."""
    pin = f"import os; os.sched_setaffinity(0, {cores});" if cores else ""
    start = time.perf_counter()
    process = subprocess.run(
        [sys.executable, "-c", pin + _LAUNCHER, "-m", "smc_stack", *map(str, arguments)],
        env=os.environ | ({"SMC_STACK_CACHE": str(cache_folder)} if cache_folder else {}),
        capture_output=True,
        check=True,
    )
    return time.perf_counter() - start, int(process.stdout.split()[-1]) * 1024 / 1e9


def drifting_returns(steps: int, seed: int = 0) -> pd.Series:
    """GARCH-t returns whose level of volatility wanders, as a market's does."""
    given = {"mu": 0.0, "omega": 0.03, "alpha": 0.08, "beta": 0.89, "nu": 5.0}
    y = ss.simulate(ss.models.garch(innovations="t"), steps, parameters=given, seed=seed)["y"]
    phase = np.random.default_rng(seed).normal(0, 0.02, steps).cumsum()
    return (0.01 * y * np.exp(0.6 * np.sin(phase))).rename("return")


def write(series: pd.Series | pd.DataFrame, path: Path) -> Path:
    series.to_csv(path, index=False)
    return path
