"""What the forecast table saves when settings change, and what each shortcut in the code buys."""

import shutil
import statistics
import subprocess
import sys
from argparse import Namespace

import numpy as np
from arch.data import sp500
from common import command, drifting_returns, seconds, show

import smc_stack as ss
from smc_stack.saved import state
from smc_stack.saved.folder import TABLE, opened
from smc_stack.stack.saving import restoring
from smc_stack.stack.summary.totals import totals_of

BARS = sp500.load().drop(columns="Adj Close")[-2502:]
# If the source seems to have changed, programs are found only by tracing them.
_WITHOUT_NAMES = (
    "from smc_stack.cache import names; names.is_code_on_disk = lambda: False;"
    "from smc_stack.cli import run; run()"
)


def swap(options: Namespace) -> None:
    path, run, copy = (options.scratch / name for name in ("bars.csv", "run", "copy"))
    BARS.to_csv(path)
    fresh = "forecast", path, "--out", run, "--overwrite", "--no-report"
    times = []
    for _ in range(4):
        whole = command(*fresh)[0]
        shutil.copytree(run, copy, dirs_exist_ok=True)
        times.append((whole, command("update", copy, "--revise", "--combiner", "ons")[0]))
    whole, swapped = np.median(times[1:], axis=0)
    show("forecast --no-report on ten years of bars", whole, "s")
    show("  update --revise with another combiner, over that", swapped / whole, "x")
    y, bars = ss.read_bars(path)
    stacks = []

    def learn() -> None:
        stacks.append(ss.Stack(measures=bars))
        stacks[-1].update(y, bars).forecasts  # noqa: B018

    learned = seconds(learn, 3)
    scores = seconds(lambda: stacks[0].with_combiner("ons").history.log_scores, 5)
    table = seconds(lambda: stacks[0].with_combiner("ons").history.forecasts, 5)
    show("the same stack in Python, with its risk numbers", learned, "s")
    show("  with_combiner, over that", scores / learned, "x")
    show("  with_combiner and every row's risk numbers, over that", table / learned, "x")
    show("the forecast table on disk, for each row", (run / TABLE).stat().st_size / len(y), "B")


def shortcuts(options: Namespace) -> None:
    returns, means = ss.sp500(), []
    for reads_history in (False, False, True):
        (stack := ss.Stack()).update(returns[:-256])

        def live(stack: ss.Stack = stack, reads_history: bool = reads_history) -> None:
            for day in range(len(returns) - 256, len(returns)):
                stack.update(returns[day : day + 1])
                _ = reads_history and stack.history

        means.append(seconds(live))
    show("a live step that tabulates at once, over one that defers it", means[2] / means[1], "x")

    path, run, times = options.scratch / "closes.csv", options.scratch / "run", []
    BARS["Close"][:-6].to_csv(path)
    command("forecast", path, "--out", run, "--overwrite", "--no-report")
    for rows in range(len(BARS) - 5, len(BARS) + 1):
        BARS["Close"][:rows].to_csv(path)
        start = ["-c", _WITHOUT_NAMES] if rows % 2 else ["-m", "smc_stack"]
        line = [sys.executable, *start, "update", run]
        times.append(
            seconds(lambda line=line: subprocess.run(line, check=True, capture_output=True))
        )
    ratio = statistics.median(times[::2]) / statistics.median(times[1::2])
    show("an update that traces its programs, over one that finds them by name", ratio, "x")

    (stack := ss.Stack()).update(drifting_returns(25_000))
    stack.save(run, overwrite=True)

    def sum_history() -> None:
        with opened(run) as folder:
            data = restoring.restore(state.read(folder, "run"), "run")
            totals_of(data, data.history.parts, None)

    def open_state() -> None:
        with opened(run) as folder:
            restoring.restore(state.read(folder, "run"), "run")

    extra = seconds(sum_history, 5) - seconds(open_state, 5)
    show("reading and summing 25,000 rows of history, which running sums avoid", 1e3 * extra, "ms")
