"""The job that runs every day: one more row, for one series, a panel or a cluster."""

import os
import shutil
import subprocess
import sys
import threading
import time
from argparse import Namespace
from functools import partial

import arch_script
import numpy as np
import pandas as pd
from arch.data import sp500
from common import HEADLINES, command, drifting_returns, seconds, show

import smc_stack as ss

BARS = sp500.load().drop(columns="Adj Close")[-2510:]


def five_fits() -> float:
    """B. The machine's speed drifts, so it is timed beside each measurement."""
    percent = 100 * np.diff(np.log(BARS["Close"][:2501]))
    return seconds(lambda: arch_script.five_forecasts(percent), 5)


def one_update(options: Namespace) -> None:
    path, run = options.scratch / "prices.csv", options.scratch / "run"
    for name, table in {"closes": BARS[["Close"]], "bars": BARS}.items():
        table[:2501].to_csv(path)
        command("forecast", path, "--out", run, "--overwrite", "--no-report")
        script, times = [sys.executable, arch_script.__file__, path], []
        for rows in range(2502, 2507):
            table[:rows].to_csv(path)
            peer = seconds(partial(subprocess.run, script, check=True, capture_output=True))
            times.append((command("update", run)[0], peer))
        ours, theirs = np.median(times, axis=0)
        HEADLINES.setdefault("The morning's job, as a command", (ours, theirs))
        show(f"update --no-report with one new row, {name}", ours, "s")
        show(
            f"  over S, the script that fits five arch models ({theirs:.2f} s)", ours / theirs, "x"
        )


def _long_history(rows: int) -> pd.DataFrame:
    """The same bars again and again, under weekdays that end where theirs do."""
    ratios = BARS.div(BARS["Close"].shift(), axis=0)[1:].drop(columns="Volume")
    ratios = pd.concat([ratios] * 11)[-rows:] / ratios["Close"].prod() ** (1 / len(ratios))
    prices = ratios.mul(1000 * ratios["Close"].cumprod().shift(fill_value=1), axis=0).round(3)
    return prices.set_axis(pd.bdate_range(end=BARS.index[-1], periods=rows, name="Date"))


def _further_series(options: Namespace, table: pd.DataFrame) -> tuple[float, float]:
    """Seconds on one core, as the slope from 4 copies of a series to 84; and B."""
    core, first = {min(os.sched_getaffinity(0))}, options.scratch / "first"
    table[:-3].to_csv(path := options.scratch / "one.csv")
    command("panel", path, "--out", first, "--overwrite")
    times, fits = {}, []
    for count in (4, 84):
        out, files = (
            options.scratch / "panel",
            [options.scratch / f"S{n}.csv" for n in range(count)],
        )
        shutil.rmtree(out, ignore_errors=True)
        for file in files:
            shutil.copytree(first / "one", out / file.stem)
        shutil.copy(first / ".panel", out)
        times[count] = []
        for rows in range(len(table) - 2, len(table) + 1):
            table[:rows].to_csv(path)
            for file in files:
                shutil.copy(path, file)
            os.sync()
            flags = "--out", out, "--workers", 1
            times[count].append(command("panel", *files, *flags, cores=core)[0])
            fits.append(five_fits())
    return float(np.median(times[84]) - np.median(times[4])) / 80, float(np.median(fits))


def panel_update(options: Namespace) -> None:
    tables = {
        "closes": _long_history(2504)[["Close"]],
        "ten times the history": _long_history(25_004)[["Close"]],
        "bars": _long_history(2504),
    }
    for name, table in tables.items():
        ours, fits = _further_series(options, table)
        show(f"each further series' update in a panel, {name}", ours, "s")
        show(f"  over B, arch's five fits to 2,500 returns ({fits:.3f} s)", ours / fits, "x")


def cluster(options: Namespace) -> None:
    """Starts and then updates many series on a Dask scheduler, with a process for each worker."""
    import psutil
    from distributed import LocalCluster

    days, count = options.days + 1, options.cluster_series
    pool = np.concatenate([drifting_returns(20_000, seed) for seed in range(5)])
    starts = np.random.default_rng(0).integers(0, len(pool) - days, count)
    wide = pd.DataFrame({f"S{n}": pool[first:][:days] for n, first in enumerate(starts)})
    wide.index = pd.bdate_range("2015-01-01", periods=days)
    place = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, **place) as dask:
        workers = [psutil.Process(nanny.pid) for nanny in dask.workers.values()]
        for worker, core in zip(workers, sorted(os.sched_getaffinity(0)), strict=False):
            for thread in worker.threads():
                os.sched_setaffinity(thread.id, {core})
        for task, table in {"start": wide[:-1], "update": wide}.items():
            sizes, stop = list[float](), threading.Event()
            watcher = threading.Thread(target=_watch, args=(workers, sizes, stop))
            watcher.start()
            wall, own = time.perf_counter(), time.process_time()
            summary = ss.panel(
                table,
                out=options.scratch / "many",
                scheduler=dask.scheduler_address,
                kind="returns",
            )
            wall, own = time.perf_counter() - wall, time.process_time() - own
            stop.set()
            watcher.join()
            show(f"{task} {count:,} series of {days:,} days on two workers", wall, "s")
            show("  series that failed", (summary["status"] == "failed").sum())
            show("  this process and the scheduler, for each series", 1e3 * own / count, "ms")
            for name, part in zip(("second", "last"), np.array_split(sizes, 4)[1::2], strict=True):
                show(f"  largest worker in the {name} quarter of the time", max(part), "GB")


def _watch(workers: list, sizes: list[float], stop: threading.Event) -> None:
    while not stop.wait(0.5):
        sizes.append(max(worker.memory_info().rss for worker in workers) / 1e9)
