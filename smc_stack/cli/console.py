"""Results go to standard output, and everything else to standard error."""

import itertools
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from smc_stack.report import wording


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _printable(cell: Any) -> str:
    return "".join(c if c.isprintable() else "?" for c in str(cell))


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Never cut or wrapped, since a number cut short is a wrong number."""
    lines = [[_printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for first, *rest in lines:
        print("  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip())


@contextmanager
def progress(what: str, total: int) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal; in a log, one line."""
    if not sys.stderr.isatty():
        say(f"{what} ...")
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(what, total=total)
        yield lambda done: bar.advance(task, done)
        bar.update(task, completed=total)


def new_folder(name: str) -> Path:
    """The first of runs/name, runs/name-2 and so on that does not exist."""
    candidates = (Path("runs", name + (f"-{n}" if n > 1 else "")) for n in itertools.count(1))
    return next(path for path in candidates if not path.exists())


def print_regrets(rows: dict[str, dict[str, float]]) -> None:
    print_table(
        ["combiner", "log score", "regret to bcrp", "regret to best expert"],
        [
            [
                name,
                wording.score(row["log_score"]),
                *(
                    wording.number(row[key], ".1f")
                    for key in ("regret_to_bcrp", "regret_to_best_expert")
                ),
            ]
            for name, row in rows.items()
        ],
    )


def print_summary(summary: dict[str, Any]) -> None:
    def volatility(forecast: dict[str, float] | None) -> str:
        return (
            wording.number(forecast["volatility"]) if forecast and "volatility" in forecast else ""
        )

    print(
        f"{_printable(summary['series'])}: {summary['scored']:,} one-step forecasts, "
        f"{summary['first']} to {summary['last']}\n"
    )
    rows = [
        [name, wording.score(row["log_score"]), f"{row['weight']:.3f}", volatility(row["next"])]
        for name, row in summary["experts"].items()
    ]
    rows.append(["bma (bank of filters)", wording.score(summary["bma"]["log_score"]), "", ""])
    rows.append(
        [
            f"stack ({summary['combiner'].split('(')[0]})",
            wording.score(summary["log_score"]),
            "",
            volatility(summary["next"]),
        ]
    )
    print_table(["expert", "log score", "weight", "next volatility"], rows)
    if summary["combiners"]:
        print()
        print_regrets(summary["combiners"])
    forecasts = {f"step after {summary['last']}": summary["next"]}
    if "horizon" in summary:
        forecasts[f"sum of the next {summary['horizon']['steps']}"] = summary["horizon"]["sum"]
    if summary["next"]:
        shown = [
            name
            for name in ("mean", "volatility", "q01", "q05", "es025")
            if name in summary["next"]
        ] or list(summary["next"])
        print()
        print_table(
            ["forecast", *shown],
            [
                [when, *(wording.number(row[name]) for name in shown)]
                for when, row in forecasts.items()
            ],
        )
    for note in summary["notes"]:
        print(f"Note: {note}")
